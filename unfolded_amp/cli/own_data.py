"""`evaluate.py input=FILE` and `export=FILE`."""

import itertools
import warnings
from pathlib import Path

import torch
from torch import Tensor

from unfolded_amp.cli.config import EvaluateConfig, build_receivers
from unfolded_amp.cli.job import destination, given_keys
from unfolded_amp.cli.printing import print_estimate
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Estimate
from unfolded_amp.core.files import file_digest
from unfolded_amp.core.folders import require_folder
from unfolded_amp.core.identity import Identity, as_stored, at_default
from unfolded_amp.experiments.links import only_link
from unfolded_amp.experiments.plan import systems
from unfolded_amp.experiments.radios import radios
from unfolded_amp.experiments.settings import DTYPES
from unfolded_amp.io.capture import Capture, read
from unfolded_amp.io.doubts import doubts
from unfolded_amp.io.export import estimate_settings, write_estimate, write_frames
from unfolded_amp.io.formats import V7_MAX_BYTES
from unfolded_amp.link.decoders import Decoder, decoder
from unfolded_amp.link.packets import Packets
from unfolded_amp.numerics.resources import require_device, require_memory
from unfolded_amp.receivers import optional
from unfolded_amp.receivers.base import Receiver, checked
from unfolded_amp.receivers.catalogue import build_channel, describe
from unfolded_amp.receivers.live import SET_ASIDE
from unfolded_amp.receivers.migration import with_named_weights
from unfolded_amp.simulation.simulator import Simulator


