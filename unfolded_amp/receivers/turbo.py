"""Scheme 3, Turbo-GMMV-AMP. `Turbo.rounds` is Algorithm 2, whose lines the comments cite."""

from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from pydantic import NonNegativeInt, PositiveInt
from scipy.special import logit
from torch import Tensor

from unfolded_amp.core.amp_constants import Constants
from unfolded_amp.core.estimate import Estimate, Stage, Status
from unfolded_amp.core.frame import Frame
from unfolded_amp.core.iterators import last
from unfolded_amp.core.settings import Probability, Share
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.inference.amp.denoiser import log_odds
from unfolded_amp.inference.amp.network import AmpSettings, GmmvAmp
from unfolded_amp.inference.amp.state import Solution
from unfolded_amp.inference.shortlist import padded
from unfolded_amp.numerics.replay import last_step
from unfolded_amp.receivers.amp_scheme import AmpScheme
from unfolded_amp.receivers.base import Receiver, even_parts, in_batches
from unfolded_amp.receivers.detectors import DetectorSettings, belief_score
from unfolded_amp.receivers.losses import Loss, channel_loss, detection_loss


class TurboSettings(DetectorSettings):
    rounds: PositiveInt = 10  # T_tur
    belief_threshold: Probability = 0.4  # ε_det, to be a candidate
    reliable_threshold: Probability = 0.9  # ε_rel, to stay one for good
    cancelled_share: Share = 0.8  # λ_aus
    seed: NonNegativeInt = 0  # of the choice of users to cancel
    patience: PositiveInt | None = None  # a shortcut: stop once Ω has stood this many rounds
    module_a: dict[str, Any] = {}  # AMP settings for one module alone
    module_b: dict[str, Any] = {}


class Round(NamedTuple):
    cancelled: Tensor  # [B, P, K, M] what was taken out of module A's signal
    score: Tensor  # [B, K] module A's log-odds, kept from the round that made a user reliable
    candidates: Tensor  # [B, K] Ω
    channel: Tensor  # [B, P, K, M] module B's estimate, on the antennas
    noise_variance: Tensor  # [B, P, 1, M] module B's estimate, by bin
    iterations: Tensor  # [B] so far
    status: Tensor  # [B]


