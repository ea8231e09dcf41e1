"""The receivers on each scenario, with what a sweep does not report."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

import unfolded_amp as ua
from benchmarks.measure import Row
from unfolded_amp.evaluation.plan import systems
from unfolded_amp.evaluation.scenarios import in_scenario
from unfolded_amp.evaluation.statistics import decibels
from unfolded_amp.numerics.signals import power
from unfolded_amp.receivers.side_information import NAMES

SEED = 13
FEW_RAYS = ua.OneRing(min_paths=1, max_paths=4)
# The scenario, G, the frames, and what differs from the scenario's file.
CASES: dict[str, tuple[str, int, int, dict[str, Any]]] = {
    "near_far": ("near_far", 110, 100, {}),
    "crowded": ("crowded", 100, 30, {}),
    "crowded, -15 dB": ("crowded", 100, 30, {"system": {"snr_db": -15}}),
    "spread": ("spread", 64, 100, {}),
    "independent fading": ("paper", 12, 100, {"channel": "rayleigh"}),
    "uncalibrated": ("paper", 12, 100, {"system": {"array": {"calibrated": False}}}),
    "cell_free": ("cell_free", 45, 30, {}),
    "planar": ("planar", 10, 100, {}),
    "few rays, 8 x 8": ("paper", 8, 100, {"channel": FEW_RAYS, "system": {"array": {"rows": 8}}}),
    "paper": ("paper", 8, 100, {}),
}
BINS = (0.02, 0.2, 0.5, 0.8, 0.98)  # of the probabilities
FEWEST_USERS = 30  # in a bin that is judged


def scenarios() -> Iterator[Row]:
    """Errors in a frame and the NMSE, with 95 % half-widths, and how well ep judges itself"""
    for name in CASES:
        yield from case_rows(name)


def case_rows(name: str) -> Iterator[Row]:
    scenario, slots, trials, changes = CASES[name]
    settings = in_scenario(scenario, changes)
    channel = settings.channel
    channel = ua.channel(channel) if isinstance(channel, str) else channel
    simulator = ua.Simulator(next(systems(settings.system)), channel, SEED)
    runs = [("ep", ()), ("ep", NAMES), ("covariance", ()), ("mmv_amp", NAMES)]
    for scheme, told in runs:
        receiver = ua.receiver(scheme).on_array(simulator.system.array)
        frames = []
        for trial in range(trials):
            frame = simulator.frames([trial], slots)
            estimate = receiver.run_on(frame, **simulator.side_information([trial], frame, told))
            frames.append(_measure(estimate, frame))
        measured = {key: np.stack([each[key] for each in frames]) for key in frames[0]}
        yield {"case": name, "scheme": scheme + ", told" * bool(told)} | _summary(measured)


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


def _summary(measured: dict[str, np.ndarray]) -> Row:
    error, energy = measured["error"], measured["energy"]
    nmse = error.sum() / energy.sum()
    relative = _half_width(error - nmse * energy) / error.mean()
    row: Row = {
        **{
            key: f"{measured[key].mean():.2f} ± {_half_width(measured[key]):.2f}"
            for key in ("errors", "errors told Ka")
        },
        "NMSE dB": f"{decibels(nmse):.2f} ± {decibels(1 + relative):.2f}",
        **dict.fromkeys(("predicted", "flagged", "calibration"), ""),
    }
    if "predicted" in measured:
        row["predicted"] = f"{decibels(measured['predicted'].sum() / energy.sum()):.2f}"
        row["flagged"] = int(measured["flagged"].sum())
        row["calibration"] = _worst_bin(measured["probability"], measured["active"])
    return row


def _worst_bin(probability: np.ndarray, active: np.ndarray) -> str:
    """The share of senders less the mean probability, where they differ most."""
    bins = np.digitize(probability, BINS)
    excess = [(active - probability)[bins == each] for each in range(len(BINS) + 1)]
    worst = max((e for e in excess if len(e) >= FEWEST_USERS), key=lambda e: abs(e.mean()))
    return f"{worst.mean():+.2f} ± {_half_width(worst):.2f}"


def _half_width(values: np.ndarray) -> float:
    return float(1.96 * values.std(ddof=1) / len(values) ** 0.5)
