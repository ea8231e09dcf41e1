"""Points and their finished trials, in one SQLite file, whose transactions survive a kill."""

import json
import math
import sqlite3
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.folders import STORE
from unfolded_amp.core.identity import Identity
from unfolded_amp.metrics.own import Value
from unfolded_amp.metrics.tally import Tally
from unfolded_amp.metrics.trials import Trials
from unfolded_amp.store.migration import points_of_format_1, with_version
from unfolded_amp.store.points import Point, StoppingRule

FORMAT_VERSION = 3
PATIENCE_SECONDS = 900  # another process holds the lock while it draws the folder's plots
BLOCK, BLOCK_BYTES = 2**10, 2**18  # the most trials, and their scores, that are read at a time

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
    3: (
        "trials (point INTEGER, trial INTEGER, misses INTEGER, false_alarms INTEGER, "
        "detections TEXT, squared_error REAL, channel_power REAL, user_errors REAL, "
        "home_error REAL, iterations INTEGER, slots INTEGER, status INTEGER, seconds REAL, "
        "lowest_accepted REAL, highest_rejected REAL, signature REAL, user_nmse BLOB, "
        "score_size INTEGER, active_scores BLOB, silent_scores BLOB, PRIMARY KEY (point, trial))",
    ),
}
# Made when a sweep first has a metric of its own.
_VALUES = (
    "CREATE TABLE IF NOT EXISTS metrics (point INTEGER, metric TEXT, detector TEXT, trial INTEGER, "
    "part REAL, whole REAL, users BLOB, PRIMARY KEY (point, metric, detector, trial)) WITHOUT ROWID"
)
# Made when a sweep first asks for convergence.
_STEPS = (
    "CREATE TABLE IF NOT EXISTS steps (point INTEGER, trial INTEGER, last INTEGER, earlier TEXT, "
    "PRIMARY KEY (point, trial))"
)
LARGEST_BATCH = 512  # trials
# The trials that show an edit soonest: the first, the last, the worst, the longest, and those
# in which a new threshold would turn a decision first.
_TELLING = (
    "min(trial)",
    "max(trial)",
    "max(squared_error / channel_power)",
    "max(misses + false_alarms)",
    "max(iterations)",
    "min(lowest_accepted)",
    "max(highest_rejected)",
)


class Entry(NamedTuple):
    """A point as the folder reports it: under which names, and up to which trial."""

    id: int
    point: Point
    rule: StoppingRule


