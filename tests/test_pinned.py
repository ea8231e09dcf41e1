"""Every scheme still gives, on stored frames, what it gave when they were stored."""

from pathlib import Path

import numpy as np
import pytest
import torch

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
    "unscreened": ("spatial", {"mute_noise": False, "iterations": 10}),
}  # fmt: skip
# Those behind the stored `active`.
DETECTORS = {"angular": "gain"} | dict.fromkeys(
    ("spatial", "turbo", "adaptive", "learned_spatial", "learned_turbo"), "belief"
)
EXACT, CLOSE = ("active", "slots"), ("channel",)


def simulate(name):
    system, channel, slots = FRAMES[name]
    return ua.Simulator(ua.System(**SYSTEM | system), channel, seed=3).frames(range(1), slots)


def outputs(scheme, frame):
    name, settings = SCHEMES[scheme]
    settings = settings | ({"detector": DETECTORS[name]} if name in DETECTORS else {})
    truth = [frame] if name.startswith("oracle") else []
    estimate = ua.receiver(name, **settings)(frame.received, frame.pilots, *truth)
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


if __name__ == "__main__":
    arrays = {}
    for name in FRAMES:
        frame = simulate(name)
        arrays |= {f"{name}.{field}": value for field, value in frame._asdict().items()}
        for scheme in SCHEMES:
            arrays |= {f"{name}.{scheme}.{k}": v for k, v in outputs(scheme, frame).items()}
    np.savez_compressed(PINNED, **{key: value.numpy() for key, value in arrays.items()})
