"""What a figure can show, and how wide it can be."""

from typing import Literal

Panel = Literal[
    "pe",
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
Width = Literal["column", "page"]  # of an IEEE journal
