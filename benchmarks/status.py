"""Whether every receiver's status tells its bad frames from its good ones.

`python -m benchmarks.status FILE [CASES [SEED]]` keeps each result in FILE, and goes on from there.
"""

import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import unfolded_amp as ua
from benchmarks.accuracy import Case
from benchmarks.measure import Row
from unfolded_amp.receivers.optional import told_at
from unfolded_amp.report.tables import format_table

CASES, SEED = 600, 2
GOOD = ua.Status.CONVERGED, ua.Status.MAX_ITERATIONS
SCHEMES = [
    "spatial", "angular", "turbo", "adaptive", "learned_spatial", "learned_turbo", "neural_amp",
    "ep", "adaptive_ep", "wideband", "mmv_amp", "covariance", "somp", "gsp", "dsamp",
]  # fmt: skip
CHANNELS = [
    *["one_ring_grid", "one_ring", "rayleigh"] * 2, "narrow_ring", "uma", "umi", "rician",
    "correlated",
]  # fmt: skip
ARRAYS: list[dict[str, Any]] = [*[{}] * 7, {"calibrated": False}, {"rows": 2}, {"sites": 2}]
SCENARIOS = {"near_far": 110, "crowded": 100, "spread": 64, "cell_free": 45, "planar": 16}
# The setting that sizes each fault, and its range.
FAULTS = {
    "frequency_offset": ("turns", 0.01, 0.05),
    "common_offset": ("turns", 0.02, 0.1),
    "antenna_gains": ("gain_db", 1, 3),
    "dc_offset": ("level_db", 0, 6),
    "interferer": ("level_db", 0, 10),
    "tone": ("level_db", 10, 15),
    "burst": ("level_db", 15, 20),
    "impulses": ("level_db", 15, 20),
    "adc": ("bits", 1, 3),
}
CLEAN = ["clean", "short pilots", "3 to 8 dB"]
CAUSES = [
    *["clean"] * 6, *CLEAN[1:] * 2, *FAULTS, "DFT pilots", "identity pilots", "shared pilot",
    "strong user", "wrong noise",
]  # fmt: skip


class Trial(NamedTuple):
    cause: str
    simulator: ua.Simulator
    frame: ua.Frame
    schemes: list[str]
    noise: Tensor | None = None  # for the receivers that can use it

    def run(self, scheme: str) -> ua.Estimate:
        system, slots = self.simulator.system, self.frame.received.shape[-2]
        known = system.model_dump() | {"snr_db": self.simulator.total_snr_db}
        first = {"first_slots": max(slots - 2, 1), "max_slots": slots} if "adapt" in scheme else {}
        receiver = ua.receiver(scheme, **first)
        receiver = receiver.with_settings(**told_at(receiver, known, slots))
        usable, told = receiver.side_information(), {}
        if usable.get("gains"):
            told["gains"] = self.simulator.gains([0])
        if "noise_variance" in usable and self.noise is not None:
            told["noise_variance"] = self.noise
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            return receiver.run_on(self.frame, **told)


