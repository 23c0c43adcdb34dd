"""The files and folders named on a command line, as one series of batches."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamfilter import plugins
from streamfilter.errors import InputError
from streamfilter.files.reader import NotTrades, Reader
from streamfilter.journal.folder import is_state_folder
from streamfilter.journal.reader import JournalReader
from streamfilter.trades import Trades


class Source:
    """Files are read in the order of their first trades; symbols do not interact, so no merge is needed."""

    def __init__(self, paths: Sequence[Path], timezone: str | None) -> None:
        self.skipped: list[str] = []
        kinds, seen, found = plugins.readers(), set(), []
        for path, named in _files(paths):
            if path.resolve() in seen:
                continue
            seen.add(path.resolve())
            try:
                kind = JournalReader if path.is_dir() else next(kind for kind in kinds if kind.recognises(path))
                # The median of the first few, which one wrong timestamp cannot move.
                starts = (np.median(batch.time[:5]) for batch in kind(path, timezone).batches() if len(batch))
                first = next(starts, 0.0)
                found.append((first, kind(path, timezone)))
            except NotTrades as error:
                if named:
                    raise
                self.skipped.append(str(error))
            except OSError as error:
                raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        if not found:
            raise InputError("\n  ".join([f"no trade files in {', '.join(map(str, paths))}", *self.skipped[:5]]))
        self._readers: list[Reader] = [reader for _, reader in sorted(found, key=lambda pair: pair[0])]
        self.paths = [reader.path for reader in self._readers]

    def batches(self, progress: Callable[[float], None] = lambda share: None) -> Iterator[Trades]:
        sizes = [path.stat().st_size for path in self.paths]
        done, total = 0, max(sum(sizes), 1)
        for reader, size in zip(self._readers, sizes, strict=True):
            for batch in reader.batches():
                yield batch
                progress((done + reader.progress * size) / total)
            done += size

    def account(self) -> dict[str, Any]:
        files = [{"path": str(r.path), "format": r.format, "assumed": sorted(r.assumed)} for r in self._readers]
        return {"files": files, "skipped": self.skipped}


def _files(paths: Sequence[Path]) -> Iterator[tuple[Path, bool]]:
    """Each file or state folder, and whether it was named itself."""
    for path in paths:
        if is_state_folder(path):
            yield path, True
        elif path.is_dir():
            found = sorted(path.rglob("*"))
            states = {inside for inside in found if is_state_folder(inside)}
            for inside in found:
                is_hidden = any(part.startswith(".") for part in inside.relative_to(path).parts)
                if (inside in states or inside.is_file()) and not is_hidden and states.isdisjoint(inside.parents):
                    yield inside, False
        elif path.is_file():
            yield path, True
        else:
            raise InputError(f"{path}: {'not a regular file' if path.exists() else 'no such file or folder'}")
