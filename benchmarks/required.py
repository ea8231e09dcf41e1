"""`ua.required` against a closed form, and against a full grid."""

import io
import math
from collections.abc import Iterator
from contextlib import redirect_stdout
from statistics import fmean, median

from torch import Tensor

import unfolded_amp as ua
from benchmarks.measure import Row

SEEDS, TRIALS, GRIDS = 300, 160, 10
SYSTEM = {"users": 2, "active": 2, "antennas": 4, "subcarriers": 1, "snr_db": 10}
COMMON = {"system": SYSTEM, "channel": "rayleigh", "trials": TRIALS, "progress": False}
NMSE_DB = 10 * math.log10(2 / (12 - 2)) - 10  # Ka / (G - Ka) over the SNR, at G = 12


class LeastSquares(ua.Receiver):
    class Settings(ua.Settings):
        test_fit: bool = False

    def takes_any_size(self) -> bool:
        return False

    def unroll(self, received: Tensor, pilots: Tensor) -> Iterator[ua.Stage]:
        channel = pilots.pinverse() @ received
        yield ua.Stage(channel, channel.abs().mean((1, 3)))


def required() -> Iterator[Row]:
    """How often a search's interval holds the truth, where the target is all but met exactly."""
    for axis, truth, between, step, keywords in (
        ("slots", 12, (3, 30), 1, {}),
        ("snr_db", 9.999, (0, 20), 0.25, {"slots": 12}),
    ):
        limit, found, same = NMSE_DB + 0.001, [], []
        grid = [between[0] + step * n for n in range(int((between[1] - between[0]) / step) + 1)]
        for seed in range(SEEDS):
            own = COMMON | keywords | {"seed": seed}
            with redirect_stdout(io.StringIO()):
                goal = {"target": {"nmse_db": limit}, "between": between, "step": step}
                one = ua.required(axis, LeastSquares(), **goal, **own)
                found.append((one.low, one.high, one.rows[0]["trials"] / TRIALS / len(grid)))
                if seed < GRIDS:
                    full = {axis: grid} if axis == "slots" else {"system": SYSTEM | {axis: grid}}
                    rows = ua.sweep(LeastSquares(), **own | full).rows
                    same.append(one.value == next(x[axis] for x in rows if x["nmse_db"] <= limit))
        yield {
            "axis": axis,
            f"covered, of {SEEDS}": sum(low <= truth <= high for low, high, _ in found),
            "median width": median(high - low for low, high, _ in found),
            "share of a grid's trials": fmean(share for *_, share in found),
            "at most": max(share for *_, share in found),
            f"as the grid, of {GRIDS}": sum(same),
        }
