"""Missed detection against false alarm, from a point's scores."""

from collections.abc import Sequence

import numpy as np

from unfolded_amp.metrics.tally import SCORE_BINS_PER_UNIT, Tally
from unfolded_amp.report.tables import Row, point_columns
from unfolded_amp.store.outcomes import Outcome


def roc(tally: Tally) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Thresholds on the score, and the false-alarm and miss rates of `score >= threshold`."""
    bins = np.array(sorted({*tally.active_scores, *tally.silent_scores}))
    active, silent = (
        np.array([scores[each] for each in bins]) / max(scores.total(), 1)
        for scores in (tally.active_scores, tally.silent_scores)
    )
    missed = np.concatenate([[0], active.cumsum()[:-1]])
    return np.sinh(bins / SCORE_BINS_PER_UNIT), silent[::-1].cumsum()[::-1], missed


def roc_rows(outcomes: Sequence[Outcome]) -> list[Row]:
    return [
        {
            "scheme": each.point.scheme,
            "slots": each.point.slots,
            "channel": each.point.channel,
            **conditions,
            **dict(zip(("threshold", "p_false_alarm", "p_miss"), map(float, values), strict=True)),
        }
        for each, conditions in ((each, point_columns(each.point)) for each in outcomes)
        for values in zip(*roc(each.tally), strict=True)
    ]
