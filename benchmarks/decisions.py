"""`estimate.active` of the AMP schemes, beside the paper's two detectors."""

import time
from collections.abc import Iterator
from itertools import cycle, product
from typing import Any
from unittest.mock import patch

import numpy as np

import unfolded_amp as ua
from benchmarks.accuracy import SEED
from benchmarks.measure import Row
from unfolded_amp.receivers import amp_scheme
from unfolded_amp.receivers.evidence import evidence_score

SCHEMES = "spatial", "angular", "turbo", "adaptive", "learned_spatial", "learned_turbo"
CHANNELS = "one_ring_grid", "one_ring", "rayleigh", "one_ring_grid", "narrow_ring"  # in turn
SPREADS_DB = 0, 20
# Each system's K, Ka, M and P; its values of G; the SNRs in dB; and the frames in a case.
GROUPS = {
    "small": (
        {(48, 5, 4, 1): (5, 15), (90, 9, 24, 1): (6, 11, 27), (70, 8, 20, 3): (5, 8, 16)},
        (5, 10, 20, 30),
        8,
    ),
    "paper's": ({(500, 50, 64, 8): (16, 32)}, (5, 30), 2),
}


def decisions() -> Iterator[Row]:
    """Errors in a frame; and in the worst case, `active`'s over twice the better's plus 1/4"""
    for (group, (sizes, snrs, frames)), scheme in product(GROUPS.items(), SCHEMES):
        cases = [(size, slots) for size, each in sizes.items() for slots in each]
        measured = []
        for ((size, slots), snr_db, spread), channel in zip(
            product(cases, snrs, SPREADS_DB), cycle(CHANNELS)
        ):
            named = dict(zip(("users", "active", "antennas", "subcarriers"), size, strict=True))
            system = ua.System(**named, snr_db=snr_db, power_spread_db=spread)
            simulator = ua.Simulator(system, ua.channel(channel), SEED + len(measured))
            own = {"first_slots": slots - 1} if scheme == "adaptive" else {}
            frame = simulator.frames(range(frames), slots)
            measured.append(_measure(ua.receiver(scheme, **own), frame))
        belief, gain, active, deciding, seconds = np.array(measured).T
        better = np.minimum(belief, gain)
        errors = {"belief": belief, "gain": gain, "better": better, "active": active}
        yield {
            "systems": group,
            "scheme": scheme,
            "cases": len(measured),
            **{name: float(each.mean()) for name, each in errors.items()},
            "worst": float((active / (2 * better + 0.25)).max()),
            "share of time": f"{deciding.sum() / seconds.sum():.0%}",
        }


def _measure(receiver: ua.Receiver, frame: ua.Frame) -> list[float]:
    """The errors in a frame by belief, gain and `active`; the seconds of deciding, and of all."""
    deciding = []

    def timed(*arguments: Any) -> Any:
        start = time.process_time()
        score = evidence_score(*arguments)
        deciding.append(time.process_time() - start)
        return score

    receiver.load_kernels()
    with patch.object(amp_scheme, "evidence_score", timed):
        start = time.process_time()
        estimate = receiver.run_on(frame)
        seconds = time.process_time() - start
    found = *estimate.detections.values(), estimate.active
    errors = [int((each != frame.active).sum()) / len(each) for each in found]
    return [*errors, sum(deciding), seconds]