def run_on_file(config: EvaluateConfig, path: Path) -> None:
    receivers = build_receivers(config)
    if len(receivers) > 1:
        raise InputError("input= takes one scheme at a time; --multirun runs several")
    ((name, receiver),) = receivers.items()
    receiver.to(require_device(config.device, config.precision)).eval()
    limit, dtype = config.max_input_gb * 1e9, DTYPES[config.precision]
    ofdm = {key: value for key, value in config.ofdm.items() if value is not None} or None
    keys = config.model_dump(include={"conjugate", "offset", "guard_slots"})
    keys["ofdm"], keys["data_slots"] = ofdm, _data_slots(config)
    capture, files, python, notes = read(path, config.variables, config.axes, limit, dtype, **keys)
    link = only_link(config.decoder, config.packets, capture.received.shape[1])
    decoding = link and decoder(link.decoder, link.packets, receiver)
    known = _side_information(config, receiver, capture, notes)
    capture = _first_slots(capture, config.slots)
    identity = {
        "scheme": describe(receiver),
        "input_sha256": "+".join(map(file_digest, files)),
        "variables": {
            role: each for role, each in capture.names.items() if role != "gains" or role in known
        },
        "axes": capture.order,
        **config.model_dump(include={"slots", "precision"}),
        **{key: value for key, value in keys.items() if value},
        **({"told": list(known)} if known else {}),
        **(link.values() if link else {}),
    }
    folder = destination(config.output_dir).folder(f"{path.stem}-{name}", identity)
    require_folder(folder)
    mat, npz = folder / "estimate.mat", folder / "estimate.npz"
    ours = Identity(as_stored(identity), tuple(at_default(receiver.settings, "scheme")))
    _require_replaceable([mat, npz], ours, files, config.overwrite)
    frames, subcarriers, slots, antennas = capture.received.shape
    # Joining the channels and saving them hold a few copies.
    entries = frames * subcarriers * capture.pilots.shape[-1] * antennas
    advice = ", unless ofdm.frames takes fewer," * bool(ofdm)
    require_memory(4 * dtype.itemsize * entries, f"the estimate of {frames} frames{advice}")
    folder.mkdir(parents=True, exist_ok=True)

    print(
        f"Read {', '.join(f'{role} from {name}' for role, name in capture.names.items())}\n"
        f"Axes {capture.order}: N={frames} frame(s), P={subcarriers} subcarriers, G={slots} slots, "
        f"M={antennas} antennas, K={capture.pilots.shape[-1]} users"
    )
    for role, values in known.items():
        sizes = f", for {values.shape[-1]} site(s)" * (role == "gains")
        print(f"Told {name} the {role} from {capture.names[role]}{sizes}")
    for note in (*notes, *doubts(capture)):
        print(f"Note: {note}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("ignore", SET_ASIDE)  # it is printed with each frame
        estimate, *packets = _estimate(receiver, decoding, capture, known, config.device)
    for message in dict.fromkeys(str(each.message) for each in caught):
        print(f"Note: {message}")
    print_estimate(estimate, capture, packets, first=0 if python else 1)
    _require_replaceable([mat, npz], ours, files, config.overwrite)  # another run may have ended
    npz.unlink(missing_ok=True)  # first, so that an old one never lies beside a new estimate.mat
    for target in [mat, npz] if python else [mat]:
        write_estimate(target, estimate, capture.order, identity, packets)
        print(f"Wrote {target}")


def _data_slots(config: EvaluateConfig) -> int:
    """The subcarriers are not known before the file is read."""
    if not (config.decoder or config.packets):
        return 0
    if config.slots:
        raise InputError("the data follow all of a file's pilots: leave out slots, or the packets")
    slots = config.packets.get("slots", Packets.model_fields["slots"].default)
    if type(slots) is not int or slots < 1:
        raise InputError(f"packets.slots={slots}: with input=, give one number of slots")
    return slots


def _require_replaceable(
    targets: list[Path], ours: Identity, inputs: list[Path], overwrite: bool
) -> None:
    for target in filter(Path.exists, targets):
        if any(map(target.samefile, inputs)):
            raise InputError(f"{target} is an input of this run: choose another output_dir")
        if not (overwrite or ours.matches(Identity(with_named_weights(estimate_settings(target))))):
            raise InputError(f"{target} exists: choose another output_dir, or add overwrite=true")


def _side_information(
    config: EvaluateConfig, receiver: Receiver, capture: Capture, notes: list[str]
) -> dict[str, Tensor]:
    """What the user asks for, by a key or by naming its variable, and what the scheme needs."""
    usable, known = receiver.side_information(), {}
    held = {"gains": capture.gains, "noise_variance": capture.noise_variance}
    for role, values in held.items():
        if len(choices := dict(config)[role]) > 1:
            raise InputError(f"with input=, {role} is true or false")
        given = role in given_keys()
        if given and not choices[0] and usable.get(role):
            raise InputError(
                f"{receiver.display_name()} must be told the {role}: drop {role}=false"
            )
        # A noise_variance that is named is meant as the truth, for an oracle.
        named = config.variables.get(role) not in (None, "none") and not given
        is_truth = role == "noise_variance" and optional.sees_truth(receiver)
        if choices[0] or usable.get(role) or (named and not is_truth):
            if values is None:
                raise InputError(f"found no usable {role}: name them with variables.{role}=NAME")
            known[role] = values
        elif role in usable and values is not None and not given:
            notes.append(f"add {role}=true to give the scheme the file's {capture.names[role]}")
    return checked(receiver, known.get("gains"), known.get("noise_variance"))


def _first_slots(capture: Capture, slots: list[int] | None) -> Capture:
    if slots is None:
        return capture
    available = capture.received.shape[-2]
    if len(slots) > 1 or slots[0] > available:
        raise InputError(f"slots={slots}: with input=, give one G of at most {available}")
    return capture._replace(
        received=capture.received[:, :, : slots[0]], pilots=capture.pilots[:, :, : slots[0]]
    )


@torch.no_grad()
def _estimate(
    receiver: Receiver,
    decoding: Decoder | None,
    capture: Capture,
    known: dict[str, Tensor],
    device: str,
) -> tuple[Estimate, *tuple[Tensor, ...]]:
    """With any packets' `delivered` and `bits`. A few frames at a time, to bound the memory."""
    step = 4 * torch.get_num_threads()
    estimates, packets = [], []
    for start in range(0, len(capture.received), step):
        part = [
            each[start : start + step].to(device) if torch.is_tensor(each) else each
            for each in capture
        ]
        own = {role: values[start : start + step] for role, values in known.items()}
        estimate = receiver.run_on(some := Capture._make(part), **own)
        if decoding and some.data is not None:
            come, bits, estimate, status, _ = decoding.following(estimate, some, some.data)
            estimate = estimate._replace(status=status)
            packets.append((come.cpu(), bits.cpu()))
        estimates.append(estimate.map(torch.Tensor.cpu))
    if any(each.delay is not None for each in estimates):  # only some may have guard slots
        estimates = [
            each._replace(delay=0 * each.active) if each.delay is None else each
            for each in estimates
        ]
    return Estimate.concatenate(estimates), *map(torch.cat, zip(*packets, strict=True))


def export_frames(config: EvaluateConfig, path: Path) -> None:
    """The very frames that a sweep with these settings would see."""
    (system, radio), *others = itertools.product(systems(config.system), radios(config.impairments))
    if others or config.slots is None or len(config.slots) > 1:
        raise InputError("export= needs one system, one size of each impairment, and slots=G")
    suffix = path.suffix.lower()
    file_format = config.export_format or ("npz" if suffix == ".npz" else "v7")
    if suffix != (".npz" if file_format == "npz" else ".mat"):
        raise InputError(f"export={path}: end it in .npz for NumPy, or in .mat for MATLAB")
    if path.exists() and not config.overwrite:
        raise InputError(f"{path} exists: choose another name, or add overwrite=true")
    (slots,) = config.slots
    entries = config.trials * system.subcarriers * system.users * (system.antennas + slots)
    require_memory(48 * entries, f"exporting trials={config.trials}")
    if file_format in ("v5", "v7") and entries * DTYPES[config.precision].itemsize >= V7_MAX_BYTES:
        raise InputError("these frames pass MATLAB's 2 GB limit: add export_format=v7.3")
    channel = build_channel(config.channel, config.max_input_gb)
    simulator = Simulator(system, channel, config.seed, impairments=radio.impairments)
    frames = simulator.frames(range(config.trials), slots, DTYPES[config.precision])
    names = ["gains"] * simulator.channel.has_even_powers()
    known = simulator.side_information(range(config.trials), frames, names)
    if link := only_link(None, config.packets, system.subcarriers):
        sent = link.packets.sent(simulator, range(config.trials), slots, frames.received.dtype)
        known |= dict(zip(("bits", "data"), sent, strict=True))
    write_frames(path, frames, file_format, **known)
    print(f"Wrote {config.trials} frame(s) of {slots} slots to {path}")
