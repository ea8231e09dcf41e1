"""A run's finished chunks, in one SQLite file, whose transactions survive a kill."""

import json
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from unfolded_amp.core.errors import InputError
from unfolded_amp.evaluation.metrics import Tally

FORMAT_VERSION = 1
FILE_NAME = "run.sqlite"

_SCHEMA = f"""
BEGIN;
CREATE TABLE IF NOT EXISTS notes (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS chunks (
    point INTEGER, start INTEGER, stop INTEGER, tally TEXT NOT NULL,
    PRIMARY KEY (point, start, stop)
);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class Store:
    """Chunks by point and range of trials, and named JSON notes about the run."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        path = folder / FILE_NAME
        folder.mkdir(parents=True, exist_ok=True)
        self._database = sqlite3.connect(path, timeout=60, isolation_level=None)
        try:
            (version,) = self._database.execute("PRAGMA user_version").fetchone()
        except sqlite3.DatabaseError as error:
            raise InputError(f"{path} is not a stored run: {error}") from None
        if version > FORMAT_VERSION:
            raise InputError(f"{path} has format {version}: upgrade unfolded-amp to open it")
        if version == 0:
            self._database.executescript(_SCHEMA)

    def close(self) -> None:
        self._database.close()

    def note(self, name: str) -> Any:
        row = self._database.execute("SELECT value FROM notes WHERE name = ?", (name,)).fetchone()
        return row and json.loads(row[0])

    def set_note(self, name: str, value: Any) -> None:
        self._database.execute("REPLACE INTO notes VALUES (?, ?)", (name, json.dumps(value)))

    def claim(self, identity: Mapping[str, Any]) -> None:
        """Bind the folder to everything that determines a trial's outcome."""
        if (stored := self.note("identity")) is None:
            self.set_note("identity", identity)
        else:
            require_same(stored, identity, self.folder)

    def chunk(self, point: int, trials: range) -> Tally | None:
        query = "SELECT tally FROM chunks WHERE point = ? AND start = ? AND stop = ?"
        row = self._database.execute(query, (point, trials.start, trials.stop)).fetchone()
        return Tally.model_validate_json(row[0]) if row else None

    def add_chunk(self, point: int, trials: range, tally: Tally) -> None:
        row = (point, trials.start, trials.stop, tally.model_dump_json())
        self._database.execute("INSERT OR IGNORE INTO chunks VALUES (?, ?, ?, ?)", row)


def require_same(stored: Mapping[str, Any], asked: Mapping[str, Any], folder: Path) -> None:
    """Refuse a folder that belongs to another configuration, naming what differs."""
    differences = list(_differences(stored, json.loads(json.dumps(asked)), ""))
    if differences:
        more = f", and {len(differences) - 3} more" if len(differences) > 3 else ""
        raise InputError(
            f"{folder} holds a run with other settings ({'; '.join(differences[:3])}{more}): "
            "choose another output_dir"
        )


def _differences(stored: Any, asked: Any, name: str) -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(asked, dict) and list(stored) == list(asked):
        for key in stored:
            yield from _differences(stored[key], asked[key], f"{name}.{key}".lstrip("."))
    elif isinstance(stored, dict) and isinstance(asked, dict):
        yield f"{name} has {list(stored)} there, {list(asked)} here"
    elif stored != asked:
        yield f"{name} is {stored!s:.60} there, {asked!s:.60} here"
