"""`evaluate.py input=FILE` and `export=FILE`."""

import hashlib
import json
from pathlib import Path

import scipy.io
import torch

from unfolded_amp.captures.capture import Capture, read_capture, write_estimate, write_frames
from unfolded_amp.captures.doubts import doubts
from unfolded_amp.cli.config import EvaluateConfig, build_receivers
from unfolded_amp.cli.job import destination
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Estimate, Status
from unfolded_amp.core.folders import require_own
from unfolded_amp.core.identity import Identity, as_stored, at_default
from unfolded_amp.evaluation.plan import systems
from unfolded_amp.evaluation.settings import DTYPES
from unfolded_amp.evaluation.statistics import decibels
from unfolded_amp.numerics.resources import require_device, require_memory
from unfolded_amp.numerics.signals import power
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.catalogue import build, describe
from unfolded_amp.simulation.simulator import Simulator

ADVICE = {
    Status.DIVERGED: "this scheme needs pilots that look random, and enough of them; try scheme=ep",
    Status.MAX_SLOTS: "the slots ran out before the stopping rule was met",
    Status.ONLY_NOISE: "the signal cannot be told from white noise; scheme=ep reaches further",
    Status.MOSTLY_NOISE: "these pilots explain less than 60 % of the signal; try scheme=ep",
}


def run_on_file(config: EvaluateConfig, path: Path) -> None:
    receivers = build_receivers(config)
    if len(receivers) > 1:
        raise InputError("input= takes one scheme at a time; --multirun runs several")
    ((name, receiver),) = receivers.items()
    receiver.to(require_device(config.device)).eval()
    limit = config.max_input_gb * 1e9
    capture = read_capture(path, config.variables, config.axes, limit, DTYPES[config.precision])
    capture = _first_slots(capture, config.slots)
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    identity = {
        "scheme": describe(receiver),
        "input_sha256": digest,
        "variables": capture.names,
        "axes": capture.order,
        **config.model_dump(include={"slots", "precision"}),
    }
    target = destination(config.output_dir).folder(f"{path.stem}-{name}", identity) / "estimate.mat"
    require_own(target.parent, "estimate")
    ours = Identity(as_stored(identity), tuple(at_default(receiver.settings, "scheme")))
    if target.exists() and not config.overwrite and not ours.matches(_stored_identity(target)):
        raise InputError(f"{target} exists: choose another output_dir, or add overwrite=true")
    target.parent.mkdir(parents=True, exist_ok=True)

    frames, subcarriers, slots, antennas = capture.received.shape
    print(
        f"Read {', '.join(f'{role} from {name}' for role, name in capture.names.items())}\n"
        f"Axes {capture.order}: N={frames} frame(s), P={subcarriers} subcarriers, G={slots} slots, "
        f"M={antennas} antennas, K={capture.pilots.shape[-1]} users"
    )
    for doubt in doubts(capture):
        print(f"Note: {doubt}")
    estimate = _estimate(receiver, capture, config.device)
    write_estimate(target, estimate, capture.order, json.dumps(identity))
    _print_estimate(estimate, capture, first_user=0 if path.suffix.lower() == ".npz" else 1)
    print(f"Wrote {target}")


def _first_slots(capture: Capture, slots: list[int] | None) -> Capture:
    if slots is None:
        return capture
    available = capture.received.shape[-2]
    if len(slots) > 1 or slots[0] > available:
        raise InputError(f"slots={slots}: with input=, give one G of at most {available}")
    return capture._replace(
        received=capture.received[:, :, : slots[0]], pilots=capture.pilots[:, :, : slots[0]]
    )


def _stored_identity(path: Path) -> Identity:
    try:
        text = scipy.io.loadmat(path, variable_names=["settings"])["settings"][0]
        return Identity(dict(json.loads(text)))
    except Exception:  # whatever it is, it is not ours to replace
        return Identity({})


@torch.no_grad()
def _estimate(receiver: Receiver, capture: Capture, device: str) -> Estimate:
    """A few frames at a time, so that a long stack needs no more working memory."""
    step = 4 * torch.get_num_threads()
    estimates = []
    for start in range(0, len(capture.received), step):
        part = [
            each[start : start + step].to(device) if torch.is_tensor(each) else each
            for each in capture
        ]
        estimates.append(receiver.run_on(Capture._make(part)).map(torch.Tensor.cpu))
    return Estimate.concatenate(estimates)


def _print_estimate(estimate: Estimate, capture: Capture, first_user: int) -> None:
    for index, found in enumerate(estimate.active):
        status = Status(int(estimate.status[index])).name.lower()
        frame = f"Frame {index + first_user}: " if len(estimate.active) > 1 else ""
        users = " ".join(str(user + first_user) for user in found.nonzero()[:, 0].tolist())
        print(f"{frame}status {status}, {int(estimate.slots[index])} slots used")
        print(f"{int(found.sum())} active users, numbered from {first_user}: {users}")
    for ending in filter(ADVICE.__contains__, map(Status, estimate.status.unique().tolist())):
        print(f"Status {ending.name.lower()}: {ADVICE[ending]}")
    if capture.active is not None:
        misses = int((capture.active & ~estimate.active).sum())
        alarms = int((~capture.active & estimate.active).sum())
        pe = (misses + alarms) / capture.active.numel()
        print(f"Against the file's truth: {misses} missed, {alarms} false alarms, Pe {pe:.3g}")
    if capture.channel is not None:
        truth = capture.channel.to(torch.complex128)
        error = power(estimate.channel - truth).mean()
        print(f"MSE {error:.4g}, NMSE {decibels(float(error / power(truth).mean())):.2f} dB")


def export_frames(config: EvaluateConfig, path: Path) -> None:
    """The very frames that a sweep with these settings would see."""
    system, *others = systems(config.system)
    if others or config.slots is None:
        raise InputError("export= needs one system, and slots=G")
    suffix = path.suffix.lower()
    file_format = config.export_format or ("npz" if suffix == ".npz" else "v7")
    if suffix != (".npz" if file_format == "npz" else ".mat"):
        raise InputError(f"export={path}: end it in .npz for NumPy, or in .mat for MATLAB")
    if path.exists() and not config.overwrite:
        raise InputError(f"{path} exists: choose another name, or add overwrite=true")
    slots = max(config.slots)
    entries = config.trials * system.subcarriers * system.users * (system.antennas + slots)
    require_memory(48 * entries, f"exporting trials={config.trials}")
    if file_format in ("v5", "v7") and entries * DTYPES[config.precision].itemsize >= 2**31:
        raise InputError("these frames pass MATLAB's 2 GB limit: add export_format=v7.3")
    simulator = Simulator(system, build(config.channel), config.seed)
    write_frames(
        path, simulator.frames(range(config.trials), slots, DTYPES[config.precision]), file_format
    )
    print(f"Wrote {config.trials} frame(s) of {slots} slots to {path}")
