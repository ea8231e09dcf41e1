"""How time and memory grow with the system and with the trials."""

import json
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import psutil
import torch

import unfolded_amp as ua
from benchmarks.measure import Row, fastest, frames, peak_megabytes, process, sweep
from unfolded_amp.report.complexity import multiplications

BASE = {"users": 500, "active": 50, "antennas": 64, "subcarriers": 8, "slots": 20}
TENFOLD = {
    "K x 10": {"users": 5000, "active": 500},
    "M x 10": {"antennas": 640},
    "P x 10": {"subcarriers": 80},
    "G x 10": {"slots": 200},
}
LARGE = "system.users=10000 system.active=200 system.antennas=128 slots=100 trials=1 threads=1"


def growth() -> Iterator[Row]:
    """Scheme 1's time and working memory at ten times each size, over those at the paper's"""

    receiver = ua.receiver("spatial", tolerance=0, iterations=50)
    base, base_memory = frames(1, **BASE)[:2], _working_memory(BASE)
    for name, change in TENFOLD.items():
        size = BASE | change
        # Ten small frames against one large, in turns, so that both meet the same busy spells.
        ten, large = fastest(
            lambda: [receiver(*base) for _ in range(10)],
            partial(receiver, *frames(1, **size)[:2]),
            repeats=7,
        )
        counts = [multiplications("spatial", *each.values()) for each in (size, BASE)]
        yield {
            "size": name,
            "Table I": counts[0] / counts[1],
            "time": 10 * large / ten,
            "memory": _working_memory(size) / base_memory,
        }


def _working_memory(size: dict[str, int]) -> float:
    return float(process("-m", __name__, json.dumps(size))[2])


def memory() -> Iterator[Row]:
    """Peak megabytes of whole commands"""
    small = "scheme=1 scheme.iterations=5 system.antennas=16 system.subcarriers=1 slots=30"
    for arguments in (
        f"{small} trials=500",
        f"{small} trials=5000",
        f"scheme=turbo scheme.rounds=2 scheme.iterations=20 {LARGE}",
        *(
            f"scheme={name} scheme.iterations=4 {LARGE}"
            for name in ("ep", "neural_amp", "wideband")
        ),
        "scheme=wideband scheme.iterations=5 system.subcarriers=64 slots=20 trials=1",
    ):
        yield {"command": arguments, "MB": round(sweep(arguments)[1])}


def _one_frame(size: dict[str, int]) -> float:
    """The rise in peak memory, in a process of its own."""
    torch.set_num_threads(1)
    receiver = ua.receiver("spatial", tolerance=0, iterations=50)
    receiver(*frames(1, 4, users=9, active=1, antennas=2, subcarriers=1)[:2])  # loads the kernel
    before = psutil.Process().memory_info().rss / 1e6
    with ThreadPoolExecutor(1) as pool:
        work = pool.submit(lambda: [receiver(*frames(1, **size)[:2]).status for _ in range(3)])
        peak = peak_megabytes(os.getpid(), lambda: not work.done())
    work.result()
    return peak - before


if __name__ == "__main__":
    print(_one_frame(json.loads(sys.argv[1])))
