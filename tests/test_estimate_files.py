"""What `input=` and `export=` leave on disk, and the keys that they cannot obey."""

import numpy as np
import pytest
import scipy.io
from conftest import SMALL, frames
from test_files import S, Y, save

RUN = ["scheme=spatial", "output_dir=."]


@pytest.fixture(autouse=True)
def inputs(tmp_path):
    save(tmp_path / "a.npz", {"Y": Y, "S": S})
    save(tmp_path / "b.mat", {"Y": 2 * Y, "S": S, "sigma2": 0.01, "gains": np.ones(40)})


def test_no_old_estimate_stays_beside_a_new_one(evaluate, refusal, tmp_path):
    evaluate(*RUN, "input=a.npz")
    evaluate(*RUN, "input=b.mat", "overwrite=true")
    assert not (tmp_path / "estimate.npz").exists()
    evaluate(*RUN, "input=a.npz", "overwrite=true")
    (tmp_path / "estimate.mat").unlink()
    assert "estimate.npz exists" in refusal(evaluate, *RUN, "input=b.mat")
    assert [path.name for path in tmp_path.glob("estimate.*")] == ["estimate.npz"]


@pytest.mark.parametrize("change", [{"active": np.ones(40)}, {"remark": "checked"}])
def test_an_estimate_that_the_user_has_edited_is_theirs(evaluate, refusal, tmp_path, change):
    for _ in range(2):
        evaluate(*RUN, "input=a.npz")
    saved = scipy.io.loadmat(path := tmp_path / "estimate.mat")
    scipy.io.savemat(path, {k: v for k, v in saved.items() if k[0] != "_"} | change)
    assert "estimate.mat exists" in refusal(evaluate, *RUN, "input=a.npz")


def test_an_input_is_never_replaced(evaluate, refusal, tmp_path):
    (tmp_path / "a.npz").rename(tmp_path / "estimate.npz")
    assert "is an input" in refusal(evaluate, *RUN, "input=estimate.npz", "overwrite=true")


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ([*SMALL, "export=c.mat", "slots=[8,12]"], "one G"),
        ([*RUN, "input=b.mat", "variables.noise_variance=sigma2"], "cannot use noise_variance"),
        (["scheme=mmv_amp", "input=b.mat", "gains=false"], "must be told the gains"),
    ],
)
def test_a_key_that_cannot_be_obeyed_is_refused(evaluate, refusal, keys, reason):
    assert reason in refusal(evaluate, *keys)


def test_the_estimate_has_the_signals_order_where_the_pilots_have_their_own(evaluate, tmp_path):
    frame = frames(slots=16, subcarriers=1)
    save(tmp_path / "c.npz", {"Y": frame.received[0, 0].T, "S": frame.pilots[0, 0]})
    evaluate("scheme=1", "input=c.npz", "axes=MG/GK", "output_dir=.")
    with np.load(tmp_path / "estimate.npz") as saved:
        assert np.allclose(saved["channel"].T, frame.channel[0, 0], atol=0.3)
