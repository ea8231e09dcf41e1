"""The channels from Sionna and from files."""

import numpy as np
import pytest
import scipy.io
import torch
from conftest import SMALL, frames, read_rows

import unfolded_amp as ua
from unfolded_amp.numerics.signals import power, to_angular
from unfolded_amp.numerics.threads import parallel_map
from unfolded_amp.simulation.bank import Bank
from unfolded_amp.simulation.channels import complex_normal


@pytest.mark.parametrize("name", ["uma", "umi"])
def test_3gpp_frames_are_fixed_by_their_trial_and_clustered(name):
    system = ua.System(users=30, active=12, antennas=32, subcarriers=4)
    simulator, before = ua.Simulator(system, ua.channel(name)), torch.get_rng_state()
    batch = simulator.frames(range(3), 4)
    torch.set_num_threads(2)
    threaded = parallel_map(lambda trial: simulator.frames([trial], 4), [2, 1, 0])
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.allclose(
        torch.cat([each.channel for each in threaded[::-1]]), batch.channel, atol=1e-4
    )

    bins = power(to_angular(batch.channel)).mean(1)[batch.active]
    assert torch.allclose(bins.mean(-1), torch.tensor(1.0))
    assert 0.7 < bins.topk(8).values.sum() / bins.sum() < 0.999
    assert len(set(bins.argmax(-1).tolist())) > 10


@pytest.fixture
def bank():
    return complex_normal(np.random.default_rng(0), 30, 16, 2)  # [K, M, P]


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (2, 0, 1)])
def test_a_bank_gives_distinct_users_in_any_axis_order(tmp_path, bank, order):
    scipy.io.savemat(tmp_path / "bank.mat", {"measured": bank.transpose(order)})
    channel = Bank(path=str(tmp_path / "bank.mat"), normalise=False, part=(0.5, 1))
    frame = frames(5, 1, torch.complex128, channel=channel, active=10)
    drawn = frame.channel.permute(0, 2, 3, 1)[frame.active].numpy()
    rows = np.array([np.abs(bank - user).max((1, 2)).argmin() for user in drawn])
    assert np.allclose(bank[rows], drawn)
    assert rows.min() >= 15
    assert all(len(set(each)) == 10 for each in rows.reshape(5, 10))


def test_a_bank_serves_a_sweep_which_notices_a_changed_file(
    evaluate, refusal, tmp_path, bank, no_pictures
):
    np.savez(tmp_path / "my bank.npz", H=1e-7 * bank[..., 0])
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
    assert "does not fit for system.antennas=9" in refusal(evaluate, *run, "system.antennas=9")
    assert "offers 30 users" in refusal(evaluate, *run, "system.active=31")
    np.savez(tmp_path / "my bank.npz", H=bank[..., 1])
    assert "kept apart, as 'file (sha256 " in evaluate(*run)
    new, _, old, _ = read_rows(tmp_path / "results.csv")
    assert new["mse"] != old["mse"]
