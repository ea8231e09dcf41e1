"""A whole run of GMMV-AMP on one trial, compiled. The tests hold it equal to `AmpLayer`.

An iteration passes over the estimate once. For each chunk of users and each block of antennas,
it takes their side of the products, denoises them, and adds them to the next Z and V, all while
they are in a near cache.

With (38), the subcarriers share only a few sums. So a team of threads can take some of them each,
and get the result of one thread to the last bit.
"""

from typing import NamedTuple

import numpy as np

from unfolded_amp.core.amp_constants import MAX_ENERGY, Constants
from unfolded_amp.core.estimate import Status
from unfolded_amp.kernels import amp_steps as steps
from unfolded_amp.kernels.compiler import borrowing, compiled
from unfolded_amp.kernels.meeting import NAP, meet
from unfolded_amp.kernels.products import (
    PLANES,
    ROW,
    TILE,
    load_four,
    multiply,
    pack,
    store_operand,
)
from unfolded_amp.kernels.simd import LANES, load, splat, store, total

Array = np.ndarray
CHUNK = 64  # users


class Trial(NamedTuple):
    """N counts the blocks of all subcarriers."""

    received: Array  # [N, G, 2, LANES]
    pilots: Array  # [P, G, K] complex
    prior: Array  # [N, 4, LANES]: Re μ, Im μ, τ and σ, updated in place
    mask: Array  # [N / P, LANES]
    neighbour_share: Array  # [N, LANES]: 1 / the neighbours of (42); empty for (38)


