"""Single iterations, whole receivers, training steps and whole commands."""

from collections.abc import Iterator
from functools import partial

import torch

import unfolded_amp as ua
from benchmarks.measure import Row, fastest, frames, sweep
from unfolded_amp.amp.network import AmpSettings, GmmvAmp
from unfolded_amp.numerics.signals import power, to_angular
from unfolded_amp.receivers import catalogue
from unfolded_amp.receivers.losses import Loss

# Antennas, subcarriers, slots, and the trials in a batch.
SIZES = ((16, 1, 58, 16), (64, 8, 16, 2))


def iteration() -> Iterator[Row]:
    """Milliseconds for one iteration of one trial, on one thread"""
    for antennas, subcarriers, slots, count in SIZES:
        frame = frames(count, slots, antennas=antennas, subcarriers=subcarriers)
        for domain, received in (
            ("spatial", frame.received),
            ("angular", to_angular(frame.received)),
        ):
            fused, plain = (
                partial(
                    GmmvAmp(domain, AmpSettings(tolerance=0, **settings)), received, frame.pilots
                )
                for settings in ({}, {"fused": False, "iterations": 10})
            )
            one = ua.Frame(*(tensor[:1] for tensor in frame))
            bare = partial(_products, frame, 200), partial(_products, one, 200 * count)
            seconds = fastest(fused, plain, *bare, repeats=7)
            runs = (fused().iterations.sum().item(), 10 * count, 200 * count, 200 * count)
            fused_ms, plain_ms, *bare_ms = (1e3 * t / n for t, n in zip(seconds, runs, strict=True))
            yield {
                "size": f"M={antennas}, P={subcarriers}, G={slots}",
                "domain": domain,
                "products, batched": bare_ms[0],
                "one trial": bare_ms[1],
                "fused": fused_ms,
                "layers": plain_ms,
                "fused / batched": fused_ms / bare_ms[0],
                "fused / faster": fused_ms / min(bare_ms),
                "layers / fused": plain_ms / fused_ms,
            }


def _products(frame: ua.Frame, repeats: int) -> None:
    """The yardstick: (19) to (22) without their element-wise work, on operands laid out for it."""
    adjoint = frame.pilots.mH.resolve_conj()
    pairs = [(frame.pilots, frame.channel), (adjoint, frame.received)]
    pairs = [(left.contiguous(), right.contiguous()) for left, right in pairs]
    pairs += [(power(left), power(right)) for left, right in pairs]
    for left, right in pairs * repeats:
        torch.matmul(left, right)


def receivers() -> Iterator[Row]:
    """Frames per second on one thread"""
    for name in catalogue.options("scheme"):
        receiver = ua.receiver(name, **({"active": 50} if name in ("somp", "gsp") else {}))
        needed = [name for name, must in receiver.side_information().items() if must]
        receiver.load_kernels()
        row: Row = {"scheme": name}
        for antennas, subcarriers, slots, count in ((16, 1, 58, 4), (64, 8, 12, 2)):
            size = f"M={antennas}, P={subcarriers}, G={slots}"
            row[size] = ""
            # These pick their own G, from a start that suits the large size.
            adaptive = receiver.slot_limit() is not None
            if (not adaptive or antennas == 64) and (name != "lamp" or subcarriers == 1):
                book = 0 if name == "lamp" else None  # the one that its weights are for
                simulator = ua.Simulator(
                    ua.System(antennas=antennas, subcarriers=subcarriers, pilot_seed=book)
                )
                frame = simulator.frames(range(count), 40 if adaptive else slots)
                told = simulator.side_information(range(count), frame, needed)
                row[size] = count / fastest(partial(receiver.run_on, frame, **told), repeats=1)[0]
        yield row


def training() -> Iterator[Row]:
    """Seconds for the forward and backward pass of a training step, on one thread"""
    damping = ua.receiver("spatial", iterations=20, learn=["variance_damping", "mean_damping"])
    for name, receiver, frame in (
        (
            "damping: 20 layers, 6 frames, M=16, P=1",
            damping,
            frames(6, 58, antennas=16, subcarriers=1),
        ),
        (
            "ep: 16 layers, 1 frame, M=64, P=8",
            ua.receiver("ep", iterations=16, learn=True),
            frames(1, 12),
        ),
    ):
        loss = partial(receiver.training_loss, frame, Loss(detection=1), 0)
        yield {"model": name, "seconds": fastest(lambda loss=loss: loss().backward())[0]}


def commands() -> Iterator[Row]:
    """Whole commands, start-up and plots included"""
    turbo = "scheme=turbo slots=[12,16,20]"
    for common, slow, fast in (
        (f"{turbo} trials=16", "threads=1", "threads=2"),
        (f"{turbo} trials=4 threads=2", "scheme.fused=false", "scheme.fused=true"),
    ):
        before, after = (sweep(f"{common} {choice}")[0] for choice in (slow, fast))
        yield {
            "command": common,
            "from": slow,
            "s": before,
            "to": fast,
            "s ": after,
            "speed-up": before / after,
        }
