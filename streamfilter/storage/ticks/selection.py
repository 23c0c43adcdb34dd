"""The trades that were asked for, from all files, under one list of symbols."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamfilter.core.calendar import Calendar
from streamfilter.core.errors import InputError
from streamfilter.core.trades import Trades
from streamfilter.market.market import MOST_SYMBOLS, too_many_symbols
from streamfilter.storage.ticks.order import Chunk
from streamfilter.storage.ticks.reader import Reader, Reading


class Selection:
    def __init__(self, reading: Reading) -> None:
        self._reading, self._wanted = reading, {symbol.casefold() for symbol in reading.symbols}
        self.names: list[str] = []
        self.rows, self._seen = 0, set[str]()
        self.dropped: Counter[str] = Counter()
        self._codes: dict[str, int] = {}
        self._calendars: dict[str, Calendar] = {}

    def of(self, trades: Trades) -> Trades:
        """What is left out is counted, beside what the reader dropped."""
        self.dropped.update(trades.dropped)
        start, end, outage = self._reading.start, self._reading.end, trades.after_outage
        if self._wanted and len(trades):
            is_wanted = np.array([name.casefold() in self._wanted for name in trades.names])
            self._seen.update(trades.names[place].casefold() for place in np.flatnonzero(is_wanted).tolist())
            trades = self._only(trades, is_wanted[trades.symbol], "other_symbol")
        if start is not None:
            trades = self._only(trades, trades.time >= start, "outside_range")
        if end is not None:
            trades = self._only(trades, trades.time < end, "outside_range")
        return replace(trades, dropped={}, after_outage=outage)

    def absent(self) -> list[str]:
        """Symbols that were asked for and that no file has."""
        return [symbol for symbol in self._reading.symbols if symbol.casefold() not in self._seen]

    def chunks(self, reader: Reader, number: int) -> Iterator[Chunk]:
        rank = number << 40
        for trades in filter(len, map(self.of, reader.batches())):
            count, none = len(trades), np.zeros(len(trades), np.uint8)
            codes, files = self._coded(trades, reader), np.full(count, number, np.int32)
            kinds, sides = (none if column is None else column for column in (trades.kind, trades.side))
            yield Chunk(
                trades.time,
                np.arange(rank, rank + count),
                codes,
                files,
                trades.price,
                trades.size,
                trades.id,
                kinds,
                sides,
            )
            rank, self.rows = rank + count, self.rows + count

    def trades(self, chunk: Chunk) -> Trades:
        columns = chunk.symbol, chunk.time, chunk.price, chunk.size, chunk.id
        return Trades(self.names, *columns, kind=chunk.kind, side=chunk.side, calendars=self._calendars)

    def _only(self, trades: Trades, kept: np.ndarray, reason: str) -> Trades:
        self.dropped[reason] += (left := len(kept) - int(np.count_nonzero(kept)))
        return trades[kept] if left else trades

    def _coded(self, trades: Trades, reader: Reader) -> np.ndarray:
        codes, is_single = np.zeros(len(trades.names), np.uint16), len(trades.names) == 1
        for place in [0] if is_single else np.flatnonzero(np.bincount(trades.symbol)).tolist():
            if (name := trades.names[place]) not in self._codes:
                if len(self.names) >= MOST_SYMBOLS:
                    raise InputError(f"{reader.input.where}: {too_many_symbols()}")
                self._codes[name], self._calendars[name] = len(self.names), trades.calendar_of(name)
                self.names.append(name)
            codes[place] = self._codes[name]
        return np.full(len(trades), codes[0]) if is_single else codes[trades.symbol]
