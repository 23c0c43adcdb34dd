"""Which of a feed's timestamps to believe. One in the future would close bins early and make the next trades late.

So a trade that is ahead of the feed's own clock waits for its symbol's next. If that agrees, it was skew or a lull.
"""

from collections.abc import Callable

from streamfilter.core import live_clock
from streamfilter.core.clock import DAY, SECOND
from streamfilter.core.trades import Trade

_LEEWAY = 5 * SECOND
_PATIENCE = SECOND  # after which this machine's clock may vouch for a trade instead


class StampCheck:
    def __init__(self, accept: Callable[[Trade], None], reject: Callable[[], None]) -> None:
        self._accept, self._reject = accept, reject
        self._believed_until = 0
        self._lead: int | None = None  # of the feed's clock over this machine's steady one
        self.doubted: dict[str, tuple[Trade, int]] = {}  # by symbol, with when it came

    def take(self, trade: Trade) -> None:
        if 0 < trade[1] <= self._believed_until and not self.doubted:
            return self._accept(trade)
        symbol, stamp = trade[:2]
        if not 0 < stamp < live_clock.time_ns() + DAY:
            return self._reject()
        if symbol in self.doubted:
            self._decide(symbol, stamp > self.doubted[symbol][0][1] - _LEEWAY)
        expected = live_clock.time_ns() if self._lead is None else live_clock.monotonic_ns() + self._lead
        if stamp <= max(expected + _LEEWAY, self._believed_until):
            self._believe(trade)
        else:
            self.doubted[symbol] = trade, live_clock.monotonic_ns()

    def review(self) -> None:
        for symbol, (trade, since) in list(self.doubted.items()):
            is_vouched_for = live_clock.monotonic_ns() - since > _PATIENCE and trade[1] < live_clock.time_ns() + _LEEWAY
            if is_vouched_for or trade[1] <= self._believed_until:
                self._decide(symbol, True)

    def settle(self, symbol: str) -> None:
        """No next trade will tell."""
        if symbol in self.doubted:
            self._decide(symbol, self.doubted[symbol][0][1] < max(live_clock.time_ns() + _LEEWAY, self._believed_until))

    def _decide(self, symbol: str, believed: bool) -> None:
        trade, _ = self.doubted.pop(symbol)
        return self._believe(trade) if believed else self._reject()

    def _believe(self, trade: Trade) -> None:
        if trade[1] > self._believed_until:
            self._believed_until, self._lead = trade[1] + _LEEWAY // 2, trade[1] - live_clock.monotonic_ns()
        self._accept(trade)
