"""Results against the iteration, layer or round, with state evolution beside them."""

import math
from collections.abc import Sequence
from dataclasses import replace

from unfolded_amp.metrics.intervals import decibels
from unfolded_amp.report.tables import STEP, Row, result_rows
from unfolded_amp.store.outcomes import Outcome

CONVERGENCE = "convergence"  # the name of its files


def convergence_rows(outcomes: Sequence[Outcome]) -> list[Row]:
    """Those of results.csv, for each step of each point. Its last step has the point's own."""
    stepped = [
        replace(
            then,
            point=each.point.model_copy(update={"settings": each.point.settings | {STEP: step}}),
            prediction=each.prediction[:step],
        )
        for each in outcomes
        for step, then in each.steps.items()
    ]
    return result_rows(stepped)


def predicted_nmse_db(row: Row) -> float:
    """State evolution's MSE, over the energy that the trials had."""
    return row["nmse_db"] + decibels(row["predicted_mse"] / row["mse"]) if row["mse"] else math.nan
