"""The arrays that the AMP kernel works on."""

import math
from typing import NamedTuple

import numpy as np

from unfolded_amp.kernels.meeting import NAP
from unfolded_amp.kernels.products import PLANES, ROW, TILE
from unfolded_amp.kernels.simd import LANES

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
    beliefs: Array  # [2 or 1, P + 2, N / P + 2, CHUNK, LANES] of one chunk, with a border of zeros
    energies: Array  # [2, 2, P] of x̂ and of its change
    meetings: Array  # [threads + 1], as `meet` counts them
    nap: int

    @classmethod
    def of(cls, threads: int, subcarriers: int, users: int, blocks: int) -> "Team":
        votes = np.zeros((2, -(-users // CHUNK), subcarriers, CHUNK), np.float32)
        beliefs = _zeros(min(threads, 2), subcarriers + 2, blocks + 2, CHUNK, LANES)
        energies, meetings = np.zeros((2, 2, subcarriers)), np.zeros(threads + 1, np.int64)
        return cls(votes, beliefs, energies, meetings, NAP or 0)

    def disband(self) -> None:
        """So that none waits for a member that has failed, or that never started."""
        self.meetings[-1] = 1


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
    offsets: Array  # [CHUNK] on each user's log-odds
    used: Array  # [CHUNK] the rows that matter
    every_slot: Array  # [G]

    @classmethod
    def of(cls, trial: Trial, pooling: bool) -> "Memory":
        subcarriers, slots, users = trial.pilots.shape
        blocks, chunks, tiles = len(trial.received), -(-users // CHUNK), -(-slots // TILE)
        return cls(
            forward=_zeros(chunks, subcarriers, tiles, PLANES, CHUNK, TILE),
            backward=_zeros(chunks, subcarriers, CHUNK // TILE, PLANES, slots, TILE),
            entries=_zeros(chunks, blocks, CHUNK, 2 * LANES),
            sparsity=_zeros(chunks, max(len(trial.neighbour_share), 1), CHUNK, LANES),
            factors=_zeros(blocks, slots, ROW),
            residuals=_zeros(blocks, slots, ROW),
            sums=_zeros(blocks, tiles * TILE, ROW),
            moments=_zeros(blocks, 1, ROW),
            energies=np.zeros((2, subcarriers)),
            # Pooling needs every block's ratios before any belief.
            rows=_zeros(blocks if pooling else 1, CHUNK, ROW),
            offsets=_zeros(CHUNK),
            used=np.arange(CHUNK),
            every_slot=np.arange(slots),
        )


def _zeros(*shape: int) -> Array:
    """Float32 zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    room = np.zeros(size + LANES, np.float32)
    start = -(room.ctypes.data // 4) % LANES
    return room[start : start + size].reshape(shape)
