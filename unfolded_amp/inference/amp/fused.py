"""Carries tensors to the compiled kernel and back, and shares out the threads."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_amp.core.amp_constants import MAX_SPARSITY, MIN_SPARSITY, MIN_VARIANCE
from unfolded_amp.inference.amp.state import Prior, Problem, Solution
from unfolded_amp.inference.amp.structure import Domain, neighbour_sum
from unfolded_amp.inference.driver import RUNNING
from unfolded_amp.numerics.replay import each_frame, is_replaying, last_step
from unfolded_amp.numerics.threads import together

LEAST_SHARE = 2**13  # entries that are worth a thread of their own

_Part = tuple[np.ndarray, np.ndarray, Tensor, int, int]  # x̂, γ, the prior, iterations, status


def to_blocks(*planes: Tensor, padding: float = 0) -> Tensor:
    """Planes [..., rows, M] as [..., blocks, rows, planes, LANES]."""
    from unfolded_amp.kernels.simd import LANES  # Numba is slow to import

    stacked = torch.stack(planes, -2).detach()
    stacked = pad(stacked, (0, -stacked.shape[-1] % LANES), value=padding)
    return stacked.unflatten(-1, (-1, LANES)).movedim(-2, -4).contiguous()


def from_blocks(blocks: Tensor, antennas: int) -> Tensor:
    """[..., blocks, rows, LANES] as [..., rows, M]."""
    return blocks.movedim(-3, -2).flatten(-2)[..., :antennas]


def solve_fused(
    problem: Problem,
    prior: Prior,
    schedule: Tensor,
    *,
    domain: Domain,
    iterations: int,
    tolerance: float,
    factor_variance: float,
    em: bool,
) -> Solution:
    """What the layers would return for a complex64 problem on the CPU, without gradients."""
    from unfolded_amp.kernels.amp import solve
    from unfolded_amp.kernels.amp_memory import LANES, Memory, Team, Trial

    batch, subcarriers, _, antennas = problem.received.shape

    def by_user(chunks: np.ndarray) -> Tensor:
        """[chunks, P * blocks or 1, CHUNK, floats] as [P, blocks, K, floats]."""
        users = torch.from_numpy(chunks).transpose(0, 1).flatten(1, 2)[:, : pilots.shape[-1]]
        return users.unflatten(0, (min(subcarriers, len(users)), -1))

    received = to_blocks(problem.received.real, problem.received.imag)
    pilots = problem.pilots.detach().resolve_conj().contiguous()
    planes = (prior.mean.real, prior.mean.imag, prior.variance, prior.noise_variance)
    priors = to_blocks(*planes, padding=MIN_VARIANCE).squeeze(-3)
    ones = torch.ones(subcarriers, 1, antennas, dtype=torch.float32)
    mask = to_blocks(ones[0]).flatten(-3)
    by_entry = domain == "angular" and subcarriers * antennas > 1
    neighbour_share = to_blocks(1 / neighbour_sum(ones))[: subcarriers * by_entry]
    table = schedule.float().numpy()

    users, threads, pooling = pilots.shape[-1], 1, bool(table[:, -1].any())
    stride = 1 if is_replaying() else iterations  # of one call of the kernel
    if batch == 1 and not (pooling or is_replaying()):  # pooled ratios tie the subcarriers together
        worth = min(subcarriers, subcarriers * users * antennas // LEAST_SHARE)
        threads = max(min(torch.get_num_threads(), worth), 1)

    def strides(trial: int, team: Team, member: int) -> Iterator[_Part]:
        own = slice(*(each * subcarriers // threads for each in (member, member + 1)))
        signal, prior_blocks = (each[trial, own].flatten(0, 1) for each in (received, priors))
        arrays = signal, pilots[trial, own], prior_blocks, mask, neighbour_share[own].flatten(0, 3)
        part = Trial(*(each.numpy() for each in arrays))
        memory = Memory.of(part, pooling)
        memory.sparsity.fill(float(prior.sparsity[trial].clamp(MIN_SPARSITY, MAX_SPARSITY)))
        given = part, memory, team, member, own.start, table, factor_variance
        for start in range(0, iterations, stride):
            rest = float(tolerance), em, subcarriers * antennas
            done, status = solve(*given, start, start + stride, *rest)
            yield memory.entries, memory.sparsity, priors[trial], done, status
            if status != RUNNING:
                return

    def solve_trial(trial: int) -> Solution:
        team = Team.of(threads, subcarriers, users, len(mask))
        parts = together(
            lambda member: last_step(partial(strides, trial, team, member)), threads, team.disband
        )
        entries, sparsity, learned, done, status = parts[0]
        if threads > 1:
            entries = np.concatenate([each[0] for each in parts], 1)
            sparsity = np.concatenate([each[1] for each in parts], 1) if by_entry else sparsity
        real, imag = by_user(entries).unflatten(-1, (2, LANES)).unbind(-2)
        belief = by_user(sparsity)
        return Solution(
            torch.complex(from_blocks(real, antennas), from_blocks(imag, antennas)),
            from_blocks(belief, antennas) if by_entry else belief[0, :, :, :1],
            from_blocks(learned[:, :, 3:], antennas),
            torch.tensor(done),
            torch.tensor(status),
            from_blocks(learned[:, :, 2:3], antennas),
        )

    return Solution(*map(torch.stack, zip(*each_frame(solve_trial, batch), strict=True)))
