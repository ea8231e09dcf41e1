"""What becomes of the packets that were sent."""

import numpy as np
from torch import Tensor

from unfolded_amp.metrics.intervals import Interval
from unfolded_amp.metrics.own import Value, ratios
from unfolded_amp.metrics.resampling import Statistic, grouped, ratio, ratio_interval

PACKET_RATES = ("packets_lost", "packets_wrong", "bit_error_rate")
GOODPUT = "goodput"
PACKET_COLUMNS = (*PACKET_RATES, GOODPUT)


def packet_values(
    delivered: Tensor, bits: Tensor, active: Tensor, sent: Tensor, uses: Tensor | int
) -> dict[str, list[Value]]:
    """From [B, K] and [B, K, bits] as decoded, and as sent. The `uses` take in the pilots'."""
    errors, length = (bits != sent).sum(-1), sent.shape[-1]
    right = delivered & active & (errors == 0)
    pairs = (
        (active & ~right, active),
        ((delivered & ~right).sum(-1), active.sum(-1).clamp_min(1)),  # a silent frame counts too
        (errors * active, length * active),
        (length * right.sum(-1), uses),
    )
    return {name: ratios(*pair) for name, pair in zip(PACKET_COLUMNS, pairs, strict=True)}


def goodput_interval(lost: np.ndarray, sent: np.ndarray, uses: np.ndarray, bits: int) -> Interval:
    """The bits that were offered in a channel use, times the share of them that came."""
    if not sent.any():
        return 0, 0, 0
    shares, offered = ratio_interval(lost, sent), [bits * sent.sum() / uses.sum()] * 3
    if np.ptp(sent / uses):  # a random load, or an adaptive pilot length
        offered = list(Statistic(ratio, *grouped([np.c_[bits * sent, uses]])).interval([]))
    value, low, high = np.maximum(offered, 0) * (1 - np.array(shares)[[0, 2, 1]])
    return float(value), float(low), float(high)
