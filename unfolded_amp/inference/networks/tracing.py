"""Turns an element-wise function of tensors into instructions, by calling it on symbols."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unfolded_amp.core.program import Op


class Symbol:
    """Has those of a tensor's methods that such a function may use."""

    def __init__(self, op: Op, first: "Symbol | float", second: "Symbol | float" = 0.0) -> None:
        self.op, self.operands = op, (first, second)

    def __add__(self, other: "Symbol | float") -> "Symbol":
        return Symbol(Op.ADD, self, other)

    def __sub__(self, other: "Symbol | float") -> "Symbol":
        return Symbol(Op.SUBTRACT, self, other)

    def __rsub__(self, other: float) -> "Symbol":
        return Symbol(Op.SUBTRACT, other, self)

    def __mul__(self, other: "Symbol | float") -> "Symbol":
        return Symbol(Op.MULTIPLY, self, other)

    def __truediv__(self, other: "Symbol | float") -> "Symbol":
        return Symbol(Op.DIVIDE, self, other) if isinstance(other, Symbol) else self * (1 / other)

    def __rtruediv__(self, other: float) -> "Symbol":
        return Symbol(Op.DIVIDE, other, self)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Symbol":
        return -1 * self

    def clamp_max(self, most: "Symbol | float") -> "Symbol":
        return Symbol(Op.MINIMUM, self, most)

    def clamp_min(self, least: "Symbol | float") -> "Symbol":
        return Symbol(Op.MAXIMUM, self, least)

    def sqrt(self) -> "Symbol":
        return Symbol(Op.SQRT, self)

    def exp(self) -> "Symbol":
        return Symbol(Op.EXP, self)

    def log(self) -> "Symbol":
        return Symbol(Op.LOG, self)

    def log1p(self) -> "Symbol":
        return Symbol(Op.LOG1P, self)

    def clamp(self, least: float, most: float) -> "Symbol":
        return self.clamp_min(least).clamp_max(most)

    def relu(self) -> "Symbol":
        return self.clamp_min(0)

    def abs(self) -> "Symbol":
        return self.clamp_min(-self)

    def sign(self) -> "Symbol":
        return (1e37 * self).clamp(-1, 1)

    def square(self) -> "Symbol":
        return self * self

    def rsqrt(self) -> "Symbol":
        return 1 / self.sqrt()

    def sigmoid(self) -> "Symbol":
        return 1 / (1 + (-self).exp())

    def tanh(self) -> "Symbol":
        return 2 / (1 + (-2 * self).exp()) - 1

    def lerp(self, end: "Symbol", weight: "Symbol | float") -> "Symbol":
        return self * (1 - weight) + end * weight


class Program(NamedTuple):
    instructions: np.ndarray  # [count, 4], as `Op` describes them
    constants: np.ndarray
    slots: int


def assemble(outputs: Sequence[Symbol]) -> Program:
    """Equal terms are computed once."""
    constants: dict[float, int] = {}
    values: dict[tuple[int, int, int], int] = {}  # the line that computes each
    lines: list[tuple[int, int, int, int]] = []
    known: dict[Symbol, int] = {}

    def value(term: Symbol | float) -> int:
        if not isinstance(term, Symbol):
            return -1 - constants.setdefault(float(term), len(constants))
        if term not in known:
            first, second = term.operands
            key = term.op, first if term.op == Op.READ else value(first), value(second)
            known[term] = values.setdefault(key, len(lines))  # type: ignore[arg-type]
            if known[term] == len(lines):
                lines.append((key[0], len(lines), key[1], key[2]))  # type: ignore[arg-type]
        return known[term]

    for index, output in enumerate(outputs):
        lines.append((Op.WRITE, index, value(output), value(0.0)))
    instructions = np.array(lines, np.int64)
    return Program(instructions, np.array(list(constants), np.float32), _share_slots(instructions))


def _share_slots(instructions: np.ndarray) -> int:
    """Renames values as slots, each free again after its last use. Returns their number."""
    slots: dict[int, int] = {}
    free: list[int] = []
    for line in instructions[::-1]:  # backwards, a value's last use comes first
        if line[0] != Op.WRITE:
            line[1] = slots[line[1]]
            free.append(line[1])
        for place in (2, 3):
            if line[0] != Op.READ and line[place] >= 0:
                if line[place] not in slots:
                    slots[line[place]] = free.pop() if free else len(set(slots.values()))
                line[place] = slots[line[place]]
    return len(set(slots.values()))
