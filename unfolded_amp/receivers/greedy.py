"""The paper's greedy baselines, with one support for all subcarriers and antennas."""

import math
from abc import abstractmethod
from typing import Annotated, NamedTuple

import torch
from pydantic import Field, NonNegativeInt, PositiveInt
from torch import Tensor

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Estimate, Status
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.numerics.linear import least_squares
from unfolded_amp.numerics.signals import energy_along, normalise, power
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.judging import FitSettings
from unfolded_amp.receivers.screened import Screened, ScreenSettings

EXACT_FIT = 1e-10  # the share of the signal's power below which a user or a residual is rounding


class Fit(NamedTuple):
    """Least squares on a support of S users."""

    support: Tensor  # [B, S] indices
    channel: Tensor  # [B, P, S, M]
    residual: Tensor  # [B, P, G, M]

    def of(self, trials: Tensor) -> "Fit":
        return Fit(*(part[trials] for part in self))

    def misfit(self) -> Tensor:
        return power(self.residual).mean((1, 2, 3))

    def user_power(self) -> Tensor:
        return power(self.channel).mean((1, 3))


def fit(received: Tensor, pilots: Tensor, support: Tensor) -> Fit:
    chosen = pilots.take_along_dim(support[:, None, None], -1)
    channel = least_squares(chosen, received)
    return Fit(support, channel, received - chosen @ channel)


def widen(pilots: Tensor, current: Fit, count: int) -> Tensor:
    """The support with up to `count` more users: those most like the residual."""
    others = energy_along(pilots, current.residual).sum(1).scatter(1, current.support, -1)
    count = min(count, pilots.shape[-1] - current.support.shape[-1])
    return torch.cat([current.support, others.topk(count).indices], 1)


def prune(received: Tensor, pilots: Tensor, current: Fit, size: int) -> Fit:
    """Refit on the `size` strongest users."""
    kept = current.support.gather(1, current.user_power().topk(size).indices)
    return fit(received, pilots, kept.sort().values)


def pursue(
    received: Tensor, pilots: Tensor, start: Tensor, extra: int, max_steps: int
) -> tuple[Fit, Tensor]:
    """Subspace pursuit from `start`: add `extra` users, prune, repeat while the residual falls."""
    best, size = fit(received, pilots, start), start.shape[-1]
    steps = torch.zeros_like(start[:, 0])
    going = torch.arange(len(received), device=received.device)
    for _ in range(max_steps):
        y, s, current = received[going], pilots[going], best.of(going)
        new = prune(y, s, fit(y, s, widen(s, current, extra)), size)
        steps[going] += 1
        better = new.misfit() < current.misfit() * (1 - 1e-5)
        going = going[better]
        if not len(going):
            break
        for old, now in zip(best, new.of(better), strict=True):
            old[going] = now
    return best, steps


class Greedy(Receiver):
    """Picks a support, and estimates its channels by least squares."""

    @abstractmethod
    def select(self, received: Tensor, pilots: Tensor, empty: Fit) -> tuple[Tensor, Tensor]:
        """The channel [B, P, K, M] and the iterations [B], for input of unit power."""

    @torch.no_grad()
    def solve(self, received: Received, pilots: Pilots) -> Estimate:
        (received, signal_unit), (pilots, pilot_unit) = normalise(received), normalise(pilots)
        nobody = torch.zeros(len(received), 0, dtype=torch.int64, device=received.device)
        empty = Fit(nobody, received[:, :, :0], received)
        with torch.inference_mode():  # quicker than no_grad, over so many small steps
            channel, iterations = self.select(received, pilots, empty)
        strength = power(channel).mean((1, 3))
        active = strength > EXACT_FIT
        # Users left out rank below all others, by the power that one more step would give them.
        left_out = energy_along(pilots, received - pilots @ channel).sum(1) / received[0].numel()
        left_out = left_out.clamp_max(1 - 1e-6)  # in a single slot, rounding could take it past 1
        score = torch.where(active, (strength / EXACT_FIT).log(), (left_out + 1e-30).log())
        return Estimate(
            active=active,
            score=score,
            channel=channel * (signal_unit / pilot_unit),
            slots=torch.full_like(iterations, received.shape[-2]),
            status=torch.full_like(iterations, Status.CONVERGED),
            iterations=iterations.clone(),  # which a caller may then change in place
            detections={},
        )


def _spread(found: Fit, users: int) -> Tensor:
    """The channel of all K users."""
    batch, subcarriers, _, antennas = found.channel.shape
    index = found.support[:, None, :, None].expand_as(found.channel)
    return found.channel.new_zeros(batch, subcarriers, users, antennas).scatter(
        2, index, found.channel
    )


class SompSettings(FitSettings):
    active: NonNegativeInt | None = None


