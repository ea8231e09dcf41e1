"""The receivers on each scenario."""

from collections.abc import Iterator

import unfolded_amp as ua
from benchmarks.accuracy import FEW_RAYS, Case, summary
from benchmarks.measure import Row
from unfolded_amp.receivers.side_information import NAMES

CASES = {
    "near_far": Case("near_far", 110, 100, {}),
    "crowded": Case("crowded", 100, 30, {}),
    "crowded, -15 dB": Case("crowded", 100, 30, {"system": {"snr_db": -15}}),
    "spread": Case("spread", 64, 100, {}),
    "independent fading": Case("paper", 12, 100, {"channel": "rayleigh"}),
    "uncalibrated": Case("paper", 12, 100, {"system": {"array": {"calibrated": False}}}),
    "cell_free": Case("cell_free", 45, 30, {}),
    "planar": Case("planar", 10, 100, {}),
    "few rays, 8 x 8": Case(
        "paper", 8, 100, {"channel": FEW_RAYS, "system": {"array": {"rows": 8}}}
    ),
    "paper": Case("paper", 8, 100, {}),
}
RUNS = (("ep", ()), ("ep", NAMES), ("covariance", ()), ("mmv_amp", NAMES))


def scenarios() -> Iterator[Row]:
    """Errors in a frame and the NMSE, with 95 % half-widths, and how well ep judges itself"""
    for name, case in CASES.items():
        for scheme, told in RUNS:
            measured = case.measure(ua.receiver(scheme), told)
            yield {"case": name, "scheme": scheme + ", told" * bool(told)} | summary(measured)
