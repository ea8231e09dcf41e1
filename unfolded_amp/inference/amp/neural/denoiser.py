"""A Gaussian prior for each user's bin, whose variance a small network sets."""

import torch
from torch import Tensor, nn

from unfolded_amp.core import neural_constants as inputs
from unfolded_amp.core.neural_constants import LOUDEST, SUREST
from unfolded_amp.inference.amp.neural.evidence import Evidence, gather_evidence
from unfolded_amp.inference.amp.parts import Denoised, Denoiser, Observation
from unfolded_amp.inference.networks.features import factor
from unfolded_amp.inference.networks.mixing import AlongBins
from unfolded_amp.numerics.precision import like

CELL, WIDE, RECALLED = 16, 48, 4  # the widths for a bin, for the rest, and of a bin's memory
DEPTH = 20  # layers that it tells apart


def _perceptron(inputs: int, outputs: int = WIDE) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, WIDE), nn.ReLU(), nn.Linear(WIDE, outputs))


class NeuralDenoiser(Denoiser):
    """Looks at neighbouring bins, then at the user, then at the other users, and back."""

    takes_padding = True

    def __init__(self) -> None:
        super().__init__()
        self.depths = nn.Parameter(torch.zeros(DEPTH * WIDE))
        self.embed_frame, self.embed_bin = (
            _perceptron(inputs.FRAME_FEATURES),
            nn.Linear(inputs.BIN_FEATURES, WIDE),
        )
        self.embed_user = nn.Linear(inputs.USER_FEATURES + WIDE, WIDE)
        self.embed_cell = nn.Linear(inputs.CELL_FEATURES + RECALLED, CELL)
        self.from_bin, self.from_user = nn.Linear(WIDE, CELL), nn.Linear(WIDE, CELL)
        self.first, self.second = AlongBins(CELL, 2, 1), AlongBins(CELL, 1, 1)
        self.summarise, self.compare = _perceptron(WIDE + 2 * CELL), _perceptron(WIDE)
        self.survey, self.advise = _perceptron(2 * WIDE), nn.Linear(WIDE, CELL)

        self.of_cell, self.of_user = nn.Linear(CELL, 3 + RECALLED), nn.Linear(WIDE, 2)
        self.of_bin, self.of_site = nn.Linear(WIDE, 1), nn.Linear(WIDE, 1)
        for head in (self.of_cell, self.of_user, self.of_bin, self.of_site):
            for parameter in head.parameters():
                nn.init.zeros_(parameter)

    def forward(self, seen: Observation) -> Denoised:
        evidence = gather_evidence(seen)
        by_cell, by_user, by_bin, by_site, users = (
            like(each, evidence.observed) for each in self._opinions(evidence, seen)
        )
        keep, jump, slope = by_cell[..., :3].unbind(-1)
        old_odds = evidence.chance.clamp(1e-7, 1 - 1e-7).logit()
        odds = (by_user[..., 0] + 2).sigmoid() * old_odds + 2 * by_user[..., 1]
        chance = (SUREST * (odds / SUREST).tanh()).sigmoid()

        # A user that is ruled out adds no interference.
        fresh = 2 * (jump - 2).sigmoid() * evidence.observed * chance[..., None, None]
        variance = fresh + (keep - 1).sigmoid() * evidence.variance
        variance = (variance / (1 + variance / (LOUDEST * evidence.signal))).flatten(2)[:, None]
        inflation = (evidence.inflation * factor(by_bin)).flatten(2)[:, None]
        shrunk = variance / (variance * seen.precision + inflation)  # D times the Wiener gain
        # The variance follows the observation too, which changes the mean's slope.
        steeper = (1.5 * slope.tanh()).exp()
        noise = (evidence.noise_variance * factor(by_site)).expand_as(evidence.signal)
        return Denoised(
            mean=seen.field * shrunk,
            variance=shrunk * steeper.flatten(2)[:, None],
            belief=chance[:, None, :, None],
            slab=(seen.prior.mean, variance),
            noise_variance=noise.flatten(2)[:, None].expand_as(seen.prior.noise_variance),
            memory=(by_cell[..., 3:].tanh(), users.tanh()),
        )

    def _opinions(self, evidence: Evidence, seen: Observation) -> tuple[Tensor, ...]:
        own, array = self.depths, seen.array
        cells, bins, users, frame, chance = (like(x, own) for x in (*evidence[:4], evidence.chance))
        blank = cells.new_zeros(*cells.shape[:-1], RECALLED), users.new_zeros(*chance.shape, WIDE)
        cell_memory, user_memory = (like(each, own) for each in seen.memory or blank)

        frame = self.embed_frame(frame) + own.view(DEPTH, WIDE)[min(seen.layer, DEPTH - 1)]
        bins = (self.embed_bin(bins) + frame[:, None, None]).relu()
        users = (self.embed_user(torch.cat([users, user_memory], -1)) + frame[:, None]).relu()
        cells = self.embed_cell(torch.cat([cells, cell_memory], -1)) + self.from_bin(bins)[:, None]
        cells = (cells + self.from_user(users)[:, :, None, None]).relu()
        cells = cells + self.first(cells.flatten(0, 1), array).view_as(cells).relu()

        users = users + self.summarise(
            torch.cat([users, cells.mean((2, 3)), cells.amax((2, 3))], -1)
        )
        active = (chance[..., None] * users).sum(1) / (chance.sum(1, keepdim=True) + 1)
        others = self.survey(torch.cat([active, frame], -1))
        users = users + self.compare(users + others[:, None])

        mixed = self.second(cells.flatten(0, 1), array).view_as(cells)
        cells = (mixed + self.advise(users)[:, :, None, None]).relu()
        by_site = self.of_site(bins.mean(2) + others[:, None])
        return (
            self.of_cell(cells),
            self.of_user(users),
            self.of_bin(bins)[:, None, ..., 0],
            by_site[:, None],
            users,
        )
