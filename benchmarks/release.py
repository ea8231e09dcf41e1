"""Times against another checkout, such as a release: `python -m benchmarks.release FOLDER`.

The two take turns on the same clean frames, each in a process of its own with one thread.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch

import unfolded_amp as ua

SMALL = {"users": 100, "active": 10, "antennas": 16, "subcarriers": 2}
# The scheme, its system, G, the frames, and whether it is a step of training.
CASES: dict[str, tuple[str, dict[str, Any], int, int, bool]] = {
    "ep, the paper's size, G = 12, one frame": ("ep", {}, 12, 1, False),
    "ep, the paper's size, G = 12, six frames": ("ep", {}, 12, 6, False),
    "ep, 64 small frames": ("ep", SMALL, 12, 64, False),
    "wideband, the paper's size, G = 12": ("wideband", {}, 12, 3, False),
    "wideband, P = 64, G = 2": ("wideband", {"subcarriers": 64}, 2, 12, False),
    "neural_amp, the paper's size, G = 12": ("neural_amp", {}, 12, 8, False),
    "turbo, the paper's size, G = 16": ("turbo", {}, 16, 1, False),
    "training ep, 16 small frames": ("ep", SMALL, 12, 16, True),
    "training neural_amp, 16 small frames": ("neural_amp", SMALL, 12, 16, True),
}
REPEATS = 5


def work(
    name: str, system: dict[str, Any], slots: int, count: int, train: bool
) -> Callable[[], Any]:
    frame = ua.Simulator(ua.System(**system)).frames(range(count), slots)
    if not train:
        (receiver := ua.receiver(name)).load_kernels()
        return partial(receiver.run_on, frame)
    receiver, weights = ua.receiver(name, learn=True), SimpleNamespace(channel=1, detection=1)
    return lambda: receiver.training_loss(frame, weights, 0).backward()


def serve() -> None:
    torch.set_num_threads(1)
    for line in sys.stdin:
        run, start = work(*CASES[line.strip()]), time.thread_time()
        run()
        print(time.thread_time() - start, flush=True)


def compare(other: Path, names: list[str]) -> None:
    servers = [
        subprocess.Popen(
            [sys.executable, __file__],
            env=os.environ | {"PYTHONPATH": str(root), "OMP_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for root in (other.resolve(), Path(__file__).parents[1])
    ]

    def seconds(server: Any, name: str) -> float:
        print(name, file=server.stdin, flush=True)
        return float(server.stdout.readline())

    for name in (each for each in CASES if not names or any(word in each for word in names)):
        turns = [[seconds(server, name) for server in servers] for _ in range(REPEATS)]
        theirs, ours = map(min, zip(*turns, strict=True))
        print(f"{name}: {ours:.2f} s against {theirs:.2f} s, or {ours / theirs:.2f}", flush=True)
    for server in servers:
        server.communicate()


if __name__ == "__main__":
    compare(Path(sys.argv[1]), sys.argv[2:]) if sys.argv[1:] else serve()
