"""All symbols' counts side by side, bin by bin.

Symbols close their bins in any order: files come one after another, and a live symbol closes a bin at its next trade.
So counts wait here until the caller knows that a bin is complete.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamfilter.core.snapshots import Saved
from streamfilter.market.tape import Observations

COUNT = np.dtype([("time", "i8"), ("value", "f8"), ("phase", "f8"), ("day", "i8")])
_MOST_CELLS = 2**17  # of one table


class Bins(NamedTuple):
    symbols: list[str]
    numbers: np.ndarray  # of the bins since 1970
    cells: np.ndarray  # of COUNT, by bin and symbol; the value is NaN where a symbol has no count

    def widened(self, symbols: list[str]) -> "Bins":
        """With a column for each of these symbols, and no other."""
        places = {symbol: j for j, symbol in enumerate(self.symbols)}
        padded = np.hstack((self.cells, _blank(len(self.numbers), 1)))
        return Bins(symbols, self.numbers, padded[:, [places.get(symbol, -1) for symbol in symbols]])

    def part(self, start: int | None, stop: int | None) -> "Bins":
        return Bins(self.symbols, self.numbers[start:stop], self.cells[start:stop])

    def steps(self, previous: int | None = None) -> np.ndarray:
        """A bin that comes late, after one that follows it, takes a step like any other."""
        return np.maximum(np.diff(self.numbers, prepend=self.numbers[0] - 1 if previous is None else previous), 1)


def _blank(*shape: int) -> np.ndarray:
    cells = np.zeros(shape, COUNT)
    cells["value"] = np.nan
    return cells


def stacked(parts: list[Bins]) -> Bins:
    symbols = list(dict.fromkeys(symbol for part in parts for symbol in part.symbols))
    cells = [part.cells if part.symbols == symbols else part.widened(symbols).cells for part in parts]
    return Bins(symbols, np.concatenate([part.numbers for part in parts]), np.concatenate(cells))


class Panel(Saved):
    _SAVED = ("_waiting",)

    def __init__(self, bin: int, most_bins: int | None = None) -> None:
        """With `most_bins`, only that many of each symbol's latest are sure to be kept."""
        self._bin, self._most_bins = bin, most_bins
        self._waiting: dict[str, list[np.ndarray]] = {}

    def add(self, symbol: str, observations: Observations) -> None:
        counts = np.empty(len(observations.rows), COUNT)
        counts["time"], counts["value"] = observations.rows["time"], observations.rows["value"]
        counts["phase"], counts["day"] = observations.phase, observations.day
        parts = self._waiting.setdefault(symbol, [])
        parts.append(counts)
        while len(parts) > 1 and len(parts[-2]) <= len(parts[-1]):  # few arrays, each copied a few times
            parts[-2:] = [np.concatenate(parts[-2:])[-(self._most_bins or 0) :]]

    def has_ended(self, closed: int | None) -> bool:
        """Whether `take` would give anything."""
        return any(self._has_ended(symbol, closed) for symbol in self._waiting)

    def _has_ended(self, symbol: str, closed: int | None) -> bool:
        return closed is None or self._waiting[symbol][0]["time"][0] // self._bin <= closed // self._bin

    def take(self, closed: int | None = None, latest: int | None = None) -> Iterator[Bins]:
        """The bins that have ended by `closed`, or all; and of those only the `latest`."""
        ready = {}
        for symbol in sorted(self._waiting):
            if self._has_ended(symbol, closed):
                counts = np.concatenate(self._waiting.pop(symbol))
                cut = (
                    len(counts)
                    if closed is None
                    else (counts["time"] // self._bin).searchsorted(closed // self._bin, "right")
                )
                ready[symbol] = counts[:cut]
                if cut < len(counts):
                    self._waiting[symbol] = [counts[cut:]]
        if not ready:
            return
        numbers = np.empty(0, np.int64)
        for counts in ready.values():
            numbers = np.union1d(numbers, counts["time"] // self._bin)
        numbers, size = numbers[-(latest or 0) :], max(_MOST_CELLS // len(ready), 1)
        times = [np.ascontiguousarray(counts["time"]) for counts in ready.values()]
        for part in (numbers[start : start + size] for start in range(0, len(numbers), size)):
            cells, span = _blank(len(part), len(ready)), (part[[0, -1]] + (0, 1)) * self._bin
            for j, counts in enumerate(ready.values()):
                inside = counts[slice(*times[j].searchsorted(span))]
                cells[part.searchsorted(inside["time"] // self._bin), j] = inside
            yield Bins(list(ready), part, cells)
