"""What a store keeps of a trial after each step of its receiver."""

import json
from collections.abc import Mapping

from unfolded_amp.metrics.trials import Trials

# The users' scores are not among them.
FIELDS = ["misses", "false_alarms", "detections", "squared_error", "user_errors", "home_error"]
FIELDS += ["iterations", "slots", "status"]


def as_steps(by_step: Mapping[int, Trials], last: int, count: int) -> list[tuple[int, str]]:
    """For each of `count` trials: the `last` step, whose result is its own, and those before."""
    earlier = {n: [getattr(each, x) for x in FIELDS] for n, each in by_step.items() if n < last}
    return [
        (last, json.dumps({n: [column[trial] for column in own] for n, own in earlier.items()}))
        for trial in range(count)
    ]
