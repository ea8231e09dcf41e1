"""What the paper's schemes share: the decision, and Section V's detection on few subcarriers."""

import math
from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar

import torch
from scipy.special import logit
from torch import Tensor

from unfolded_amp.core.estimate import Estimate, Status
from unfolded_amp.inference.amp.network import GmmvAmp
from unfolded_amp.numerics.replay import uncut
from unfolded_amp.numerics.threads import parallel_map
from unfolded_amp.receivers.detectors import DetectorSettings, gain_score
from unfolded_amp.receivers.evidence import evidence_score
from unfolded_amp.receivers.on_array import OnArray
from unfolded_amp.receivers.screened import Algorithm, Screened


class AmpScheme(Screened, OnArray):
    """Solves on `detect_on` subcarriers, then estimates the rest for the users that it found."""

    settings: DetectorSettings
    training_defaults: ClassVar[dict[str, float]] = {"learning_rate": 0.02}
    papers_detector: ClassVar[str] = "belief"
    estimates_by_angle = True

    @abstractmethod
    def angular_network(self) -> GmmvAmp:
        """What estimates the remaining subcarriers."""

    def takes_any_size(self) -> bool:
        return True

    def expects_little_noise(self) -> bool:
        return self.settings.prior is None and self.settings.initial_snr_db >= 10

    def detect(
        self, by_belief: Tensor, channel: Tensor, received: Tensor, pilots: Tensor
    ) -> dict[str, Any]:
        """The fields of an estimate that say who is active."""
        settings = self.settings
        scores = {"belief": by_belief, "gain": gain_score(channel, settings.share)}
        belief = by_belief > logit(settings.belief_threshold)
        gain = scores["gain"] > math.log(settings.gain_threshold)
        detections = {"belief": belief, "gain": gain}
        if (chosen := settings.detector) != "evidence":
            return {"active": detections[chosen], "score": scores[chosen], "detections": detections}
        score = evidence_score(
            received, pilots, channel, belief, gain, self.antenna_array(), self.estimates_by_angle
        )
        score = score.where(belief | gain, by_belief.clamp_max(-1))
        return {"active": score > 0, "score": score, "detections": detections}

    def detecting(self, subcarriers: int) -> Tensor:
        """A mask of `detect_on` evenly spaced subcarriers; of all, if there are no more."""
        count = min(self.settings.detect_on or subcarriers, subcarriers)
        chosen = torch.arange(1, count + 1) * subcarriers // count - 1  # as (3) has for P = count
        return torch.isin(torch.arange(subcarriers), chosen)

    def wrap(self, algorithm: Algorithm, received: Tensor, pilots: Tensor) -> Estimate:
        used = self.detecting(received.shape[1]).to(received.device)
        if used.all():
            return super().wrap(algorithm, received, pilots)
        estimate = super().wrap(algorithm, received[:, used], pilots[:, used])
        # The channel stays the paper's, whatever `evidence` makes of it.
        chosen = self.settings.detector
        detector = self.papers_detector if chosen == "evidence" else chosen

        def complete(trial: int) -> Estimate:
            own = estimate.map(lambda tensor: tensor[trial, None])
            channel = received.new_zeros(1, len(used), *own.channel.shape[2:])
            channel[:, used] = own.channel
            if not (users := own.detections[detector][0]).any():
                return own._replace(channel=channel)
            solution = self.angular_network()(
                self.to_angular(received[trial, None, ~used]),
                pilots[trial, None, ~used][..., users],
            )
            rest = channel[:, ~used]
            rest[:, :, users] = self.to_antennas(solution.channel)
            channel[:, ~used] = rest
            return own._replace(
                channel=channel,
                status=own.status.where(solution.status != Status.DIVERGED, solution.status),
                iterations=own.iterations + solution.iterations,
            )

        return Estimate.concatenate(uncut(partial(parallel_map, complete, range(len(received)))))
