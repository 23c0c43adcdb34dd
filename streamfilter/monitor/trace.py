"""The last minutes of every symbol, a point every two seconds, for the live page."""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from streamfilter.core.clock import SECOND
from streamfilter.monitor.subject import Subject, band
from streamfilter.monitor.tally import PIT_EDGES

EVERY, _POINTS, _SPARK_POINTS = 2.0, 300, 40
_MOST_FIGURES = 3 * 10**6  # over all points: with more than a thousand symbols there are fewer
FIELDS = (
    *("price", "intensity", "intensity_lower", "intensity_upper", "volatility", "volatility_lower", "volatility_upper"),
    *("durations", "ticks", "counts"),  # each stream's largest Pearson residual since the point before
)
_TENTHS = [0, *(PIT_EDGES.index(n / 10) + 1 for n in range(1, 10))]


class Point(NamedTuple):
    time: float
    figures: np.ndarray  # by the symbol's place in the tally, and field; NaN while its feed is down


class Trace:
    def __init__(self, subject: Subject) -> None:
        self._subject, self.points = subject, deque[Point](maxlen=_POINTS)
        self._next: dict[int, list[float]] = {}
        self._lines: dict[str, dict[str, Any]] = {}  # of the page's table
        self.overview: dict[str, Any] = {"symbols": []}

    def look_at(self, symbol: str) -> None:
        subject, engine, place = self._subject, self._subject.engine, self._subject.tally.place(symbol)
        tape, (silence, is_up) = engine.market.tapes[symbol], subject.hearing(symbol)
        figures, is_warming = [tape.price if tape.trades else math.nan], False
        for stream in ("durations", "ticks"):
            row, value = engine.latest.get((symbol, stream)), math.nan
            if row:
                value = (
                    row["volatility_bps"]
                    if stream == "ticks"
                    else engine.intensity(symbol, stream, tape.last + silence, row)
                )
            figures += [value, *band(value, row.get("state_sd", 0.0), stream)]
            is_warming |= row.get("warmup", True)
        residuals, subject.tally.extremes[place] = [x or math.nan for x in subject.tally.extremes[place].tolist()], 0
        if is_up:
            self._next[place] = figures + residuals
        self._lines[symbol] = {
            "symbol": symbol,
            "status": "down" if not is_up else "warming up" if is_warming else "live",
            "trades": tape.trades,
            "events": subject.events.count_of(symbol),
            "silence": silence / SECOND,
            **{name: figures[FIELDS.index(name)] for name in ("price", "intensity", "volatility")},
        }

    def close_point(self) -> None:
        figures = np.full((len(self._subject.tally.places), len(FIELDS)), np.nan)
        figures[list(self._next)] = np.reshape(list(self._next.values()), (-1, len(FIELDS)))
        self.points.append(Point(self._subject.now() / SECOND, figures))
        while len(self.points) > max(_MOST_FIGURES // max(figures.size, 1), _SPARK_POINTS):
            self.points.popleft()
        self.overview = {"time": self.points[-1].time, "symbols": list(self._lines.values())}
        self._next, self._lines = {}, {}

    def spark(self, symbol: str) -> list[float]:
        return [float(f"{row[1]:.3g}") for row in self._rows(symbol, _SPARK_POINTS)]

    def detail(self, symbol: str, is_first: bool) -> dict[str, Any] | None:
        """With all points for a viewer that has none, and else the newest."""
        if (place := self._subject.tally.places.get(symbol)) is None:
            return None
        count = _POINTS if is_first else 1
        times = [point.time for point in self.points][-count:]
        return {
            "points": [
                dict(zip(("time", *FIELDS), (t, *row), strict=True))
                for t, row in zip(times, self._rows(symbol, count), strict=True)
            ],
            "pits": np.add.reduceat(self._subject.tally.pits[place], _TENTHS, axis=1).tolist(),
            "events": self._subject.events.latest_of(symbol),
        }

    def _rows(self, symbol: str, count: int) -> list[list[float]]:
        place, blank = self._subject.tally.places[symbol], [math.nan] * len(FIELDS)
        return [x.figures[place].tolist() if place < len(x.figures) else blank for x in list(self.points)[-count:]]
