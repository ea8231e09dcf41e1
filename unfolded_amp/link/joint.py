"""One frame's packets: runs of the loop, each from a pilot receiver's estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.core.array import AntennaArray
from unfolded_amp.core.estimate import Estimate, Reason, Status
from unfolded_amp.inference.driver import solve
from unfolded_amp.inference.ep.layer import EpLayer
from unfolded_amp.inference.gaussian import Problem
from unfolded_amp.link.front_end import FrontEnd
from unfolded_amp.link.given_channels import GivenChannels
from unfolded_amp.link.learned_channels import SURE, LearnedChannels
from unfolded_amp.link.loop import JointLoop, Round, Words
from unfolded_amp.link.packet_code import PacketCode
from unfolded_amp.link.packets import Packets
from unfolded_amp.numerics.signals import power, to_angular, to_antennas

OPENING = 3  # rounds at most, on the channels as the pilot receiver gave them
PATIENCE = 4


class Decoded(NamedTuple):
    words: Words
    estimate: Estimate  # of that one frame, with no batch axis
    rounds: int


@dataclass
class PacketFrame:
    """In the units of a corrected signal of unit power, by angular bin."""

    front: FrontEnd
    problem: Problem
    code: PacketCode

    @classmethod
    def of(
        cls, heard: Tensor, pilots: Tensor, packets: Packets, array: AntennaArray, first: Estimate
    ) -> "PacketFrame":
        """From the pilots' and the data's signal [P, G + T, M], and the pilot receiver's faults."""
        faults, (_, slots, users) = first.faults or {}, pilots.shape
        front = FrontEnd.of(heard.to(torch.complex128), faults)
        problem = Problem(
            to_angular(front.signal, array),
            pilots.to(torch.complex128),
            array,
            None,
            None,
            torch.float32,
        )
        offset = float(faults.get("common_offset", 0))
        return cls(front, problem, PacketCode(packets, users, slots, offset))

    def through(self, estimate: Estimate, rounds: int) -> Decoded:
        """With that estimate's users and channels, as they are."""
        words, channel = self._candidates(estimate, estimate.active)
        run = solve(JointLoop(self._given(channel), self.code, words, rounds, PATIENCE))
        return Decoded(run.state.words, estimate, run.steps)

    def jointly(
        self,
        first: Estimate,
        again: Callable[[Tensor, Tensor], Estimate],
        prior: EpLayer,
        most: int,
    ) -> Decoded:
        """Whenever the loop stalls, `again` seeks the other users in what the delivered ones leave.

        By then a false candidate may have taken up a missed user's data, which only that undoes.
        """
        start, slots = first, self.code.pilot_length
        if not first.active.any():  # that receiver may have failed where ours does not
            start = again(self._as_heard(self.problem.received[:, :slots]), self.problem.pilots)
        (words, channel), rounds = self._candidates(start, start.active), 0
        # Every frame of a batch must end with the same fields, whether it is refined or not.
        unknown = first.channel.real.new_tensor(torch.nan)
        first = first._replace(
            detections={},
            probability=None,
            extra_channel=None,
            reason=torch.tensor(Reason.NONE) if first.reason is None else first.reason,
            predicted_nmse_db=unknown
            if first.predicted_nmse_db is None
            else first.predicted_nmse_db,
        )
        best = Decoded(words, first, 0)
        while len(words.users) and rounds < most:
            last, steps = self._run(words, channel, prior, most - rounds)
            rounds, done = rounds + steps, last.words.delivered
            if done.sum() == best.words.delivered.sum():
                break
            best = Decoded(last.words, self._refined(first, last), 0)
            if best.estimate.status == Status.CONVERGED or rounds >= most:
                break
            words, rest = last.words.of(done), again(*self._without_delivered(last))
            others, channel = self._candidates(rest, rest.active.index_fill(0, words.users, False))
            words, channel = (
                words.joined(others),
                torch.cat([last.air.channel[:, done], channel], 1),
            )
        return best._replace(rounds=rounds)

    def _run(
        self, words: Words, channel: Tensor, prior: EpLayer, most: int
    ) -> tuple[Round[LearnedChannels], int]:
        given = self._given(channel)
        opening = solve(JointLoop(given, self.code, words, min(OPENING, most), 1))
        words, model = opening.state.words, (self.problem, self.front.centred, prior)
        air = LearnedChannels.following(given, *model, self.code.unknown, words)
        run = solve(JointLoop(air, self.code, words, max(most - opening.steps, 1), PATIENCE))
        if run.status == Status.DIVERGED:
            return Round(air, words), opening.steps + run.steps
        return run.state, opening.steps + run.steps

    def _candidates(self, estimate: Estimate, sought: Tensor) -> tuple[Words, Tensor]:
        users, channel = (
            sought.nonzero()[:, 0],
            self.front.corrected(estimate.channel.to(torch.complex128)),
        )
        return self.code.unknown(users), to_angular(channel, self.problem.array)[:, users]

    def _given(self, channel: Tensor) -> GivenChannels:
        return GivenChannels.fitted(self.problem.received[:, self.code.pilot_length :], channel)

    def _as_heard(self, by_bin: Tensor) -> Tensor:
        return to_antennas(by_bin, self.problem.array) * self.front.gains

    def _without_delivered(self, last: Round[LearnedChannels]) -> tuple[Tensor, Tensor]:
        """The pilots' signal and the pilots, with any noisy rows weighted down."""
        air, done, slots = last.air, last.words.delivered, self.code.pilot_length
        theirs = air.sent(last.words)[:, :slots, done] @ air.channel[:, done]
        weights = (1 + air.levels[:, :slots] / air.state.noise_variance.mean()).rsqrt()
        left = self._as_heard(self.problem.received[:, :slots] - theirs)
        return left * weights, self.problem.pilots * weights

    def _refined(self, first: Estimate, last: Round[LearnedChannels]) -> Estimate:
        air, words, slots = last.air, last.words, self.code.pilot_length
        explained = power(air.channel[:, words.delivered]).mean((0, 2)).sum()
        if explained < 0.5 and 2 * words.delivered.sum() < first.active.sum():
            # The loop may have taken a crowd of users for the noise.
            return first._replace(
                active=first.active.index_fill(0, words.users[words.delivered], True),
                status=torch.tensor(Status.UNEXPLAINED),
                reason=torch.tensor(Reason.UNDECIDED),
            )
        found = words.delivered | (air.kept & (air.state.log_odds[words.users] > 0))
        odds = air.state.log_odds.index_fill(0, words.users[words.delivered], 2 * SURE)
        active = torch.zeros_like(first.active).index_copy(0, words.users, found)

        turns = (words.rotation[:, 1:] * words.rotation[:, :-1].conj()).sum(1).angle()
        middle = words.rotation[:, 0].sgn() * (0.5j * turns * (slots - 1)).exp()
        by_bin = air.channel.new_zeros(first.channel.shape)
        by_bin[:, words.users] = air.channel * (middle * found)[:, None]
        error = air.error[:, found].mean((0, 2)).sum() + air.excess.mean()
        nmse = error / (error + power(by_bin).mean((0, 2)).sum()).clamp_min(1e-30)
        drowned = self.front.jammed.shape[1] / len(self.front.jammed)
        predicted = (10 * (nmse + drowned + 1e-30).log10()).to(first.channel.real)

        reason = Reason.UNDECIDED if (found & ~words.delivered).any() else Reason.MISSED_USER
        reason = Reason.NONE if air.explains(words) else reason
        refined = first._replace(
            active=active,
            score=odds.where(active, -odds.abs()).to(predicted),
            channel=self._as_heard(by_bin).to(first.channel),
            status=torch.tensor(Status.UNEXPLAINED if reason else Status.CONVERGED),
            reason=torch.tensor(reason),
            predicted_nmse_db=predicted,
        )
        # Over delays, the pilots alone may know the channels better.
        promised = first.predicted_nmse_db
        if promised is not None and promised < predicted and torch.equal(first.active, active):
            return refined._replace(channel=first.channel, predicted_nmse_db=promised)
        return refined
