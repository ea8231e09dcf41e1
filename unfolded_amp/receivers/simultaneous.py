"""Schemes 1 and 2: one run of GMMV-AMP detects the users and estimates their channels."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar, Literal

import torch
from pydantic import PositiveInt
from scipy.special import logit
from torch import Tensor

from unfolded_amp.amp.network import AmpSettings, GmmvAmp
from unfolded_amp.amp.state import Solution
from unfolded_amp.amp.structure import Domain
from unfolded_amp.core.estimate import Estimate, Stage
from unfolded_amp.core.settings import Probability, Share
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.numerics.linear import lmmse
from unfolded_amp.numerics.signals import power, to_angular, to_antennas
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.detectors import belief_score, gain_score
from unfolded_amp.receivers.remaining import detect_then_complete
from unfolded_amp.receivers.silence import SilenceSettings


class DetectorSettings(AmpSettings, SilenceSettings):
    detector: Literal["belief", "gain"] = "belief"  # the one behind `active` and `score`
    belief_threshold: Probability = 0.5  # ε_bi
    gain_threshold: Probability = 0.01  # ε_cg, over the largest amplitude
    share: Share = 0.9  # p_bi and p_cg
    detect_on: PositiveInt | None = None  # P̃ subcarriers; the rest are estimated afterwards

    def expects_little_noise(self) -> bool:
        return self.prior is None and self.initial_snr_db >= 10

    def detect(self, by_belief: Tensor, channel: Tensor) -> dict[str, Any]:
        """The fields of an estimate that say who is active, by both detectors."""
        scores = {"belief": by_belief, "gain": gain_score(channel, self.share)}
        detections = {
            "belief": scores["belief"] > logit(self.belief_threshold),
            "gain": scores["gain"] > math.log(self.gain_threshold),
        }
        chosen = self.detector
        return {"active": detections[chosen], "score": scores[chosen], "detections": detections}


class SpatialSettings(DetectorSettings):
    # Beyond the paper: end with LMMSE for the users' estimated powers. Near G = Ka, even an
    # ideal AMP needs dozens of iterations to get there, and this costs about as much as two.
    final_solve: bool = False


class AngularSettings(DetectorSettings):
    detector: Literal["belief", "gain"] = "gain"  # the belief detector has an error floor here
    min_bins: PositiveInt = 8  # the fewest bins that a user fills


class Spatial(Receiver):
    """Scheme 1: GMMV-AMP on the antennas, where a user's entries are all zero or none is.

    The channel is the whole estimate, not masked by the detector, as in the paper's curves.
    """

    Settings: ClassVar[type[DetectorSettings]] = SpatialSettings
    domain: ClassVar[Domain] = "spatial"

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.amp = GmmvAmp(self.domain, self.settings)
        self.for_the_rest = GmmvAmp("angular", AmpSettings(fused=self.settings.fused))

    def estimate(self, received: Received, pilots: Pilots) -> Estimate:
        detect = partial(self.settings.screened, self._estimate)
        return detect_then_complete(
            detect, self.for_the_rest, received, pilots, self.settings.detect_on
        )

    def _estimate(self, received: Tensor, pilots: Tensor) -> Estimate:
        solution = self._solve(received, pilots)
        stage = self._stage(solution)
        return Estimate(
            **self.settings.detect(stage.log_odds, stage.channel),
            channel=stage.channel,
            slots=torch.full_like(solution.status, received.shape[-2]),
            status=solution.status,
            iterations=solution.iterations,
        )

    def unroll(self, received: Received, pilots: Pilots) -> Iterator[Stage]:
        return map(self._stage, self.amp.unroll(self._transform(received), pilots))

    def current_settings(self) -> dict[str, Any]:
        return super().current_settings() | self.amp.learned_settings()

    def _transform(self, received: Tensor) -> Tensor:
        return received

    def _solve(self, received: Tensor, pilots: Tensor) -> Solution:
        solution: Solution = self.amp(received, pilots)
        if not self.settings.final_solve:
            return solution
        powers = power(solution.channel.to(torch.complex128)).mean((1, 3))  # in any units
        noise = solution.noise_variance.mean((2, 3))
        return solution._replace(channel=lmmse(pilots, received, powers[:, None], noise))

    def _stage(self, solution: Solution) -> Stage:
        return Stage(solution.channel, belief_score(solution.belief, self.settings.share))


class Angular(Spatial):
    """Scheme 2: GMMV-AMP on the angular bins, where each user fills only a few adjacent ones."""

    Settings = AngularSettings
    domain = "angular"

    def _transform(self, received: Tensor) -> Tensor:
        return to_angular(received)

    def _solve(self, received: Tensor, pilots: Tensor) -> Solution:
        solution: Solution = self.amp(to_angular(received), pilots)
        return solution

    def _stage(self, solution: Solution) -> Stage:
        filled = min(self.settings.min_bins / solution.channel.shape[-1], 1)
        log_odds = belief_score(solution.belief, self.settings.share * filled)
        return Stage(to_antennas(solution.channel), log_odds)
