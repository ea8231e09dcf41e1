"""How a list of messages differs from those that were sent."""

import numpy as np
from torch import Tensor

from unfolded_amp.metrics.intervals import Interval, Sample
from unfolded_amp.metrics.own import Value

MESSAGE_RATES = ("pe", "p_miss", "p_false_alarm")


def compared(listed: Tensor, sent: Tensor) -> tuple[int, int, dict[str, Value]]:
    """The missed messages, the false ones, and the rates, from booleans [found or Ka, bits].

    As in the literature, the false share is each frame's own, however short its list. It is
    weighted like the missed one, so that the two add up.
    """
    found, true = ([each.tobytes() for each in bits.numpy()] for bits in (listed, sent))
    distinct, whole = set(found), max(len(true), 1)
    missed, false = sum(each not in distinct for each in true), len(distinct.difference(true))
    weighted = whole * false / max(len(distinct), 1)
    parts = zip(MESSAGE_RATES, (missed + weighted, missed, weighted), strict=True)
    return missed, false, {name: Value(part, whole) for name, part in parts}


def message_interval(part: np.ndarray, whole: np.ndarray) -> Interval:
    """Near its limit a decoder loses whole frames, which a short run may not show."""
    load = float(whole.mean())
    low, high = Sample.of(part).interval(load, step=1, ceiling=max(load, part.max()))
    return float(part.mean()) / load, low / load, high / load
