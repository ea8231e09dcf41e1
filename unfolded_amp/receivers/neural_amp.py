"""Angular AMP with a neural denoiser."""

from collections.abc import Iterator
from functools import cache
from typing import Any, ClassVar

import torch
from pydantic import PositiveInt
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from unfolded_amp.core.array import ArraySettings
from unfolded_amp.core.estimate import Estimate, Stage
from unfolded_amp.core.frame import Frame
from unfolded_amp.core.settings import Probability
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.core.weights import WeightsSetting
from unfolded_amp.inference.amp.denoiser import log_odds
from unfolded_amp.inference.amp.network import AmpSettings
from unfolded_amp.inference.amp.neural.denoiser import DEPTH, NeuralDenoiser
from unfolded_amp.inference.amp.neural.fused import NeuralLoop
from unfolded_amp.inference.amp.state import Solution
from unfolded_amp.inference.ep.objective import weighed_entropy
from unfolded_amp.numerics.fusing import fusable, fusing
from unfolded_amp.numerics.learning import seeded
from unfolded_amp.numerics.signals import power
from unfolded_amp.receivers.base import Receiver, in_batches
from unfolded_amp.receivers.losses import Loss, channel_loss
from unfolded_amp.receivers.on_array import OnArray
from unfolded_amp.receivers.screened import Screened, ScreenSettings
from unfolded_amp.receivers.weights import fill, tensors_of, weights_of

LEARNED = ("variance_damping", "mean_damping", "onsager_scale")
START = {"variance_damping": [0.02, 0.2], "mean_damping": [0.02, 0.25]}
DROP_BELOW = 2e-3  # a user's belief
JUDGED_EVERY, EARLY_WEIGHT = 4, 0.15  # layers; and what one counts beside the last


class NeuralAmpSettings(ArraySettings, ScreenSettings):
    iterations: PositiveInt = DEPTH
    belief_threshold: Probability = 0.5
    weights: WeightsSetting = "shipped"
    learn: bool = False
    fused: bool = True  # use the CPU kernels wherever they apply


class NeuralAmp(Screened, OnArray):
    """AMP on the angular bins, with a network in place of the spike and slab.

    Model: each (user, angular bin) is CN(0, v) on all subcarriers, and the network sets v.
    Assumes: pilots that look independent, the `array`, and few users in a bin.
    Settings: `NeuralAmpSettings`; `array`, `belief_threshold`, `test_fit` and `weights`.
    Shapes: [..., P, G, M] and [..., P, G, K] in; an `Estimate` of [..., P, K, M] out.
    """

    Settings = NeuralAmpSettings
    settings: NeuralAmpSettings
    training_defaults: ClassVar[dict[str, float]] = {"learning_rate": 3e-4, "detection": 1.0}
    estimates_by_angle = True

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        with seeded():
            loop = AmpSettings(iterations=DEPTH, tolerance=0, constants=START, learn=LEARNED)
            self.amp = NeuralLoop("angular", loop, NeuralDenoiser(), drop_below=DROP_BELOW)
        # The weights are those of all the layers, however many are run.
        self.amp.settings = loop.model_copy(update={"iterations": self.settings.iterations})
        fill(dict(self.amp.named_parameters()), tensors_of(self.settings.weights, "neural_amp"))
        self.requires_grad_(self.settings.learn)

    def takes_any_size(self) -> bool:
        return True

    def current_settings(self) -> dict[str, Any]:
        weights = weights_of("neural_amp", dict(self.amp.named_parameters()))
        return super().current_settings() | {"weights": weights, "learn": False}

    def for_training(self, frame: Frame) -> Receiver:
        return self.with_settings(learn=True)

    def memory(self, subcarriers: int, slots: int, users: int, antennas: int) -> int:
        own = 500 * users * antennas + 96 * antennas * slots**2
        return own + super().memory(subcarriers, slots, users, antennas)

    def load_kernels(self) -> None:
        if self.settings.fused:
            _load_kernels()

    def solve(self, received: Received, pilots: Pilots) -> Estimate:
        fused = self.settings.fused and fusable(received, (pilots, *self.parameters()))

        def solve(received: Tensor, pilots: Tensor) -> Estimate:
            with fusing(fused):
                return self._estimate(received, pilots)

        return in_batches(
            solve, 1 if fused else self.frames_at_once(received, pilots), received, pilots
        )

    def _estimate(self, received: Tensor, pilots: Tensor) -> Estimate:
        solution = self.amp(self.to_angular(received), pilots, self.antenna_array())
        channel, odds = self._stage(solution)
        noise, status = solution.noise_variance.mean((1, 2, 3)), solution.status
        return Estimate(
            active=odds.sigmoid() > self.settings.belief_threshold,
            score=odds,
            channel=channel,
            slots=torch.full_like(status, received.shape[-2]),
            status=status,
            iterations=solution.iterations,
            detections={},
            noise_variance=noise,
        )

    def unroll(self, received: Received, pilots: Pilots) -> Iterator[Stage]:
        return map(self._stage, self._solutions(received, pilots))

    def training_loss(self, frame: Frame, weights: Loss, step: int, **_: Tensor) -> Tensor:
        """Of the last layer, and a little of some before it, which shortens the gradient's way."""
        truth, terms = self.to_angular(frame.channel), []
        for found in list(self._solutions(frame.received, frame.pilots))[::-JUDGED_EVERY]:
            # Noise far below the interference makes no difference, and cannot be told.
            floor = 0.01 * power(found.channel.detach() - truth).sum(2).mean((1, 2))
            noises = found.noise_variance.mean((1, 2, 3)), frame.noise_variance.mean(1)
            believed, true = ((each + floor + 1e-30).log() for each in noises)
            noise = smooth_l1_loss(believed, true, beta=0.3)
            entropy = weighed_entropy(log_odds(found.belief)[:, 0, :, 0], frame.active).mean()
            # With nobody there, no error is too small to gain by.
            error = channel_loss(found.channel, truth) if frame.active.any() else 0
            terms.append(weights.channel * (error + 0.1 * noise) + weights.detection * entropy)
        return terms[0] + EARLY_WEIGHT * sum(terms[1:])

    def _solutions(self, received: Tensor, pilots: Tensor) -> Iterator[Solution]:
        return self.amp.unroll(self.to_angular(received), pilots, self.antenna_array())

    def _stage(self, solution: Solution) -> Stage:
        return Stage(self.to_antennas(solution.channel), log_odds(solution.belief)[:, 0, :, 0])


@cache
def _load_kernels() -> None:
    random = torch.Generator().manual_seed(0)
    pilots = torch.randn(1, 2, 6, 8, dtype=torch.complex64, generator=random)
    NeuralAmp().estimate(pilots[..., :1].expand(-1, -1, -1, 8), pilots)
