"""Missed detection against false alarm, from a point's scores."""

from collections.abc import Sequence

import numpy as np

from unfolded_amp.metrics import thresholds
from unfolded_amp.metrics.tally import SCORE_BINS_PER_UNIT, Tally
from unfolded_amp.report.selection import point_rows
from unfolded_amp.report.source import Source
from unfolded_amp.report.tables import Row
from unfolded_amp.store.outcomes import Outcome

# Thresholds on the score, and the false-alarm and miss rates of `score >= threshold`.
Roc = tuple[np.ndarray, np.ndarray, np.ndarray]


def rocs(outcomes: Sequence[Outcome], source: Source | None) -> list[Roc]:
    """At the scores themselves. Formats 1 and 2 have only their histogram."""
    if source is None:
        return [roc(each.tally) for each in outcomes]
    with source.records([each for each in outcomes if each.id not in source.rocs]) as records:
        for each in records:
            found = thresholds.roc(each.trials()) if each.is_whole else roc(each.outcome.tally)
            source.rocs[each.outcome.id] = found
    return [source.rocs[each.id] for each in outcomes]


def roc(tally: Tally) -> Roc:
    bins = np.array(sorted({*tally.active_scores, *tally.silent_scores}))
    active, silent = (
        np.array([scores[each] for each in bins]) / max(scores.total(), 1)
        for scores in (tally.active_scores, tally.silent_scores)
    )
    missed = np.concatenate([[0], active.cumsum()[:-1]])
    return np.sinh(bins / SCORE_BINS_PER_UNIT), silent[::-1].cumsum()[::-1], missed


def roc_rows(outcomes: Sequence[Outcome], source: Source | None) -> list[Row]:
    points = point_rows([each.point for each in outcomes])
    return [
        point | dict(zip(("threshold", "p_false_alarm", "p_miss"), map(float, values), strict=True))
        for point, curve in zip(points, rocs(outcomes, source), strict=True)
        for values in zip(*curve, strict=True)
    ]
