"""The one Monte Carlo loop, for every scheme and engine."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait

from unfolded_amp.core.errors import InputError
from unfolded_amp.experiments.engines import Engine
from unfolded_amp.experiments.jobs import Job
from unfolded_amp.metrics.agreement import agree
from unfolded_amp.metrics.tally import Tally
from unfolded_amp.metrics.trials import Trials
from unfolded_amp.store.database import Store
from unfolded_amp.store.outcomes import UNFINISHED, Outcome


def simulate(
    jobs: Sequence[Job],
    outcomes: Sequence[Outcome],
    store: Store,
    engine: Engine,
    on_progress: Callable[[], None],
) -> None:
    """Complete the outcomes, and store their new trials in order. All points advance together."""
    issued = [outcome.tally.trials for outcome in outcomes]
    running: dict[Future[Trials], tuple[int, int]] = {}
    early: dict[tuple[int, int], Trials] = {}  # chunks that wait for the one before them

    def wanted() -> list[int]:
        return [
            index
            for index, outcome in enumerate(outcomes)
            if outcome.stopped_by == UNFINISHED and issued[index] < outcome.rule.trials
        ]

    while any(outcome.stopped_by == UNFINISHED for outcome in outcomes):
        on_progress()
        # Twice as many as workers, so that none idles while a result is stored.
        while len(running) < 2 * engine.workers() and (indices := wanted()):
            index = min(indices, key=issued.__getitem__)
            chunk = outcomes[index].chunk_from(issued[index], jobs[index].chunks())
            running[engine.submit(jobs[index], chunk)] = index, chunk.start
            issued[index] = chunk.stop
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            index, _ = place = running.pop(future)
            early[place], outcome = future.result(), outcomes[index]
            while trials := early.pop((index, outcome.tally.trials), None):
                _keep(trials, outcome, jobs[index], store)
    on_progress()


def _keep(trials: Trials, outcome: Outcome, job: Job, store: Store) -> None:
    if outcome.stopped_by != UNFINISHED:
        return
    start = outcome.tally.trials
    with store.transaction():
        since = max(start, outcome.tested)
        for theirs in store.trials(outcome.id, range(since, start + trials.size)):
            ours = trials.after(since - start).first(theirs.size)
            if not agree(Tally.of(theirs), Tally.of(ours), job.dtype):
                raise InputError(
                    f"another process is storing other results for {outcome.point.scheme} in this "
                    "folder. Run the same command again, which keeps the two apart"
                )
        store.add_trials(outcome.id, start, trials)
    outcome.add(trials)
