"""The trades that were asked for, from all files, under one list of symbols."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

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
            codes, files = self._coded(trades, reader), np.broadcast_to(np.int32(number), count)
            kinds, sides = (none if column is None else column for column in (trades.kind, trades.side))
            ranks = np.arange(rank, rank + count)
            yield Chunk(trades.time, ranks, codes, files, trades.price, trades.size, trades.id, kinds, sides)
            rank, self.rows = rank + count, self.rows + count

    def trades(self, chunk: Chunk) -> Trades:
        columns = chunk.symbol, chunk.time, chunk.price, chunk.size, chunk.id
        return Trades(self.names, *columns, kind=chunk.kind, side=chunk.side, calendars=self._calendars)

    def _only(self, trades: Trades, kept: np.ndarray, reason: str) -> Trades:
        self.dropped[reason] += (left := len(kept) - int(np.count_nonzero(kept)))
        return trades[kept] if left else trades

    def _coded(self, trades: Trades, reader: Reader) -> np.ndarray:
        is_new = np.array([name not in self._codes for name in trades.names])
        if is_new.any():  # a name may be listed without having a trade
            is_new &= np.bincount(trades.symbol, minlength=len(is_new)) > 0
        for name in dict.fromkeys(compress(trades.names, is_new)):
            if len(self.names) >= MOST_SYMBOLS:
                raise InputError(f"{reader.input.where}: {too_many_symbols()}")
            self._codes[name], self._calendars[name] = len(self.names), trades.calendar_of(name)
            self.names.append(name)
        codes = np.array([self._codes.get(name, 0) for name in trades.names], np.uint16)
        return np.full(len(trades), codes[0]) if len(codes) == 1 else codes.take(trades.symbol)
