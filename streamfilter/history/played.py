"""A replay's rows as they come, and its account once they have."""

from collections.abc import Callable, Iterator
from typing import Any

from streamfilter.engine.engine import Block, Engine
from streamfilter.engine.events.event import Event
from streamfilter.engine.events.log import EventLog
from streamfilter.history.scores import Scores
from streamfilter.market.observe import STREAMS


class Played:
    """One run. Its events and account are there once its blocks have been taken."""

    def __init__(
        self,
        blocks: Iterator[list[Block]],
        engine: Callable[[], Engine],
        sources: Callable[[], dict[str, Any]],
        uses_factors: bool,
    ) -> None:
        self._blocks, self.engine, self._sources, self.uses_factors = blocks, engine, sources, uses_factors
        self._scores, self.events = Scores(), list[Event]()

    def blocks(self) -> Iterator[list[Block]]:
        for blocks in self._blocks:
            self._scores.add(blocks)
            yield blocks
        self.events += self.engine().take_events()

    def models(self) -> dict[str, dict[str, Any]]:
        """The last of each symbol and stream."""
        found: dict[str, dict[str, Any]] = {}
        for symbol, stream in sorted(self.engine().latest.columns, key=lambda key: (key[0], STREAMS.index(key[1]))):
            found.setdefault(symbol, {})[stream] = self.engine().model_of(symbol, stream)
        return found

    def account(self) -> dict[str, Any]:
        engine, log = self.engine(), EventLog()
        account = engine.market.account() | self._sources()
        for symbol, entry in account["symbols"].items():
            entry["streams"] = self._scores.of(symbol, engine)
        log.add(self.events)
        log.count_in(account)
        return account | ({"factors": engine.factors.state()} if engine.factors else {})