class OfKnownSize(Greedy):
    """Knows how many users are active, so that it has no noise to mistake for more."""

    settings: SompSettings
    told = ("active",)

    def estimate(self, received: Received, pilots: Pilots) -> Estimate:
        return self.solve(received, pilots)

    def _size(self, users: int) -> int:
        active = self.settings.active
        if active is None:
            raise InputError(
                f"{type(self).__name__.lower()} must be told the number of active users: "
                "set its `active`, as in scheme.active=50"
            )
        if active > users:
            raise InputError(f"active={active} exceeds the {users} users that have pilots")
        return active


class Somp(OfKnownSize):
    """Simultaneous orthogonal matching pursuit: adds a user a step, G at most.

    Model: exactly Ka rows of X are not zero. Their values have no prior.
    Assumes: it knows Ka, and G exceeds that. Any array serves.
    Settings: `active`, which a sweep fills in.
    Shapes: [..., P, G, M] and [..., P, G, K] in; an `Estimate` of [..., P, K, M] out.
    """

    Settings = SompSettings

    def select(self, received: Tensor, pilots: Tensor, empty: Fit) -> tuple[Tensor, Tensor]:
        slots, users = pilots.shape[-2:]
        steps, found = min(self._size(users), slots), empty
        for _ in range(steps):
            found = fit(received, pilots, widen(pilots, found, 1))
        return _spread(found, users), found.support.new_full((len(received),), steps)


class GspSettings(SompSettings):
    iterations: PositiveInt = 50
    # With G < 2 Ka, the doubled support is underdetermined, and pruning it can drop a weak user.
    # A second pursuit, which adds only (G - Ka)/2 users a step, finds those.
    second_pass: bool = True


class Gsp(OfKnownSize):
    """Generalised subspace pursuit: revises a support of Ka users while the residual falls.

    Model: exactly Ka rows of X are not zero. Their values have no prior.
    Assumes: it knows Ka, and G exceeds that. Any array serves.
    Settings: `active`, which a sweep fills in; `iterations` and `second_pass`.
    Shapes: [..., P, G, M] and [..., P, G, K] in; an `Estimate` of [..., P, K, M] out.
    """

    Settings = GspSettings
    settings: GspSettings

    def select(self, received: Tensor, pilots: Tensor, empty: Fit) -> tuple[Tensor, Tensor]:
        users = pilots.shape[-1]
        if (size := self._size(users)) == 0:
            return _spread(empty, users), empty.support.new_zeros(len(received))
        limit, spare = self.settings.iterations, (pilots.shape[-2] - size) // 2
        found, steps = pursue(received, pilots, widen(pilots, empty, size), size, limit)
        if self.settings.second_pass and 0 < spare < size:
            found, more = pursue(received, pilots, found.support, spare, limit)
            steps = steps + more
        return _spread(found, users), steps


class DsampSettings(ScreenSettings):
    snr_db: Annotated[float, Field(ge=-100, allow_inf_nan=True)] | None = None  # by default 30
    iterations: PositiveInt = 50  # in each stage


class Dsamp(Greedy, Screened):
    """Distributed sparsity-adaptive matching pursuit.

    Model: few rows of X are not zero. Each stage is a subspace pursuit with one user more, until
        the weakest falls below a floor that the noise sets.
    Assumes: it knows the SNR but not Ka, and G exceeds Ka. Any array serves.
    Settings: `snr_db`, which a sweep fills in; `iterations` and `mute_noise`.
    Shapes: [..., P, G, M] and [..., P, G, K] in; an `Estimate` of [..., P, K, M] out.
    """

    Settings = DsampSettings
    settings: DsampSettings
    told = ("snr_db",)

    def expects_little_noise(self) -> bool:
        return self.settings.snr_db is None

    def select(self, received: Tensor, pilots: Tensor, empty: Fit) -> tuple[Tensor, Tensor]:
        slots, users = pilots.shape[-2:]
        snr_db = 30 if self.settings.snr_db is None else self.settings.snr_db
        noise = 1 / (1 + 10 ** (snr_db / 10))
        channel, iterations = _spread(empty, users), empty.support.new_zeros(len(received))
        going, last = torch.arange(len(received), device=received.device), empty
        for size in range(1, min(max(slots - 1, 1), users) + 1):
            y, s = received[going], pilots[going]
            new, steps = pursue(y, s, widen(s, last, 1), size, self.settings.iterations)
            iterations[going] += steps
            # Least squares gives a silent user noise / (G - size) on average. The best of K
            # such users, over P M entries, exceeds that by about this margin.
            spread = math.log(users + 1) / (received[0].numel() / slots)
            margin = 2 * (1 + math.sqrt(2 * spread) + spread)
            floor = max(margin * noise / max(slots - size, 1), EXACT_FIT)
            kept = new.user_power().amin(-1) > floor
            channel[going[kept]] = _spread(new.of(kept), users)
            if size > 1 and not kept.all():
                # This stage may have found a user that the last one lacked: drop only the weakest.
                final = prune(y[~kept], s[~kept], new.of(~kept), size - 1)
                channel[going[~kept]] = _spread(final, users)
            going, last = going[kept], new.of(kept)
            if not len(going):
                break
        return channel, iterations
