"""Exact order statistics of more numbers than memory should hold, in a few passes over them."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

# Goes through the numbers anew. Each block has an array, without NaN, for each kind of them.
Blocks = Callable[[], Iterable[Sequence[np.ndarray]]]
BINS = 2**14
_SIGN = np.uint64(2**63)


def locate(
    blocks: Blocks, pick: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Some of the distinct numbers [J], and how many of each kind are at most those [kinds, J].

    `pick` gets such counts for the ends of some bins, and returns the indices of the bins in which
    the wanted numbers lie. Each pass splits those, until each holds one value.
    """
    shift, starts, counts = _histogram(blocks)
    while True:
        picked = np.unique(pick(at_most := counts.cumsum(1)))
        if not shift:
            return _numbers(starts[picked]), at_most[:, picked]
        shift, finer, inside = _histogram(blocks, starts[picked] >> np.uint64(shift), shift)
        starts = np.concatenate([np.delete(starts, picked), finer])
        counts = np.concatenate([np.delete(counts, picked, 1), inside], 1)
        order = starts.argsort()
        starts, counts = starts[order], counts[:, order]


def _histogram(
    blocks: Blocks, within: np.ndarray | None = None, their_shift: int = 0
) -> tuple[int, np.ndarray, np.ndarray]:
    """Bins of keys that agree but for their last `shift` bits, as few bits as there is room for.

    Returns that shift, and the first key and the counts of each bin that is not empty.
    """
    room = max(BINS, 0 if within is None else 16 * len(within))
    shift, bins, counts = 0, np.empty(0, np.uint64), np.empty((0, 0), int)
    for block in blocks():
        parts = [(bins, counts.reshape(len(block), -1))]
        for kind, keys in zip(np.eye(len(block), dtype=int), map(_keys, block), strict=True):
            if within is not None:
                coarse = keys >> np.uint64(their_shift)
                keys = keys[within.take(within.searchsorted(coarse), mode="clip") == coarse]
            own, times = np.unique(keys >> np.uint64(shift), return_counts=True)
            parts.append((own, np.outer(kind, times)))
        bins, counts = (np.concatenate(each, -1) for each in zip(*parts, strict=True))
        order, more = bins.argsort(kind="stable"), 0
        steps = np.bitwise_xor((bins := bins[order])[1:], bins[:-1])
        while np.count_nonzero(steps >> np.uint64(more)) >= room:
            more += 1
        if len(bins):
            first = np.flatnonzero(np.append(True, steps >> np.uint64(more) > 0))
            bins, counts = (
                bins[first] >> np.uint64(more),
                np.add.reduceat(counts[:, order], first, 1),
            )
        shift += more
    return shift, bins << np.uint64(shift), counts


def _keys(numbers: np.ndarray) -> np.ndarray:
    """Integers in the same order. Both zeros get one."""
    bits = (np.sort(numbers).astype(float) + 0.0).view(np.uint64)
    return np.where(bits & _SIGN, ~bits, bits | _SIGN)


def _numbers(keys: np.ndarray) -> np.ndarray:
    return np.where(keys & _SIGN, keys ^ _SIGN, ~keys).view(float)
