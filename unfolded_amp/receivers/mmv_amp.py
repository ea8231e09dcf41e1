"""AMP with the vector MMSE denoiser (Liu and Yu, IEEE TSP 2018, arXiv:1706.06438)."""

import math
from typing import Annotated

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor
from torch.nn.functional import logsigmoid

from unfolded_amp.core.estimate import Estimate, Status
from unfolded_amp.core.settings import Probability, Settings
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.numerics.precision import in_double, like
from unfolded_amp.numerics.signals import normalise, power
from unfolded_amp.receivers.base import Receiver, each_trial

TINY = 1e-14  # of the signal's power
FIRST_ACTIVITY = 0.1
DIVERGED_SCORE = -30.0


class MmvAmpSettings(Settings):
    iterations: PositiveInt = 200  # at most
    tolerance: NonNegativeFloat = 1e-3  # on the residual's relative change
    damping: Annotated[float, Field(ge=0, lt=1)] = 0.6  # undamped, it oscillates unless G ≫ M
    activity: Probability | None = None  # the share of users that send; by default learned by EM


class MmvAmp(Receiver):
    """Denoises each user's whole channel at once, as zero or as Gaussian with a known power.

    Model: an active user's entries are independent CN(0, its gain at that site). What AMP has
        not yet explained is Gaussian, with a variance for each site and subcarrier.
    Assumes: it is told the `gains`. Pilots that look independent, and G near Ka or above.
        A `noise_variance` bounds that variance from below. Any array serves.
    Settings: `MmvAmpSettings`; `iterations`, `tolerance`, `damping` and `activity`.
    Shapes: [..., P, G, M] and [..., P, G, K] in; an `Estimate` of [..., P, K, M] out.
    """

    Settings = MmvAmpSettings
    settings: MmvAmpSettings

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
        channel, score, iterations, status = self._iterate(
            y.to(received.dtype),
            (s / norms).to(received.dtype),
            in_double(gains) * scale.square(),
            floor + TINY,
        )
        one = torch.ones(1, dtype=torch.int64, device=received.device)
        score = like(score[None], received.real)
        channel = like((channel / scale)[None], received)
        return Estimate(
            score > 0, score, channel, one * s.shape[1], one * status, one * iterations, {}
        )

    def _iterate(
        self, received: Tensor, pilots: Tensor, gains: Tensor, floor: Tensor | float
    ) -> tuple[Tensor, Tensor, int, Status]:
        """For pilots of unit length, and gains [P, K, sites].

        The products, which take the time, keep the frame's precision. The odds are in double.
        """
        settings, (_, slots, users), sites = self.settings, pilots.shape, gains.shape[-1]
        columns = received.shape[-1] // sites

        def split(values: Tensor) -> Tensor:
            return torch.view_as_real(values).view(*values.shape[:2], sites, -1)

        def by_site(values: Tensor) -> Tensor:
            return torch.linalg.vector_norm(split(values), dim=-1).double().square() / columns

        def scaled(values: Tensor, factors: Tensor) -> Tensor:
            product = split(values) * factors[..., None].to(values.real.dtype)
            return torch.view_as_complex(product.view(*values.shape, 2))

        residual, channel = received, torch.zeros_like(pilots.mH @ received)
        activity = gains.new_tensor(settings.activity or FIRST_ACTIVITY)
        history = []
        for done in range(1, settings.iterations + 1):
            observed = channel + pilots.mH @ residual
            variance = by_site(residual).mean(1, keepdim=True).clamp_min(floor)  # τ²
            shrink = gains / (gains + variance)
            energy = by_site(observed) * shrink / variance
            log_odds = activity.logit() + columns * (energy - (gains / variance).log1p()).sum(
                (0, 2)
            )
            history.append(log_odds)
            chance = log_odds.sigmoid()[:, None]
            gain = chance * shrink
            denoised = scaled(observed, gain)

            # The Onsager term. In the large limit, a site's Jacobian is a multiple of the identity.
            slope = (gain * (1 + (1 - chance) * energy)).sum(1, keepdim=True) / slots
            new = received - pilots @ denoised + scaled(residual, slope)
            if not power(new).mean() < 1e3:
                nobody = torch.full_like(log_odds, DIVERGED_SCORE)
                return torch.zeros_like(channel), nobody, done, Status.DIVERGED

            change = power(new - residual).sum() / power(new).sum().clamp_min(TINY)
            residual = new.lerp(residual, settings.damping)
            channel = denoised.lerp(channel, settings.damping)
            if settings.activity is None:
                activity = (chance.sum() + 0.5) / (users + 1)
            if change <= settings.tolerance**2:
                return denoised, _score(history), done, Status.CONVERGED
        return denoised, _score(history), done, Status.MAX_ITERATIONS


def _score(history: list[Tensor]) -> Tensor:
    """The last log-odds give its sign, and a user's mean chance over the iterations its size.

    With too few slots, AMP swings or locks on to wrong users, and τ² understates its errors. Such
    a frame's last log-odds are vast, and its false alarms would outrank other frames' users.
    """
    log_odds = torch.stack(history)
    active, silent = (logsigmoid(each).logsumexp(0) for each in (log_odds, -log_odds))
    steps = math.log(len(history))
    return torch.where(history[-1] > 0, steps - silent, active - steps)
