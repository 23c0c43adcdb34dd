"""Trades and time marks go in, rows and events come out. The engine does no I/O and reads no clock.

A symbol's rows and events depend on its own trades and marks alone, however these are batched. The exception is
the factor model's counts, which depend on all symbols' counts and wait until their bin is known to be complete.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from itertools import starmap
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import msgspec
import numpy as np

from streamfilter.core.clock import SECOND
from streamfilter.core.settings import Settings
from streamfilter.core.snapshots import Tree
from streamfilter.core.threads import Rounds
from streamfilter.core.trades import Trades
from streamfilter.engine.events.event import Event
from streamfilter.engine.events.watch import Watch
from streamfilter.engine.streams import Columns, Stream
from streamfilter.filters.rows import FACTOR_COLUMNS
from streamfilter.market.market import Market
from streamfilter.market.tape import Observations
from streamfilter.models.parameters import FACTORS, Parameters, StreamParameters, stream_parameters

if TYPE_CHECKING:
    from streamfilter.engine.factor_stream import FactorStream

_FEW_ROWS = 4
_TRADES_AHEAD = 2**18  # that threads may filter while the rows of earlier ones are being used
_NO_RATE = {"time": np.zeros(1, np.int64), "intensity": np.array([math.nan])}


class Block(NamedTuple):
    """Consecutive rows of one stream of one symbol. Their `trade` column orders them among other blocks."""

    symbol: str
    stream: str
    columns: Columns


# A symbol, its rows, the counts that are left for the factor model, and its events.
_Output: TypeAlias = tuple[str, list[Block], list[Observations], list[Event]]


class LastRows:
    """By symbol and stream. Most are replaced before anyone asks, so they stay columns until then."""

    def __init__(self) -> None:
        self.columns: dict[tuple[str, str], Columns] = {}

    def get(self, key: tuple[str, str], names: Collection[str] = ()) -> dict[str, Any]:
        """All columns, or those of these that it has. Empty before the first row."""
        columns = self.columns.get(key, {})
        return {name: columns[name].item(-1) for name in names or columns if name in columns}

    def note(self, block: Block) -> Block:
        columns = block.columns
        if len(columns["time"]) > _FEW_ROWS:
            columns = {name: column[-1:].copy() for name, column in columns.items()}
        self.columns[block.symbol, block.stream] = columns
        return block


class Engine:
    def __init__(self, settings: Settings, parameters: Parameters | None = None, *, fits: bool = True) -> None:
        """Unless the engine `fits`, the streams whose fit is due are noted in `wanted`, for the caller to `swap`."""
        self.market = Market(settings, parameters)
        self.streams: dict[tuple[str, str], Stream] = {}
        self.latest = LastRows()
        self.factors: FactorStream | None = None
        self.wanted: dict[tuple[str, str], None] = {}
        self._fits = fits
        self._watches: dict[str, Watch] = {}
        self._events: list[Event] = []
        if self.market.parameters.checked_for_filtering(settings).uses_factors(settings):
            from streamfilter.engine import factor_stream

            self.factors = factor_stream.FactorStream(self.market.parameters, settings, self._asker(FACTORS))

    def process(self, trades: Trades) -> Iterator[list[Block]]:
        """The new rows, in one list, or in several where they are too many to hold."""
        for piece in self.market.pieces(trades):
            yield self._filter(self.market.split(piece))

    def process_all(self, batches: Iterable[Trades], rounds: Rounds | None = None) -> Iterator[list[Block]]:
        """With threads in `rounds`, the engine is ahead of the rows that it gives, so ask it nothing until the end."""
        rounds = rounds or Rounds()
        for batch in batches:
            if batch.after_outage:
                yield from map(self._gather, rounds.finish())
                yield self.interrupt(batch.after_outage)
            for piece in self.market.pieces(batch):
                jobs = [(each[0], partial(self._filter_symbol, *each)) for each in self.market.split(piece)]
                share = len(piece) / _TRADES_AHEAD if piece is batch else math.inf  # a cut one has many empty bins
                yield from map(self._gather, rounds.add(jobs, share))
        yield from map(self._gather, rounds.finish())
        self._stop_waiting(self._watches)
        yield self._filter(self.market.finish())
        yield from self.release()

    def release(self) -> Iterator[list[Block]]:
        """The factor model's rows of each bin that no symbol still has open. The caller vouches that a symbol
        which is not being followed has no earlier trades to come."""
        if self.factors:
            for found in self.factors.release(self._counted_until()):
                for symbol, columns in found.items():
                    self._watches[symbol].score("counts", columns)
                    self._events += self._watches[symbol].events()
                yield [self.latest.note(Block(symbol, "counts", columns)) for symbol, columns in found.items()]

    def can_release(self) -> bool:
        return bool(self.factors and self.factors.is_due(self._counted_until()))

    def parameters_of(self, symbol: str, stream: str) -> Any:
        """Those in force, or None while the stream warms up."""
        if (symbol, stream) == FACTORS:
            return self.factors and self.factors.fitted
        if running := self.streams.get((symbol, stream)):
            return running.fitted
        return self._stored(symbol, stream, self.market.tapes[symbol].tick_in_force)

    def swap(self, symbol: str, stream: str, tick: float | None, parameters: Any, ends_warm_up: bool) -> None:
        """New parameters for the rows from here on."""
        if self.factors and (symbol, stream) == FACTORS:
            return self.factors.swap(parameters)
        (running := self._stream(symbol, stream, tick)).swap(parameters, ends_warm_up)
        if running.trail:
            self._watch(symbol).follow(running.trail)

    def snapshot(self) -> Tree:
        """Take the events first."""
        streams = [
            {"symbol": symbol, "stream": name, "tick": each.tick, "parameters": msgspec.to_builtins(each.fitted)}
            | each.snapshot()
            for (symbol, name), each in self.streams.items()
        ]
        return {
            "market": self.market.snapshot(),
            "streams": streams,
            "watches": {symbol: watch.snapshot() for symbol, watch in self._watches.items()},
            "factors": self.factors and self.factors.snapshot(),
            "latest": [[*key, self.latest.get(key)] for key in self.latest.columns],
            "wanted": list(self.wanted),
        }

    def restore(self, tree: Tree) -> None:
        """Into a new engine. Its settings may differ, but not in what an observation is."""
        self.market.restore(tree["market"])
        if self.factors:
            self.factors.restore(tree["factors"])
        for symbol, stored in tree["watches"].items():
            self._watch(symbol).restore(stored)
        for stored in tree["streams"]:
            symbol, name = stored["symbol"], stored["stream"]
            parameters = stored["parameters"] and stream_parameters(name, stored["parameters"])
            (stream := self._new_stream(symbol, name, stored["tick"], parameters)).restore(stored)
            if stream.trail:
                self._watch(symbol).follow(stream.trail)
        for symbol, stream, row in tree["latest"]:
            self.latest.note(Block(symbol, stream, {name: np.array([value]) for name, value in row.items()}))
        self.wanted.update(dict.fromkeys(map(tuple, tree["wanted"])))

    def take_over(self, earlier: "Engine") -> None:
        self.restore(earlier.snapshot())
        self._events = earlier.take_events()

    def take_events(self) -> list[Event]:
        """Those raised since this was last asked, oldest first."""
        events, self._events = self._events, []
        return sorted(events)

    def model_of(self, symbol: str, stream: str) -> dict[str, Any]:
        if factors := self._factors_of(symbol, stream):
            return factors.model_of(symbol)
        model = self.streams[symbol, stream].parameters.model
        shown = {name: getattr(model, name) for name in model.__struct_fields__ if name != "learned"}
        return {"kind": model.__struct_config__.tag} | msgspec.to_builtins(shown)

    def is_due(self, symbol: str, now: int, heard_until: int) -> bool:
        """Whether `advance` would do anything that cannot wait for a later one."""
        watch = self._watches.get(symbol)
        return self.market.tapes[symbol].is_due(now) or bool(watch and watch.is_due(min(now, heard_until)))

    def advance(self, symbol: str, now: int, heard_until: int | None = None) -> list[Block]:
        """Time has reached `now` without another trade in this symbol. Where the feed has given no sign of life since
        `heard_until`, what follows may yet turn out to be an outage, and raises no event of silence."""
        self.hear_until(symbol, now if heard_until is None else min(now, heard_until))
        return self._filter([(symbol, self.market.tapes[symbol].advance(now))])

    def hear_until(self, symbol: str, now: int) -> None:
        """Raises any silence up to `now`, and closes no bin."""
        if watch := self._watches.get(symbol):
            watch.wait_until(now)
            self._events += watch.events()

    def interrupt(self, symbols: Collection[str] | None = None) -> list[Block]:
        """The feed is down, for these symbols or all: what follows is missing, not silent."""
        self._stop_waiting(symbols := self.market.tapes if symbols is None else symbols)
        return self._filter(self.market.interrupt(symbols))

    def intensity(self, symbol: str, stream: str, now: int, row: dict[str, Any] | None = None) -> float:
        """Of the durations or counts stream, per second, given that the symbol was silent up to `now`."""
        row, tape = row or self.latest.get((symbol, stream)), self.market.tapes[symbol]
        if not tape.calendar.continuous and now < tape.calendar.window(now).open:
            return 0.0
        silence = (now - max(row["time"], tape.last)) / SECOND
        if factors := self._factors_of(symbol, stream):
            return factors.intensity_after(symbol, row, silence)
        return self.streams[symbol, stream].intensity_after(row, silence)

    def _counted_until(self) -> int | None:
        followed = (tape for symbol, tape in self.market.tapes.items() if self._factors_of(symbol, "counts"))
        return min((until for tape in followed if (until := tape.counted_until) is not None), default=None)

    def _asker(self, key: tuple[str, str]) -> Callable[[], None] | None:
        return None if self._fits else partial(self.wanted.setdefault, key, None)

    def _factors_of(self, symbol: str, stream: str) -> "FactorStream | None":
        return self.factors if stream == "counts" and self.factors and self.factors.covers(symbol) else None

    def _stop_waiting(self, symbols: Collection[str]) -> None:
        for watch in filter(None, map(self._watches.get, symbols)):
            watch.stop_waiting()
            self._events += watch.events()

    def _watch(self, symbol: str) -> Watch:
        if symbol not in self._watches:
            self._watches[symbol] = Watch(symbol, self.market, self._factors_of(symbol, "counts") is not None)
        return self._watches[symbol]

    def _filter(self, found: Iterable[tuple[str, Iterable[Observations]]]) -> list[Block]:
        return self._gather(starmap(self._filter_symbol, found))

    def _gather(self, outputs: Iterable[_Output]) -> list[Block]:
        blocks: list[Block] = []
        for symbol, own, joint, events in outputs:
            blocks += own
            self._events += events
            for observations in joint:
                assert self.factors
                self.factors.add(symbol, self.market.tapes[symbol].calendar, observations)
        return blocks

    def _filter_symbol(self, symbol: str, found: Iterable[Observations]) -> _Output:
        """It changes nothing of another symbol."""
        blocks, joint = [], []
        rates = [self.latest.columns.get((symbol, "durations"), _NO_RATE)]
        for observations in found:
            watch, name = self._watch(symbol), observations.stream
            if self._factors_of(symbol, name):
                joint.append(observations)
                continue
            stream = self._stream(symbol, name, observations.tick)
            for columns in stream.take(observations):
                watch.score(name, columns, stream.trail)
                if name == "durations":
                    rates.append(columns)
                elif name == "ticks":
                    columns["intensity"] = _in_force(rates, columns["time"])
                elif self.factors:  # a symbol that the stored factor model lacks
                    columns |= dict.fromkeys(FACTOR_COLUMNS, np.full(len(columns["time"]), np.nan))
                    columns["sector_name"] = np.full(len(columns["time"]), "", object)
                blocks.append(Block(symbol, name, columns))
            self.latest.note(blocks[-1])
        return symbol, blocks, joint, self._watches[symbol].events() if blocks or joint else []

    def _stream(self, symbol: str, name: str, tick: float | None) -> Stream:
        if (stream := self.streams.get((symbol, name))) and stream.tick == tick:  # a new unit starts afresh
            return stream
        return self._new_stream(symbol, name, tick, self._stored(symbol, name, tick))

    def _stored(self, symbol: str, name: str, tick: float | None) -> StreamParameters | None:
        entry = self.market.parameters.symbols.get(symbol)
        if entry and name == "ticks" and not math.isclose(entry.tick or 0, tick or 0):
            return None
        return getattr(entry, name, None)

    def _new_stream(self, symbol: str, name: str, tick: float | None, stored: StreamParameters | None) -> Stream:
        market, key = self.market, (symbol, name)
        unit = {"durations": 1.0, "ticks": market.parameters.tick_bin, "counts": market.parameters.bin}[name]
        self.streams[key] = Stream(
            *key, tick, market.tapes[symbol].calendar, stored, market.settings, self._asker(key), unit
        )
        return self.streams[key]


def _in_force(rates: list[Columns], bin_ends: np.ndarray) -> np.ndarray:
    """Price changes say little of the trading rate, so their rows carry the durations' at the end of the bin.

    The last row of the first of `rates` is in force until the others begin.
    """
    times = np.concatenate([_NO_RATE["time"], *(each["time"] for each in rates[1:])])
    values = np.concatenate([rates[0]["intensity"][-1:], *(each["intensity"] for each in rates[1:])])
    found = times.searchsorted(bin_ends) - 1
    rates[:] = [
        {"intensity": values[: found[-1] + 1]},
        {"time": times[found[-1] + 1 :], "intensity": values[found[-1] + 1 :]},
    ]
    return values[found]
