"""Single iterations, whole receivers, training steps and whole commands."""

from collections.abc import Iterator
from functools import partial

import torch

import unfolded_amp as ua
from benchmarks import scenarios
from benchmarks.accuracy import Case
from benchmarks.measure import Row, fastest, frames, process, sweep
from unfolded_amp.inference.amp.network import AmpSettings, GmmvAmp
from unfolded_amp.numerics.signals import power, to_angular
from unfolded_amp.numerics.threads import using_threads
from unfolded_amp.receivers import catalogue, optional
from unfolded_amp.receivers.losses import Loss

# Antennas, subcarriers, slots, and the trials in a batch.
SIZES = ((16, 1, 58, 16), (64, 8, 16, 2))
SMALL = {"antennas": 16, "subcarriers": 1}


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
            adaptive = optional.slot_limit(receiver) is not None
            if (not adaptive or antennas == 64) and (name != "lamp" or subcarriers == 1):
                book = 0 if name == "lamp" else None  # the one that its weights are for
                simulator = ua.Simulator(
                    ua.System(antennas=antennas, subcarriers=subcarriers, pilot_seed=book)
                )
                frame = simulator.frames(range(count), 40 if adaptive else slots)
                told = simulator.side_information(range(count), frame, needed)
                row[size] = count / fastest(partial(receiver.run_on, frame, **told), repeats=1)[0]
        yield row


def learned() -> Iterator[Row]:
    """One frame on one thread, over the bare products of 2,700 iterations at P = 8, G = 12"""
    bare = partial(_products, frames(1, 12), 270)
    for name, subcarriers, slots, count in (
        ("ep", 8, 12, 4),
        ("neural_amp", 8, 12, 4),
        ("wideband", 8, 12, 2),
        ("wideband", 64, 2, 1),
    ):
        frame, fused = frames(count, slots, subcarriers=subcarriers), ua.receiver(name)
        fused.load_kernels()
        runs = (partial(each.run_on, frame) for each in (fused, fused.with_settings(fused=False)))
        tenth, seconds, plain = fastest(bare, *runs)
        yield {
            "scheme": name,
            "size": f"P={subcarriers}, G={slots}",
            "seconds": seconds / count,
            "over the products": seconds / count / (10 * tenth),
            "layers / fused": plain / seconds,
        }


def many_slots() -> Iterator[Row]:
    """Seconds a frame of ep and of a rival, on one thread"""
    for name, case, rival in (
        ("M=16, P=1, G=58", Case("paper", 58, 4, {"system": SMALL}), "turbo"),
        *((name, scenarios.CASES[name], "covariance") for name in ("crowded", "near_far")),
    ):
        simulator = case.simulator()
        frame = simulator.frames(range(2), case.slots)
        pair = [ua.receiver(each).on_array(simulator.system.array) for each in ("ep", rival)]
        ours, theirs = fastest(*(partial(each.run_on, frame) for each in pair))
        yield {
            "case": name,
            "ep": ours / 2,
            "rival": rival,
            "its": theirs / 2,
            "ratio": ours / theirs,
        }


def threads() -> Iterator[Row]:
    """Seconds for one frame of Turbo"""
    turbo = ua.receiver("turbo")
    turbo.load_kernels()

    def on(count: int, frame: ua.Frame, results: dict[int, ua.Estimate]) -> None:
        with using_threads(count):
            results[count] = turbo.run_on(frame)

    for slots in (12, 20):
        frame, results = frames(1, slots), {}
        runs = [partial(on, count, frame, results) for count in (1, 2)]
        one, two, pair = fastest(*runs, partial(on, 2, frames(2, slots), {}))
        same = torch.equal(results[1].channel, results[2].channel)
        yield {
            "G": slots,
            "one thread": one,
            "two": two,
            "speed-up": one / two,
            "the same": same,
            "that for two frames": 2 * one / pair,
        }


def start_up() -> Iterator[Row]:
    """Seconds for a whole process, once the kernels are compiled"""
    tiny = "slots=12 trials=1 system.users=40 system.active=4 system.antennas=16"
    commands = {
        "import torch": partial(process, "-c", "import torch"),
        "a tiny sweep": partial(sweep, f"scheme=turbo plots=false {tiny}"),
        "with its plots": partial(sweep, f"scheme=turbo {tiny}"),
    }
    seconds = fastest(*commands.values(), repeats=5)
    for name, own in zip(commands, seconds, strict=True):
        yield {"command": name, "seconds": own, "over torch's": own / seconds[0]}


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
