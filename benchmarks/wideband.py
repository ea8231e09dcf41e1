"""The wideband receiver beside EP, where it should gain and where it should not lose."""

from collections.abc import Iterator
from typing import Any

import unfolded_amp as ua
from benchmarks.accuracy import FEW_RAYS, Case, gain_db, summary
from benchmarks.measure import Row
from unfolded_amp.metrics.intervals import decibels


def _case(slots: int, channel: Any = "one_ring_grid", **system: Any) -> Case:
    trials = 50 if system.get("subcarriers") == 64 else 100
    return Case("paper", slots, trials, {"channel": channel, "system": system})


CASES = {
    "paper, P = 64, G = 1": _case(1, subcarriers=64),
    "paper, P = 64, G = 2": _case(2, subcarriers=64),
    "uma, P = 64, G = 3": _case(3, "uma", subcarriers=64),
    "umi, P = 64, G = 3": _case(3, "umi", subcarriers=64),
    "paper, G = 8": _case(8),
    **{
        f"{name}, G = {slots}": _case(slots, channel)
        for name, channel in (("few rays", FEW_RAYS), ("uma", "uma"), ("one_ring", "one_ring"))
        for slots in (8, 13)
    },
    "0 dB, G = 8": _case(8, snr_db=0),
    "10 dB, G = 8": _case(8, snr_db=10),
    "identical pilots, G = 10": _case(10, pilots="identical"),
    "independent fading, G = 10": _case(10, "rayleigh"),
    "shuffled, G = 10": _case(10)._replace(shuffled=True),
    "planar, G = 10": Case("planar", 10, 100, {}),
}


def wideband() -> Iterator[Row]:
    """Errors in a frame and the NMSE, with 95 % half-widths; P = 8 unless stated"""
    for name in CASES:
        yield case_row(name)


def case_row(name: str) -> Row:
    narrow, wide = (CASES[name].measure(ua.receiver(scheme)) for scheme in ("ep", "wideband"))
    theirs, ours = summary(narrow), summary(wide)
    excess = wide["error"] / wide["predicted"]
    return {
        "case": name,
        **{f"ep's {key}": theirs[key] for key in ("errors", "NMSE dB")},
        **{key: ours[key] for key in ("errors", "NMSE dB", "predicted", "flagged", "calibration")},
        "gain dB": gain_db(wide, narrow),
        "frames 3 dB over the prediction": int((excess > 2).sum()),
        "the worst, dB": decibels(excess.max()),
    }
