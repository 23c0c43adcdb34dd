"""What a file adapter provides."""

from collections.abc import Iterator
from pathlib import Path
from typing import ClassVar

from streamfilter.errors import InputError
from streamfilter.trades import Trades


class NotTrades(InputError):
    """The file is intact but holds something else. In a folder it is skipped; named directly it is refused."""


class Reader:
    format: ClassVar[str]
    rank: ClassVar[int] = 0  # readers are asked in rising order

    def __init__(self, path: Path, timezone: str | None) -> None:
        self.path, self.timezone = path, timezone
        self.assumed: set[str] = set()  # what the file did not say itself
        self.progress = 0.0  # the share of the file that has been read

    def report(self, progress: float) -> None:
        self.progress = progress

    @classmethod
    def recognises(cls, path: Path) -> bool:
        raise NotImplementedError

    def batches(self) -> Iterator[Trades]:
        """The trades in file order, in bounded memory. Faults raise InputError with file, line and cause."""
        raise NotImplementedError
