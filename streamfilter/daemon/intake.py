"""One feed's trades and the passing of its time, on their way to the market.

Each symbol has its own clock: the venue's time of its last trade, plus the silence that has been heard here
since. So skew between the two machines closes no bin early, and a recording can be played as a feed.
"""

import logging
import time
from collections.abc import Iterator, Sequence

from streamfilter.core.clock import MINUTE, SECOND
from streamfilter.core.trades import Trade
from streamfilter.daemon.live import LiveMarket
from streamfilter.feeds.stamps import StampCheck
from streamfilter.market.tape import Tape
from streamfilter.storage.journal.entries import Mark, Outage

log = logging.getLogger("streamfilter")

_GRACE = 2 * SECOND  # for trades on their way, before the clock closes a bin
_SUSPICIOUSLY_MUTE = MINUTE


class _Stopwatch:
    """Runs while the feed is connected: an outage is not silence."""

    def __init__(self) -> None:
        self._total, self._since = 0, 0

    def start(self) -> None:
        self._since = time.monotonic_ns()

    def stop(self) -> None:
        self._total, self._since = self.read(), 0

    def read(self) -> int:
        return self._total + (time.monotonic_ns() - self._since if self._since else 0)


class Intake:
    def __init__(self, market: LiveMarket, prefix: str, is_pinged: bool) -> None:
        """A feed that `is_pinged` shows signs of life even when it has no trades."""
        self._market, self._prefix, self._is_pinged = market, prefix, is_pinged
        self._names: dict[str, str] = {}  # by the venue's symbols
        self._listened = _Stopwatch()
        self._heard: dict[str, int] = {}  # the stopwatch at each symbol's last kept trade
        self._alive = 0  # the stopwatch at the feed's last sign of life
        self._newest, self._newest_heard = 0, 0  # the latest time of a kept trade, and the stopwatch then
        self._stamps = StampCheck(market.add, lambda: market.dropped.update(["invalid_time"]))
        self.lag = 0  # of the newest trade
        self._unheard: set[str] = set()
        self.held: set[str] = set()  # their next trades wait for a gap to be filled, so their clocks wait too

    @property
    def names(self) -> Sequence[str]:
        return list(self._names.values())

    def follow(self, symbols: Sequence[str]) -> None:
        """These and no others. The market must have them."""
        names = {symbol: self._prefix + symbol for symbol in symbols}
        if gone := [name for symbol, name in self._names.items() if symbol not in names]:
            self._interrupt(gone)
        for name in (name for symbol, name in names.items() if symbol not in self._names):
            self._heard[name], self._market.on_kept[name] = self._listened.read(), self._on_kept
            self._unheard.add(name)
        self._names = names

    def tape(self, symbol: str) -> Tape:
        return self._market.player.engine.market.tapes[self._prefix + symbol]

    def name_of(self, symbol: str) -> str | None:
        return self._names.get(symbol)

    def last_kept(self, symbol: str) -> tuple[int, int] | None:
        return None if (tape := self.tape(symbol)).last_id is None else (tape.last_id, tape.last)

    def on_connect(self) -> None:
        self._listened.start()

    def on_trade(self, trade: Trade) -> None:
        if (name := self._names.get(trade[0])) is None:
            self._market.dropped["unknown_symbol"] += 1
        else:
            self._stamps.take((name, *trade[1:]) if self._prefix else trade)

    def on_life(self) -> None:
        self._alive = self._listened.read()

    def on_disconnect(self) -> None:
        self._interrupt(list(self.names))
        self.on_pause()

    def on_pause(self) -> None:
        """No trade is lost, but none can come for now."""
        self._listened.stop()
        self._newest = 0

    def interrupt(self, symbol: str) -> None:
        """Some of this symbol's trades are lost."""
        self._interrupt([self._prefix + symbol])

    def expects_trades(self) -> bool:
        """Whether the market is open and yet no symbol has a run that a new connection would cut short."""
        tapes, now = [self.tape(symbol) for symbol in self._names], time.time_ns()
        is_open = any(tape.calendar.window(now).open <= now for tape in {t.calendar: t for t in tapes}.values())
        return is_open and all(tape.counted_until is None for tape in tapes)

    def silence(self, name: str) -> int:
        return self._listened.read() - self._heard[name]

    def marks(self) -> Iterator[Mark | None]:
        """For each symbol in turn, the mark that is due as it is asked for, if any."""
        self._stamps.review()
        for symbol, name in list(self._names.items()):
            engine, listened = self._market.player.engine, self._listened.read()
            last, heard = engine.market.tapes[name].last, self._heard[name]
            if name in self._unheard and listened - heard > _SUSPICIOUSLY_MUTE:
                self._unheard.remove(name)
                log.warning("no trade in %s for a minute: is it listed, and spelt right?", name, extra={"symbol": name})
            # A feed that has fallen behind may yet bring trades from any time after its newest.
            origin = min(last - heard, self._newest - self._newest_heard) - _GRACE
            # After a socket's last sign of life, the rest may turn out to be an outage.
            now = origin + (min(listened, self._alive + _GRACE // 2) if self._is_pinged else listened)
            mark, waits = Mark(name, now, origin + self._alive), symbol in self.held or name in self._stamps.doubted
            is_due = self._newest and now > last and not waits and engine.is_due(name, now, mark.heard_until)
            yield mark if is_due else None

    def _on_kept(self, name: str) -> None:
        self._heard[name] = self._listened.read()
        self._unheard.discard(name)
        if (last := self._market.player.engine.market.tapes[name].last) > self._newest:
            self._newest, self._newest_heard, self.lag = last, self._heard[name], time.time_ns() - last

    def _interrupt(self, names: list[str]) -> None:
        for name in names:
            self._stamps.settle(name)
        self._market.commit([Outage(names)])