class Team(NamedTuple):
    """What its threads share. P counts all subcarriers, and the two pages take turns."""

    votes: Array  # [2, chunks, P, CHUNK] the sum of a user's beliefs
    energies: Array  # [2, 2, P] of x̂ and of its change
    meetings: Array  # [threads]
    nap: int

    @classmethod
    def of(cls, threads: int, subcarriers: int, users: int) -> "Team":
        votes = np.zeros((2, -(-users // CHUNK), subcarriers, CHUNK), np.float32)
        return cls(votes, np.zeros((2, 2, subcarriers)), np.zeros(threads, np.int64), NAP or 0)


class Memory(NamedTuple):
    forward: Array  # [chunks, P, ...] S, packed
    backward: Array  # [chunks, P, ...] Sᴴ, packed
    entries: Array  # [chunks, N, CHUNK, 2 LANES] x̂
    sparsity: Array  # [chunks, N or 1, CHUNK, LANES] γ
    factors: Array  # [N, G, ROW] Z and V
    residuals: Array  # [N, G, ROW] what (19) and (20) sum
    sums: Array  # [N, G in whole tiles, ROW] S x̂ and |S|² v
    moments: Array  # [N, 1, ROW] for EM
    energies: Array  # [2, P] of x̂ and of its change
    # Room for one chunk.
    rows: Array  # [N or 1, CHUNK, ROW]
    beliefs: Array  # [P + 2, N / P + 2, CHUNK, LANES] with a border of zeros
    offsets: Array  # [CHUNK] on each user's log-odds
    used: Array  # [CHUNK] the rows that matter
    every_slot: Array  # [G]


@compiled
def _zeros(count: int, blocks: int, rows: int, floats: int) -> Array:
    """Float32 zeros that start on a cache line, so that no vector straddles two."""
    size = count * blocks * rows * floats
    room = np.zeros(size + LANES, np.float32)
    start = -np.int64(room.ctypes.data // 4) % LANES
    return room[start : start + size].reshape(count, blocks, rows, floats)


@compiled
def _allocate(trial: Trial, pooling: bool) -> Memory:
    subcarriers, slots, users = trial.pilots.shape
    blocks, chunks, tiles = len(trial.received), -(-users // CHUNK), -(-slots // TILE)
    return Memory(
        forward=np.zeros((chunks, subcarriers, tiles, PLANES, CHUNK, TILE), np.float32),
        backward=np.zeros((chunks, subcarriers, CHUNK // TILE, PLANES, slots, TILE), np.float32),
        entries=_zeros(chunks, blocks, CHUNK, 2 * LANES),
        sparsity=_zeros(chunks, max(len(trial.neighbour_share), 1), CHUNK, LANES),
        factors=_zeros(1, blocks, slots, ROW)[0],
        residuals=_zeros(1, blocks, slots, ROW)[0],
        sums=_zeros(1, blocks, tiles * TILE, ROW)[0],
        moments=_zeros(1, blocks, 1, ROW)[0],
        energies=np.zeros((2, subcarriers)),
        # Pooling needs every block's ratios before any belief.
        rows=_zeros(1, blocks if pooling else 1, CHUNK, ROW)[0],
        beliefs=_zeros(subcarriers + 2, len(trial.mask) + 2, CHUNK, LANES),
        offsets=np.zeros(CHUNK, np.float32),
        used=np.arange(CHUNK),
        every_slot=np.arange(slots),
    )


@borrowing
def _start(trial: Trial, memory: Memory, sparsity: float, factor_variance: float) -> None:
    """Line 1 of Algorithm 1, and the first products."""
    subcarriers, slots, users = trial.pilots.shape
    memory.sparsity.fill(sparsity)
    for chunk in range(len(memory.entries)):
        for p in range(subcarriers):
            part = trial.pilots[p, :, chunk * CHUNK : (chunk + 1) * CHUNK]
            pack(part, 1, memory.forward[chunk, p])
            pack(part.T, -1, memory.backward[chunk, p])
    for block in range(len(trial.received)):
        p, rows = block // len(trial.mask), memory.rows[0]
        mean_re, mean_im, slab, _ = load_four(trial.prior[block], 0, LANES)
        memory.energies[0, p] += users * total(mean_re * mean_re + mean_im * mean_im)
        for k in range(CHUNK):
            store_operand(rows, k, mean_re, mean_im, slab)
        for chunk in range(len(memory.entries)):
            multiply(memory.forward[chunk, p], rows, memory.used, memory.sums[block], chunk > 0)
            for k in range(CHUNK):
                store(memory.entries[chunk, block, k], 0, mean_re)
                store(memory.entries[chunk, block, k], LANES, mean_im)
        for g in range(slots):
            y_re, y_im = load(trial.received[block, g], 0), load(trial.received[block, g], LANES)
            store_operand(memory.factors[block], g, y_re, y_im, splat(factor_variance))


@borrowing
def _update_chunk(
    trial: Trial, memory: Memory, constants: Constants, chunk: int, columns: float, votes: Array
) -> None:
    """Lines 6 and 8 for some users, and their part in line 7 and in the next line 3."""
    users, kept = min(trial.pilots.shape[-1] - chunk * CHUNK, CHUNK), len(memory.rows)
    entries, sparsity, offsets = memory.entries[chunk], memory.sparsity[chunk], memory.offsets
    offsets.fill(constants.belief_offset)
    for group in range(0, len(entries), kept):
        for block in range(group, group + kept):
            p, b = divmod(block, len(trial.mask))
            rows, residuals = memory.rows[block - group, :users], memory.residuals[block]
            multiply(memory.backward[chunk, p], residuals, memory.every_slot, rows, False)
            steps.weigh_slab(rows, entries[block], trial.prior[block], constants)
            if constants.pooled_llr != 0:
                steps.pool(rows, load(trial.mask[b], 0) * (constants.pooled_llr / columns), offsets)
        for block in range(group, group + kept):
            p, b = divmod(block, len(trial.mask))
            rows, beliefs = memory.rows[block - group, :users], memory.beliefs[p + 1, b + 1]
            prior, mask, used = trial.prior[block], load(trial.mask[b], 0), memory.used
            steps.believe(rows, sparsity[block % len(sparsity)], offsets, constants, mask, beliefs)
            steps.add_moments(rows, beliefs, prior, constants, memory.moments[block])
            count, energy, change = steps.update_entries(
                rows, beliefs, prior, constants, entries[block], used
            )
            multiply(memory.forward[chunk, p], rows, used[:count], memory.sums[block], chunk > 0)
            memory.energies[0, p] += energy
            memory.energies[1, p] += change
    if len(trial.neighbour_share):
        steps.refine_entries(memory.beliefs, users, trial.neighbour_share, sparsity)
    else:
        steps.add_votes(memory.beliefs, users, votes)


@borrowing
def _exchange(team: Team, member: int, first: int, memory: Memory, page: int) -> None:
    """Writes this thread's energies on that page, and waits for the others' part of it."""
    for p in range(memory.energies.shape[1]):
        for kind in range(2):
            team.energies[page, kind, first + p] = memory.energies[kind, p]
    meet(team.meetings, member, team.nap)


@compiled
def solve(
    trial: Trial,  # or those of its subcarriers that begin at `first`
    team: Team,
    member: int,
    first: int,
    schedule: Array,  # [layers, len(Constants)]
    sparsity: float,
    factor_variance: float,
    iterations: int,
    tolerance: float,
    em: bool,
) -> tuple[Array, Array, int, int]:
    """Returns x̂ and γ as `Memory` holds them, the iterations and the status."""
    memory = _allocate(trial, (schedule[:, -1] != 0).any())
    _start(trial, memory, sparsity, factor_variance)
    columns = team.energies.shape[-1] * trial.mask.sum()
    _exchange(team, member, first, memory, 1)
    energies = team.energies[1, 0]

    status, done = Status.MAX_ITERATIONS.value, 0
    while done < iterations and status == Status.MAX_ITERATIONS.value:
        c = schedule[min(done, len(schedule) - 1)]
        constants = Constants(c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7], c[8], c[9])
        size = np.sqrt(energies).sum()
        memory.energies.fill(0)
        memory.moments.fill(0)
        for block, prior in enumerate(trial.prior):
            factors, sums, out = memory.factors[block], memory.sums[block], memory.residuals[block]
            noise = steps.update_factors(
                trial.received[block], prior, constants, factors, sums, out
            )
            if em:
                store(prior[3], 0, noise)
        for chunk in range(len(memory.entries)):
            votes = team.votes[done % 2, chunk, first:]
            _update_chunk(trial, memory, constants, chunk, columns, votes)
        if em:
            for block, prior in enumerate(trial.prior):
                steps.update_slab(memory.moments[block], prior)
        _exchange(team, member, first, memory, done % 2)
        energies, changes = team.energies[done % 2, 0], team.energies[done % 2, 1]
        if not len(trial.neighbour_share):
            steps.refine_users(team.votes[done % 2], 1 / columns, memory.sparsity)
        done += 1
        if not energies.sum() < MAX_ENERGY * columns:
            status = Status.DIVERGED.value
        elif tolerance > 0 and np.sqrt(changes).sum() <= tolerance * size:
            status = Status.CONVERGED.value
    return memory.entries, memory.sparsity, done, status
