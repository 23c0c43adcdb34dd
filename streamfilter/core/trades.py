"""A batch of trades in columns: what readers and venues give to the engine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import numpy as np

from streamfilter.core.calendar import Calendar

NO_ID = np.iinfo(np.int64).min
REGULAR, OFF_MARKET, AUCTION = range(3)  # kinds of trade, by sale condition
BUY, SELL = 1, 2  # the taker's side; 0 is unknown
CALENDARS_KEY = b"streamfilter.calendars"  # in a table's metadata

Trade: TypeAlias = tuple[str, int, float, float, int, int]  # symbol, time, price, size, id, kind
_ALWAYS_OPEN = Calendar()
_COLUMNS = "symbol", "time", "price", "size", "id", "kind", "side"
_TYPES = np.int64, float, float, np.int64, np.uint8


@dataclass(frozen=True)
class Trades:
    names: Sequence[str]
    symbol: np.ndarray  # integer positions in `names`
    time: np.ndarray  # int64
    price: np.ndarray  # float64, NaN where missing
    size: np.ndarray  # likewise
    id: np.ndarray  # int64, or NO_ID
    calendar: Calendar = field(default_factory=Calendar)  # what the source knows of its market's hours
    dropped: dict[str, int] = field(default_factory=dict)  # rows that the source left out, by reason
    kind: np.ndarray | None = None  # uint8; None if all are regular
    after_outage: Sequence[str] = ()  # symbols that may have lost trades just before these
    side: np.ndarray | None = None  # uint8
    calendars: Mapping[str, Calendar] = field(default_factory=dict)  # of the symbols that do not have `calendar`

    @classmethod
    def of_one(cls, name: str, time: np.ndarray, price: np.ndarray, size: np.ndarray, calendar: Calendar) -> Self:
        """Trades of one symbol, without ids."""
        return cls([name], np.zeros(len(time), np.int32), time, price, size, np.full(len(time), NO_ID), calendar)

    @classmethod
    def none(cls, dropped: dict[str, int]) -> Self:
        whole = np.empty(0, np.int64)
        return cls([], whole, whole, np.empty(0), np.empty(0), whole, dropped=dropped)

    @classmethod
    def of_tuples(cls, trades: Sequence[Trade]) -> Self:
        """At least one."""
        names, *columns = zip(*trades, strict=True)
        codes = {name: code for code, name in enumerate(dict.fromkeys(names))}
        time, price, size, ids, kind = map(np.array, columns, _TYPES)
        return cls(
            list(codes), np.array([codes[name] for name in names]), time, price, size, ids, _ALWAYS_OPEN, kind=kind
        )

    def calendar_of(self, symbol: str) -> Calendar:
        return self.calendars.get(symbol, self.calendar)

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        """Some of the trades, without what came before them or was dropped."""
        columns = {name: column[rows] for name in _COLUMNS if (column := getattr(self, name)) is not None}
        return replace(self, **columns, dropped={}, after_outage=())


def batch_size(symbols: int) -> int:
    """Python pays for each symbol in a batch, and memory for each trade."""
    return min(max(2**6 * symbols, 2**16), 2**20)
