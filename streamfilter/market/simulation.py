"""A market whose truth is known: trade times from SCD models, prices from Skellam models."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from streamfilter.core.calendar import Calendar
from streamfilter.core.clock import SECOND
from streamfilter.core.settings import DEFAULT_TICK_BIN, Settings
from streamfilter.core.trades import Trades
from streamfilter.models.durations.scd import SCD
from streamfilter.models.parameters import Parameters, StreamParameters, SymbolParameters
from streamfilter.models.ticks.skellam import Skellam

START = 1_704_067_200 * SECOND  # 2024-01-01
_TICKS_PER_UNIT = 100
_LOWEST_PRICE = 100  # ticks; the price is reflected here
_BATCH = 200_000  # trades, roughly


class _Symbol:
    def __init__(self, number: int, seed: int, start: int, activity: float) -> None:
        own, *self._rng = np.random.default_rng([seed, number]).spawn(6)
        self.rate = activity * math.exp(own.uniform(math.log(0.5), math.log(6.0)))
        self.durations = SCD(round(-math.log(self.rate) - 0.15, 2), 0.98, 0.11, round(own.uniform(0.85, 1.1), 2))
        level, zero = round(own.uniform(-0.5, 1.5), 2), round(own.uniform(0.1, 0.35), 2)
        self.ticks = Skellam(level, (0.995, 0.995), (0.05, 0.05), zero, shared=True)
        self._price = int(own.integers(100, 500)) * _TICKS_PER_UNIT
        self._times, self._drawn_until, self._count = np.empty(0, np.int64), start, 0
        self._bin = start // DEFAULT_TICK_BIN
        self._duration_state: Any = None
        self._tick_state: Any = None

    def until(self, horizon: int) -> tuple[np.ndarray, ...]:
        """Time, price, size and id of the trades before `horizon`, which is the edge of a tick bin."""
        while self._drawn_until < horizon:
            size = 16 + int(self.rate * (horizon - self._drawn_until) / SECOND)
            states, self._duration_state = self.durations._latent().draw(self._rng[0], size, self._duration_state)
            waits = np.ceil(self.durations._density().draw(self._rng[1], states) * SECOND).astype(np.int64)
            self._times = np.concatenate((self._times, self._drawn_until + waits.cumsum()))
            self._drawn_until = int(self._times[-1])
        times, self._times = np.split(self._times, [self._times.searchsorted(horizon)])

        # The state moves in every bin; the price, at the first trade of each bin that has one.
        bins, bin_of_trade = np.unique(times // DEFAULT_TICK_BIN - self._bin, return_inverse=True)
        elapsed, self._bin = horizon // DEFAULT_TICK_BIN - self._bin, horizon // DEFAULT_TICK_BIN
        states, self._tick_state = self.ticks._latent().draw(self._rng[2], elapsed, self._tick_state)
        walk = self._price + self.ticks._density().draw(self._rng[3], states[:, bins]).cumsum()
        self._price = int(walk[-1]) if len(walk) else self._price
        prices = (np.abs(walk - _LOWEST_PRICE) + _LOWEST_PRICE)[bin_of_trade] / _TICKS_PER_UNIT

        self._count += len(times)
        sizes = np.ceil(self._rng[4].lognormal(4.0, 1.0, len(times)))
        return times, prices, sizes, np.arange(self._count - len(times), self._count) + 1


class SimulatedMarket:
    def __init__(self, symbols: int, seed: int, start: int = START, activity: float = 1.0, prefix: str = "SIM") -> None:
        self.names = [f"{prefix}{number + 1:0{max(len(str(symbols)), 2)}d}" for number in range(symbols)]
        self._symbols = [_Symbol(number, seed, start, activity) for number in range(symbols)]
        self._now = start - start % DEFAULT_TICK_BIN

    def truth(self, settings: Settings) -> Parameters:
        """Counts follow from the durations, so no count model is true and none is given."""
        parameters = Parameters.empty(settings)
        for name, symbol in zip(self.names, self._symbols, strict=True):
            models = StreamParameters(symbol.durations), StreamParameters(symbol.ticks)
            parameters.symbols[name] = SymbolParameters(Calendar(), 1 / _TICKS_PER_UNIT, *models)
        return parameters

    def next_seconds(self, seconds: int) -> Trades:
        self._now += seconds * SECOND
        parts = [symbol.until(self._now) for symbol in self._symbols]
        codes = np.repeat(np.arange(len(parts), dtype=np.int32), [len(part[0]) for part in parts])
        trades = Trades(self.names, codes, *map(np.concatenate, zip(*parts, strict=True)))  # type: ignore[arg-type]
        return trades[trades.time.argsort(kind="stable")]

    def batches(self, total: int, progress: Callable[[float], None] = lambda share: None) -> Iterator[Trades]:
        seconds = math.ceil(_BATCH / sum(symbol.rate for symbol in self._symbols))
        done = 0
        while done < total:
            batch = self.next_seconds(seconds)[: total - done]
            done += len(batch)
            yield batch
            progress(done / total)
