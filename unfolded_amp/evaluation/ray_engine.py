"""Chunks on a Ray cluster. A chunk whose worker dies is run again, with the same result."""

import logging
import os
import socket
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any
from unittest import mock
from urllib.parse import urlsplit

import torch

from unfolded_amp.core.errors import InputError
from unfolded_amp.evaluation.engines import Engine
from unfolded_amp.evaluation.metrics import Tally
from unfolded_amp.evaluation.points import Job

RETRIES = 5


@contextmanager
def ray_engine(address: str | None = None) -> Iterator[Engine]:
    """On the cluster at `address`, or else on one that lives as long as this context."""
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    if address is None:
        # Despite its name, this keeps Ray on loopback on every system. Ray reads it on import.
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
    import ray

    if address is None:
        # Even with the dashboard and usage reports off, Ray's API server asks the clouds'
        # metadata services where it is. No option stops that, and no task needs the server.
        with mock.patch("ray._private.node.Node.start_api_server"):
            ray.init(
                "local",
                num_cpus=torch.get_num_threads(),
                include_dashboard=False,
                object_store_memory=200 * 2**20,
                logging_level=logging.ERROR,
            )
    else:
        try:
            _knock(address)
            ray.init(address, logging_level=logging.ERROR)
        except (OSError, ValueError) as error:
            raise InputError(f"ray_address={address}: {error}") from None

    task: Any = ray.remote(max_retries=RETRIES)(_run)
    shared: dict[int, Any] = {}  # each job crosses the network once

    def submit(job: Job, trials: range) -> Future[list[Tally]]:
        if id(job) not in shared:
            shared[id(job)] = ray.put(job)
        needs = {"num_gpus": int(job.device != "cpu")}
        future: Future[list[Tally]] = task.options(**needs).remote(shared[id(job)], trials).future()
        return future

    try:
        yield Engine(submit, lambda: max(int(ray.cluster_resources().get("CPU", 1)), 1))
    except ray.exceptions.RayTaskError:
        raise
    except ray.exceptions.RayError as error:
        raise ConnectionError(f"Ray failed ({error}). The same command resumes") from None
    finally:
        ray.shutdown()


def _knock(address: str) -> None:
    """Fail at once if nothing listens there, where Ray would retry for many minutes."""
    url = urlsplit(address if "//" in address else f"//{address}")
    if url.port is not None:  # "auto" has none
        socket.create_connection((url.hostname, url.port), timeout=10).close()


def _run(job: Job, trials: range) -> list[Tally]:
    torch.set_num_threads(1)
    job.receiver.load_kernels()
    return job.run(trials)
