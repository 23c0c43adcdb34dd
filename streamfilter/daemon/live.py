"""Live trades and the passing of time, into the engine.

Each symbol has its own clock: the venue's time of its last trade, plus the time that has passed here since that
trade came. So skew between the two machines closes no bin early, and a recording can be played as a feed.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamfilter.aggregate.calendar import Calendar
from streamfilter.clock import DAY, SECOND
from streamfilter.daemon.venue import Trade
from streamfilter.engine import Engine
from streamfilter.trades import Trades

_GRACE = 2 * SECOND  # for trades on their way, before the clock closes a bin
_MARK_EVERY = 0.5  # seconds


class LiveMarket:
    def __init__(self, engine: Engine, symbols: Sequence[str]) -> None:
        self.engine, self.symbols = engine, list(symbols)
        self._codes = {symbol: code for code, symbol in enumerate(symbols)}
        self._waiting: list[Trade] = []
        self._arrived = asyncio.Event()
        self._heard: dict[str, int] = {}  # when each symbol last traded, by the monotonic clock, while connected
        for symbol in symbols:
            engine.market.open_tape(symbol, Calendar())

    def on_trade(self, trade: Trade) -> None:
        self._waiting.append(trade)
        self._arrived.set()

    def on_disconnect(self) -> None:
        self._flush()
        self.engine.interrupt()
        self._heard.clear()

    def now(self, symbol: str) -> int:
        """The symbol's clock. It stands still from an outage to the next trade."""
        silence = time.monotonic_ns() - self._heard[symbol] if symbol in self._heard else 0
        return self.engine.market.tapes[symbol].last + silence

    async def digest(self) -> None:
        """Takes whatever has arrived whenever the socket has no more: one trade, or thousands in a burst."""
        while True:
            await self._arrived.wait()
            self._flush()

    async def keep_time(self) -> None:
        while True:
            await asyncio.sleep(_MARK_EVERY)
            self._flush()
            for symbol, heard in self._heard.items():
                if time.monotonic_ns() - heard > _GRACE:
                    self.engine.advance(symbol, self.now(symbol) - _GRACE)

    def _flush(self) -> None:
        self._arrived.clear()
        arrived, self._waiting = self._waiting, []
        if not arrived:
            return
        # One absurd timestamp would make every later trade of its symbol late.
        latest, dropped, usable = time.time_ns() + DAY, Counter[str](), []
        for trade in arrived:
            if trade[0] not in self._codes:
                dropped["unknown_symbol"] += 1
            elif not 0 < trade[1] < latest:
                dropped["invalid_time"] += 1
            else:
                usable.append(trade)
        names, times, prices, sizes, ids = zip(*usable, strict=True) if usable else [()] * 5
        tapes = self.engine.market.tapes
        before = {name: tapes[name].trades for name in set(names)}
        codes = np.array([self._codes[name] for name in names], np.int32)
        columns = (
            np.array(times, np.int64),
            np.array(prices, float),
            np.array(sizes, float),
            np.array(ids, np.int64),
        )
        for _ in self.engine.process(Trades(self.symbols, codes, *columns, dropped=dropped)):
            pass  # the engine keeps each stream's last row, which is all that is shown
        self._heard |= {name: time.monotonic_ns() for name, count in before.items() if tapes[name].trades > count}
