"""What the shell says of a file's frames."""

from collections.abc import Sequence

import torch
from torch import Tensor

from unfolded_amp.core.estimate import Estimate, Status
from unfolded_amp.core.faults import describe as describe_faults
from unfolded_amp.io.capture import Capture
from unfolded_amp.metrics.intervals import decibels
from unfolded_amp.metrics.packets import packet_values
from unfolded_amp.numerics.signals import power
from unfolded_amp.receivers.live import SET_ASIDE

ADVICE = {
    Status.DIVERGED: "this scheme needs pilots that look random, and enough of them; try scheme=ep",
    Status.MAX_SLOTS: "the slots ran out before the stopping rule was met",
    Status.ONLY_NOISE: "the signal cannot be told from white noise; scheme=ep reaches further",
    Status.MOSTLY_NOISE: "these pilots explain less than 60 % of the signal; try scheme=ep",
}
REASONS = {
    "subcarriers": "being null or only noise",
    "slots": "being blank",
    "antennas": "having heard nothing",
    "users": "having no pilot",
}


def print_estimate(
    estimate: Estimate, capture: Capture, packets: Sequence[Tensor], first: int
) -> None:
    """`packets` are any `delivered` and `bits`. Users are numbered from `first`."""

    def numbers(mask: torch.Tensor) -> str:
        return " ".join(str(index + first) for index in mask.nonzero()[:, 0].tolist())

    set_aside = estimate.set_aside or {}
    for index, found in enumerate(estimate.active):
        status = Status(int(estimate.status[index])).name.lower()
        frame = f"Frame {index + first}: " if len(estimate.active) > 1 else ""
        print(f"{frame}status {status}, {int(estimate.slots[index])} slots used")
        if reason := estimate.describe_reason(index):
            print(f"Not to be trusted: {reason}")
        for part, mask in set_aside.items():
            if mask[index].any():
                print(f"Note: {part} {SET_ASIDE}, {REASONS[part]}: {numbers(mask[index])}")
        print(f"{int(found.sum())} active users, numbered from {first}: {numbers(found)}")
        if packets:
            lost = numbers(found & ~packets[0][index])
            print(
                f"{int(packets[0][index].sum())} packets delivered"
                + f", none from {lost}" * bool(lost)
            )
        if estimate.delay is not None and estimate.delay[index].any():
            print("Their delays, in slots:", *estimate.delay[index, found].tolist())
        own = {name: values[index] for name, values in (estimate.faults or {}).items()}
        for fault in describe_faults(own, first) if own else ():
            print(f"Found {fault}")
    for ending in filter(ADVICE.__contains__, map(Status, estimate.status.unique().tolist())):
        print(f"Status {ending.name.lower()}: {ADVICE[ending]}")
    if capture.active is not None:
        misses = int((capture.active & ~estimate.active).sum())
        alarms = int((~capture.active & estimate.active).sum())
        pe = (misses + alarms) / capture.active.numel()
        print(f"Against the file's truth: {misses} missed, {alarms} false alarms, Pe {pe:.3g}")
    if capture.channel is not None:
        truth = capture.channel.to(torch.complex128)
        for part, shape in (("subcarriers", (-1, 1, 1)), ("antennas", (1, 1, -1))):
            if part in set_aside:
                truth = truth.masked_fill(set_aside[part].view(len(truth), *shape), 0)
        error, energy = power(estimate.channel - truth).mean(), power(truth).mean()
        where = " without the parts set aside" * (not torch.equal(truth, capture.channel.to(truth)))
        print(f"MSE {error:.4g}, NMSE {decibels(float(error / energy)):.2f} dB{where}")
    if packets and capture.active is not None and capture.bits is not None:
        _print_losses(packets[0], packets[1], capture.active, capture.bits)


def _print_losses(delivered: Tensor, bits: Tensor, active: Tensor, sent: Tensor) -> None:
    if bits.shape != sent.shape:
        print(f"Note: the file's payloads have {sent.shape[-1]} bits: is packets.bits right?")
        return
    values = packet_values(delivered, bits, active, sent, 1)
    lost, wrong, errors, _ = (int(sum(x.part for x in each)) for each in values.values())
    print(f"Of {int(active.sum())} packets: {lost} lost, {wrong} wrong, {errors} bit errors")
