"""What a message about a file advises, when followed, gives the right answer."""

import re

import numpy as np
import pytest
import scipy.io
from conftest import SMALL, frames
from containers import WRITERS
from test_files import parts

import unfolded_amp as ua

FRAME = frames(1, 20, users=100, subcarriers=4)
Y, S, H = (tensor[0].permute(1, 2, 0).numpy() for tensor in FRAME[:3])
USERS = FRAME.active[0].nonzero()[:, 0].numpy()
RIGHT = f"4 active users, numbered from 1: {' '.join(map(str, USERS + 1))}\n"
RUN = ["scheme=spatial", "input=frame.mat"]
AXES = r"axes=[A-Z]+"


@pytest.mark.parametrize(
    ("variables", "advice", "filled"),
    [
        ({"Y": Y, "y": 0 * Y, "S": S}, r"Y and y .*(variables.received=)NAME", "Y"),
        (
            {"run": {"Y": Y, "S": S}, "S": S[:, ::-1]},
            r"run.S and S .*(variables.pilots=)NAME",
            "run.S",
        ),
        ({"data": Y, "S": S}, r"\(data, S\).*(variables.received=)NAME", "DATA"),
        (
            {"Y": Y.real, "Y_im": Y.imag, "S": S},
            r"complex.Y.*(variables.received=)NAME",
            "complex.Y",
        ),
        ({"Y": Y.transpose(1, 0, 2), "S": S.transpose(1, 0, 2)}, AXES, ""),
        ({"Y": Y.transpose(1, 2, 0), "S": S.transpose(1, 2, 0)}, AXES, ""),
        (
            {"Y": Y.transpose(0, 2, 1), "S": S.transpose(0, 2, 1), "H": H.transpose(0, 2, 1)},
            AXES,
            "",
        ),
        ({"Y": parts(Y[..., 0]), "S": parts(S[..., 0])}, AXES, ""),
        ({"Y": parts(Y[..., 0].T), "S": parts(S[..., 0].T)}, AXES, ""),
        ({"Y": Y, "S": S.conj()}, "conjugate=true", ""),
        ({"Y": Y + 100 + 100j, "S": S}, r"offset=[\d.]+", ""),
        ({"Y": 1e-30 * Y.astype(complex), "S": S}, "precision=double", ""),
    ],
)
def test_the_first_advice_of_a_refusal(evaluate, refusal, tmp_path, variables, advice, filled):
    WRITERS["v7"](tmp_path / "frame.mat", variables)
    found = re.search(advice, refusal(evaluate, *RUN))
    assert RIGHT in evaluate(*RUN, found[found.re.groups] + filled)


def test_raising_the_limit(evaluate, refusal, tmp_path):
    WRITERS["v7"](tmp_path / "frame.mat", {"Y": Y, "S": S})
    assert "raise max_input_gb" in refusal(evaluate, *RUN, "max_input_gb=1e-5")
    assert RIGHT in evaluate(*RUN, "max_input_gb=1e-4")


def test_two_bare_arrays(evaluate, refusal, tmp_path):
    np.save(tmp_path / "rx 1.npy", Y)
    np.save(tmp_path / "code book.npy", S)
    assert "variables.pilots=FILE" in refusal(evaluate, "input=rx 1.npy")
    run = ["scheme=1", "input=rx 1.npy", "variables.pilots=code book.npy", "output_dir=."]
    assert f"numbered from 0: {' '.join(map(str, USERS))}\n" in evaluate(*run)
    np.save(tmp_path / "code book.npy", -S)
    assert "estimate.mat exists" in refusal(evaluate, *run)


def test_shapes_that_fit_both_usual_orders(evaluate, refusal, tmp_path):
    frame = frames(1, 16, users=100, subcarriers=16, pilots="identical")
    WRITERS["v7"](
        tmp_path / "frame.mat", {"Y": frame.received[0].numpy(), "S": frame.pilots[0, 0].numpy()}
    )
    advice = re.findall(AXES, refusal(evaluate, *RUN))
    assert advice == ["axes=PGM", "axes=GMP"]
    assert RIGHT in evaluate(*RUN, advice[0])
    assert RIGHT in evaluate(*RUN, "axes=python")


def test_slots_taken_for_subcarriers(evaluate, refusal, tmp_path):
    frame = frames(1, 24, users=100, subcarriers=4, channel=ua.OneRingGrid())
    WRITERS["v7"](
        tmp_path / "frame.mat",
        {n: each[0].numpy().swapaxes(1, 2) for n, each in zip("YS", frame, strict=False)},
    )
    assert RIGHT in evaluate(*RUN, re.search(AXES, refusal(evaluate, *RUN))[0])


@pytest.mark.parametrize("subcarriers", [1, 3])
def test_frames_taken_for_subcarriers(evaluate, refusal, tmp_path, subcarriers):
    stack = frames(4, 20, users=100, subcarriers=subcarriers)
    arrays = (each.permute(2, 3, 0, 1).numpy() for each in stack[:2])
    WRITERS["v7"](tmp_path / "frame.mat", dict(zip("YS", arrays, strict=True)))
    evaluate(*RUN, re.search(AXES, refusal(evaluate, *RUN))[0], "output_dir=.")
    assert np.array_equal(scipy.io.loadmat("estimate.mat")["active"].T, stack.active)


def test_a_leftover_that_has_the_pilots_name(evaluate, refusal, tmp_path):
    WRITERS["v7"](tmp_path / "frame.mat", {"Y": Y, "A": S, "S": np.eye(20, 16)})
    assert RIGHT in evaluate(*RUN, re.search(r"variables.pilots=\w+", refusal(evaluate, *RUN))[0])


def test_a_truth_that_could_be_either(evaluate, tmp_path):
    WRITERS["v7"](tmp_path / "frame.mat", {"Y": Y, "S": S, "H": H, "channel": 0 * H})
    assert "choose with variables.channel=NAME" in evaluate(*RUN)
    assert "0 missed, 0 false alarms" in evaluate(*RUN, "variables.channel=H")


def test_an_export_too_large_for_v7(evaluate, refusal, monkeypatch):
    monkeypatch.setattr("unfolded_amp.cli.own_data.V7_MAX_BYTES", 1000)
    export = [*SMALL, "slots=20", "trials=1", "export=frame.mat"]
    evaluate(*export, re.search(r"export_format=\S+", refusal(evaluate, *export))[0])
    assert "0 missed, 0 false alarms" in evaluate(*RUN)
