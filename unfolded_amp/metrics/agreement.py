"""Whether two runs of the same trials differ by no more than rounding."""

import math
from collections.abc import Sequence

import torch

from unfolded_amp.core.estimate import Status
from unfolded_amp.metrics.tally import Tally

RELATIVE = 1e-5  # in the amplitude of an error
ROUNDINGS = 8  # of the channel itself, which are all the error of a frame without noise
# A failing iteration amplifies rounding. These many nudged runs show how much, with this margin.
NUDGES, MARGIN = range(1, 5), 10


def agree(stored: Tally, fresh: Tally, dtype: torch.dtype, runs: Sequence[Tally] = ()) -> bool:
    """The further `runs` are of nudged frames."""
    theirs, ours, *others = (_measures(each, dtype) for each in (stored, fresh, *runs))
    if set(stored.detection) - {""} != set(fresh.detection) - {""}:
        return False
    return all(
        value == (now := ours[name][0])
        or abs(value - now) <= slack + MARGIN * max([0, *(abs(x[name][0] - now) for x in others)])
        for name, (value, slack) in theirs.items()
    )


def has_stable_error(stored: Tally, fresh: Tally, dtype: torch.dtype) -> bool:
    """Whether the channel's error agrees closely, with little allowance for amplified rounding."""
    (value, slack), (now, _) = (_measures(each, dtype)["squared_error"] for each in (stored, fresh))
    return value == now or abs(value - now) <= 100 * slack


def _measures(tally: Tally, dtype: torch.dtype) -> dict[str, tuple[float, float]]:
    """All that a report is made from, each with the difference that plain rounding can make."""
    found: dict[str, tuple[float, float]] = {}
    for name in tally.detectors:
        found[f"errors {name}"] = tally.detection[name].errors.total, 0
        found[f"misses {name}"] = tally.detection[name].misses, 0
    found["iterations"] = tally.iterations.total, 0
    # The goodness-of-fit test only judges a result. One from before the test still stands.
    judged = Status.CONVERGED, Status.MAX_ITERATIONS, Status.UNEXPLAINED
    found |= {each.name: (tally.statuses[each], 0) for each in Status if each not in judged}
    for name in ("slots", "active_scores", "silent_scores"):
        counts = getattr(tally, name)
        # The log-odds of a belief near 1 keep few digits, and a score may lie on its bin's edge.
        slack = 2 + counts.total() / 4 if "scores" in name else 0
        found[name] = sum(value * count for value, count in counts.items()), slack
    energy, active = tally.channel_power.total, tally.active_scores.total()
    wholes = {"squared_error": energy, "channel_power": energy, "user_errors": active}
    for name, whole in (wholes | {"home_error": tally.trials}).items():
        if (sums := getattr(tally, name)).count == tally.trials:  # format 1 lacks two
            floor = ROUNDINGS * torch.finfo(dtype).eps * math.sqrt(whole)
            found[name] = (amplitude := math.sqrt(sums.total)), RELATIVE * amplitude + floor
    return found
