"""The time of the decoders for packets and unsourced access, over that of `ep`."""

from collections.abc import Iterator
from functools import partial

import unfolded_amp as ua
from benchmarks.measure import Row, fastest, frames, sweep

FRAMES = range(12)


def packets() -> Iterator[Row]:
    """Over `ep` on the same frames, at the paper's size and 20 dB, on one thread"""
    simulator, link, ep = ua.Simulator(ua.System(snr_db=20)), ua.Packets(), ua.receiver("ep")
    decoders = {name: ua.decoder(name, link, ep) for name in ("lmmse", "joint")}
    decoders["joint"].load_kernels()
    for slots in (4, 6, 12):
        frame, (_, data) = simulator.frames(FRAMES, slots), link.sent(simulator, FRAMES, slots)
        runs = (partial(each.run_on, frame, data) for each in decoders.values())
        alone, *seconds = fastest(partial(ep.run_on, frame), *runs, repeats=1)
        ratios = {name: each / alone for name, each in zip(decoders, seconds, strict=True)}
        yield {"slots": slots, "ep's seconds a frame": alone / len(FRAMES), **ratios}


def unsourced() -> Iterator[Row]:
    """A frame of `odma` in the usual test, over one of `ep` at the paper's size and G = 12"""
    ep, frame = ua.receiver("ep"), frames(4, 12)
    ep.load_kernels()
    for active, ebn0_db in ((100, -12.8), (400, -12.1), (800, -10.9)):
        (alone,) = fastest(partial(ep.run_on, frame), repeats=2)
        system = {"active": active, "ebn0_db": ebn0_db}
        results = ua.sweep(scenario="unsourced", system=system, trials=4, threads=1, progress=False)
        seconds = results.outcomes[0].tally.seconds
        keys = f"scenario=unsourced system.active={active} system.ebn0_db={ebn0_db} trials=1"
        yield system | {
            "seconds a frame": seconds / 4,
            "over ep": seconds / alone,
            "peak MB of a whole run": sweep(f"{keys} threads=1 plots=false")[1],
        }
