"""Scheme 3, Turbo-GMMV-AMP (Algorithm 2)."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from pydantic import NonNegativeInt, PositiveInt
from scipy.special import logit
from torch import Tensor

from unfolded_amp.amp.denoiser import log_odds
from unfolded_amp.amp.network import AmpSettings, GmmvAmp
from unfolded_amp.core.estimate import Estimate, Stage, Status
from unfolded_amp.core.iterators import last
from unfolded_amp.core.settings import Probability, Share
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.numerics.signals import to_angular, to_antennas
from unfolded_amp.receivers.base import Receiver, each_trial
from unfolded_amp.receivers.detectors import belief_score
from unfolded_amp.receivers.remaining import detect_then_complete, detecting
from unfolded_amp.receivers.silence import not_needed
from unfolded_amp.receivers.simultaneous import DetectorSettings


class TurboSettings(DetectorSettings):
    rounds: PositiveInt = 10
    belief_threshold: Probability = 0.4  # ε_det, to be a candidate
    reliable_threshold: Probability = 0.9  # ε_rel, to stay one for good
    cancelled_share: Share = 0.8  # λ_aus
    seed: NonNegativeInt = 0  # of the choice of users to cancel
    patience: PositiveInt | None = None  # a shortcut: stop once Ω has stood this many rounds
    module_a: dict[str, Any] = {}  # AMP settings for one module alone
    module_b: dict[str, Any] = {}

    def module(self, overrides: dict[str, Any]) -> AmpSettings:
        shared = {name: getattr(self, name) for name in AmpSettings.model_fields}
        return AmpSettings(**shared | overrides)


class Round(NamedTuple):
    """One round on one trial."""

    cancelled: Tensor  # [1, P, K, M] what was taken out of module A's signal
    score: Tensor  # [1, K] module A's log-odds, kept from the round that made a user reliable
    candidates: Tensor  # [K] Ω
    channel: Tensor  # [1, P, K, M] module B's estimate, on the antennas
    noise_variance: Tensor  # [1, P, 1, M] module B's estimate, by bin
    iterations: Tensor  # [1] so far
    status: Status


class Turbo(Receiver):
    """Module A detects on the antennas; module B estimates the candidates in the angular domain.

    Each round cancels most of the reliable users, so that module A meets a sparser problem.
    """

    Settings = TurboSettings

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.module_a = GmmvAmp("spatial", self.settings.module(self.settings.module_a))
        self.module_b = GmmvAmp("angular", self.settings.module(self.settings.module_b))

    def estimate(self, received: Received, pilots: Pilots) -> Estimate:
        return each_trial(self.estimate_trial, received, pilots)

    def unroll(self, received: Received, pilots: Pilots) -> Iterator[Stage]:
        trials = map(self.rounds, received.split(1), pilots.split(1))
        for rounds in zip(*trials, strict=False):  # with `patience`, as far as all trials go
            yield Stage(
                *(
                    torch.cat(parts)
                    for parts in zip(*((r.channel, r.score) for r in rounds), strict=True)
                )
            )

    def current_settings(self) -> dict[str, Any]:
        settings = super().current_settings()
        for name, module in (("module_a", self.module_a), ("module_b", self.module_b)):
            if module.settings.learn:
                settings[name] |= module.learned_settings()
        return settings

    def estimate_trial(
        self, received: Tensor, pilots: Tensor, start: Estimate | None = None
    ) -> Estimate:
        """For a batch of one. `start` is an earlier estimate whose users count as reliable."""
        count = self.settings.detect_on
        if start is not None:
            start = start._replace(channel=start.channel[:, detecting(received.shape[1], count)])
        detect = partial(self.settings.screened, partial(self._conclude, start=start))
        return detect_then_complete(detect, self.module_b, received, pilots, count)

    def _conclude(self, received: Tensor, pilots: Tensor, start: Estimate | None) -> Estimate:
        final = last(self.rounds(received, pilots, start))
        by_bin = final.noise_variance.flatten(1)
        return Estimate(
            **self.settings.detect(final.score, final.channel),
            channel=final.channel,
            slots=torch.full_like(final.iterations, received.shape[-2]),
            status=torch.full_like(final.iterations, final.status),
            iterations=final.iterations,
            # Missed users inflate the estimates in their own bins, hence the median. Many missed
            # users inflate that too, but spare the lowest tenth, which is about 0.6 of the noise.
            noise_variance=torch.minimum(by_bin.median(-1).values, 2 * by_bin.quantile(0.1, -1)),
        )

    def rounds(
        self, received: Tensor, pilots: Tensor, start: Estimate | None = None
    ) -> Iterator[Round]:
        """The rounds of one trial, given as a batch of one."""
        settings = self.settings
        _, subcarriers, _, users = pilots.shape
        # The same draws for every trial: a result must not depend on the rest of the batch.
        random = torch.Generator().manual_seed(settings.seed)
        cancelled = channel = received.new_zeros(1, subcarriers, users, received.shape[-1])
        candidates = reliable = torch.zeros(users, dtype=torch.bool, device=received.device)
        score = received.real.new_zeros(1, users)
        iterations, unchanged, estimation = 0, 0, None
        if start is not None:
            # A false alarm would stay for good, so both detectors must agree.
            reliable = (start.detections["belief"] & start.detections["gain"])[0]
            score = log_odds(reliable[None].to(score))
            cancelled = start.channel * self._choose(reliable, random)[:, None]

        for _ in range(settings.rounds):
            detection = self.module_a(received - pilots @ cancelled, pilots)
            iterations = iterations + detection.iterations
            score = score.where(reliable, belief_score(detection.belief, settings.share))
            if settings.mute_noise:
                # With everyone found and most cancelled, module A takes the noise for users.
                ceiling = logit(settings.belief_threshold) - 1
                score = score.where(
                    ~not_needed(channel, received, pilots), score.clamp_max(ceiling)
                )
            reliable = score[0] > logit(max(settings.reliable_threshold, settings.belief_threshold))
            previous, candidates = candidates, score[0] > logit(settings.belief_threshold)

            # With the same candidates, module B would repeat its last run exactly.
            settled = torch.equal(candidates, previous)
            if not settled:
                channel, estimation = torch.zeros_like(channel), None
                if candidates.any():
                    estimation = self.module_b(to_angular(received), pilots[..., candidates])
                    channel[:, :, candidates] = to_antennas(estimation.channel)
                    iterations = iterations + estimation.iterations

            status = Status.CONVERGED if settled else Status.MAX_ITERATIONS
            if any(run and run.status == Status.DIVERGED for run in (detection, estimation)):
                status = Status.DIVERGED
            noise = (estimation or detection).noise_variance
            yield Round(cancelled, score, candidates, channel, noise, iterations, status)
            unchanged = unchanged + 1 if settled else 0
            if unchanged == settings.patience:
                return
            cancelled = channel * self._choose(reliable, random)[:, None]

    def _choose(self, reliable: Tensor, random: torch.Generator) -> Tensor:
        """Γ: a random share of the reliable users, as a mask."""
        order = torch.randperm(len(reliable), generator=random).to(reliable.device)
        count = round(self.settings.cancelled_share * int(reliable.sum()))
        return torch.zeros_like(reliable).index_fill(0, order[reliable[order]][:count], True)
