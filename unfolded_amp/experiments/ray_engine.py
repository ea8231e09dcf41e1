"""Chunks on a Ray cluster. A chunk whose worker dies is run again, with the same result."""

import inspect
import logging
import os
import socket
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any
from unittest import mock
from urllib.parse import urlsplit

import torch

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.identity import Identity
from unfolded_amp.experiments.engines import Engine
from unfolded_amp.experiments.jobs import Job
from unfolded_amp.experiments.links import Link
from unfolded_amp.metrics.own import Metric
from unfolded_amp.metrics.trials import Trials
from unfolded_amp.numerics.resources import require_device
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.simulation.channels import ChannelModel
from unfolded_amp.simulation.impairment import Impairment
from unfolded_amp.simulation.simulator import Simulator
from unfolded_amp.simulation.system import System
from unfolded_amp.store.points import Point

RETRIES = 5
SERVER = "start_api_server"  # a private method of Ray's


@contextmanager
def ray_engine(address: str | None = None, device: str = "cpu") -> Iterator[Engine]:
    """On the cluster at `address`, or the one that is joined, or else one of this context's own."""
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    if address is None:
        # Despite its name, this keeps Ray on loopback on every system. Ray reads it on import.
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
    import ray

    joined = ray.is_initialized()
    if joined and address:
        raise InputError(f"ray_address={address}: this process has already joined a cluster")
    resource = "GPU" if torch.device(device).type == "cuda" else "CPU"
    shared: dict[int, Any] = {}

    def sent(value: Any) -> Any:
        """Each receiver and channel, which may hold a large bank, crosses the network once."""
        if id(value) not in shared:
            shared[id(value)] = ray.put(value), value  # which keeps its id
        return shared[id(value)][0]

    def submit(job: Job, trials: range) -> Future[Trials]:
        simulator = job.simulator
        rest = type(job), job.data and job.data.link, job.point, simulator.system, simulator.seed
        how = job.nudge, job.convergence, job.dtype, torch.device(device).type
        objects = sent(job.receiver), sent(simulator.channel), simulator.impairments
        metrics = job.metrics and sent(job.metrics)
        reference = task.remote(*objects, metrics, *rest, *how, trials)
        future: Future[Trials] = reference.future()
        return future

    try:
        if address:
            _join(ray, address)
        elif not joined:
            _start(ray)
        if resource == "GPU" and not ray.cluster_resources().get("GPU"):
            raise InputError(f"device={device}: the Ray cluster has no GPU; use device=cpu")
        remote: Any = ray.remote(max_retries=RETRIES, num_gpus=int(resource == "GPU"))
        task = remote(_run)
        yield Engine(submit, lambda: max(int(ray.cluster_resources().get(resource, 1)), 1))
    except ray.exceptions.RayTaskError as error:
        if isinstance(error.cause, InputError):
            raise error.cause from None
        raise
    except ray.exceptions.RayError as error:
        raise ConnectionError(f"Ray failed ({error}). The same command resumes") from None
    finally:
        if not joined:
            ray.shutdown()


def _start(ray: Any) -> None:
    # Even with the dashboard and usage reports off, Ray's API server asks the clouds' metadata
    # services where it is. No option stops that, and no task needs the server.
    try:
        node = resolve_name("ray._private.node:Node")
        applies = hasattr(node, SERVER) and SERVER in inspect.getsource(node.start_head_processes)
    except (ImportError, AttributeError, OSError):
        applies = False
    if not applies:
        raise InputError(
            f"Ray {ray.__version__} starts a cluster in a way that cannot be kept from calling "
            "out: run pip install '.[ray]' in a clone, or start one yourself and give ray_address"
        )
    with mock.patch.object(node, SERVER):
        ray.init(
            "local",
            num_cpus=torch.get_num_threads(),
            include_dashboard=False,
            object_store_memory=200 * 2**20,
            logging_level=logging.ERROR,
        )


def _join(ray: Any, address: str) -> None:
    try:
        _knock(address)
        ray.init(address, logging_level=logging.ERROR)
    except (OSError, ValueError) as error:
        raise InputError(f"ray_address={address}: {error}") from None


def _knock(address: str) -> None:
    """Fail at once if nothing listens there, where Ray would retry for many minutes."""
    url = urlsplit(address if "//" in address else f"//{address}")
    if url.port is not None:  # "auto" has none
        socket.create_connection((url.hostname, url.port), timeout=10).close()


def _run(
    receiver: Receiver,
    channel: ChannelModel,
    impairments: Sequence[Impairment],
    metrics: Sequence[Metric],
    kind: type[Job],
    link: Link | None,
    point: Point,
    system: System,
    seed: int,
    nudge: int,
    convergence: bool,
    dtype: torch.dtype,
    device: str,
    trials: range,
) -> Trials:
    torch.set_num_threads(1)
    receiver.to(require_device(device))
    simulator = Simulator(system, channel, seed, impairments=impairments)
    job = kind(point, Identity({}), receiver, simulator, dtype, device, metrics)
    data = link and link.after(receiver, simulator)
    (job := replace(job, nudge=nudge, convergence=convergence, data=data)).load_kernels()
    return job.run(trials)
