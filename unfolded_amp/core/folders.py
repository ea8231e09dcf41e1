"""An output folder, in which a job replaces only what it wrote, and the name that one gets."""

import json
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.files import atomic, file_digest, write_text
from unfolded_amp.core.identity import digest

STORE, CHECKPOINTS = "run.sqlite", ("last.ckpt", "best.ckpt")
PILOT_FILE = "pilots.npy"
LEDGER = ".written.json"  # by job and name, the digests of the files that we wrote
KEPT = "earlier"
# Whatever we write holds one of these. A user's file may too.
MARKS = (b"format_version", b"# Made by", b"Matplotlib", b"NUMPY")


class OutputFolder(NamedTuple):
    path: Path
    job: Literal["sweep", "training"]

    def require_own(self, names: Iterable[str]) -> None:
        """Refuse to go on if one of these files is there, and not as this job wrote it."""
        require_folder(self.path)
        written = self._ledger().get(self.job, {})
        for name in names:
            file = self.path / name
            if file.is_dir() or (file.exists() and file_digest(file) not in written.get(name, ())):
                how = "has been edited" if name in written else "is not from this run"
                raise InputError(
                    f"{file} {how}, and would be replaced: move it, or choose another output_dir"
                )

    def inherit(self, names: Iterable[str]) -> None:
        """For a run without a ledger, as of an earlier release: take over what looks like ours.

        Nothing proves that it is, so a copy is kept.
        """
        if self.job in self._ledger():
            return
        found = {}
        for file in (self.path / name for name in names):
            if file.is_file() and any(map(file.read_bytes().__contains__, MARKS)):
                found[file.name] = [content := file_digest(file)]
                with atomic(self.path / KEPT / f"{file.stem}.{content[:6]}{file.suffix}") as copy:
                    shutil.copy2(file, copy)
        self._record(found)
        if found:
            print(f"Note: copies of the files that {self.path} held are kept in {KEPT}/ there.")

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """Yield a scratch path, which then takes the place of our file of that name."""
        with atomic(file := self.path / name) as scratch:
            yield scratch
            self.require_own([name])
            # Both, until the new one is in place.
            self._record({name: [file_digest(each) for each in (scratch, file) if each.exists()]})

    def write_text(self, name: str, text: str) -> None:
        content, file = text.encode(), self.path / name
        if not (file.is_file() and file.read_bytes() == content):
            with self.writing(name) as scratch:
                scratch.write_bytes(content)

    def made_from(self, what: str) -> str | None:
        """The digest that `note` was last given for it."""
        return next(iter(self._ledger().get(self.job, {}).get(what, ())), None)

    def note(self, what: str, made_from: str) -> None:
        self._record({what: [made_from]})

    def _ledger(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.path / LEDGER).read_bytes()))
        except (FileNotFoundError, ValueError, TypeError):
            return {}

    def _record(self, digests: dict[str, list[str]]) -> None:
        ledger: dict[str, Any] = {"format_version": 1} | self._ledger()
        ledger[self.job] = ledger.get(self.job, {}) | digests
        write_text(self.path / LEDGER, json.dumps(ledger))


def require_folder(folder: Path) -> None:
    if file := next((each for each in (folder, *folder.parents) if each.is_file()), None):
        raise InputError(f"output_dir={file} is a file: name a folder")


def folder_prefix(name: str) -> str:
    return "".join(c if c.isalnum() or c in "+_" else "-" for c in name[:60]) + "-"


def folder_name(name: str, settings: Any) -> str:
    """Made from the settings, so that the same command finds its run again."""
    return folder_prefix(name) + digest(settings)
