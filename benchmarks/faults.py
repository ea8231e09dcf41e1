"""What a radio's faults cost the receivers that fit them, and what a small cell does."""

from collections.abc import Iterator
from typing import Any

import unfolded_amp as ua
from benchmarks.accuracy import Case, gain_db, mean, summary
from benchmarks.measure import Row

CLEAN = Case("paper", 14, 100, {"system": {"snr_db": 20}})
FAULTS: dict[str, dict[str, dict[str, Any]]] = {
    "Users' offsets, 0.03 turns a slot": {"frequency_offset": {}},
    "A common offset, 0.1": {"common_offset": {}},
    "Antenna gains, 2 dB and 20°": {"antenna_gains": {}},
    "DC offset, 3 dB": {"dc_offset": {}},
    "Impulses, 15 dB": {"impulses": {}},
    "An interferer, 10 dB": {"interferer": {}},
    "A burst, 20 dB": {"burst": {}},
    "A tone, 15 dB": {"tone": {}},
    "Offsets of 0.02, gains of 1 dB and 20°, and a DC offset of 0 dB": {
        "frequency_offset": {"turns": 0.02},
        "antenna_gains": {"gain_db": 1},
        "dc_offset": {"level_db": 0},
    },
}
# M, G, P and each user's SNR.
SMALL_CELLS = (8, 24, 1, -4), (32, 16, 1, -8), (4, 40, 1, 0), (16, 12, 2, -4), (64, 12, 1, -10)


def faults() -> Iterator[Row]:
    """Errors in a frame, and the NMSE lost against the same frames without the fault"""
    for scheme, trials in (("ep", 100), ("wideband", 50)):
        case = CLEAN._replace(trials=trials)
        clean = case.measure(receiver := ua.receiver(scheme))
        for name, kinds in ({"None": {}} | FAULTS).items():
            impairments = [ua.impairment(kind, **sizes) for kind, sizes in kinds.items()]
            found = case._replace(impairments=impairments).measure(receiver) if kinds else clean
            row = summary(found)
            shown = {key: row[key] for key in ("errors", "NMSE dB", "predicted", "flagged")}
            # Antenna gains change the channel's energy too.
            scaled = {"error": found["error"] * clean["energy"].sum() / found["energy"].sum()}
            yield {"scheme": scheme, "fault": name, **shown, "loss dB": gain_db(clean, scaled)}


def small_cells() -> Iterator[Row]:
    """Errors in a frame of Rayleigh fading, with K = 100 and Ka = 10"""
    for antennas, slots, subcarriers, snr_db in SMALL_CELLS:
        size = {"antennas": antennas, "subcarriers": subcarriers, "snr_db": snr_db}
        system = size | {"users": 100, "active": 10, "fixed_noise": True}
        case = Case("paper", slots, 200, {"channel": "rayleigh", "system": system})
        errors = {name: case.measure(ua.receiver(name))["errors"] for name in ("ep", "covariance")}
        yield size | {"slots": slots} | {name: mean(each) for name, each in errors.items()}
