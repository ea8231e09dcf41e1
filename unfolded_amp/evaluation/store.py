"""Points and their finished trials, in one SQLite file, whose transactions survive a kill."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.folders import STORE
from unfolded_amp.core.identity import Identity
from unfolded_amp.evaluation.metrics import Tally
from unfolded_amp.evaluation.migration import points_of_format_1
from unfolded_amp.evaluation.points import Point
from unfolded_amp.evaluation.settings import StoppingRule

FORMAT_VERSION = 2
PATIENCE_SECONDS = 900  # another process holds the lock while it draws the folder's plots

# The tables that each format added.
_TABLES = {
    1: (
        "notes (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
        "chunks (point INTEGER, start INTEGER, stop INTEGER, tally TEXT NOT NULL, "
        "PRIMARY KEY (point, start, stop))",
    ),
    2: (
        "points (id INTEGER PRIMARY KEY, identity TEXT NOT NULL, prediction TEXT)",
        "listing (point INTEGER, shown TEXT NOT NULL, rule TEXT NOT NULL)",
    ),
}


class Entry(NamedTuple):
    """A point as the folder reports it: under which names, and up to which trial."""

    id: int
    point: Point
    rule: StoppingRule


class Store:
    """In `folder`, or else in memory. Without `upgrade`, opening leaves the file as it is."""

    def __init__(self, folder: Path | None, upgrade: bool = True) -> None:
        self._path = folder / STORE if folder else ":memory:"
        self._database = sqlite3.connect(self._path, PATIENCE_SECONDS, isolation_level=None)
        try:
            if self._version() < FORMAT_VERSION:
                with self.transaction(lock=upgrade):
                    self._migrate("main" if upgrade else "temp")
        except BaseException:
            self.close()
            raise

    def _version(self) -> int:
        (version,) = self._database.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise InputError(f"{self._path} has format {version}: upgrade unfolded-amp to open it")
        return int(version)

    def _migrate(self, schema: str) -> None:
        """Add the tables that the file lacks. No stored row is changed."""
        version = self._version()  # again: another process may just have done this
        for added in range(version + 1, FORMAT_VERSION + 1):
            for table in _TABLES[added]:
                self._database.execute(f"CREATE TABLE {schema}.{table}")
        if version == 1 and (plan := self.note("plan")):
            for id, identity in enumerate(points_of_format_1(self.note("identity"), plan)):
                self.set_identity(id, identity)
            for id, prediction in self.note("predictions") or []:
                self.set_prediction(id, prediction)
            rule = StoppingRule(**plan["rule"])
            self.set_listing([Entry(i, Point(**p), rule) for i, p in enumerate(plan["points"])])
        self._database.execute(f"PRAGMA {schema}.user_version = {FORMAT_VERSION}")

    def close(self) -> None:
        self._database.close()

    @contextmanager
    def transaction(self, lock: bool = True) -> Iterator[None]:
        """All or nothing, on one state of the file. With `lock`, other writers wait for its end."""
        self._database.execute("BEGIN IMMEDIATE" if lock else "BEGIN")
        with self._database:
            yield

    def note(self, name: str) -> Any:
        row = self._database.execute("SELECT value FROM notes WHERE name = ?", (name,)).fetchone()
        return row and json.loads(row[0])

    def set_note(self, name: str, value: Any) -> None:
        self._database.execute("REPLACE INTO notes VALUES (?, ?)", (name, json.dumps(value)))

    def identities(self) -> dict[int, Identity]:
        rows = self._database.execute("SELECT id, identity FROM points ORDER BY id")
        return {id: Identity(*json.loads(text)) for id, text in rows}

    def set_identity(self, id: int, identity: Identity) -> None:
        self._database.execute(
            "INSERT INTO points (id, identity) VALUES (?, ?) "
            "ON CONFLICT (id) DO UPDATE SET identity = excluded.identity",
            (id, json.dumps(identity)),
        )

    def prediction(self, id: int) -> list[float]:
        """State evolution's MSE by iteration, if it has been asked for."""
        query = "SELECT prediction FROM points WHERE id = ?"
        return list(json.loads(self._database.execute(query, (id,)).fetchone()[0] or "[]"))

    def set_prediction(self, id: int, mse: list[float]) -> None:
        query = "UPDATE points SET prediction = ? WHERE id = ?"
        self._database.execute(query, (json.dumps(mse), id))

    def listing(self) -> list[Entry]:
        rows = self._database.execute("SELECT point, shown, rule FROM listing ORDER BY rowid")
        return [
            Entry(id, Point(**json.loads(shown)), StoppingRule(**json.loads(rule)))
            for id, shown, rule in rows
        ]

    def set_listing(self, entries: Sequence[Entry]) -> None:
        rows = [
            (id, json.dumps(dict(point)), json.dumps(dict(rule))) for id, point, rule in entries
        ]
        self._database.execute("DELETE FROM listing")
        self._database.executemany("INSERT INTO listing VALUES (?, ?, ?)", rows)

    def tallies(self, id: int, trials: range) -> list[Tally]:
        """From the first of these trials on, as far as they are stored without a gap."""
        rows = self._database.execute(
            "SELECT start, stop, tally FROM chunks WHERE point = ?1 AND start >= ?2 "
            "AND start < ?3 AND stop <= ?3 ORDER BY start, stop DESC",
            (id, trials.start, trials.stop),
        )
        found, reached = [], trials.start
        for start, stop, text in rows.fetchall():
            if start == reached:
                found.append(Tally.model_validate_json(text))
                reached = stop
        return found

    def add_tallies(self, id: int, start: int, tallies: Sequence[Tally]) -> None:
        with self.transaction():
            for tally in tallies:
                row = (id, start, start + tally.trials, tally.model_dump_json())
                self._database.execute("INSERT OR IGNORE INTO chunks VALUES (?, ?, ?, ?)", row)
                start += tally.trials


@contextmanager
def open_store(folder: Path | None, upgrade: bool = True) -> Iterator[Store]:
    try:
        with closing(Store(folder, upgrade)) as store:
            yield store
    except sqlite3.OperationalError:  # a full disk or a lock, and no fault of the file
        raise
    except sqlite3.DatabaseError as error:
        raise InputError(f"the {STORE} in {folder} is damaged, or is not a run ({error})") from None
