"""Layered sum-product decoding of an LDPC code. Messages are likelihood ratios, not their logs."""

import numpy as np

from unfolded_amp.kernels.compiler import compiled

Array = np.ndarray
SUREST = 1 - 1e-8  # of a check's P(0) - P(1). Thirty such checks still fit in a double.


@compiled
def propagate(ratios: Array, starts: Array, places: Array, sweeps: int) -> Array:
    """Each word's P(0)/P(1) [B, n] become the posterior ones. Gives [B] whether all checks hold.

    Check c joins the bits `places[starts[c]:starts[c + 1]]`.
    """
    valid, messages = np.zeros(len(ratios), np.bool_), np.empty(len(places))
    soft, before = np.empty(len(places)), np.empty(len(places))
    for word in range(len(ratios)):
        total = ratios[word]
        messages[:] = 1
        for _ in range(sweeps):
            for check in range(len(starts) - 1):
                product = 1.0
                for edge in range(starts[check], starts[check + 1]):
                    others = total[places[edge]] / messages[edge]
                    total[places[edge]], soft[edge] = others, (others - 1) / (others + 1)
                    before[edge] = product
                    product *= soft[edge]
                product = SUREST
                for edge in range(starts[check + 1] - 1, starts[check] - 1, -1):
                    told = product * before[edge]
                    messages[edge] = (1 + told) / (1 - told)
                    total[places[edge]] *= messages[edge]
                    product *= soft[edge]
            valid[word] = _all_hold(total, starts, places)
            if valid[word]:
                break
    return valid


@compiled
def _all_hold(ratios: Array, starts: Array, places: Array) -> bool:
    for check in range(len(starts) - 1):
        odd = False
        for edge in range(starts[check], starts[check + 1]):
            odd ^= ratios[places[edge]] < 1
        if odd:
            return False
    return True
