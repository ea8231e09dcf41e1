"""Schemes 1 and 2: one run of GMMV-AMP detects the users and estimates their channels."""

from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from pydantic import PositiveInt
from torch import Tensor

from unfolded_amp.core.amp_constants import Constants
from unfolded_amp.core.estimate import Estimate, Stage
from unfolded_amp.core.frame import Frame
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.inference.amp.network import AmpSettings, GmmvAmp
from unfolded_amp.inference.amp.state import Solution
from unfolded_amp.inference.amp.structure import Domain
from unfolded_amp.numerics.linear import lmmse
from unfolded_amp.numerics.precision import in_double
from unfolded_amp.numerics.signals import power
from unfolded_amp.receivers.amp_scheme import AmpScheme
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.detectors import DetectorSettings, belief_score

DEPARTURES = ("constants", "learn", "prior", "detect_on", "final_solve")  # from state evolution


class SpatialSettings(DetectorSettings):
    # Beyond the paper: end with LMMSE for the users' estimated powers. Near G = Ka, even an
    # ideal AMP needs dozens of iterations to get there, and this costs about as much as two.
    final_solve: bool = False


class AngularSettings(DetectorSettings):
    min_bins: PositiveInt = 8  # the fewest bins that a user fills


class Simultaneous(AmpScheme):
    """Algorithm 1 in one domain, then the detectors.

    The channel is the whole estimate, not masked by the detector, as in the paper's curves.
    A `denoiser` or a `refinement` takes the place of the paper's.
    """

    domain: ClassVar[Domain]

    def __init__(
        self,
        *,
        denoiser: Any = None,
        refinement: Any = None,
        **settings: Any,
    ) -> None:
        super().__init__(**settings)
        self.amp = GmmvAmp(self.domain, self.settings, denoiser, refinement)
        self.for_the_rest = GmmvAmp("angular", AmpSettings(fused=self.settings.fused))

    def solve(self, received: Received, pilots: Pilots) -> Estimate:
        solution = self._run(received, pilots)
        stage = self._stage(solution)
        return Estimate(
            **self.detect(stage.log_odds, stage.channel, received, pilots),
            channel=stage.channel,
            slots=torch.full_like(solution.status, received.shape[-2]),
            status=solution.status,
            iterations=solution.iterations,
        )

    def unroll(self, received: Received, pilots: Pilots) -> Iterator[Stage]:
        return map(
            self._stage, self.amp.unroll(self._transform(received), pilots, self.antenna_array())
        )

    def current_settings(self) -> dict[str, Any]:
        return super().current_settings() | self.amp.learned_settings()

    def for_training(self, frame: Frame) -> Receiver:
        return self.with_settings(learn=Constants._fields)

    def takes_any_size(self) -> bool:
        return self.amp.is_the_papers

    def angular_network(self) -> GmmvAmp:
        return self.for_the_rest

    def predictable_network(self) -> GmmvAmp | None:
        departs = any(value for name, value in self.settings if name in DEPARTURES)
        return None if departs else self.amp

    def _transform(self, received: Tensor) -> Tensor:
        return received

    def _run(self, received: Tensor, pilots: Tensor) -> Solution:
        solution: Solution = self.amp(self._transform(received), pilots, self.antenna_array())
        return solution

    def _stage(self, solution: Solution) -> Stage:
        return Stage(solution.channel, belief_score(solution.belief, self.settings.share))


class Spatial(Simultaneous):
    """Scheme 1: GMMV-AMP on the antennas.

    Model: a spike and a Gaussian slab for each entry, (17), learned with the noise by EM. A
        user's entries share one belief, (38), since they are all zero or none is.
    Assumes: pilots that look independent, and G near Ka or above. Any array serves.
    Settings: `SpatialSettings`; chiefly `iterations`, `damping`, `detector` and `prior`.
    Shapes: [..., P, G, M] and [..., P, G, K] in; an `Estimate` of [..., P, K, M] out.
    """

    Settings = SpatialSettings
    settings: SpatialSettings
    domain = "spatial"
    estimates_by_angle = False

    def _run(self, received: Tensor, pilots: Tensor) -> Solution:
        solution = super()._run(received, pilots)
        if not self.settings.final_solve:
            return solution
        powers = power(in_double(solution.channel)).mean((1, 3))  # in any units
        noise = solution.noise_variance.mean((2, 3))
        return solution._replace(channel=lmmse(pilots, received, powers[:, None], noise))


class Angular(Simultaneous):
    """Scheme 2: GMMV-AMP on the angular bins.

    Model: as Scheme 1, but an entry shares its belief with the adjacent bins and subcarriers, (42).
    Assumes: pilots that look independent, the `array`, and users that each fill a few
        adjacent bins.
    Settings: `AngularSettings`; those of Scheme 1 but `final_solve`, and `min_bins`.
    Shapes: [..., P, G, M] and [..., P, G, K] in; an `Estimate` of [..., P, K, M] out.
    """

    Settings = AngularSettings
    settings: AngularSettings
    domain = "angular"
    papers_detector = "gain"  # the belief detector has an error floor here

    def _transform(self, received: Tensor) -> Tensor:
        return self.to_angular(received)

    def _stage(self, solution: Solution) -> Stage:
        filled = min(self.settings.min_bins / solution.channel.shape[-1], 1)
        log_odds = belief_score(solution.belief, self.settings.share * filled)
        return Stage(self.to_antennas(solution.channel), log_odds)
