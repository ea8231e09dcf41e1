"""Where chunks of trials run."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import NamedTuple

import torch

from unfolded_amp.experiments.jobs import Job
from unfolded_amp.metrics.trials import Trials
from unfolded_amp.numerics.threads import thread_pool


class Engine(NamedTuple):
    submit: Callable[[Job, range], Future[Trials]]
    workers: Callable[[], int]  # how many chunks can run at once, at present


@contextmanager
def local_engine() -> Iterator[Engine]:
    """A chunk on each of torch's threads."""
    threads = torch.get_num_threads()
    with thread_pool() as pool:
        yield Engine(lambda job, trials: pool.submit(job.run, trials), lambda: threads)
