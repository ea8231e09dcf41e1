"""Whether `ep` says so when it does badly, over systems that are drawn at random."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import unfolded_amp as ua
from benchmarks.measure import Row
from unfolded_amp.core.array import AntennaArray
from unfolded_amp.receivers.side_information import NAMES

CONFIGURATIONS, FRAMES, SEED = 200, 2, 13

CHANNELS: list[tuple[str, dict[str, Any]]] = [
    *[("rayleigh", {})] * 2,
    *((name, {}) for name in ("one_ring_grid", "one_ring", "narrow_ring", "uma", "umi")),
    ("one_ring", {"min_paths": 1, "max_paths": 4}),
]
ARRAYS = [
    *[{}] * 3,
    {"calibrated": False},
    {"rows": 4},
    {"rows": 2, "polarisations": 2},
    {"sites": 2},
    {"sites": 4},
]
CELLS: list[dict[str, Any]] = [
    {},
    {"power_spread_db": 15},
    {"power_spread_db": 40},
    {"fixed_noise": True, "power_spread_db": 10},
    {"fixed_noise": True, "power_control": 0, "placement": "distance", "nearest_km": 0.05},
    {"fixed_noise": True, "power_control": 0.6, "shadowing_db": 8},
]
PILOT_TYPES = ["gaussian", "qpsk", "zadoff_chu"]


class Configuration(NamedTuple):
    simulator: ua.Simulator
    slots: int
    array: AntennaArray  # as the receiver knows it
    told: list[str]


class Outcome(NamedTuple):
    errors: int
    rival_errors: int
    flagged: bool

    def is_behind(self) -> bool:
        return self.errors > 2 * self.rival_errors + 3


def draw(seed: int, index: int) -> Configuration:
    random = np.random.default_rng([seed, index])

    def pick(choices: list[Any]) -> Any:
        return choices[random.integers(len(choices))]

    def between(low: float, high: float) -> float:
        return math.exp(random.uniform(math.log(low), math.log(high)))

    users, cell = round(between(100, 2000)), pick(CELLS)
    active = max(round(users * between(0.02, min(0.2, 200 / users))), 3)
    slots = min(max(round(active / between(0.2, 6)), 4), 100)
    system = ua.System(
        users=users,
        **pick([{"active": active}, {"activity": active / users}]),
        antennas=pick([4, 8, 16, 32, 32, 64, 64, 128]),
        subcarriers=pick([1, 1, 2, 4, 8, 16] if slots < 30 else [1, 1, 2]),
        array=pick(ARRAYS),
        snr_db=random.uniform(*((-15, 20) if "fixed_noise" in cell else (-5, 50))),
        pilots=pick(["distinct", "distinct", "identical"]),
        pilot_type=pick(PILOT_TYPES),
        pilot_seed=pick([None, index]),
        **cell,
    )
    name, settings = pick(CHANNELS)
    simulator = ua.Simulator(system, ua.channel(name, **settings), seed)
    if random.random() < 0.2:  # the user does not say what the array is
        return Configuration(simulator, slots, AntennaArray(), [])
    return Configuration(
        simulator, slots, system.array, [n for n in NAMES if random.random() < 0.3]
    )


def outcomes(seed: int, index: int) -> Iterator[Outcome]:
    simulator, slots, array, told = draw(seed, index)
    ep, rival = ua.receiver("ep", array=array), ua.receiver("covariance")
    for trial in range(index * FRAMES, (index + 1) * FRAMES):
        frame = simulator.frames([trial], slots)
        ours = ep.run_on(frame, **simulator.side_information([trial], frame, told))
        errors = (int((each.active != frame.active).sum()) for each in (ours, rival.run_on(frame)))
        yield Outcome(*errors, flagged=int(ours.status) == ua.Status.UNEXPLAINED)


def robustness() -> Iterator[Row]:
    """Frames of 200 random systems, and those for which ep's status is `unexplained`"""
    frames = [each for index in range(CONFIGURATIONS) for each in outcomes(SEED, index)]
    for name, group in (
        ("all", frames),
        ("ep made no error", [each for each in frames if not each.errors]),
        ("ep made more than 3 errors", [each for each in frames if each.errors > 3]),
        ("ep made more than 3 plus twice covariance's", list(filter(Outcome.is_behind, frames))),
    ):
        yield {
            "frames in which": name,
            "frames": len(group),
            "flagged": sum(each.flagged for each in group),
            "errors of ep": sum(each.errors for each in group),
            "of covariance": sum(each.rival_errors for each in group),
        }
