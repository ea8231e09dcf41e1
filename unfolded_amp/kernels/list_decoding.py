"""Successive-cancellation list decoding of a polar code (Tal and Vardy, 2015), by min-sum.

The paths of a list lie side by side, so that each step is a few vector operations. A path that
splits copies no ratios: `origin` says where its ancestor's are.
"""

from typing import Any

import numpy as np

from unfolded_amp.kernels.compiler import borrowing, compiled

Array = np.ndarray
UNBORN = 1e30  # the metric of a place in the list that no path has taken yet


def _decode(llr: Array, nodes: Array, checks: Array, size: int) -> tuple[Array, Array]:
    """From ratios [B, N]: the best codeword that passes the checks, and whether any does.

    Each of the `nodes` is a start, a stage, and whether it repeats one free bit or is all frozen.
    Bit j of `checks[i]` says whether check j takes in the codeword's bit i.
    """
    count, length = llr.shape
    top = int(np.log2(length))
    words, passed = np.zeros(llr.shape, np.bool_), np.zeros(count, np.bool_)
    ratios, signs = np.empty((2 * length, size), np.float32), np.empty((length, size), np.float32)
    origin, syndrome = np.empty((top, size), np.int32), np.empty(size, np.int64)
    metrics, work = np.empty((2, size), np.float32), np.empty(size, np.float32)
    for word in range(count):
        for i in range(length):
            for path in range(size):
                ratios[length + i, path] = llr[word, i]
        for path in range(size):
            metrics[0, path] = UNBORN if path else 0
        for node in range(len(nodes)):
            start, stage = nodes[node, 0], nodes[node, 1]
            _descend(ratios, signs, origin, start, stage)
            _decide(ratios, signs, origin, metrics, start, stage, nodes[node, 2])
            _ascend(signs, origin, work, start, stage)
        for path in range(size):
            syndrome[path] = 0
        for i in range(length):
            for path in range(size):
                syndrome[path] ^= checks[i] if signs[i, path] < 0 else 0
        best = -1
        for path in range(size):
            if syndrome[path] == 0 and metrics[0, path] < UNBORN:
                best = path if best < 0 or metrics[0, path] < metrics[0, best] else best
        passed[word] = best >= 0
        for i in range(length):
            words[word, i] = signs[i, best] < 0
    return words, passed


@borrowing
def _descend(ratios: Array, signs: Array, origin: Array, start: int, stage: int) -> None:
    """A node of stage s has its 2^s ratios from row 2^s on."""
    size, first = ratios.shape[1], len(origin) - 1
    while start & ((1 << first) - 1):
        first -= 1
    for s in range(first, stage - 1, -1):
        half = 1 << s
        if start & half:  # a right child, whose left sibling has just been decided
            for i in range(half):
                for path in range(size):
                    at = np.uint32(origin[s, path])
                    known = signs[start - half + i, path] * ratios[2 * half + i, at]
                    ratios[half + i, path] = ratios[3 * half + i, at] + known
        else:
            for i in range(half):
                for path in range(size):
                    a, b = ratios[2 * half + i, path], ratios[3 * half + i, path]
                    ratios[half + i, path] = np.copysign(min(abs(a), abs(b)), a * b)
        for path in range(size):
            origin[s, path] = path


@borrowing
def _decide(
    ratios: Array,
    signs: Array,
    origin: Array,
    metrics: Array,
    start: int,
    stage: int,
    free: int,
) -> None:
    """A path pays for each ratio that its bits contradict."""
    size, width, zero = ratios.shape[1], 1 << stage, np.float32(0)
    for path in range(size):
        metrics[1, path], signs[start, path] = metrics[0, path], 1
    for i in range(width, 2 * width):
        for path in range(size):
            metrics[0, path] += max(-ratios[i, path], zero)
            metrics[1, path] += max(ratios[i, path], zero)
    if free:
        worst, rival = zero, np.float32(UNBORN)
        for path in range(size):
            a, b = metrics[0, path], metrics[1, path]
            metrics[0, path], metrics[1, path], signs[start, path] = (
                min(a, b),
                max(a, b),
                1 - 2 * (b < a),
            )
            worst, rival = max(worst, min(a, b)), min(rival, max(a, b))
        if rival < worst:
            _split(signs, origin, metrics, start, stage, rival, worst)
    for i in range(1, width):
        for path in range(size):
            signs[start + i, path] = signs[start, path]


@borrowing
def _split(
    signs: Array,
    origin: Array,
    metrics: Array,
    start: int,
    stage: int,
    low: Any,
    high: Any,
) -> None:
    """The best paths' other choices take the places of the worst paths."""
    size, born, last = metrics.shape[1], 0, low
    for path in range(size):
        if metrics[0, path] < UNBORN:
            born, last = born + 1, max(last, metrics[1, path])
    bar = np.float32(UNBORN)
    if 2 * born > size:  # bisect for the metric below which a whole list lies
        high = min(high, last + 1)
        for _ in range(24):
            bar, below = np.float32((low + high) / 2), 0
            for path in range(size):
                below += (metrics[0, path] < bar) + (metrics[1, path] < bar)
            if below == size:
                break
            low, high = (bar, high) if below < size else (low, bar)
    place = 0
    for path in range(size):
        if metrics[1, path] < bar:
            while place < size and metrics[0, place] < bar:
                place += 1
            if place == size:
                break
            metrics[0, place], signs[start, place] = metrics[1, path], -signs[start, path]
            for s in range(stage, len(origin)):
                origin[s, place] = origin[s, path]


@borrowing
def _ascend(signs: Array, origin: Array, work: Array, start: int, stage: int) -> None:
    """Each right child that is complete makes its parent's part of the codeword."""
    size = signs.shape[1]
    while start >> stage & 1:
        half = 1 << stage
        for i in range(start - half, start):
            for path in range(size):
                work[path] = signs[i, np.uint32(origin[stage, path])]
            for path in range(size):
                signs[i, path] = work[path] * signs[i + half, path]
        start, stage = start - half, stage + 1


decode = compiled(_decode)
