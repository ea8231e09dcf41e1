"""python -m fuzz [--minutes 10] [--seed 0] [TARGET ...]

A parser passes if it raises nothing but InputError, neither hangs nor crashes, and keeps to its
limit on memory. A file that makes it fail is kept in outputs/fuzz.
"""

import argparse
import os
import resource
import signal
import sys
import time
import traceback
import tracemalloc
import warnings
from collections import Counter
from mmap import mmap
from pathlib import Path
from random import Random

import psutil
import torch

import unfolded_amp as ua
from fuzz.mutations import mutate
from fuzz.targets import LIMIT, TARGETS, Target

FOLDER = Path("outputs", "fuzz")
SECONDS = 20  # for one file
COPIES = 3  # of the arrays, which may be alive at once as they are joined and converted
SPARE_ADDRESSES = 2**30  # the cap on what libraries allocate out of Python's sight


def attempts(target: Target, scratch: Path, random: Random, end: float, counts: memoryview) -> None:
    seeds = list(target.seeds(scratch))
    cap = psutil.Process().memory_info().vms + SPARE_ADDRESSES
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    tracemalloc.start()
    while time.monotonic() < end:
        scratch.unlink(missing_ok=True)
        scratch.write_bytes(mutate(random.choice(seeds), random))
        signal.alarm(SECONDS)
        tracemalloc.reset_peak()
        before = tracemalloc.get_traced_memory()[0]
        counts[0] += 1
        try:
            target.read(scratch)
        except ua.InputError as error:
            counts[1] += 1
            if "more memory than is free" in str(error):
                raise MemoryError from error
        if (peak := tracemalloc.get_traced_memory()[1] - before) > COPIES * LIMIT:
            raise MemoryError(f"it took {peak:,} bytes")


def fuzz(name: str, minutes: float, seed: int) -> int:
    """The number of failures. A child process does the work, so that a crash is only counted."""
    scratch, end = FOLDER / f"{name}.tried", time.monotonic() + 60 * minutes
    counts, failures = memoryview(mmap(-1, 16)).cast("q"), Counter[str]()
    while time.monotonic() < end:
        if (child := os.fork()) == 0:
            try:
                attempts(TARGETS[name], scratch, Random(f"{seed} {counts[0]}"), end, counts)
            except BaseException:
                traceback.print_exc(limit=-4)
                os._exit(1)
            os._exit(0)
        if code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]):
            kind = {1: "error", -signal.SIGALRM: "hang"}.get(code, "crash")
            failures[kind] += 1
            print(f"{kind}: {scratch.replace(FOLDER / f'{name}-{kind}-{counts[0]}')}", flush=True)
    print(f"{name}: {counts[0]:,} files, {counts[1]:,} refused whole, failures: {dict(failures)}")
    return failures.total()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("targets", nargs="*", help=", ".join(TARGETS))
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    FOLDER.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    sys.exit(
        sum(fuzz(name, options.minutes, options.seed) for name in options.targets or TARGETS) > 0
    )