class Store:
    """In `folder`, or else temporary. Without `upgrade`, opening leaves the file as it is."""

    def __init__(self, folder: Path | None, upgrade: bool = True) -> None:
        self._path = folder / STORE if folder else ""
        self._database = sqlite3.connect(
            self._path, PATIENCE_SECONDS, isolation_level=None, check_same_thread=False
        )
        self.close = weakref.finalize(self, self._database.close)
        try:
            with self.transaction(lock=False):
                version = self._version()
                self._require_whole()
            if version < FORMAT_VERSION:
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

    def _require_whole(self) -> None:
        """SQLite misses a cut within the last page, and reads zeros there."""
        (page,) = self._database.execute("PRAGMA page_size").fetchone()
        if isinstance(self._path, Path) and self._path.stat().st_size % page:
            raise sqlite3.DatabaseError("it was cut short")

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

    def __getstate__(self) -> bytes:
        return self._database.serialize()

    def __setstate__(self, content: bytes) -> None:
        Store.__init__(self, None)
        self._database.deserialize(content)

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
        return {id: with_version(Identity(*json.loads(text))) for id, text in rows}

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

    def count(self, id: int) -> int:
        """Where a point's stored trials end."""
        query = "SELECT coalesce(max(trial) + 1, 0) FROM trials WHERE point = ?"
        return max(int(self._database.execute(query, (id,)).fetchone()[0]), self._summed(id))

    def trials(self, id: int, trials: range) -> Iterator[Trials]:
        """In blocks from the first of these on, as far as they are stored without a gap."""
        query = "SELECT * FROM trials WHERE point = ? AND trial >= ? AND trial < ? ORDER BY trial"
        size = "SELECT length(active_scores) + length(silent_scores) FROM trials WHERE point = ?"
        (each,) = self._database.execute(f"{size} LIMIT 1", (id,)).fetchone() or (1,)
        for start in trials[:: (step := min(BLOCK_BYTES // each + 1, BLOCK))]:
            rows = self._database.execute(query, (id, start, min(start + step, trials.stop)))
            if not (block := [row for at, row in enumerate(rows, start) if row[1] == at]):
                return
            yield Trials(*islice(zip(*block, strict=True), 2, None))
            if len(block) < step:
                return

    def one_by_one(self, id: int) -> int:
        """How many of a point's first trials have rows. Formats 1 and 2 stored only their sums."""
        summed = self._summed(id)
        query = "SELECT count(*) FROM trials WHERE point = ? AND trial < ?"
        (rows,) = self._database.execute(query, (id, summed)).fetchone()
        return self.count(id) if rows == summed else int(rows)

    def _summed(self, id: int) -> int:
        query = "SELECT coalesce(max(stop), 0) FROM chunks WHERE point = ?"
        return int(self._database.execute(query, (id,)).fetchone()[0])

    def add_trials(self, id: int, start: int, trials: Trials) -> None:
        *columns, own, steps = trials
        rows = [(id, at, *trial) for at, trial in enumerate(zip(*columns, strict=True), start)]
        query = f"INSERT OR IGNORE INTO trials VALUES (?, ?{', ?' * len(columns)})"
        self._database.executemany(query, rows)
        if rows := [
            (id, *k, at, *v) for at, each in enumerate(own, start) for k, v in each.items()
        ]:
            self._database.executemany(f"INSERT OR IGNORE INTO metrics VALUES (?{', ?' * 6})", rows)
        if rows := [(id, at, *each) for at, each in enumerate(steps, start)]:
            self._database.execute(_STEPS)
            self._database.executemany("INSERT OR IGNORE INTO steps VALUES (?, ?, ?, ?)", rows)

    def stepped(self, id: int, stop: int) -> tuple[int, int]:
        """How many trials before `stop` have their steps, and the last step of any."""
        if not self._database.execute("PRAGMA table_info(steps)").fetchall():
            return 0, 0
        query = "SELECT count(*), max(last) FROM steps WHERE point = ? AND trial < ?"
        count, last = self._database.execute(query, (id, stop)).fetchone()
        return count, last or 0

    def steps(self, id: int, trials: range) -> list[str]:
        query = "SELECT earlier FROM steps WHERE point = ? AND trial >= ? ORDER BY trial LIMIT ?"
        return [x for (x,) in self._database.execute(query, (id, trials.start, len(trials)))]

    def list_metrics(self, keys: Mapping[str, str]) -> None:
        """Those that the folder reports, by their names."""
        self._database.execute(_VALUES)
        self.set_note("metrics", (self.note("metrics") or {}) | dict(keys))

    def values(self, id: int, key: str, detector: str, trials: range) -> Iterator[Value]:
        """Of a listed metric in these trials, as far as they are stored without a gap."""
        query = (
            "SELECT trial, part, whole, users FROM metrics WHERE point = ? AND metric = ? "
            "AND detector = ? AND trial >= ? ORDER BY trial LIMIT ?"
        )
        rows = self._database.execute(query, (id, key, detector, trials.start, len(trials)))
        for at, (trial, part, *rest) in enumerate(rows, trials.start):
            if trial == at:
                yield Value(math.nan if part is None else part, *rest)

    def measured(self, id: int, key: str, stop: int) -> int:
        """How many of the first trials, up to `stop`, have that metric."""
        return sum(1 for _ in self.values(id, key, "", range(stop)))

    def move_values(self, key: str, new: str) -> None:
        self._database.execute(
            "UPDATE OR IGNORE metrics SET metric = ? WHERE metric = ?", (new, key)
        )

    def drop_values(self, key: str) -> None:
        self._database.execute("DELETE FROM metrics WHERE metric = ?", (key,))

    def sums(self, id: int, stop: int) -> Iterator[Tally]:
        """What formats 1 and 2 stored of the trials up to `stop`, unless they have run again."""
        if self.one_by_one(id) >= min(self._summed(id), stop):
            return
        query = "SELECT * FROM chunks WHERE point = ? AND stop <= ? ORDER BY start, stop DESC"
        reached = 0
        for _, start, end, text in self._database.execute(query, (id, stop)).fetchall():
            if start == reached:
                yield Tally.model_validate_json(text)
                reached = end

    def batch_of(self, id: int, trial: int) -> range:
        """The trials that ran together with it, and so were given equal shares of one time."""
        query = (
            "SELECT min(trial), max(trial) FROM trials WHERE point = ?1 AND trial BETWEEN ?2 - ?3 "
            "AND ?2 + ?3 AND seconds = (SELECT seconds FROM trials WHERE point = ?1 AND trial = ?2)"
        )
        first, last = self._database.execute(query, (id, trial, LARGEST_BATCH)).fetchone()
        return range(0) if first is None else range(first, last + 1)

    def witnesses(self, id: int) -> dict[range, Tally]:
        """A few of a point's trials, to be run again. Of sums, the first and the worst."""
        found = dict[range, Tally]()
        for pick in ("min(start)", "max(json_extract(tally, '$.squared_error.largest'))"):
            query = f"SELECT start, stop, tally, {pick} FROM chunks WHERE point = ?"
            start, stop, text, _ = self._database.execute(query, (id,)).fetchone()
            found |= {range(start, stop): Tally.model_validate_json(text)} if text else {}
        for pick in _TELLING:
            query = f"SELECT trial, {pick} FROM trials WHERE point = ?"
            if (at := self._database.execute(query, (id,)).fetchone()[0]) is not None:
                found[range(at, at + 1)] = Tally.of(next(self.trials(id, range(at, at + 1))))
        return found


@contextmanager
def open_store(folder: Path | None, upgrade: bool = True) -> Iterator[Store]:
    """A temporary one stays open for as long as some results refer to it."""
    try:
        store = Store(folder, upgrade)
        with closing(store) if folder else nullcontext():
            yield store
    except sqlite3.OperationalError:  # a full disk or a lock, and no fault of the file
        raise
    except sqlite3.DatabaseError as error:
        raise InputError(
            f"the {STORE} in {folder} is damaged, or is not a run ({error}): "
            "put a whole copy there, or choose another folder"
        ) from None
