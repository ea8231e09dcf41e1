"""A whole run of GMMV-AMP on one trial, compiled. The tests hold it equal to `AmpLayer`.

An iteration passes over the estimate once. For each chunk of users and each block of antennas,
it takes their side of the products, denoises them, and adds them to the next Z and V, all while
they are in a near cache.

The subcarriers share only their beliefs. So a team of threads can take some of them each,
and get the result of one thread to the last bit.
"""

from functools import partial

import numpy as np

from unfolded_amp.core.amp_constants import MAX_ENERGY, Constants
from unfolded_amp.core.estimate import Status
from unfolded_amp.kernels import amp_steps as steps
from unfolded_amp.kernels.amp_memory import CHUNK, Memory, Team, Trial
from unfolded_amp.kernels.compiler import borrowing, compiled
from unfolded_amp.kernels.meeting import meet
from unfolded_amp.kernels.products import (
    load_four,
    multiply,
    pack,
    store_operand,
)
from unfolded_amp.kernels.simd import LANES, load, splat, store, total

Array = np.ndarray


@borrowing
def _start(trial: Trial, memory: Memory, factor_variance: float) -> None:
    """Line 1 of Algorithm 1, and the first products."""
    subcarriers, slots, users = trial.pilots.shape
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
    trial: Trial,
    memory: Memory,
    constants: Constants,
    chunk: int,
    columns: float,
    all_beliefs: Array,
) -> None:
    """Line 6 for some users, and their part in line 7 and in the next line 3."""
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
            rows, beliefs = memory.rows[block - group, :users], all_beliefs[p + 1, b + 1]
            prior, mask, used = trial.prior[block], load(trial.mask[b], 0), memory.used
            steps.believe(rows, sparsity[block % len(sparsity)], offsets, constants, mask, beliefs)
            steps.add_moments(rows, beliefs, prior, constants, memory.moments[block])
            count, energy, change = steps.update_entries(
                rows, beliefs, prior, constants, entries[block], used
            )
            multiply(memory.forward[chunk, p], rows, used[:count], memory.sums[block], chunk > 0)
            memory.energies[0, p] += energy
            memory.energies[1, p] += change


@borrowing
def _exchange(team: Team, member: int, first: int, memory: Memory, page: int) -> tuple[float, ...]:
    """The energy of x̂, and the sums over the subcarriers of its norm and of its change's."""
    for p in range(memory.energies.shape[1]):
        for kind in range(2):
            team.energies[page, kind, first + p] = memory.energies[kind, p]
    meet(team.meetings, member, team.nap)
    energy = size = change = 0.0
    for p in range(team.energies.shape[2]):
        energy += team.energies[page, 0, p]
        size += team.energies[page, 0, p] ** 0.5
        change += team.energies[page, 1, p] ** 0.5
    return energy, size, change


@partial(compiled, _nrt=False)
def solve(
    trial: Trial,  # or those of its subcarriers that begin at `first`
    memory: Memory,
    team: Team,
    member: int,
    first: int,
    schedule: Array,  # [layers, len(Constants)]
    factor_variance: float,
    done: int,  # iterations, after which this memory goes on
    iterations: int,
    tolerance: float,
    em: bool,
    columns: int,  # P M, of all subcarriers
) -> tuple[int, int]:
    """Leaves x̂ and γ in the memory. Returns the iterations and the status."""
    if not done:
        _start(trial, memory, factor_variance)
    size = _exchange(team, member, first, memory, (done + 1) % 2)[1]

    status = Status.MAX_ITERATIONS.value
    while done < iterations and status == Status.MAX_ITERATIONS.value:
        c = schedule[min(done, len(schedule) - 1)]
        constants = Constants(c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7], c[8], c[9])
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
            page = (done * len(memory.entries) + chunk) % len(team.beliefs)
            beliefs = team.beliefs[page, first : first + len(trial.pilots) + 2]
            _update_chunk(trial, memory, constants, chunk, columns, beliefs)
            users = min(trial.pilots.shape[-1] - chunk * CHUNK, CHUNK)
            if len(trial.neighbour_share):
                meet(team.meetings, member, team.nap)
                steps.refine_entries(beliefs, users, trial.neighbour_share, memory.sparsity[chunk])
            else:
                steps.add_votes(beliefs, users, team.votes[done % 2, chunk, first:])
        if em:
            for block, prior in enumerate(trial.prior):
                steps.update_slab(memory.moments[block], prior)
        before = size
        energy, size, change = _exchange(team, member, first, memory, done % 2)
        if not len(trial.neighbour_share):
            steps.refine_users(team.votes[done % 2], 1 / columns, memory.sparsity)
        done += 1
        if not energy < MAX_ENERGY * columns:
            status = Status.DIVERGED.value
        elif tolerance > 0 and change <= tolerance * before:
            status = Status.CONVERGED.value
    return done, status
