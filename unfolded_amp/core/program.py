"""The instructions of an element-wise function, as the tracer writes them for the kernel."""

from enum import IntEnum

BLOCK = 256  # elements that each instruction handles at a time
AXES = 5


class Op(IntEnum):
    """An instruction is (op, target, first, second), where the last three name slots.

    READ takes input number `first` into its target, and WRITE puts `first` into output number
    `target`. A slot below zero is constant number -1 - slot.
    """

    READ = 0
    WRITE = 1
    ADD = 2
    SUBTRACT = 3
    MULTIPLY = 4
    DIVIDE = 5
    MINIMUM = 6
    MAXIMUM = 7
    SQRT = 8
    EXP = 9
    LOG = 10
    LOG1P = 11
