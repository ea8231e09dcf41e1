"""Measure speed, memory and accuracy. Run it on an idle machine; all parts take some hours."""

import argparse
import platform

import torch

from benchmarks import (
    decisions,
    faults,
    files,
    growth,
    link,
    required,
    results,
    robustness,
    scenarios,
    speed,
    status,
    store,
    wideband,
)
from unfolded_amp.report.tables import format_table

PARTS = {
    part.__name__: part
    for part in (
        speed.iteration,
        speed.receivers,
        speed.learned,
        speed.many_slots,
        speed.threads,
        speed.start_up,
        speed.training,
        speed.commands,
        growth.growth,
        growth.memory,
        files.files,
        store.store,
        results.coverage,
        results.each_trial,
        decisions.decisions,
        scenarios.scenarios,
        robustness.robustness,
        status.status,
        required.required,
        faults.faults,
        faults.small_cells,
        wideband.wideband,
        link.packets,
        link.unsourced,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    names = parser.parse_args().parts or list(PARTS)
    if unknown := set(names) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    torch.set_num_threads(1)
    vectors = torch.backends.cpu.get_cpu_capability()
    print(f"{platform.platform()}, torch {torch.__version__}, {vectors}")
    for name in names:
        rows = [
            {
                key: f"{value:.3g}" if isinstance(value, float) else value
                for key, value in row.items()
            }
            for row in PARTS[name]()
        ]
        print(f"\n{PARTS[name].__doc__}\n{format_table(rows)}", flush=True)


main()
