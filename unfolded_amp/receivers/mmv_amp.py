"""AMP with the vector MMSE denoiser (Liu and Yu, IEEE TSP 2018, arXiv:1706.06438)."""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor
from torch.nn.functional import logsigmoid

from unfolded_amp.core.estimate import Estimate, Status
from unfolded_amp.core.settings import Probability
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.inference.driver import RUNNING, Solver, solve
from unfolded_amp.numerics.precision import in_double, like
from unfolded_amp.numerics.signals import normalise, power
from unfolded_amp.receivers.base import Receiver, each_trial
from unfolded_amp.receivers.judging import FitSettings

TINY = 1e-14  # of the signal's power
FIRST_ACTIVITY = 0.1
MAX_RESIDUAL, DIVERGED_SCORE = 1e3, -30.0


class MmvAmpSettings(FitSettings):
    iterations: PositiveInt = 200  # at most
    tolerance: NonNegativeFloat = 1e-3  # on the residual's relative change
    damping: Annotated[float, Field(ge=0, lt=1)] = 0.6  # undamped, it oscillates unless G ≫ M
    activity: Probability | None = (
        None  # the share of users that are active; by default learned by EM
    )


class MmvAmp(Receiver):
    """Denoises each user's whole channel at once, as zero or as Gaussian with a known power.

    Model: an active user's entries are independent CN(0, its gain at that site). What AMP has
        not yet explained is Gaussian, with a variance for each site and subcarrier.
    Assumes: it knows the `gains`. Pilots that look independent, and G near Ka or above.
        A `noise_variance` bounds that variance from below. Any array serves.
    Settings: `MmvAmpSettings`; `iterations`, `tolerance`, `damping` and `activity`.
    Shapes: [..., P, G, M] and [..., P, G, K] in; an `Estimate` of [..., P, K, M] out.
    """

    Settings = MmvAmpSettings
    settings: MmvAmpSettings
    overrules_noise = True

    def estimate(
        self,
        received: Received,
        pilots: Pilots,
        gains: Tensor,
        noise_variance: Tensor | None = None,
    ) -> Estimate:
        told = {"gains": gains, "noise_variance": noise_variance}
        return each_trial(self._estimate, received, pilots, **told)

    @torch.no_grad()
    def _estimate(
        self, received: Tensor, pilots: Tensor, gains: Tensor, noise_variance: Tensor | None = None
    ) -> Estimate:
        (y, unit), s = normalise(in_double(received)[0]), in_double(pilots)[0]
        norms = power(s).sum(1, keepdim=True).sqrt()
        norms = norms.where(norms > 0, 1)
        scale = norms.mT / unit  # [P, K, 1] from the caller's channel to that of unit pilots
        floor = TINY if noise_variance is None else in_double(noise_variance).T[..., None] / unit**2
        iteration = _Iteration(
            self.settings,
            y.to(received.dtype),
            (s / norms).to(received.dtype),
            in_double(gains) * scale.square(),
            floor + TINY,
        )
        state, iterations, status = solve(iteration)
        channel, score = state.denoised, _score(state.history)
        if status == Status.DIVERGED:
            channel, score = torch.zeros_like(channel), torch.full_like(score, DIVERGED_SCORE)
        score = like(score[None], received.real)
        channel = like((channel / scale)[None], received)
        counts = torch.tensor([[s.shape[1]], [status], [iterations]], device=received.device)
        return Estimate(score > 0, score, channel, counts[0], counts[1], counts[2], {})


class _State(NamedTuple):
    channel: Tensor  # damped
    residual: Tensor
    activity: Tensor
    denoised: Tensor
    history: list[Tensor]  # the log-odds of each iteration
    status: Status = RUNNING


@dataclass
class _Iteration(Solver[_State]):
    """The products, which take the time, keep the frame's precision. The odds are in double."""

    settings: MmvAmpSettings
    received: Tensor
    pilots: Tensor  # of unit length
    gains: Tensor  # [P, K, sites]
    floor: Tensor | float

    def __post_init__(self) -> None:
        self.max_steps = self.settings.iterations

    def init(self) -> _State:
        channel = self.received.new_zeros(*self.gains.shape[:2], self.received.shape[-1])
        activity = self.gains.new_tensor(self.settings.activity or FIRST_ACTIVITY)
        return _State(channel, self.received, activity, channel, [])

    def step(self, state: _State, index: int) -> _State:
        settings, pilots, gains = self.settings, self.pilots, self.gains
        (_, slots, users), sites = pilots.shape, gains.shape[-1]
        channel, residual, activity = state[:3]
        observed = channel + pilots.mH @ residual
        variance = _by_site(residual, sites).mean(1, keepdim=True).clamp_min(self.floor)  # τ²
        shrink = gains / (gains + variance)
        energy = _by_site(observed, sites) * shrink / variance
        evidence = (energy - (gains / variance).log1p()).sum((0, 2))
        log_odds = activity.logit() + observed.shape[-1] // sites * evidence
        chance = log_odds.sigmoid()[:, None]
        gain = chance * shrink
        denoised = _scaled(observed, gain)

        # The Onsager term. In the large limit, a site's Jacobian is a multiple of the identity.
        slope = (gain * (1 + (1 - chance) * energy)).sum(1, keepdim=True) / slots
        new = self.received - pilots @ denoised + _scaled(residual, slope)
        left = power(new)
        change = power(new - residual).sum() / left.sum().clamp_min(TINY)
        status = Status.CONVERGED if change <= settings.tolerance**2 else RUNNING
        return _State(
            channel=denoised.lerp(channel, settings.damping),
            residual=new.lerp(residual, settings.damping),
            activity=(chance.sum() + 0.5) / (users + 1) if settings.activity is None else activity,
            denoised=denoised,
            history=[*state.history, log_odds],
            status=status if left.mean() < MAX_RESIDUAL else Status.DIVERGED,
        )

    def terminate(self, before: _State, after: _State) -> Status:
        return after.status


def _split(values: Tensor, sites: int) -> Tensor:
    return torch.view_as_real(values).view(*values.shape[:2], sites, -1)


def _by_site(values: Tensor, sites: int) -> Tensor:
    energy = torch.linalg.vector_norm(_split(values, sites), dim=-1).double().square()
    return energy / (values.shape[-1] // sites)


def _scaled(values: Tensor, by_site: Tensor) -> Tensor:
    product = _split(values, by_site.shape[-1]) * by_site[..., None].to(values.real.dtype)
    return torch.view_as_complex(product.view(*values.shape, 2))


def _score(history: list[Tensor]) -> Tensor:
    """The last log-odds give its sign, and a user's mean chance over the iterations its size.

    With too few slots, AMP swings or locks on to wrong users, and τ² understates its errors. Such
    a frame's last log-odds are vast, and its false alarms would outrank other frames' users.
    """
    log_odds = torch.stack(history)
    active, silent = (logsigmoid(each).logsumexp(0) for each in (log_odds, -log_odds))
    steps = math.log(len(history))
    return torch.where(history[-1] > 0, steps - silent, active - steps)
