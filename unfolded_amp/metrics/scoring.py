"""`ua.score`: one estimate against the truth, by the sums that a sweep uses."""

from typing import Any

from torch import Tensor

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Estimate
from unfolded_amp.metrics.standard import Truth
from unfolded_amp.metrics.tally import Tally
from unfolded_amp.metrics.trials import require_same_shapes, scored
from unfolded_amp.receivers.inputs import as_tensor, require_estimate

COLUMNS = ("errors", "pe", "p_miss", "p_false_alarm", "mse", "nmse_db")


def score(estimate: Estimate, frame: Any) -> dict[str, float]:
    """Errors, pe, p_miss, p_false_alarm, mse and nmse_db over all the frames, as in results.csv.

    `frame` is a `Frame`, or a capture whose file holds the true `active` and `channel`.
    The decisions are `estimate.active`. For intervals, run a sweep.
    """
    require_estimate(estimate, "estimate")
    channel, active = (_true(frame, name) for name in Truth._fields)
    estimate = estimate._replace(detections={}).map(lambda tensor: tensor.detach().cpu())
    if channel.ndim == estimate.channel.ndim == 2:  # of a plain frame
        channel, estimate = channel[None], estimate._replace(channel=estimate.channel[None])
    require_same_shapes(estimate, Truth(channel, active))

    def flat(tensor: Tensor) -> Tensor:
        return tensor.reshape(-1, *tensor.shape[active.ndim - 1 :])

    trials = scored(estimate.map(flat), Truth(flat(channel), flat(active.bool())))
    summary = Tally.of(trials).summary("")
    return {name: summary[name] for name in COLUMNS}


def _true(frame: Any, name: str) -> Tensor:
    if (values := getattr(frame, name, None)) is None:
        raise InputError(f"frame has no true `{name}`: pass a ua.Frame, or a capture that has one")
    return as_tensor(f"frame.{name}", values).detach().cpu()
