"""What a file adapter provides, and what the user can tell it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from streamfilter.core.errors import InputError
from streamfilter.core.trades import Trades
from streamfilter.storage.ticks.inputs import Input


class NotTrades(InputError):
    """The file is intact but holds something else. In a folder it is skipped; named directly it is refused."""


@dataclass(frozen=True)
class Reading:
    timezone: str | None = None
    format: str | None = None
    columns: dict[str, str] = field(default_factory=dict)  # by role: a name, a position from 1, or "none"
    name: str | None = None  # of the symbol, in files without that column
    date: int | None = None  # wall-clock midnight, in files with only the time of day
    date_order: str | None = None  # "dmy" or "mdy"
    decimal: str | None = None
    repeated_hour: str | None = None  # "first", "second" or "in-order"
    symbols: tuple[str, ...] = ()
    start: int | None = None
    end: int | None = None
    overlap: str = "refuse"  # or "keep"
    rejects: Path | None = None  # where bad rows go; without it they stop the run
    sides: bool = False  # nothing but `read` needs them


class Reject(NamedTuple):
    file: str
    line: int  # or row, where the file is not text
    cause: str
    text: str


class Reader:
    format: str
    rank = 0  # readers are asked in rising order
    also: tuple[str, ...] = ()  # other names that --format may give it

    def __init__(self, source: Input, reading: Reading) -> None:
        self.input, self.reading = source, reading
        self.assumed: set[str] = set()  # what the file did not say itself
        self.series = self.format  # ids are comparable between files of one series
        self.reject: Callable[[list[Reject]], None] | None = None  # if bad rows are to be skipped

    @classmethod
    def recognises(cls, source: Input, reading: Reading) -> bool:
        raise NotImplementedError

    @property
    def progress(self) -> float:
        return self.input.position()

    def batches(self) -> Iterator[Trades]:
        """The trades in file order, in bounded memory. Faults raise InputError with file, line and cause."""
        raise NotImplementedError
