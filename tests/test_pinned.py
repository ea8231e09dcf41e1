"""Every scheme still gives, on stored frames, what it gave when they were stored."""

from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import DENSE_WIDEBAND, needed

import unfolded_amp as ua

PINNED = Path(__file__).parent / "data" / "pinned.npz"

SYSTEM = {"users": 40, "active": 4, "antennas": 8, "subcarriers": 2}
# The system, the channel and G. The last three reach a noise screen each.
FRAMES = {
    "clean": ({"subcarriers": 3}, ua.OneRingGrid(min_paths=2, max_paths=3), 16),
    "spread": ({"power_spread_db": 10, "pilots": "identical"}, ua.OneRing(), 20),
    "explained": ({"snr_db": 12}, ua.OneRingGrid(), 24),
    "mostly_noise": ({"snr_db": -3, "antennas": 16}, ua.OneRingGrid(), 24),
    "only_noise": ({"active": 0}, ua.OneRingGrid(), 24),
}
SCHEMES = {
    **{
        name: (name, {})
        for name in (
            "spatial", "angular", "turbo", "learned_spatial", "learned_turbo", "ep", "dsamp",
            "covariance", "oracle_ls", "oracle_mmse",
        )
    },
    "somp": ("somp", {"active": 4}),
    "gsp": ("gsp", {"active": 4}),
    "adaptive": ("adaptive", {"first_slots": 15, "max_slots": 18}),
    "adaptive_ep": ("adaptive_ep", {"first_slots": 15, "max_slots": 17}),
    "spatial_on_one": ("spatial", {"detect_on": 1}),
    "turbo_on_one": ("turbo", {"detect_on": 1, "patience": 2}),
    "warm_start": ("adaptive", {"first_slots": 22, "warm_start": True, "detect_on": 1}),
    **{name: (name, {}) for name in ("neural_amp", "mmv_amp", "oracle_wideband")},
    "wideband": ("wideband", {"weights": DENSE_WIDEBAND}),
    "occupied_wideband": ("wideband", {}),
    "adaptive_wideband": (
        "adaptive_wideband", {"first_slots": 4, "max_slots": 6, "weights": DENSE_WIDEBAND}
    ),
    "by_evidence": ("turbo", {"detector": "evidence", "rounds": 2}),
    "unscreened": ("spatial", {"mute_noise": False, "iterations": 10}),
}  # fmt: skip
# Those behind the stored `active`.
DETECTORS = {"angular": "gain"} | dict.fromkeys(
    ("spatial", "turbo", "adaptive", "learned_spatial", "learned_turbo"), "belief"
)
EXACT, CLOSE = ("active", "slots"), ("channel",)


def on_its_pilots():
    """The shipped LAMP knows one matrix of them."""
    system = ua.System(antennas=2, subcarriers=1, active=20, pilot_seed=0)
    return ua.receiver("lamp").run_on(ua.Simulator(system, seed=3).frames(range(1), 58))


def simulate(name):
    system, channel, slots = FRAMES[name]
    return ua.Simulator(ua.System(**SYSTEM | system), channel, seed=3).frames(range(1), slots)


def outputs(scheme, frame):
    name, settings = SCHEMES[scheme]
    settings = ({"detector": DETECTORS[name]} if name in DETECTORS else {}) | settings
    truth = [frame] if name.startswith("oracle") else []
    receiver = ua.receiver(name, **settings)
    estimate = receiver(frame.received, frame.pilots, *truth, **needed(receiver, frame))
    found = {field: getattr(estimate, field) for field in (*EXACT, *CLOSE)} | estimate.detections
    # Rounding can decide between the first two statuses.
    return found | {"status": estimate.status.clamp_min(ua.Status.MAX_ITERATIONS)}


@pytest.fixture(scope="module")
def pinned():
    with np.load(PINNED) as arrays:
        return {name: torch.from_numpy(array) for name, array in arrays.items()}


@pytest.mark.parametrize("name", FRAMES)
def test_the_simulator_draws_the_stored_frames(pinned, name):
    for field, drawn in simulate(name)._asdict().items():
        torch.testing.assert_close(drawn, pinned[f"{name}.{field}"], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("name", FRAMES)
def test_a_scheme_gives_the_stored_estimate(pinned, name, scheme):
    frame = ua.Frame(*(pinned[f"{name}.{field}"] for field in ua.Frame._fields))
    now, prefix = outputs(scheme, frame), f"{name}.{scheme}."
    then = {key.removeprefix(prefix): pinned[key] for key in pinned if key.startswith(prefix)}
    assert set(now) == set(then)
    for field, value in now.items():
        if field in CLOSE:  # to -60 dB, since other processors round differently
            assert (value - then[field]).norm() <= 1e-3 * then[field].norm() + 1e-6
        else:
            assert torch.equal(value, then[field]), field


def test_lamp_gives_the_stored_estimate(pinned):
    now, then = on_its_pilots(), pinned["lamp.channel"]
    assert torch.equal(now.active, pinned["lamp.active"])
    assert (now.channel - then).norm() <= 1e-3 * then.norm()


if __name__ == "__main__":
    arrays = {f"lamp.{field}": getattr(on_its_pilots(), field) for field in ("active", "channel")}
    for name in FRAMES:
        frame = simulate(name)
        arrays |= {f"{name}.{field}": value for field, value in frame._asdict().items()}
        for scheme in SCHEMES:
            arrays |= {f"{name}.{scheme}.{k}": v for k, v in outputs(scheme, frame).items()}
    stored = dict(np.load(PINNED)) if PINNED.exists() else {}
    np.savez_compressed(PINNED, **{k: v.detach().numpy() for k, v in arrays.items()} | stored)
