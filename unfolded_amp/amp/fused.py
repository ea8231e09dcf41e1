"""Carries tensors to the compiled kernel and back, one trial per thread."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_amp.amp.state import Prior, Problem, Solution
from unfolded_amp.amp.structure import Domain, neighbour_sum
from unfolded_amp.core.amp_constants import MAX_SPARSITY, MIN_SPARSITY, MIN_VARIANCE
from unfolded_amp.numerics.threads import parallel_map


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
    from unfolded_amp.kernels.amp import LANES, Trial, solve  # Numba takes a while to import

    batch, subcarriers, _, antennas = problem.received.shape

    def to_blocks(*planes: Tensor, padding: float = 0) -> Tensor:
        """Planes [..., rows, M] as [..., blocks, rows, planes, LANES]."""
        stacked = pad(torch.stack(planes, -2).detach(), (0, -antennas % LANES), value=padding)
        return stacked.unflatten(-1, (-1, LANES)).movedim(-2, -4).contiguous()

    def from_blocks(blocks: Tensor) -> Tensor:
        """[..., blocks, rows, LANES] as [..., rows, M]."""
        return blocks.movedim(-3, -2).flatten(-2)[..., :antennas]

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
    neighbour_share = to_blocks(1 / neighbour_sum(ones))[: subcarriers * by_entry].flatten(0, 3)
    table = schedule.float().numpy()

    def solve_trial(trial: int) -> Solution:
        blocks = received[trial].flatten(0, 1), pilots[trial], priors[trial].flatten(0, 1)
        entries, sparsity, done, status = solve(
            Trial(*(each.numpy() for each in (*blocks, mask, neighbour_share))),
            table,
            float(prior.sparsity[trial].clamp(MIN_SPARSITY, MAX_SPARSITY)),
            factor_variance,
            iterations,
            tolerance,
            em,
        )
        real, imag = by_user(entries).unflatten(-1, (2, LANES)).unbind(-2)
        belief = by_user(sparsity)
        return Solution(
            torch.complex(from_blocks(real), from_blocks(imag)),
            from_blocks(belief) if by_entry else belief[0, :, :, :1],
            from_blocks(priors[trial, :, :, 3:]),
            torch.tensor(done),
            torch.tensor(status),
            from_blocks(priors[trial, :, :, 2:3]),
        )

    return Solution(*map(torch.stack, zip(*parallel_map(solve_trial, range(batch)), strict=True)))
