"""Everything that a sweep leaves in its folder."""

from pathlib import Path

from unfolded_amp.evaluation.complexity import complexity_rows
from unfolded_amp.evaluation.results import Results, stored_results
from unfolded_amp.evaluation.roc import roc_rows
from unfolded_amp.evaluation.settings import Width
from unfolded_amp.evaluation.store import Store
from unfolded_amp.evaluation.tables import point_columns, write_csv


def write_report(
    store: Store, folder: Path, plots: bool = True, width: Width | None = None
) -> Results:
    """The tables, plots and TensorBoard events of all that the folder lists."""
    # Locked, or a slower process could replace these files with an older state's.
    with store.transaction():
        results = stored_results(store, folder)
        _write_tables(folder, results)
        if plots:
            _write_pictures(folder, results, store, width)
        elif (folder / "pe.png").exists():
            print(f"Note: the plots in {folder} are older than its tables.")
    return results


def _write_pictures(folder: Path, results: Results, store: Store, width: Width | None) -> None:
    from unfolded_amp.evaluation.pictures import write_pictures  # which loads Matplotlib

    write_pictures(folder, results, store.note("figures") or {}, width)


def _write_tables(folder: Path, results: Results) -> None:
    write_csv(folder / "results.csv", results.rows)
    write_csv(folder / "roc.csv", roc_rows(results.outcomes))
    write_csv(folder / "complexity.csv", complexity_rows(results.outcomes))
    if by_iteration := [
        {"scheme": each.point.scheme, "slots": each.point.slots, **point_columns(each.point)}
        | {"iteration": iteration, "mse": mse, "channel": each.point.channel}
        for each in results.outcomes
        for iteration, mse in enumerate(each.prediction, 1)
    ]:
        write_csv(folder / "state_evolution.csv", by_iteration)