def draw(seed: int, index: int) -> Trial:
    random = np.random.default_rng([seed, index])

    def pick(choices: Any) -> Any:
        return choices[random.integers(len(choices))]

    cause, own_seed = CAUSES[index % len(CAUSES)], int(random.integers(2**31))
    schemes = random.choice(SCHEMES, 5, replace=False).tolist()
    if index % 50 == 49:
        name = list(SCENARIOS)[index // 50 % len(SCENARIOS)]
        base = Case(name, 0, 0, {}).simulator()
        simulator = ua.Simulator(base.system, base.channel, own_seed)
        quick = [each for each in schemes if each not in ("adaptive", "dsamp")]
        return Trial("clean", simulator, simulator.frames([0], SCENARIOS[name]), quick)

    users = round(random.uniform(50, 200))
    size = {"users": users, "active": max(round(users * random.uniform(0.05, 0.15)), 4)}
    size |= {"antennas": pick([8, 16, 32, 32, 64]), "subcarriers": pick([1, 2, 4, 4, 8])}
    load = random.uniform(0.8, 2.5)
    if (kind := random.random()) < 0.1:  # the paper's
        size, load = {"users": 500, "active": 50}, random.uniform(0.22, 0.5)
        schemes = [each for each in schemes if each != "adaptive"]
    elif kind < 0.2:  # the shipped LAMP's
        size = {"users": 500, "active": 50, "antennas": pick([16, 32]), "subcarriers": 1}
        size, load = size | {"pilot_seed": 0}, 1.16
        schemes[0] = schemes[0] if "pilot" in cause else "lamp"
    load *= random.uniform(0.25, 0.5) if cause == "short pilots" else 1
    slots = max(round(load * size["active"]), 3)
    system = ua.System(
        **size,
        snr_db=random.uniform(3, 8) if cause == "3 to 8 dB" else random.uniform(15, 30),
        power_spread_db=pick([0, 0, 0, 10]),
        array=pick(ARRAYS),
    )
    faults = []
    if cause in FAULTS:
        name, *ends = FAULTS[cause]
        value = random.uniform(*ends)
        faults = [ua.impairment(cause, **{name: round(value) if cause == "adc" else value})]
    simulator = ua.Simulator(system, ua.channel(pick(CHANNELS)), own_seed, impairments=faults)
    frame = _changed(simulator.frames([0], slots), cause, random)
    noise = frame.noise_variance if random.random() < 0.2 else None
    if cause == "wrong noise":
        noise = frame.noise_variance * 10 ** (pick([-1, 1]) * random.uniform(1.5, 3))
        schemes = ["ep", "wideband", "adaptive_ep", "covariance", "mmv_amp"]
    return Trial(cause, simulator, frame, schemes, noise)


def _changed(frame: ua.Frame, cause: str, random: np.random.Generator) -> ua.Frame:
    """With other pilots or powers, and the same noise."""
    pilots, channel = frame.pilots.clone(), frame.channel.clone()
    slots, users = pilots.shape[-2:]
    active, everyone = frame.active[0].nonzero()[:, 0], torch.arange(users)
    if cause == "DFT pilots":  # the first rows of a large one, or a small one over and over
        turns = torch.arange(slots)[:, None] * everyone / random.choice([users, slots])
        pilots[:] = torch.exp(2j * torch.pi * turns)
    elif cause == "identity pilots":
        pilots[:] = slots**0.5 * torch.eye(slots)[:, everyone % slots]
    elif cause == "shared pilot":
        other = active[1] if random.random() < 0.5 else (~frame.active[0]).nonzero()[0, 0]
        pilots[..., other] = pilots[..., active[0]]
    elif cause == "strong user":
        channel[:, :, active[0]] *= 10 ** (random.uniform(30, 50) / 20)
    else:
        return frame
    received = frame.received - frame.pilots @ frame.channel + pilots @ channel
    return frame._replace(received=received, pilots=pilots, channel=channel)


def outcomes(seed: int, index: int) -> Iterator[Row]:
    trial = draw(seed, index)
    for scheme in trial.schemes:
        estimate = trial.run(scheme)
        truth, predicted = trial.frame, estimate.predicted_nmse_db
        if trial.simulator.impairments:  # an offset's true channel is mid-way through those used
            truth = trial.simulator.frames([0], truth.pilots.shape[2], used=estimate.slots.tolist())
        nmse_db = ua.score(estimate, truth)["nmse_db"]
        yield {
            "cause": trial.cause,
            "scheme": scheme,
            "errors": int((estimate.active != trial.frame.active).sum()),
            "hopeful": predicted is not None and bool(nmse_db - predicted > 10),
            "flagged": int(estimate.status) not in GOOD,
            "unexplained": int(estimate.status) == ua.Status.UNEXPLAINED,
        }


def table(runs: list[Row]) -> Iterator[Row]:
    def count(flag: str, group: list[Row]) -> str:
        return f"{sum(each[flag] for each in group)} of {len(group)}"

    names = [(key, name) for key in ("cause", "scheme") for name in sorted({r[key] for r in runs})]
    for key, name in [*names, (None, "all")]:
        own = [each for each in runs if key is None or each[key] == name]
        clean = [each for each in own if each["cause"] in CLEAN]
        yield {
            "runs": name,
            "over 3 errors": count("flagged", [each for each in own if each["errors"] > 3]),
            "clean, no error": count("unexplained", [r for r in clean if not r["errors"]]),
            "clean, 1 to 3": count("unexplained", [r for r in clean if 0 < r["errors"] <= 3]),
            "10 dB too hopeful": count("flagged", [each for each in own if each["hopeful"]]),
        }


def status() -> Iterator[Row]:
    """The runs that a status flags, by cause and by scheme"""
    return table([each for index in range(CASES) for each in outcomes(SEED, index)])


def resume(path: Path, cases: int = CASES, seed: int = SEED) -> None:
    done = json.loads(path.read_text()) if path.exists() else {}
    for index in range(cases):
        if (key := f"{seed}.{index}") not in done:
            done[key] = list(outcomes(seed, index))
            path.write_text(json.dumps(done))
    runs = [each for index in range(cases) for each in done[f"{seed}.{index}"]]
    print(format_table(list(table(runs))))


if __name__ == "__main__":
    torch.set_num_threads(1)
    resume(Path(sys.argv[1]), *map(int, sys.argv[2:]))
