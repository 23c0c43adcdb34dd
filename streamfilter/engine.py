"""Trades and time marks go in, rows come out. The engine does no I/O and reads no clock.

A symbol's rows depend on its own trades and marks alone, however these are batched.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from streamfilter.aggregate.market import Market
from streamfilter.aggregate.tape import Observations
from streamfilter.batch.warmup import Submit, run_now
from streamfilter.clock import SECOND
from streamfilter.models.parameters import Parameters
from streamfilter.settings import Settings
from streamfilter.streams import Columns, Stream
from streamfilter.trades import Trades


class Block(NamedTuple):
    """Consecutive rows of one stream of one symbol. Their `trade` column orders them among other blocks."""

    symbol: str
    stream: str
    columns: Columns


class Engine:
    def __init__(self, settings: Settings, parameters: Parameters | None = None, submit: Submit = run_now) -> None:
        """`submit` runs warm-up fits. Rows are reproducible where it finishes them at once, as by default."""
        self.market = Market(settings, parameters)
        self.streams: dict[tuple[str, str], Stream] = {}
        self.latest: dict[tuple[str, str], dict[str, float]] = {}
        self._submit = submit

    def process(self, trades: Trades) -> Iterator[list[Block]]:
        """The new rows, in one list, or in several where they are too many to hold."""
        for piece in self.market.pieces(trades):
            yield self._filter(self.market.take(piece))

    def process_all(self, batches: Iterable[Trades]) -> Iterator[list[Block]]:
        for batch in batches:
            yield from self.process(batch)
        yield self._filter(self.market.finish())

    def advance(self, symbol: str, now: int) -> list[Block]:
        """Time has reached `now` without another trade in this symbol."""
        return self._filter((symbol, found) for found in self.market.tapes[symbol].advance(now))

    def interrupt(self) -> list[Block]:
        """The feed is down: what follows is missing, not silent."""
        return self._filter((symbol, found) for symbol, tape in self.market.tapes.items() for found in tape.interrupt())

    def intensity(self, symbol: str, stream: str, now: int) -> float:
        """Of the durations or counts stream, per second, given that the symbol was silent up to `now`."""
        row, tape = self.latest[symbol, stream], self.market.tapes[symbol]
        if not tape.calendar.continuous and now < tape.calendar.window(now).open:
            return 0.0
        silence = (now - max(row["time"], tape.last)) / SECOND
        return self.streams[symbol, stream].intensity_after(row, silence)

    def _filter(self, found: Iterable[tuple[str, Observations]]) -> list[Block]:
        blocks: list[Block] = []
        current, rates = None, []  # a symbol's observations come together
        for symbol, observations in found:
            if symbol != current:
                before = self.latest.get((symbol, "durations"), {}).get("intensity", math.nan)
                current, rates = symbol, [(np.zeros(1, np.int64), np.array([before]))]
            for columns in self._stream(symbol, observations).take(observations):
                if observations.stream == "durations":
                    rates.append((columns["time"], columns["intensity"]))
                elif observations.stream == "ticks":
                    columns["intensity"] = _in_force(rates, columns["time"])
                blocks.append(Block(symbol, observations.stream, columns))
            self.latest[symbol, observations.stream] = {name: column.item(-1) for name, column in columns.items()}
        return blocks

    def _stream(self, symbol: str, observations: Observations) -> Stream:
        key, parameters = (symbol, observations.stream), self.market.parameters
        if key not in self.streams or self.streams[key].tick != observations.tick:  # a new unit starts afresh
            stored = parameters.stream(symbol, observations.stream)
            unit = {"durations": 1.0, "ticks": parameters.tick_bin, "counts": parameters.bin}[observations.stream]
            calendar = self.market.tapes[symbol].calendar
            self.streams[key] = Stream(symbol, observations, calendar, stored, self.market.settings, self._submit, unit)
        return self.streams[key]


def _in_force(rates: list[tuple[np.ndarray, np.ndarray]], bin_ends: np.ndarray) -> np.ndarray:
    """Price changes say little of the trading rate, so their rows carry the durations' at the end of the bin."""
    times, values = (np.concatenate(column) for column in zip(*rates, strict=True))
    found = times.searchsorted(bin_ends) - 1
    rates[:] = [(times[found[-1] :], values[found[-1] :])]
    return values[found]
