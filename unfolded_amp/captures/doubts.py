"""Signs in the data that a file does not mean what its shapes were taken to mean."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from unfolded_amp.captures.axes import fit, swapped, to_ours
from unfolded_amp.numerics.signals import energy_along, normalise, power

if TYPE_CHECKING:
    from unfolded_amp.captures.capture import Capture

MIN_USERS, CLEARLY_BETTER = 50, 2.0  # for comparing conventions
SAMPLE = {"N": 1, "P": 8, "M": 64}  # how much of a file is looked at
SAMPLED_USERS = 4096


def doubts(capture: "Capture") -> Iterator[str]:
    """Sentences for the user. The first frame stands for all."""
    y, s = capture.names["received"], capture.names["pilots"]
    received, pilots = normalise(capture.received[0])[0], normalise(capture.pilots[0])[0]
    subcarriers, slots, antennas = received.shape
    if "N" not in capture.order and subcarriers > 1 and "active" not in capture.names:
        yield f"if that P axis is a stack of frames, add axes={capture.order.replace('P', 'N')}"
    if capture.channel is not None and "active" not in capture.names:
        yield f"the users with a nonzero {capture.names['channel']} count as truly active"
    if not pilots.any():
        yield f"{s} is all zero"
    if received.any() and not received.imag.any():
        yield (
            f"{y} is real{f' but {s} is complex' * bool(pilots.imag.any())}: if its imaginary part "
            "is elsewhere, interleaved or stacked beside it, save one complex array"
        )
    if power(received.mean()) > 0.5 and received.numel() >= MIN_USERS:
        yield f"{y} is mostly a constant: take away the offset of unsigned samples, or the DC"
    if users_follow_frames(capture.received, capture.pilots):
        yield f"users stay the same along N, and not P: see axes={swapped(capture.order, 'NP')}"
    if pilots.shape[-1] >= MIN_USERS:
        bar = CLEARLY_BETTER * _contrast(received, pilots)
        if _contrast(received, pilots.conj()) > bar:
            yield f"{y} matches the conjugate of {s} better: the model is Y = S H + noise"
        if slots == antennas and _contrast(received.mT, pilots) > bar:
            yield f"{y} matches {s} better with its slots and antennas swapped: transpose it"
        own = _evidence(received, pilots)
        other = _evidence(received.transpose(0, 1), pilots.transpose(0, 1))
        if subcarriers > 1 and own < 2 * CLEARLY_BETTER and other > 2 * CLEARLY_BETTER * own:
            yield f"{y} matches {s} better in the order axes={swapped(capture.order, 'GP')}"


def users_follow_frames(received: Tensor, pilots: Tensor) -> bool:
    """Whether the first frames have their users in common, and a frame's subcarriers have not."""
    if min(received.shape[:2]) < 2:
        return False
    some = slice(4), slice(4)
    heard = received[some][..., : SAMPLE["M"]], pilots[some][..., :SAMPLED_USERS]
    energy = energy_along(normalise(heard[1])[0], normalise(heard[0])[0])
    energy = torch.nn.functional.normalize(energy - energy.mean(-1, keepdim=True), dim=-1)
    frames = (energy[1:] * energy[:-1]).sum(-1).mean()
    subcarriers = (energy[:, 1:] * energy[:, :-1]).sum(-1).mean()
    return bool(frames > max(3 * subcarriers, 0.15 + 4 / energy[1:].numel() ** 0.5))


def evidence(arrays: Mapping[str, np.ndarray], order: str) -> float:
    """How much the signal looks like a few of the pilots in this order: 1 for not at all."""
    sample = _sample(arrays, order, SAMPLE | {"K": SAMPLED_USERS})
    return _evidence(*(normalise(sample[role][0])[0] for role in ("received", "pilots")))


def misfit(arrays: Mapping[str, np.ndarray], order: str) -> float:
    """The share of the signal that the true channel leaves unexplained, if read in this order."""
    sample = _sample(
        arrays, order, SAMPLE | {"N": 4, "P": 4}
    )  # the same entries, if these two swap
    received, channel = sample["received"], sample["channel"]
    if "active" in sample:
        channel = channel * sample["active"][:, None, :, None]
    return float(power(received - sample["pilots"] @ channel).sum() / power(received).sum())


def _sample(
    arrays: Mapping[str, np.ndarray], order: str, most: dict[str, int]
) -> dict[str, Tensor]:
    return {
        role: torch.tensor(to_ours(arrays[role], role, layout, most).astype(complex))
        for role, layout in (fit(arrays, order) or {}).items()
    }


def _evidence(received: Tensor, pilots: Tensor) -> float:
    """The contrast, over that which is left once the slots' phases are scrambled."""
    turns = torch.rand(*received.shape[:-1], 1, generator=torch.Generator().manual_seed(0))
    scrambled = received * torch.exp(2j * torch.pi * turns)
    return _contrast(received, pilots) / max(_contrast(scrambled, pilots), 1e-30)


def _contrast(received: Tensor, pilots: Tensor) -> float:
    """How unevenly the users' pilots gather the signal. The right pilots single out a few."""
    return float(energy_along(pilots, received).mean(0).var(correction=0))
