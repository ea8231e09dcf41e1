"""Runs a traced element-wise function on one block of elements after another, in the near cache."""

import numpy as np

from unfolded_amp.core.program import AXES, BLOCK, Op
from unfolded_amp.kernels.compiler import borrowing, compiled, inlined, internal
from unfolded_amp.kernels.simd import (
    LANES,
    Vector,
    aligned,
    at_least,
    at_most,
    exp,
    floats_at,
    load,
    log,
    splat,
    sqrt,
    store,
)

Array = np.ndarray
MAX_EXPONENT = 86.0


@inlined
def _log(value: Vector) -> Vector:
    """NaN for NaN and below zero. Like `exp` here, it saturates near ±87 in place of infinity."""
    return log(value) + 0 * (value + at_most(value, 0) * 1e38 * 1e38)


@borrowing
def _compute(op: int, slots: Array, target: int, first: int, second: int, count: int) -> None:
    """Offsets below zero are constants, which lie at the end of `slots` and do not advance."""
    a, a_step = (first, 1) if first >= 0 else (len(slots) + first, 0)
    b, b_step = (second, 1) if second >= 0 else (len(slots) + second, 0)
    places = range(0, count, LANES)
    if op == Op.ADD:
        for i in places:
            store(slots, target + i, load(slots, a + i * a_step) + load(slots, b + i * b_step))
    elif op == Op.SUBTRACT:
        for i in places:
            store(slots, target + i, load(slots, a + i * a_step) - load(slots, b + i * b_step))
    elif op == Op.MULTIPLY:
        for i in places:
            store(slots, target + i, load(slots, a + i * a_step) * load(slots, b + i * b_step))
    elif op == Op.DIVIDE:
        for i in places:
            store(slots, target + i, load(slots, a + i * a_step) / load(slots, b + i * b_step))
    elif op == Op.MINIMUM:
        for i in places:
            store(slots, target + i, at_most(load(slots, a + i), load(slots, b + i * b_step)))
    elif op == Op.MAXIMUM:
        for i in places:
            store(slots, target + i, at_least(load(slots, a + i), load(slots, b + i * b_step)))
    elif op == Op.SQRT:
        for i in places:
            store(slots, target + i, sqrt(load(slots, a + i)))
    elif op == Op.EXP:
        for i in places:
            value = at_most(at_least(load(slots, a + i), -MAX_EXPONENT), MAX_EXPONENT)
            store(slots, target + i, exp(value) + 0 * value)
    elif op == Op.LOG:
        for i in places:
            store(slots, target + i, _log(load(slots, a + i)))
    else:
        for i in places:
            value = load(slots, a + i)
            rounded = 1 + value
            store(slots, target + i, _log(rounded) + (value - (rounded - 1)) / rounded)


@borrowing
def _find_runs(shape: Array, start: int, count: int, runs: Array) -> int:
    """The stretches along the last axis: each is its length, then its first element's index."""
    found = 0
    while count > 0:
        rest = start
        for axis in range(len(shape) - 1, -1, -1):
            rest, runs[found, 1 + axis] = divmod(rest, shape[axis])
        length = runs[found, 0] = min(count, shape[-1] - runs[found, -1])
        found, start, count = found + 1, start + length, count - length
    return found


@borrowing
def _read(source: Array, runs: Array, slots: Array, target: int) -> None:
    values, stride = floats_at(source[0]), source[-1]
    for run in range(len(runs)):
        at, length, done = 0, runs[run, 0], 0
        for axis in range(1, len(source)):
            at += runs[run, axis] * source[axis]
        if stride == 0:  # it may spill into the slot's margin
            for i in range(0, length, LANES):
                store(slots, target + i, splat(values[at]))
        else:
            while stride == 1 and done + LANES <= length:
                store(slots, target + done, load(values, at + done))
                done += LANES
            for i in range(done, length):
                slots[np.uint64(target + i)] = values[at + i * stride]
        target += length


@borrowing
def _write(sink: tuple[int, int], start: int, count: int, slots: Array, first: int) -> None:
    values, stride, done = floats_at(sink[0]), sink[1], 0
    while stride == 1 and done + LANES <= count:
        store(values, start + done, load(slots, first + done))
        done += LANES
    for i in range(done, count):
        values[(start + i) * stride] = slots[np.uint64(first + i)]


@compiled
def broadcast(inputs: Array) -> Array:
    """Their common shape [AXES]. Each input is its address, its AXES sizes and its AXES strides."""
    shape = np.ones(AXES, np.int64)
    for at in range(1, len(inputs), 1 + 2 * AXES):
        for axis in range(AXES):
            size = inputs[at + axis]
            if size != 1:
                if shape[axis] != 1 and shape[axis] != size:
                    raise ValueError("the arguments of an element-wise function do not broadcast")
                shape[axis] = size
    return shape


@internal
def _arrange(inputs: Array) -> tuple[Array, Array]:
    """The shape without its axes of length 1, and each input's address and strides along it."""
    sizes, count = broadcast(inputs), len(inputs) // (1 + 2 * AXES)
    shape, sources = np.ones(AXES, np.int64), np.zeros((count, 1 + AXES), np.int64)
    for index in range(count):
        at, place = index * (1 + 2 * AXES), AXES
        sources[index, 0] = inputs[at]
        for axis in range(AXES, 0, -1):
            if sizes[axis - 1] != 1:
                shape[place - 1] = sizes[axis - 1]
                sources[index, place] = inputs[at + AXES + axis] * (inputs[at + axis] != 1)
                place -= 1
    return shape, sources


@compiled
def run(
    program: Array,  # [instructions, 4]
    constants: Array,
    slot_count: int,
    inputs: Array,  # of float32, as `broadcast` takes them
    results: Array,  # their addresses
    widths: Array,  # the outputs that lie side by side in each, where 0 stands for 1
) -> None:
    shape, sources = _arrange(inputs)
    sinks = [
        (results[index] + 4 * place, max(widths[index], 1))
        for index in range(len(results))
        for place in range(max(widths[index], 1))
    ]
    width = BLOCK + LANES
    slots = aligned(slot_count * width + len(constants) * LANES, np.float32)
    slots.fill(1)
    for index, constant in enumerate(constants):
        store(slots, len(slots) - (index + 1) * LANES, splat(constant))
    runs, size = np.empty((BLOCK, 1 + len(shape)), np.int64), shape.prod()
    for start in range(0, size, BLOCK):
        count = min(BLOCK, size - start)
        own = runs[: _find_runs(shape, start, count, runs)]
        for line in range(len(program)):
            op, target = program[line, 0], program[line, 1]
            first, second = program[line, 2], program[line, 3]
            if op == Op.READ:
                _read(sources[first], own, slots, target * width)
            elif op == Op.WRITE:
                _write(sinks[target], start, count, slots, first * width)
            else:
                first *= width if first >= 0 else LANES
                second *= width if second >= 0 else LANES
                _compute(op, slots, target * width, first, second, count)
