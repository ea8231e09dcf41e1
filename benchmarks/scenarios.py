"""The receivers on each scenario."""

from collections.abc import Iterator

import unfolded_amp as ua
from benchmarks.accuracy import FEW_RAYS, Case, summary
from benchmarks.measure import Row
from unfolded_amp.receivers.side_information import NAMES

CASES = {
    "near_far": Case("near_far", 110, 200, {}),
    "crowded": Case("crowded", 100, 50, {}),
    "crowded, -15 dB": Case("crowded", 100, 50, {"system": {"snr_db": -15}}),
    "spread": Case("spread", 64, 200, {}),
    "independent fading": Case("paper", 12, 200, {"channel": "rayleigh"}),
    "uncalibrated": Case("paper", 12, 200, {"system": {"array": {"calibrated": False}}}),
    "cell_free": Case("cell_free", 45, 50, {}),
    "planar": Case("planar", 10, 200, {}),
    "few rays, 8 x 8": Case(
        "paper", 8, 200, {"channel": FEW_RAYS, "system": {"array": {"rows": 8}}}
    ),
    "paper": Case("paper", 8, 200, {}),
}
RUNS = (("ep", ()), ("ep", NAMES), ("covariance", ()), ("mmv_amp", NAMES))
MMV_AMP_TRIALS = 50  # with several subcarriers, where it takes seconds a frame


def scenarios() -> Iterator[Row]:
    """Errors in a frame and the NMSE, with 95 % half-widths, and how well ep judges itself"""
    for name, case in CASES.items():
        for scheme, told in RUNS:
            slow = scheme == "mmv_amp" and case.simulator().system.subcarriers > 1
            own = case._replace(trials=MMV_AMP_TRIALS) if slow else case
            measured = own.measure(ua.receiver(scheme), told)
            yield {"case": name, "scheme": scheme + ", told" * bool(told)} | summary(measured)
