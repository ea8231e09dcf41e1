"""What a figure can show, and how wide it can be."""

from collections.abc import Iterable
from typing import Literal, get_args

from unfolded_amp.core.errors import unknown

Panel = Literal[
    "pe",
    "p_miss",
    "p_false_alarm",
    "equal_error_rate",
    "mse",
    "nmse_db",
    "median_nmse_db",
    "user_nmse_db",
    "home_nmse_db",
    "success_rate",
    "mean_slots",
    "slots_used",
    "roc",
]
DISTRIBUTIONS = ("roc", "slots_used")  # no columns: they are drawn from what lies behind those
Width = Literal["column", "page"]  # of an IEEE journal


def require_panels(panels: Iterable[str], metrics: Iterable[str]) -> None:
    """Each must be one of ours, or one of these further columns."""
    valid = [*get_args(Panel), *metrics]
    for panel in panels:
        if panel not in valid:
            raise unknown("panel", panel, valid)
