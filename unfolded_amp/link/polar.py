"""A polar code with check bits, and its list decoder."""

from collections.abc import Iterator
from functools import lru_cache, reduce

import numpy as np
import torch
from torch import Tensor

BETA = 2**0.25  # of the polarisation weights that rank the bits (He et al., 2017)


class Polar:
    """The checks are fixed, pseudo-random parities. A log-likelihood ratio is positive for a 0."""

    def __init__(self, bits: int, length: int, check_bits: int, beta: float = BETA) -> None:
        stages = length.bit_length() - 1
        weights = (np.arange(length)[:, None] >> np.arange(stages) & 1) @ beta ** np.arange(stages)
        self.free = np.sort(weights.argsort(kind="stable")[length - bits - check_bits :])
        # It is its own inverse, modulo 2.
        transform = reduce(np.kron, [np.tri(2, dtype=np.float32)] * stages)
        parities = np.unpackbits(hashed(np.arange(bits), 4).view(np.uint8), axis=1)[:, :check_bits]
        carried = np.hstack([np.eye(bits), parities]).astype(np.float32)
        self._generator = torch.from_numpy(carried @ transform[self.free] % 2)
        self._reader = torch.from_numpy(transform[:, self.free[:bits]])
        checks = transform[:, self.free] @ np.vstack([parities, np.eye(check_bits)]) % 2
        self._checks = checks.astype(np.int64) @ (1 << np.arange(check_bits))
        self._nodes = np.array(list(_nodes(np.isin(np.arange(length), self.free), 0, stages)))

    def encode(self, payload: Tensor) -> Tensor:
        """[B, bits] to [B, length], as booleans."""
        return payload.float() @ self._generator % 2 > 0

    def decode(self, llr: Tensor, list_size: int) -> tuple[Tensor, Tensor]:
        """The best payloads [B, bits] in the lists, and whether they pass the checks."""
        from unfolded_amp.kernels.list_decoding import decode  # Numba is slow to import

        ratios = llr.float().contiguous().numpy()
        words, passed = map(torch.from_numpy, decode(ratios, self._nodes, self._checks, list_size))
        return words.float() @ self._reader % 2 > 0, passed


def _nodes(free: np.ndarray, start: int, stage: int) -> Iterator[tuple[int, int, int]]:
    """The largest parts of the tree in which no bit but the last is free."""
    own = free[start : start + 2**stage]
    if own[:-1].any() or len(own) == len(free):
        yield from _nodes(free, start, stage - 1)
        yield from _nodes(free, start + 2 ** (stage - 1), stage - 1)
    else:
        yield start, stage, int(own[-1])


def hashed(keys: np.ndarray, count: int) -> np.ndarray:
    """[keys, count] numbers of 64 bits, by SplitMix64. Unlike NumPy's draws, they never change."""
    state = (keys.astype("<u8")[:, None] << 24) + np.arange(1, count + 1, dtype="<u8")
    state *= 0x9E3779B97F4A7C15
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9
    state = (state ^ state >> 27) * 0x94D049BB133111EB
    return np.asarray(state ^ state >> 31)


polar = lru_cache(8)(Polar)
