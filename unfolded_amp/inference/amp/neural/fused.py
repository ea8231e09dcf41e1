"""Neural AMP's loop with each layer on the kernels. The tests hold it equal to the plain one."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded_amp.core.amp_constants import MAX_ENERGY, MIN_VARIANCE, Constants
from unfolded_amp.core.array import LINE, AntennaArray
from unfolded_amp.core.estimate import Status
from unfolded_amp.inference.amp.fused import from_blocks, to_blocks
from unfolded_amp.inference.amp.network import GmmvAmp
from unfolded_amp.inference.amp.neural.denoiser import DEPTH, RECALLED, WIDE
from unfolded_amp.inference.amp.neural.evidence import facts
from unfolded_amp.inference.amp.shortlist import SHORTLIST, shortlist
from unfolded_amp.inference.amp.state import Prior, Problem, Solution
from unfolded_amp.inference.driver import RUNNING, Run, Solver, iterate
from unfolded_amp.inference.networks.mixing import Mixing, stencil
from unfolded_amp.numerics.fusing import is_fusing
from unfolded_amp.numerics.replay import last_step


class NeuralLoop(GmmvAmp):
    """For layers that share one `NeuralDenoiser`. While fusing, it takes one trial at a time."""

    def _solve(self, problem: Problem, prior: Prior) -> Solution:
        if not is_fusing():
            return super()._solve(problem, prior)

        def runs() -> Iterator[tuple[_FusedIteration, Run[bool]]]:
            iteration = _FusedIteration(self, problem, prior)
            return ((iteration, run) for run in iterate(iteration))

        iteration, (_, steps, status) = last_step(runs)
        return iteration.solution(torch.tensor([steps]), torch.tensor([status]))


class _FusedIteration(Solver[bool]):
    """On one trial, whose arrays the kernels update in place. Its state is whether it is sound."""

    def __init__(self, loop: GmmvAmp, problem: Problem, prior: Prior) -> None:
        from unfolded_amp.kernels.neural_denoiser import Users, Weights  # Numba is slow to import
        from unfolded_amp.kernels.neural_evidence import Sizes
        from unfolded_amp.kernels.products import TILE
        from unfolded_amp.kernels.simd import LANES

        network: Any = loop.layer(0).denoiser
        self.max_steps, self.drop_below = loop.settings.iterations, loop.drop_below
        self.schedule = loop.schedule().float().numpy()
        self.problem, self.pilots = problem, problem.pilots[0].detach().resolve_conj().numpy()
        (subcarriers, slots, users), antennas = self.pilots.shape, problem.received.shape[-1]
        bins = antennas // problem.array.sites
        self.sizes = Sizes(subcarriers, slots, users, antennas, bins)
        self.facts = np.array(facts(problem.array, subcarriers, slots, users, antennas))

        array = problem.array if bins > 1 else LINE
        layers = (getattr(network, name) for name in Weights._fields)
        self.weights = Weights(*(_packed(each, array, TILE) for each in layers))
        self.depths = network.depths.detach().float().view(DEPTH, WIDE, 1).numpy()
        self.stencils = tuple(
            _over_sites(x, array, self.sizes) for x in (network.first, network.second)
        )

        y, slab, noise = problem.received[0], prior.variance[0], prior.noise_variance[0]
        zero = torch.zeros_like(slab)
        self.received = to_blocks(y.real, y.imag).numpy()
        spread = torch.full_like(y.real, loop.settings.initial_factor_variance)
        self.factors = to_blocks(y.real + y.imag, y.real, y.imag, spread).numpy()
        self.prior = to_blocks(zero, zero, slab, noise, padding=1).squeeze(-3).numpy()
        self.entries = to_blocks(zero, zero, zero, slab).numpy().repeat(users, 2)
        level = pad(slab.detach().mean(0), (0, -antennas % LANES)).numpy().repeat(users, 0)
        self.chosen = np.arange(users)  # whose `entries` it holds
        self.everyone = Users(
            variance=level,
            chance=np.full(users, float(prior.sparsity), np.float32),
            cell_memory=np.zeros((users, RECALLED, level.shape[1]), np.float32),
            memory=np.zeros((users, WIDE), np.float32),
        )

    def init(self) -> bool:
        return True

    def step(self, state: bool, index: int) -> bool:
        if index:
            self._choose(SHORTLIST.reviews(index))
        return self._advance(Constants(*self.schedule[min(index, len(self.schedule) - 1)]), index)

    def terminate(self, before: bool, after: bool) -> Status:
        return RUNNING if after else Status.DIVERGED

    def _choose(self, review: bool) -> None:
        residual = self.problem.received - self._complex(self.factors) if review else None
        chance = torch.from_numpy(self.everyone.chance)
        users = np.flatnonzero(
            shortlist(self.problem, chance[None], self.drop_below, residual).numpy()
        )
        if not np.array_equal(users, self.chosen):
            places = self.chosen.searchsorted(users).clip(max=len(self.chosen) - 1)
            self.entries = self.entries.take(places, 2)
            self.entries[:, :, self.chosen[places] != users] = 0  # those that come back
            self.chosen = users

    def _advance(self, constants: Constants, index: int) -> bool:
        """One layer. Returns whether the estimate is still sound."""
        from unfolded_amp.kernels.neural_denoiser import Users, denoise
        from unfolded_amp.kernels.neural_evidence import gather_evidence
        from unfolded_amp.kernels.neural_factors import propagate

        few, sizes = Users(*(each[self.chosen] for each in self.everyone)), self.sizes
        pilots, depth = self.pilots.take(self.chosen, 2), self.depths[min(index, DEPTH - 1)]
        means = propagate(self.received, pilots, self.prior, self.factors, self.entries, constants)
        seen = gather_evidence(*means, few.variance, few.chance, self.facts, sizes)
        noise, energy = denoise(self.weights, depth, self.stencils, seen, sizes, few, self.entries)
        for whole, part in zip(self.everyone, few, strict=True):
            whole[self.chosen] = part
        by_bin = np.ones(self.prior[0, :, -1].shape, np.float32)
        by_bin.flat[: sizes.antennas] = noise[0, : self.problem.array.sites].repeat(sizes.bins)
        self.prior[:, :, -1] = by_bin.clip(MIN_VARIANCE)
        return bool(energy < MAX_ENERGY * sizes.subcarriers * sizes.antennas)

    def solution(self, iterations: Tensor, status: Tensor) -> Solution:
        found, antennas = self._complex(self.entries), self.sizes.antennas
        channel = found.new_zeros(1, self.sizes.subcarriers, self.sizes.everyone, antennas)
        return Solution(
            channel=channel.index_copy_(2, torch.from_numpy(self.chosen), found),
            belief=torch.from_numpy(self.everyone.chance)[None, None, :, None],
            noise_variance=from_blocks(torch.from_numpy(self.prior[None, :, :, -1:]), antennas),
            iterations=iterations,
            status=status,
            slab_variance=torch.from_numpy(self.everyone.variance)[None, None, :, :antennas],
        )

    def _complex(self, rows: np.ndarray) -> Tensor:
        _, real, imag, _ = torch.from_numpy(rows[None]).unbind(-2)
        return from_blocks(torch.complex(real, imag), self.sizes.antennas)


def _packed(layer: nn.Module, array: AntennaArray, tile: int) -> Any:
    if isinstance(layer, nn.Sequential):
        return _packed(layer[0], array, tile), _packed(layer[-1], array, tile)
    weight, bias = layer.terms(array)[1:] if isinstance(layer, Mixing) else layer.parameters()
    rows = torch.cat([weight.T, bias[None]]).detach().float()
    return pad(rows, (0, -len(bias) % tile)).contiguous().numpy()


def _over_sites(layer: Mixing, array: AntennaArray, sizes: Any) -> np.ndarray:
    own = stencil(layer.terms(array)[0], array.polarisations, array.rows, sizes.bins)
    starts = range(0, sizes.antennas, sizes.bins)
    whole = np.concatenate([np.where(own < 0, own, own + first) for first in starts])
    return np.ascontiguousarray(np.moveaxis(whole, 0, -1))
