"""How strongly a signal says that it was made from these pilots.

A silent user's pilot s points anywhere, whatever was heard. An active user's leans towards the
signal's strong directions, as if it were drawn with the covariance Σ = I + c Y Yᴴ. The likelihood
ratio of its direction, in G dimensions, is 1 / (det Σ (sᴴΣ⁻¹s / sᴴs)^G). For Gaussian pilots that
are unrelated to the signal its mean is 1, whatever the channel, the noise and the size. So chance
gives a log-ratio above t less often than once in eᵗ. For other pilots, surrogates set the bar.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from unfolded_amp.io.axes import Arrays, fit, letters, to_ours
from unfolded_amp.numerics.signals import power

DECISIVE = 12  # nats
SURROGATES = 24
LEANINGS = (0.03, 0.1, 0.3, 1, 3, 10, 100, 1e3, 1e4)  # the values of c that are averaged over
ACTIVITIES = (0.01, 0.05, 0.2, 0.5, 0.95)  # and the shares of active users
PEELED = 32  # the most users that are taken out one by one
FADED = 0.02  # how often an active user does not show on a subcarrier
RIDGE = 0.1  # keeps the whitening of the pilots from raising the noise
NULL, TINY = 1e-9, 1e-300  # an eigenvalue that is NULL times the largest is rounding


class Evidence:
    """For one reading of a file: `nats` is the log-likelihood ratio of a sample of it.

    With few antennas no user may stand out alone. To `peel` is slower, and finds them together.
    """

    def __init__(
        self, arrays: Arrays, order: str, conjugate: bool = False, peel: bool = False
    ) -> None:
        heard = sample({role: arrays[role] for role in ("received", "pilots")}, order)
        received, pilots = (
            each[: 1 if peel else None] / (torch.view_as_real(each).abs().max() or 1)
            for each in heard.values()
        )
        pilots = _of_unit_length(pilots.conj() if conjugate else pilots)
        self._same = _have_same_pilots(pilots.expand(*received.shape[:2], -1, -1))
        self._whiten, self._slots = _whitening(pilots)
        self._received, self._pilots = received, _of_unit_length(self._whiten @ pilots)
        self._measure = self._in_turn if peel else self._at_once
        self.repeats_pilots = bool(self._same.sum((2, 3)).max() > 1)
        self.nats = self._measure(self._whiten @ received)

    def outweighs(self, other: "Evidence") -> bool:
        """Both readings can hold, as in flat fading. Then neither has twice the evidence."""
        bars = chain([0, other.nats], map(self._measure, self._surrogates()))
        return all(self.nats > DECISIVE + 2 * bar for bar in bars)

    def mixes_frames(self) -> bool:
        """Whether what it takes for the subcarriers of a frame have different users."""
        received = self._whiten @ self._received
        ratios = _ratios(received @ received.mH, self._pilots, self._slots, over=(2,))
        best = _mixture(ratios).argmax(-1)  # each takes the leaning that suits it
        ratios = ratios.take_along_dim(best[..., None, None], -2)[..., 0, :]  # [N, P, K]
        ratios = torch.logaddexp(ratios + math.log(1 - FADED), ratios.new_tensor(FADED).log())
        apart, together = _mixture(ratios).sum(), _mixture(ratios.sum(1)).sum()
        # Users whose pilots resemble an active one's come and go too, but the strongest stays.
        peaks, strongest = ratios.max(-1)
        gone = (ratios.take_along_dim(strongest[:, None], -1) < 0).sum(1)
        gone = gone[peaks > math.log(ratios.shape[-1])].sum()
        pairs = peaks.numel() * (peaks.shape[1] - 1)
        return bool(apart > DECISIVE + together and 3 * gone > 2 * pairs)

    def _surrogates(self) -> Iterator[Tensor]:
        """The signal with its slots shuffled, and some of them negated."""
        random, slots = torch.Generator().manual_seed(0), self._received.shape[-2]
        for _ in range(SURROGATES):
            signs = 2 * torch.randint(2, (slots, 1), generator=random) - 1
            shuffled = self._received[..., torch.randperm(slots, generator=random), :]
            yield self._whiten @ (signs * shuffled)

    def _at_once(self, received: Tensor) -> float:
        """Frames with the same pilots count once."""
        ratios = self._by_user(received, self._pilots, self._slots)
        frames = _mixture(ratios).logsumexp(-1) - math.log(len(LEANINGS))
        return float((frames / self._same.any(3).sum(2).amax(1).clamp_min(1)).sum())

    def _in_turn(self, received: Tensor) -> float:
        """Take out the maximum-likelihood user's direction, pay for that choice, and look again."""
        pilots, users, totals = self._pilots, self._pilots.shape[-1], [0.0]
        for taken in range(min(int(self._slots.max()) - 1, users, PEELED)):
            ratios = self._by_user(received, pilots, self._slots - taken)[0].logsumexp(0)
            choices = len(LEANINGS) * (users - taken) / (taken + 1)
            totals.append(totals[-1] + float(ratios.max()) - math.log(choices))
            best = pilots[..., [int(ratios.argmax())]]
            received, pilots = (each - best @ (best.mH @ each) for each in (received, pilots))
            pilots = _of_unit_length(pilots * (power(pilots).sum(-2, keepdim=True) > NULL))
        return max(totals)

    def _by_user(self, received: Tensor, pilots: Tensor, slots: Tensor) -> Tensor:
        """[N, c, K]. Subcarriers with the same pilots are pooled, as if they were more antennas."""
        alike = torch.einsum("npnq->npq", self._same)
        pooled = torch.einsum("npq,nqgh->npgh", alike.to(received), received @ received.mH)
        ratios = _ratios(pooled, pilots, slots, over=(1, 2))
        return (ratios / alike.sum(-1).clamp_min(1)[..., None, None]).sum(1)