class Turbo(AmpScheme):
    """Scheme 3: module A detects on the antennas, and module B estimates on the angular bins.

    Model: Scheme 1's in module A and Scheme 2's in module B. Each round cancels most of the
        reliable users, so that module A meets a sparser problem, and G may be below Ka.
    Assumes: pilots that look independent, the `array`, and few bins a user.
    Settings: `TurboSettings`; those of AMP, `rounds`, the thresholds, `module_a` and `module_b`.
    Shapes: [..., P, G, M] and [..., P, G, K] in; an `Estimate` of [..., P, K, M] out.
    """

    Settings = TurboSettings
    settings: TurboSettings
    training_defaults: ClassVar[dict[str, float]] = {"learning_rate": 0.01, "detection": 1.0}

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        shared = {name: value for name, value in self.settings if name in AmpSettings.model_fields}
        self.module_a = GmmvAmp("spatial", AmpSettings(**shared | self.settings.module_a))
        self.module_b = GmmvAmp("angular", AmpSettings(**shared | self.settings.module_b))

    def rounds(
        self, received: Tensor, pilots: Tensor, start: Estimate | None = None
    ) -> Iterator[Round]:
        """The users of an earlier estimate `start` as reliable. `patience` waits for all frames."""
        settings = self.settings
        batch, subcarriers, _, users = pilots.shape
        to_be_candidate = logit(settings.belief_threshold)
        to_be_reliable = max(logit(settings.reliable_threshold), to_be_candidate)
        # The same draws for every trial: a result must not depend on the rest of the batch.
        random = torch.Generator().manual_seed(settings.seed)

        # Line 1.
        cancelled = channel = received.new_zeros(batch, subcarriers, users, received.shape[-1])
        score = received.real.new_zeros(batch, users)
        noise = torch.zeros_like(received.real[:, :, :1])
        candidates = reliable = score > 0
        diverged, iterations, unchanged = candidates[:, 0], candidates.sum(1), 0
        if start is not None:
            # A false alarm would stay for good, so both detectors must agree.
            reliable = start.detections["belief"] & start.detections["gain"]
            score = log_odds(reliable.to(score))
            cancelled = start.channel * self._choose(reliable, random)

        for _ in range(settings.rounds):
            # Line 5: module A, on the residual of line 18.
            detection = self.module_a(received - pilots @ cancelled, pilots)
            iterations = iterations + detection.iterations

            # Lines 6 to 13: Ω and Ξ.
            score = score.where(reliable, belief_score(detection.belief, settings.share))
            score = self.vet(score, to_be_candidate, channel, received, pilots)
            previous, candidates = candidates, score > to_be_candidate
            reliable, heard = score > to_be_reliable, candidates.any(1)

            # Lines 15 and 16: module B, which would repeat its last run exactly for the same Ω.
            settled = (candidates == previous).all(1)
            channel = channel.where(settled[:, None, None, None], 0)
            if len(due := (heard & ~settled).nonzero()[:, 0]):
                found = self._estimate_channels(received[due], pilots[due], candidates[due])
                channel = channel.index_copy(0, due, found.channel)
                noise = noise.index_copy(0, due, found.noise_variance)
                diverged = diverged.index_copy(0, due, found.status == Status.DIVERGED)
                iterations = iterations.index_add(0, due, found.iterations)

            status = torch.where(settled, Status.CONVERGED, Status.MAX_ITERATIONS)
            status[(detection.status == Status.DIVERGED) | (diverged & heard)] = Status.DIVERGED
            noise = noise.where(heard[:, None, None, None], detection.noise_variance)
            yield Round(cancelled, score, candidates, channel, noise, iterations, status)
            unchanged = unchanged + 1 if settled.all() else 0
            if unchanged == settings.patience:
                return

            # Lines 17 and 18: Γ, and its channels.
            cancelled = channel * self._choose(reliable, random)

    def _estimate_channels(self, received: Tensor, pilots: Tensor, candidates: Tensor) -> Solution:
        """Module B's solution, with the channels of all K users on the antennas."""
        users, own, present = _pilots_of(candidates, pilots)
        found: Solution = self.module_b(self.to_angular(received), own, present=present)
        channel = self.to_antennas(found.channel)
        whole = channel.new_zeros(*channel.shape[:2], pilots.shape[-1], channel.shape[-1])
        places = users[:, None, :, None].expand_as(channel)
        return found._replace(channel=whole.scatter_(2, places, channel))

    def _choose(self, reliable: Tensor, random: torch.Generator) -> Tensor:
        """Γ: a random share of the reliable users, as a mask [B, 1, K, 1]."""
        order = torch.randperm(reliable.shape[1], generator=random).to(reliable.device)
        counts = [round(self.settings.cancelled_share * each) for each in reliable.sum(1).tolist()]
        early = reliable[:, order].cumsum(1) <= order.new_tensor(counts)[:, None]
        return (reliable & early[:, order.argsort()])[:, None, :, None]

    def _conclude(
        self, received: Tensor, pilots: Tensor, start: Estimate | None = None
    ) -> Estimate:
        """Line 21."""
        final = last_step(partial(self.rounds, received, pilots, start))
        by_bin = final.noise_variance.flatten(1)
        return Estimate(
            **self.detect(final.score, final.channel, received, pilots),
            channel=final.channel,
            slots=torch.full_like(final.iterations, received.shape[-2]),
            status=final.status,
            iterations=final.iterations,
            # Missed users inflate the estimates in their own bins, hence the median. Many missed
            # users inflate that too, but spare the lowest tenth, which is about 0.6 of the noise.
            noise_variance=torch.minimum(by_bin.median(-1).values, 2 * by_bin.quantile(0.1, -1)),
        )

    def solve(self, received: Received, pilots: Pilots) -> Estimate:
        return in_batches(self._conclude, self._at_once(received, pilots), received, pilots)

    def _at_once(self, received: Tensor, pilots: Tensor) -> int:
        alone = self.module_a.fuses(received, pilots) or self.settings.patience
        return 1 if alone else self.frames_at_once(received, pilots)

    def estimate_from(self, start: Estimate, received: Tensor, pilots: Tensor) -> Estimate:
        """`estimate` for a batch of one, going on from an earlier estimate of that frame."""
        start = start._replace(channel=start.channel[:, self.detecting(received.shape[1])])
        return self.wrap(partial(self._conclude, start=start), received, pilots)

    def angular_network(self) -> GmmvAmp:
        return self.module_b

    def current_settings(self) -> dict[str, Any]:
        settings = super().current_settings()
        for name, module in (("module_a", self.module_a), ("module_b", self.module_b)):
            if module.settings.learn:
                settings[name] |= module.learned_settings()
        return settings

    def for_training(self, frame: Frame) -> Receiver:
        learn, settings = {"learn": Constants._fields}, self.settings
        return self.with_settings(
            module_a=settings.module_a | learn, module_b=settings.module_b | learn
        )

    def unroll(self, received: Received, pilots: Pilots) -> Iterator[Stage]:
        trials = map(self.rounds, received.split(1), pilots.split(1))
        for rounds in zip(*trials, strict=False):  # with `patience`, as far as all trials go
            channels, scores = [each.channel for each in rounds], [each.score for each in rounds]
            yield Stage(torch.cat(channels), torch.cat(scores))

    def training_loss(self, frame: Frame, weights: Loss, step: int, **_: Tensor) -> Tensor:
        """The set decisions have no gradient, so each module trains on an input that it met.

        Module A learns to detect in one of the rounds, taken in turn. Module B learns to
        estimate the final candidates.
        """
        received, pilots = frame[:2]
        with torch.no_grad():
            parts = even_parts(len(received), self._at_once(received, pilots))
            met = [self._met(received[some], pilots[some], step + some.start) for some in parts]
        cancelled, candidates = map(torch.cat, zip(*met, strict=True))
        total = frame.noise_variance.new_zeros(())
        for some in even_parts(len(received), self.frames_at_once(received, pilots)):
            own = Frame(*(each[some] for each in frame))
            total = total + weights.detection * self._loss_of_a(own, cancelled[some])
            total = total + weights.channel * self._loss_of_b(own, candidates[some])
        return total / len(received)

    def _met(self, received: Tensor, pilots: Tensor, turn: int) -> tuple[Tensor, Tensor]:
        """What was cancelled in each frame's round, and its final candidates."""
        rounds = list(self.rounds(received, pilots))
        # Later rounds resemble the third, but for the choice of users to cancel.
        own = (rounds[min((turn + b) % 4, len(rounds) - 1)] for b in range(len(received)))
        return torch.stack([each.cancelled[b] for b, each in enumerate(own)]), rounds[-1].candidates

    def _loss_of_a(self, frame: Frame, cancelled: Tensor) -> Tensor | float:
        """Summed over the frames, as is B's."""
        residual, left = frame.received - frame.pilots @ cancelled, (cancelled == 0).all(-1).all(-2)
        belief = last(self.module_a.unroll(residual, frame.pilots)).belief
        each = zip(belief_score(belief, self.settings.share), frame.active, left, strict=True)
        return sum(
            detection_loss(score[own], active[own]) for score, active, own in each if own.any()
        )

    def _loss_of_b(self, frame: Frame, candidates: Tensor) -> Tensor | float:
        if not (heard := candidates.any(1)).any():
            return 0.0
        frame = Frame(*(each[heard] for each in frame))
        users, pilots, present = _pilots_of(candidates[heard], frame.pilots)
        found = last(self.module_b.unroll(self.to_angular(frame.received), pilots, present=present))
        truth = self.to_angular(frame.channel.take_along_dim(users[:, None, :, None], 2))
        each = zip(found.channel, truth, candidates[heard].sum(1).tolist(), strict=True)
        return sum(channel_loss(ours[:, :count], true[:, :count]) for ours, true, count in each)


def _pilots_of(candidates: Tensor, pilots: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """Their `padded` indices, the pilots of those, and which are not padding."""
    users, present = padded(candidates)
    return users, pilots.take_along_dim(users[:, None, None], 3), present
