"""Channels from a file."""

import re

import numpy as np
import pytest
import torch
from conftest import SMALL, frames, read_rows
from containers import WRITERS

import unfolded_amp as ua
from unfolded_amp.cli import train
from unfolded_amp.simulation.channels import complex_normal

BANK = complex_normal(np.random.default_rng(0), 30, 16, 2)  # [K, M, P]


def drawn_rows(path, bank=BANK, **settings):
    """The rows of the bank that five frames of ten users drew."""
    channel = ua.channel("file", path=str(path), normalise=False, **settings)
    frame = frames(5, 1, torch.complex128, channel=channel, active=10)
    drawn = frame.channel.permute(0, 2, 3, 1)[frame.active].numpy()
    rows = np.array([np.abs(bank - user).max((1, 2)).argmin() for user in drawn])
    assert np.allclose(bank[rows], drawn)
    assert all(len(set(each)) == 10 for each in rows.reshape(5, 10))
    return rows


@pytest.mark.parametrize(
    ("order", "array"),
    [
        ("KMP", BANK),
        ("KPM", BANK.transpose(0, 2, 1)),
        ("PKM", BANK.transpose(2, 0, 1)),
        ("MKP", BANK.transpose(1, 0, 2)),
        ("K1MP", BANK[:, None]),
        ("1K1PM1", BANK.transpose(0, 2, 1)[None, :, None, :, :, None]),
        ("DKMP", BANK.reshape(3, 10, 16, 2)),
    ],
)
def test_a_bare_bank_in_any_order(tmp_path, capsys, order, array):
    np.save(tmp_path / "bank.npy", array)
    assert drawn_rows(tmp_path / "bank.npy", part=(0.5, 1)).min() >= 15
    assert capsys.readouterr().out.count(f"bank.npy as {order} (") == 1
    drawn_rows(tmp_path / "bank.npy", axes=order.replace("1", ""))


@pytest.mark.parametrize("container", WRITERS)
def test_a_bank_among_other_variables(tmp_path, container):
    WRITERS[container](
        tmp_path / "bank.bin", {"measured": BANK, "places": np.eye(30, 3), "fc": np.ones(1)}
    )
    drawn_rows(tmp_path / "bank.bin")


@pytest.mark.parametrize(
    ("order", "array"),
    [
        ("MKD", complex_normal(np.random.default_rng(0), 16, 16, 12)),
        ("KCM", np.stack([BANK[..., 0].real, BANK[..., 0].imag], 1)),
        ("KMC", np.stack([BANK[..., 0].real, BANK[..., 0].imag], -1)),
    ],
)
def test_a_bank_that_fits_several_orders_is_asked_about(tmp_path, order, array):
    WRITERS["v7"](tmp_path / "bank.mat", {"H": array})
    with pytest.raises(ua.InputError, match=f"several orders.*D drops.*channel.axes={order}"):
        drawn_rows(tmp_path / "bank.mat")
    flat = array.T.reshape(-1, 16) if order == "MKD" else BANK[..., 0]
    rows = drawn_rows(
        tmp_path / "bank.mat", flat[..., None].repeat(2, -1), axes=order, part=(0, 0.5)
    )
    assert rows.max() < len(flat) / 2


def test_the_printed_order_says_how_to_have_drops(tmp_path, capsys):
    np.save(tmp_path / "bank.npy", BANK)
    drawn_rows(tmp_path / "bank.npy")
    axes = re.search(r"channel.axes=(\w+)", capsys.readouterr().out)[1]
    flat = BANK.transpose(2, 0, 1).reshape(60, 16, 1).repeat(2, -1)
    assert drawn_rows(tmp_path / "bank.npy", flat, axes=axes).max() >= 30


def test_a_bank_obeys_the_limit_in_every_job(evaluate, command, refusal, tmp_path):
    np.save(tmp_path / "bank.npy", BANK)
    keys = [*SMALL, "channel=file", "channel.path=bank.npy", "slots=5", "max_input_gb=1e-6"]
    for job in ([evaluate], [evaluate, "export=a.mat"], [command, train.main]):
        assert "past the limit of 1e-06 GB" in refusal(*job, *keys)


def test_a_sweep_notices_a_changed_file(evaluate, refusal, tmp_path, no_pictures):
    np.savez(tmp_path / "my bank.npz", H=1e-7 * BANK[..., 0])
    run = [
        *SMALL,
        "channel=file",
        "channel.path=my bank.npz",
        "scheme=1",
        "slots=20",
        "output_dir=.",
    ]
    evaluate(*run)
    assert read_rows(tmp_path / "results.csv")[0]["errors"] == "0"
    assert "Reusing 16" in evaluate(*run, "max_input_gb=1")
    assert "does not fit for system.antennas=9" in refusal(evaluate, *run, "system.antennas=9")
    assert "offers 30 users" in refusal(evaluate, *run, "system.active=31")
    np.savez(tmp_path / "my bank.npz", H=BANK[..., 1])
    assert "kept apart, as 'file (sha256 " in evaluate(*run)
    new, _, old, _ = read_rows(tmp_path / "results.csv")
    assert new["mse"] != old["mse"]
