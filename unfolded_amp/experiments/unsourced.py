"""A sweep of unsourced access: what it refuses, and its trials."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Status
from unfolded_amp.core.sources import code_digest
from unfolded_amp.experiments.jobs import Job
from unfolded_amp.experiments.settings import SweepSettings
from unfolded_amp.link.packets import as_bits
from unfolded_amp.link.unsourced.code import UnsourcedCode
from unfolded_amp.metrics.messages import MESSAGE_RATES, compared
from unfolded_amp.metrics.own import Metric
from unfolded_amp.metrics.trials import Trials
from unfolded_amp.numerics.signals import power
from unfolded_amp.receivers.inputs import as_tensor
from unfolded_amp.receivers.scheme import Scheme
from unfolded_amp.simulation.system import System

NO_PILOTS = 0  # a point's `slots`
ROUNDING = 1e-4  # in a codeword's power
OF_RECEIVERS = (
    "slots", "packets", "decoder", "metrics", "false_alarm", "convergence", "state_evolution",
    "worst",
)  # fmt: skip


def message_metrics(
    settings: SweepSettings, schemes: Mapping[str, Scheme], systems: Sequence[System]
) -> list[Metric]:
    """Those of an unsourced sweep, whose parts must all be of that kind. Others have none."""
    kinds = {each.ebn0_db is not None for each in systems}
    for name, scheme in schemes.items():
        if scheme.unsourced and False in kinds:
            raise InputError(f"{name} is a code for unsourced access: add scenario=unsourced")
        if not scheme.unsourced and True in kinds:
            raise InputError(f"unsourced access takes a code, such as odma or ccs, and not {name}")
    if True not in kinds:
        return []
    for name in OF_RECEIVERS:
        if any(dict(part).get(name) for part in (settings, *settings.cases)):
            hint = ", and set the code's `uses`" * (name == "slots")
            raise InputError(f"unsourced access has no {name}: leave it out{hint}")
    if settings.device != "cpu":
        raise InputError("the codes for unsourced access run on the CPU: leave out device")
    for panel in (each for own in settings.figures().values() for each in own):
        if panel not in (*MESSAGE_RATES, "success_rate"):
            raise InputError(f"unsourced access has no panel '{panel}'")
    return [Metric(name, f"{name} {code_digest(UnsourcedJob)}") for name in MESSAGE_RATES]


def code_columns(scheme: Scheme) -> dict[str, Any]:
    return {name: dict(scheme.settings)[name] for name in ("bits", "uses") if scheme.unsourced}


class UnsourcedJob(Job):
    def run(self, trials: range) -> Trials:
        with torch.no_grad():
            rows = list(map(self._trial, trials))
        return Trials(**{name: [row[name] for row in rows] for name in rows[0]})

    def _trial(self, trial: int) -> dict[str, Any]:
        code = cast(UnsourcedCode, self.receiver)
        sent = self.simulator.messages(trial, bits := code.settings.bits)
        received, noise_variance = self.simulator.heard(trial, self._words(code, sent), bits)
        signature = float(received.real.abs().sum())
        told = {"noise_variance": noise_variance} if "noise_variance" in self.point.told else {}
        start = time.thread_time()
        found = code.decode(received.to(self.dtype), **told)
        seconds = time.thread_time() - start
        name = f"what {type(code).__name__}.decode returns"
        found = as_tensor(name, found)
        listed = as_bits(name, found, "found", bits).flatten(0, -2) if found.numel() else sent[:0]
        missed, false, rates = compared(listed, sent.bool())
        return dict.fromkeys(Trials._fields[: Trials._fields.index("user_nmse")], 0) | {
            "misses": missed,
            "false_alarms": false,
            "detections": "{}",
            "status": int(Status.CONVERGED),
            "seconds": seconds,
            "signature": signature,
            "user_nmse": b"",
            # There are no scores. Their number says how many users were active.
            "score_size": 4,
            "active_scores": bytes(4 * len(sent)),
            "silent_scores": bytes(4),
            "own": {(each.key, ""): rates[each.name] for each in self.metrics},
        }

    def _words(self, code: UnsourcedCode, sent: Tensor) -> Tensor:
        """No code may gain by spending more energy than Eb/N0 counts."""
        name, shape = f"{type(code).__name__}.encode", [len(sent), code.settings.uses]
        if not len(sent):
            return torch.zeros(shape, dtype=torch.complex128)
        words = as_tensor(f"what {name} returns", code.encode(sent.clone())).to(torch.complex128)
        if list(words.shape) != shape:
            raise InputError(f"{name} must give [Ka, uses] = {shape}, not {list(words.shape)}")
        if (most := float(power(words).mean(1).max())) > 1 + ROUNDING:
            raise InputError(f"{name} gave a codeword with a mean power of {most:.5g}, above 1")
        return words
