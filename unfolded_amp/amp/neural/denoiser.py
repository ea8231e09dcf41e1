"""A Gaussian prior for each user's bin, whose variance a small network sets."""

import torch
from torch import Tensor, nn

from unfolded_amp.amp.neural import evidence as inputs
from unfolded_amp.amp.neural.evidence import Evidence, gather_evidence
from unfolded_amp.amp.parts import Denoised, Denoiser, Observation
from unfolded_amp.networks.elementwise import elementwise
from unfolded_amp.networks.features import factor
from unfolded_amp.networks.mixing import Alone, AlongBins, pooled
from unfolded_amp.numerics.precision import like

CELL, WIDE, RECALLED = 16, 48, 4  # the widths for a cell, for the rest, and of a cell's memory
DEPTH = 20  # layers that it tells apart
SUREST = 15.0  # log-odds, short of where a probability rounds to 1
LOUDEST = 4.0  # the greatest variance, over the power of its bin


def _perceptron(inputs: int, outputs: int = WIDE) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, WIDE), nn.ReLU(), nn.Linear(WIDE, outputs))


class NeuralDenoiser(Denoiser):
    """Looks at neighbouring cells, then at the user, then at the other users, and back."""

    def __init__(self) -> None:
        super().__init__()
        self.depths = nn.Parameter(torch.zeros(DEPTH * WIDE))
        self.embed_frame, self.embed_bin = (
            _perceptron(inputs.FRAME_FEATURES),
            nn.Linear(inputs.BIN_FEATURES, WIDE),
        )
        self.embed_user = nn.Linear(inputs.USER_FEATURES + WIDE, WIDE)
        self.embed_cell = Alone(inputs.CELL_FEATURES + RECALLED, CELL)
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
        (chance,) = _chance(evidence.log_odds, *by_user.unbind(-1))
        variance, inflation, steeper, recalled = _stand_in(
            (evidence.observed, evidence.variance, evidence.signal, evidence.inflation),
            (chance[..., None, None], by_bin),
            by_cell.unbind(-1),
        )
        variance, inflation, steeper = (
            x.flatten(2)[:, None] for x in (variance, inflation, steeper)
        )
        field = seen.field.real, seen.field.imag
        mean, doubt = _wiener(seen.precision, field, variance, inflation, steeper)
        noise = (evidence.noise_variance * factor(by_site)).expand_as(evidence.signal)
        return Denoised(
            mean=torch.view_as_complex(mean),
            variance=doubt,
            belief=chance[:, None, :, None],
            slab=(seen.prior.mean, variance),
            noise_variance=noise.flatten(2)[:, None].expand_as(seen.prior.noise_variance),
            memory=(recalled, users.tanh()),
        )

    def _opinions(self, evidence: Evidence, seen: Observation) -> tuple[Tensor, ...]:
        own, array = self.depths, seen.array
        cells, bins, users, frame, chance = (like(x, own) for x in (*evidence[:4], evidence.chance))
        shapes = (*cells.shape[:-1], RECALLED), (*chance.shape, WIDE)
        cell_memory, user_memory = (like(x, own) for x in seen.memory or map(own.new_zeros, shapes))

        frame = self.embed_frame(frame) + own.view(DEPTH, WIDE)[min(seen.layer, DEPTH - 1)]
        bins = (self.embed_bin(bins) + frame[:, None, None]).relu()
        users = (self.embed_user(torch.cat([users, user_memory], -1)) + frame[:, None]).relu()

        def by_user(values: Tensor) -> Tensor:  # the cells' layers know no batch
            return values.expand(*chance.shape, -1, -1, -1).flatten(0, 1)

        context = self.from_bin(bins)[:, None], self.from_user(users)[:, :, None, None]
        cells = by_user(torch.cat([cells, cell_memory], -1))
        cells = self.embed_cell.rectified(cells, *map(by_user, context))
        cells = self.first.rectified(cells, array=array, residual=True)

        summary = pooled(cells.flatten(1, 2), 1).unflatten(0, chance.shape)
        users = users + self.summarise(torch.cat([users, summary], -1))
        senders = (chance[..., None] * users).sum(1) / (chance.sum(1, keepdim=True) + 1)
        others = self.survey(torch.cat([senders, frame], -1))
        users = users + self.compare(users + others[:, None])

        advice = by_user(self.advise(users)[:, :, None, None])
        cells = self.second.rectified(cells, advice, array=array).unflatten(0, chance.shape)
        by_site = self.of_site(bins.mean(2) + others[:, None])
        return (
            self.of_cell(cells),
            self.of_user(users),
            self.of_bin(bins)[:, None, ..., 0],
            by_site[:, None],
            users,
        )


@elementwise
def _chance(before: Tensor, trust: Tensor, news: Tensor) -> tuple[Tensor]:
    odds = (trust + 2).sigmoid() * before + 2 * news
    return ((SUREST * (odds / SUREST).tanh()).sigmoid(),)


@elementwise
def _stand_in(
    evidence: tuple[Tensor, ...], context: tuple[Tensor, ...], own: tuple[Tensor, ...]
) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
    """A cell's variance, its factors on D and on the slope, and what it remembers."""
    (observed, before, signal, inflation), (chance, by_bin) = evidence, context
    keep, jump, slope, *recalled = own
    # A user that is ruled out adds no interference.
    variance = 2 * (jump - 2).sigmoid() * observed * chance + (keep - 1).sigmoid() * before
    variance = variance / (1 + variance / (LOUDEST * signal))
    # The variance follows the observation too, which changes the mean's slope.
    steeper = (1.5 * slope.tanh()).exp()
    return variance, inflation * factor(by_bin), steeper, [each.tanh() for each in recalled]


@elementwise
def _wiener(
    precision: Tensor,
    field: tuple[Tensor, ...],
    variance: Tensor,
    inflation: Tensor,
    steeper: Tensor,
) -> tuple[list[Tensor], Tensor]:
    shrunk = variance / (variance * precision + inflation)  # D times the Wiener gain
    return [each * shrunk for each in field], shrunk * steeper
