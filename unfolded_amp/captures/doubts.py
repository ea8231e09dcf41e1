"""Signs that a file which reads without error does not mean what it was taken to mean."""

from collections.abc import Iterator

from torch import Tensor

from unfolded_amp.captures.capture import Capture
from unfolded_amp.numerics.signals import energy_along, normalise

MIN_USERS, CLEARLY_BETTER = 50, 2.0  # for comparing conventions


def doubts(capture: Capture) -> Iterator[str]:
    """Sentences for the user. The first frame stands for all."""
    y, s = capture.names["received"], capture.names["pilots"]
    received, pilots = normalise(capture.received[0])[0], normalise(capture.pilots[0])[0]
    subcarriers, slots, antennas = received.shape
    if capture.order in ("GMP", "PGM") and subcarriers > 1 and "active" not in capture.names:
        stack = capture.order.replace("P", "N")
        yield f"if that P axis is a stack of frames, add axes={stack}"
    if capture.channel is not None and "active" not in capture.names:
        yield f"the users with a nonzero {capture.names['channel']} count as truly active"
    if not pilots.any():
        yield f"{s} is all zero"
    if received.any() and not received.imag.any():
        if pilots.imag.any():
            yield f"{y} is real but {s} is complex: is the imaginary part of {y} stored elsewhere?"
        elif subcarriers == 2:
            yield f"{y} is real: if its axis of length 2 holds Re and Im, join them and save again"
    if pilots.shape[-1] >= MIN_USERS:
        bar = CLEARLY_BETTER * _contrast(received, pilots)
        if _contrast(received, pilots.conj()) > bar:
            yield f"{y} matches the conjugate of {s} better: the model is Y = S H + noise"
        if slots == antennas and _contrast(received.mT, pilots) > bar:
            yield f"{y} matches {s} better with its slots and antennas swapped: transpose it"


def _contrast(received: Tensor, pilots: Tensor) -> float:
    """How unevenly the users' pilots gather the signal. The right pilots single out a few."""
    return float(energy_along(pilots, received).mean(0).var())
