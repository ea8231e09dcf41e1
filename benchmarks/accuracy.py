"""Receivers' errors on the same frames, with what a sweep does not report."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import unfolded_amp as ua
from benchmarks.measure import Row
from unfolded_amp.experiments.plan import systems
from unfolded_amp.experiments.scenarios import in_scenario
from unfolded_amp.metrics.intervals import decibels
from unfolded_amp.numerics.signals import power

SEED = 13
FEW_RAYS = ua.OneRing(min_paths=1, max_paths=4)
BINS = (0.02, 0.2, 0.5, 0.8, 0.98)  # of the probabilities
FEWEST_USERS = 30  # in a bin that is judged

Measured = dict[str, np.ndarray]  # by frame


class Case(NamedTuple):
    scenario: str
    slots: int
    trials: int
    changes: dict[str, Any]  # to the scenario's file
    shuffled: bool = False  # the subcarriers, without the receiver's knowledge
    impairments: Sequence[ua.Impairment] = ()

    def simulator(self) -> ua.Simulator:
        settings = in_scenario(self.scenario, self.changes)
        channel = settings.channel
        channel = ua.channel(channel) if isinstance(channel, str) else channel
        return ua.Simulator(
            next(systems(settings.system)), channel, SEED, impairments=self.impairments
        )

    def measure(self, receiver: ua.Receiver, told: Sequence[str] = ()) -> Measured:
        simulator = self.simulator()
        receiver, frames = receiver.on_array(simulator.system.array), []
        for trial in range(self.trials):
            frame = simulator.frames([trial], self.slots)
            frame = _shuffled(frame, trial) if self.shuffled else frame
            estimate = receiver.run_on(frame, **simulator.side_information([trial], frame, told))
            frames.append(_measure(estimate, frame))
        return {key: np.stack([each[key] for each in frames]) for key in frames[0]}


def _shuffled(frame: ua.Frame, seed: int) -> ua.Frame:
    order = torch.randperm(frame.received.shape[1], generator=torch.Generator().manual_seed(seed))
    return ua.Frame(*(each if each is frame.active else each[:, order] for each in frame))


def _measure(estimate: ua.Estimate, frame: ua.Frame) -> dict[str, Tensor]:
    active, energy = frame.active[0], power(frame.channel).double().sum()
    best = estimate.score[0].topk(int(active.sum())).indices
    measured = {
        "active": active,
        "errors": (estimate.active[0] != active).sum(),
        "errors told Ka": 2 * (~active[best]).sum(),
        "error": power(estimate.channel - frame.channel).double().sum(),
        "energy": energy,
        "flagged": estimate.status[0] == ua.Status.UNEXPLAINED,
    }
    if estimate.probability is None or estimate.predicted_nmse_db is None:
        return measured
    predicted = energy * torch.pow(10, estimate.predicted_nmse_db[0] / 10)
    return measured | {"probability": estimate.probability[0], "predicted": predicted}


def summary(measured: Measured) -> Row:
    error, energy = measured["error"], measured["energy"]
    nmse = error.sum() / energy.sum()
    relative = _half_width(error - nmse * energy) / error.mean()
    row: Row = {
        **{key: mean(measured[key]) for key in ("errors", "errors told Ka")},
        "NMSE dB": f"{decibels(nmse):.2f} ± {decibels(1 + relative):.2f}",
        **dict.fromkeys(("predicted", "flagged", "calibration"), ""),
    }
    if "predicted" in measured:
        row["predicted"] = f"{decibels(measured['predicted'].sum() / energy.sum()):.2f}"
        row["flagged"] = int(measured["flagged"].sum())
        row["calibration"] = _worst_bin(measured["probability"], measured["active"])
    return row


def mean(values: np.ndarray) -> str:
    return f"{values.mean():.2f} ± {_half_width(values):.2f}"


def gain_db(ours: Measured, theirs: Measured) -> str:
    """In NMSE, on the same frames."""
    ratio = ours["error"].sum() / theirs["error"].sum()
    relative = _half_width(ours["error"] - ratio * theirs["error"]) / ours["error"].mean()
    return f"{-decibels(ratio):.2f} ± {decibels(1 + relative):.2f}"


def _worst_bin(probability: np.ndarray, active: np.ndarray) -> str:
    """The share of senders less the mean probability, where they differ most."""
    bins = np.digitize(probability, BINS)
    excess = [(active - probability)[bins == each] for each in range(len(BINS) + 1)]
    worst = max((e for e in excess if len(e) >= FEWEST_USERS), key=lambda e: abs(e.mean()))
    return f"{worst.mean():+.2f} ± {_half_width(worst):.2f}"


def _half_width(values: np.ndarray) -> float:
    return float(1.96 * values.std(ddof=1) / len(values) ** 0.5)
