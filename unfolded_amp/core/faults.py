"""The faults of a radio that a receiver reports, and their words. Zero always means none."""

import math
from collections.abc import Iterator, Mapping

from torch import Tensor

# What the last axis of each counts. Powers are over that of all the users' signal.
AXES = {
    "common_offset": None,  # turns a slot
    "frequency_offsets": "users",  # the same, beyond the common one
    "antenna_gain_db": "antennas",
    "antenna_phase_deg": "antennas",
    "dc_offset": "subcarriers",  # a power, as are the next three
    "subcarrier_noise": "subcarriers",
    "slot_noise": "slots",
    "interference": "antennas",
    "impulses": "slots",  # a count of samples
    "noise_excess_db": None,  # of the frame's noise over a `noise_variance` that it refutes
}


def no_faults(received: Tensor, pilots: Tensor) -> dict[str, Tensor]:
    count, subcarriers, slots, users = pilots.shape
    sizes = {"subcarriers": subcarriers, "slots": slots, "users": users}
    shapes = {axis: [size] for axis, size in sizes.items()} | {"antennas": [received.shape[-1]]}
    return {
        name: received.real.new_zeros(count, *shapes.get(axis or "", []))
        for name, axis in AXES.items()
    }


def describe(faults: Mapping[str, Tensor], first: int = 0) -> Iterator[str]:
    """Those of one frame, whose places count from `first`."""
    if turns := float(faults["common_offset"]):
        yield f"a common frequency offset of {turns:.3f} turns a slot"
    if turns := float(faults["frequency_offsets"].abs().max()):
        yield f"users' frequency offsets of up to {turns:.3f} turns a slot"
    gain, phase = (faults[f"antenna_{name}"].square().mean() for name in ("gain_db", "phase_deg"))
    if gain or phase:
        yield f"antenna gains that scatter by {gain.sqrt():.1f} dB and {phase.sqrt():.0f} degrees"
    for name, words in (
        ("dc_offset", "a DC offset on subcarrier"),
        ("subcarrier_noise", "noise on subcarrier"),
        ("slot_noise", "noise in slot"),
    ):
        for place in faults[name].nonzero()[:, 0]:
            yield f"{words} {place + first}, {_level(faults[name][place])}"
    if (heard := faults["interference"]).any():
        alone = heard.max() > 0.9 * heard.sum()
        source = f"noise on antenna {heard.argmax() + first}" if alone else "an interferer"
        yield f"{source}, {_level(heard.max() if alone else heard.mean())}"
    if count := int(faults["impulses"].sum()):
        yield f"impulses in {count} of the samples"
    if excess := float(faults["noise_excess_db"]):
        yield f"noise at {excess:+.0f} dB against the noise_variance given, which was not used"


def _level(power: Tensor) -> str:
    return f"at {round(10 * math.log10(power)):+d} dB against the signal"
