"""The one way into the engine: an entry is journalled, and only then applied and counted."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable

from streamfilter.core.clock import iso
from streamfilter.core.trades import Trade
from streamfilter.daemon.latency import Latency
from streamfilter.daemon.recorder import Recorder
from streamfilter.feeds.tasks import let_sockets_be_read
from streamfilter.monitor.tally import Tally
from streamfilter.storage.journal.entries import Dropped, Entry, Fills, Outage
from streamfilter.storage.journal.player import Player

log = logging.getLogger("streamfilter")

_LARGEST_BATCH, _TRADES_PER_SYMBOL = 2**14, 24  # with many symbols the second counts
MOST_QUEUED = 200_000  # trades that may wait for the disk
_READING_IN_BATCHES = 6  # times as long as the last batch took
_SLOW, _LINGER = 0.02, 0.1  # after a batch of so many seconds, more trades are awaited for this share of its time
_LONGEST_REST = 0.5  # seconds


class LiveMarket:
    def __init__(self, player: Player, recorder: Recorder | None) -> None:
        self.player, self._recorder, self.latency = player, recorder, Latency()
        self.on_kept: dict[str, Callable[[str], None]] = {}  # by symbol: told when it has kept a trade
        self.on_change: Callable[[], None] = lambda: None
        self.dropped: Counter[str] = Counter()  # not yet journalled
        self.overflowed, self.tally = 0, Tally()
        self._arrived: list[Trade] = []
        self._pending: list[Entry] = []  # that the journal has yet to take
        self._pending_trades = 0
        self._lost: set[str] = set()  # symbols whose trades found the queue full
        self._woken, self._largest_batch = asyncio.Event(), _LARGEST_BATCH

    @property
    def queued(self) -> int:
        return len(self._arrived) + self._pending_trades

    @property
    def is_blocked(self) -> bool:
        return bool(self._pending)

    def add(self, trade: Trade) -> None:
        if not self._arrived:
            self._woken.set()
        self._arrived.append(trade)
        if self._pending or len(self._arrived) >= self._largest_batch:  # a blocked queue's bound holds for each trade
            self.commit()

    def commit(self, entries: Iterable[Entry] = ()) -> None:
        """The trades that have arrived, and then these. If the journal cannot take them, they wait."""
        was_blocked = self.is_blocked
        self._gather_arrived()
        self._pending += (entry for entry in entries if [entry] != self._pending[-1:])  # outages must not pile up
        if not was_blocked:
            self.retry()

    def retry(self) -> None:
        ending: list[Entry] = [Outage(sorted(self._lost))] if self._lost else []
        if self.dropped:
            ending.append(Dropped(dict(self.dropped)))
        entries = self._pending + ending
        if not entries or (self._recorder and not self._recorder.append(entries)):
            return
        self._pending, self._pending_trades, self._lost = [], 0, set()
        self.dropped.clear()
        for entry in entries:
            self._apply(entry)
        for moment, symbol, kind, stream, began, surprise in self.player.new_events():
            fields = {"event": kind, "symbol": symbol, "stream": stream, "surprise": surprise}
            form = "%s in %s at %s: %s since %s, surprise %.1f"
            log.info(form, kind, symbol, iso(moment), stream, iso(began), surprise, extra=fields)
        self.on_change()

    async def settled(self) -> None:
        """Until all that was committed is in force."""
        while self.is_blocked:
            await asyncio.sleep(_LONGEST_REST)

    async def digest(self) -> None:
        """Takes whatever has arrived whenever the socket has no more: one trade, or thousands in a burst."""
        took = 0.0
        while True:
            await self._woken.wait()
            # A batch costs by its symbols, not its trades, so reading goes on for a while if there is more.
            until, seen = time.monotonic() + min(_READING_IN_BATCHES * took, _LONGEST_REST), 0
            while seen != (seen := len(self._arrived)) and time.monotonic() < until:
                await (asyncio.sleep(took * _LINGER) if took > _SLOW else let_sockets_be_read())
            self._woken.clear()
            started = time.monotonic()
            self.commit()
            took = time.monotonic() - started
            self._largest_batch = min(max(_TRADES_PER_SYMBOL * len(self.on_kept), _LARGEST_BATCH), MOST_QUEUED // 2)

    def _gather_arrived(self) -> None:
        arrived, self._arrived = self._arrived, []
        if self._pending_trades + len(arrived) > MOST_QUEUED or (arrived and self._lost):
            if not self._lost:
                log.error("%d trades wait for the disk: further ones are dropped", self._pending_trades)
            self._lost.update(trade[0] for trade in arrived)
            self.dropped["queue_full"] += len(arrived)
            self.overflowed += len(arrived)
        elif arrived:
            self._pending_trades += len(arrived)
            if self._pending and isinstance(last := self._pending[-1], Fills):
                last.trades.extend(arrived)
            else:
                self._pending.append(Fills(arrived))

    def _apply(self, entry: Entry) -> None:
        tapes, trades = self.player.engine.market.tapes, entry.trades if isinstance(entry, Fills) else ()
        before = {name: tapes[name].trades for name in {trade[0] for trade in trades}}
        for blocks in self.player.apply(entry):
            self.tally.add(blocks)
        for name, count in before.items():
            if tapes[name].trades > count:
                self.on_kept[name](name)
        self.latency.add(trades)
