"""Where things are in a state folder, and its lock. Checkpoint N is the state just before segment N."""

import fcntl
import json
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import IO

import pyarrow as pa

from streamfilter.core.atomic import sync_path
from streamfilter.core.clock import SECOND
from streamfilter.core.errors import InputError, require_version
from streamfilter.core.snapshots import Tree
from streamfilter.engine.checkpoint import DamagedCheckpoint, read_checkpoint
from streamfilter.storage.journal.entries import Damage, Faults
from streamfilter.storage.journal.segments import Segment, tabulated

FORMAT, VERSION = "streamfilter-state", 1
LABEL = f"{FORMAT}.json"
_SEGMENT = re.compile(r"(\d{8,})-(\d{8}T\d{6}Z)\.(log|parquet)", re.ASCII)
_CHECKPOINT = re.compile(r"(\d{8,})\.checkpoint", re.ASCII)


def is_state_folder(path: Path) -> bool:
    return os.path.isfile(path / LABEL)


class StateFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.journal, self.checkpoint_folder, self.requests = (path / x for x in ("journal", "checkpoints", "requests"))

    def checked(self) -> "StateFolder":
        if not is_state_folder(self.path):
            raise InputError(f"{self.path}: not a daemon's state folder: it lacks {LABEL}")
        try:
            version = json.loads((self.path / LABEL).read_bytes())["version"]
        except (ValueError, KeyError, TypeError):
            return self  # cut short as it was written; every other file has a version of its own
        require_version(self.path / LABEL, version, VERSION)
        return self

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Makes the folder if need be. The lock goes with the process, however that ends."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            label = (self.path / LABEL).open("ab", buffering=0)
        except OSError as error:
            raise InputError(f"{self.path}: cannot keep the state here: {error.strerror}") from None
        with label:
            if not _lock(label, fcntl.LOCK_EX, tries=3):  # `is_in_use` holds it for an instant
                raise InputError(f"{self.path}: another daemon is using this state folder")
            self.checked()
            if not label.tell():
                label.write(json.dumps({"format": FORMAT, "version": VERSION}).encode() + b"\n")
            for folder in (self.journal, self.checkpoint_folder, self.requests):
                folder.mkdir(exist_ok=True)
            for draft in (*self.journal.glob(".*.partial"), *self.checkpoint_folder.glob(".*.partial")):
                draft.unlink(missing_ok=True)
            sync_path(self.path)
            yield

    def is_in_use(self) -> bool:
        with (self.path / LABEL).open("rb") as label:
            return not _lock(label, fcntl.LOCK_SH, tries=1)

    def segments(self) -> list[Segment]:
        """Oldest first. Where compaction was cut short and both files are there, the log."""
        found: dict[int, Segment] = {}
        for path, match in _matching(self.journal, _SEGMENT):
            started = int(datetime.fromisoformat(match[2]).timestamp()) * SECOND
            found.setdefault(int(match[1]), Segment(int(match[1]), started, path))
        return sorted(found.values())

    def log_path(self, number: int, now: int) -> Path:
        return self.journal / f"{number:08}-{datetime.fromtimestamp(now // SECOND, UTC):%Y%m%dT%H%M%SZ}.log"

    def checkpoint(self, number: int) -> Path:
        return self.checkpoint_folder / f"{number:08}.checkpoint"

    def checkpoints(self) -> list[int]:
        return sorted(int(match[1]) for _, match in _matching(self.checkpoint_folder, _CHECKPOINT))

    def starts(self) -> list[int]:
        """The segments from which the journal can be played. The first of all needs no checkpoint."""
        numbers, checkpoints = [segment.number for segment in self.segments()], self.checkpoints()
        return [1, *checkpoints] if 1 in numbers or not (numbers or checkpoints) else checkpoints

    def next_number(self) -> int:
        return max([1, *self.checkpoints(), *(segment.number + 1 for segment in self.segments())])

    def start(self, faults: Faults, *, latest: bool, stop: int | None = None) -> tuple[int, Tree | None]:
        """The earliest or the latest start that is intact, and its checkpoint."""
        for number in sorted((x for x in self.starts() if stop is None or x <= stop), reverse=latest):
            try:
                return number, read_checkpoint(self.checkpoint(number)) if number > 1 else None
            except DamagedCheckpoint as error:
                faults.damaged_checkpoints.append(str(error))
        cause = f"{self.path}: no checkpoint is intact and the journal's beginning is gone; move the folder away"
        raise InputError("\n  ".join([cause, *faults.damaged_checkpoints[:5]]))

    def tables(
        self, first: int, faults: Faults, stop: int | None = None, columns: list[str] | None = None
    ) -> Iterator[tuple[float, pa.Table]]:
        """Of the segments from `first` up to `stop`, each with the share of segments that is done."""
        chosen = [each for each in self.segments() if first <= each.number and (stop is None or each.number < stop)]
        for place, segment in enumerate(chosen):
            if segment.number > first:
                gone = Damage(f"{self.journal}: segment {first} is missing")
                yield from ((place / len(chosen), table) for table in tabulated([gone]))
            yield from ((place / len(chosen), table) for table in segment.tables(faults, columns))
            first = segment.number + 1

    def size(self) -> int:
        return sum(map(size_of, (*self.journal.iterdir(), *self.checkpoint_folder.iterdir())))


def _lock(file: IO[bytes], kind: int, tries: int) -> bool:
    for _ in range(tries):
        try:
            fcntl.flock(file, kind | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.02)
        else:
            return True
    return False


def size_of(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def _matching(folder: Path, pattern: re.Pattern[str]) -> Iterator[tuple[Path, re.Match[str]]]:
    names = sorted(os.listdir(folder)) if folder.is_dir() else []
    return ((folder / name, match) for name in names if (match := pattern.fullmatch(name)))