def best_reading(arrays: Arrays, readings: list[tuple[str, bool]]) -> tuple[str, bool]:
    """The first, unless the truth or else the evidence favours another decisively."""
    first, *others = readings
    left = misfit(arrays, *first) if "channel" in arrays else 0
    bar = min(left / 3, 0.5)
    if left > 0.02 and (better := [each for each in others if misfit(arrays, *each) < bar]):
        return max(better, key=lambda each: Evidence(arrays, *each).nats)
    for peel in (False, True):
        own, best, most = Evidence(arrays, *first, peel), first, 0.0
        # Under the same pilots, subcarriers and frames look like more antennas: only G shows.
        is_plausible = own.repeats_pilots or own.nats > DECISIVE
        for order, conjugate in others:
            if order == first[0] or _moves_slots(order, first[0]) or not is_plausible:
                found = Evidence(arrays, order, conjugate, peel)
                if found.nats > most + 1 and found.outweighs(own):
                    best, most = (order, conjugate), found.nats
        if max(own.nats, most) > DECISIVE:
            break
    return best


def _moves_slots(order: str, other: str) -> bool:
    return any(
        letters(role, order).index("G") != letters(role, other).index("G")
        for role in ("received", "pilots")
    )


def _ratios(covariance: Tensor, pilots: Tensor, slots: Tensor, over: tuple[int, ...]) -> Tensor:
    """Each user's log-ratio [N, P, c, K], with the signal at unit power `over` those axes."""
    values, vectors = torch.linalg.eigh(covariance)
    values = values.clamp_min(0) / values.mean(over, keepdim=True).clamp_min(TINY)
    spreads = 1 + values[..., None, :] * values.new_tensor(LEANINGS)[:, None]
    forms = spreads.reciprocal() @ power(vectors.mH @ pilots)
    ratios = -spreads.log().sum(-1, keepdim=True) - slots[..., None].clamp_min(0) * forms.log()
    return ratios.where(forms > 0, 0)


def _mixture(ratios: Tensor) -> Tensor:
    """The log-ratio of all users together, from [..., K], if it is not known which are active."""
    shares = ratios.new_tensor(ACTIVITIES)[:, None]
    users = torch.logaddexp(ratios[..., None, :] + shares.log(), (1 - shares).log())
    return users.sum(-1).logsumexp(-1) - math.log(len(ACTIVITIES))


def misfit(arrays: Arrays, order: str, conjugate: bool = False) -> float:
    """The share of the signal that the true channel leaves unexplained, if read in this order."""
    some = sample(arrays, order, {"N": 4, "P": 4, "M": 64})
    received, pilots, channel = some["received"], some["pilots"], some["channel"]
    if "active" in some:
        channel = channel * some["active"][:, None, :, None]
    sent = (pilots.conj() if conjugate else pilots) @ channel
    return float(power(received - sent).sum() / power(received).sum())


def sample(arrays: Arrays, order: str, most: Mapping[str, int] = {}) -> dict[str, Tensor]:
    """In our order, and in double precision. A stack of frames gives fewer subcarriers of each."""
    side = 8 if sum(length > 1 for length in arrays["received"].shape) > 3 + ("C" in order) else 64
    most = most or {"N": side, "P": side, "G": 64, "M": 128, "K": 2048}
    return {
        role: torch.from_numpy(np.array(to_ours(arrays[role], role, layout, most), complex))
        for role, layout in (fit(arrays, order) or {}).items()
    }


def _of_unit_length(pilots: Tensor) -> Tensor:
    return pilots * power(pilots).sum(-2, keepdim=True).clamp_min(TINY).rsqrt()


def _have_same_pilots(pilots: Tensor) -> Tensor:
    """[N, P, N, P], up to a phase for each user."""
    some = pilots[..., :: math.ceil(pilots.shape[-1] / 32)]
    overlap = power(torch.einsum("abgk,cdgk->abcdk", some.conj(), some)).sum(-1)
    return overlap >= 0.99 * power(some).sum((-2, -1))[..., None, None].clamp_min(1)


def _whitening(pilots: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix after which the pilots favour no direction, and the dimensions that it keeps.

    It drops those that no pilot has, unless there are just too few users to fill them.
    """
    values, vectors = torch.linalg.eigh(pilots @ pilots.mH)
    filled = values > NULL * values[..., -1:]
    kept = filled | (filled.sum(-1, keepdim=True) == pilots.shape[-1])
    scales = kept * (values + RIDGE * max(pilots.shape[-1] / pilots.shape[-2], 1)).rsqrt()
    return vectors * scales[..., None, :] @ vectors.mH, kept.sum(-1, keepdim=True)
