"""The store behind some results, which is read again for what concerns each trial."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.folders import STORE
from unfolded_amp.simulation.simulator import Simulator
from unfolded_amp.store.database import Store, open_store
from unfolded_amp.store.outcomes import Outcome
from unfolded_amp.store.records import Record

MARK = "mark"  # the note by which a store is told from a later one in its place


class Source:
    """It holds a temporary store open, but no file of a folder."""

    def __init__(
        self,
        store: Store,
        folder: Path | None,
        keys: Mapping[str, str],
        simulators: Mapping[int, Simulator] | None = None,
    ) -> None:
        self._store = None if folder else store
        self._folder = folder.absolute() if folder else None
        self._mark, self.keys = store.note(MARK), keys
        self.simulators = simulators or {}  # by the points' ids, if they have just run
        self.rocs = dict[int, Any]()  # likewise, once they are known

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"simulators": {}}  # a user's classes may not pickle

    @contextmanager
    def records(self, outcomes: Sequence[Outcome]) -> Iterator[list[Record]]:
        gone = InputError(f"the trials that {self._folder} held are gone: sweep, or read it, again")
        if self._folder and not (self._folder / STORE).is_file():
            raise gone
        opened = nullcontext(self._store) if self._store else open_store(self._folder, False)
        with opened as store:
            if self._mark not in (None, store.note(MARK)):
                raise gone
            yield [Record(each, store, self.keys) for each in outcomes]
