"""The channels from Sionna."""

from importlib.metadata import version

import pytest
import torch
import yaml
from conftest import SYSTEM, frames

import unfolded_amp as ua
from unfolded_amp.numerics.signals import power, to_angular
from unfolded_amp.numerics.threads import parallel_map
from unfolded_amp.simulation import tr38901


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


def test_sionnas_config_neither_changes_a_frame_nor_is_changed(monkeypatch):
    from sionna.phy import config

    def draw(antennas):
        return frames(channel=ua.channel("uma"), antennas=antennas).channel

    def their_draws():
        return (
            torch.rand(1, generator=config.torch_rng("cpu")),
            config.np_rng.random(),
            torch.rand(1),
        )

    plain = draw(3)
    tr38901._model.cache_clear()
    monkeypatch.setattr(config, "precision", "double")
    config.seed = 7
    expected = their_draws(), their_draws()
    config.seed = 7
    first = their_draws()
    monkeypatch.setattr(torch.cuda, "device_count", lambda: pytest.fail("it looked at the GPUs"))
    assert torch.equal(draw(3), plain)
    assert (config.seed, config.precision) == (7, "double")
    assert (first, their_draws()) == expected


def test_the_3gpp_specification_is_pinned_and_recorded(tmp_path, no_pictures):
    old, new = (
        frames(channel=ua.channel("uma", specification=v)).channel for v in ("16.1", "19.2")
    )
    assert not torch.equal(old, new)
    ua.sweep("gsp", channel="uma", system=SYSTEM, slots=5, trials=1, output_dir=tmp_path)
    config = yaml.safe_load((tmp_path / "config.yaml").read_text())
    assert config["channel"]["specification"] == "19.2"
    assert config["versions"]["sionna"] == version("sionna-no-rt")
