"""Values without units for a network's inputs, and bounded ones from its outputs."""

from torch import Tensor


def ratio(over: Tensor, under: Tensor | float) -> Tensor:
    return 1.5 * score((over / under).log())


def score(values: Tensor) -> Tensor:
    """Linear near zero, and logarithmic far from it."""
    return values.sign() * values.abs().log1p() / 2


def factor(logarithm: Tensor) -> Tensor:
    """Within e to the ±6."""
    return (6 * (logarithm / 6).tanh()).exp()
