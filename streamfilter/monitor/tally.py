"""Running sums over every row, so that a scrape misses none. Rows wait, and are added up many at a time."""

from collections.abc import Callable, Iterable

import numpy as np

from streamfilter.engine.engine import Block
from streamfilter.market.observe import STREAMS

PIT_EDGES = (0.001, 0.01, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.99, 0.999)
SUMS = ("pit", "above", "below", "squares", "gained", "lost", "observed", "expected")
_MOST_WAITING = 64  # blocks


class Tally:
    """Its tables are by symbol's place and stream."""

    def __init__(self) -> None:
        self.places: dict[str, int] = {}
        self.pits = np.zeros((0, len(STREAMS), len(PIT_EDGES) + 1))
        self.sums = np.zeros((0, len(STREAMS), len(SUMS)))
        self.extremes = np.zeros((0, len(STREAMS)))  # the Pearson residual furthest from 0 since they were cleared
        self.listeners: list[Callable[[list[Block]], None]] = []
        self._waiting: list[Block] = []

    def place(self, symbol: str) -> int:
        place = self.places.setdefault(symbol, len(self.places))
        if place == len(self.pits):
            tables = self.pits, self.sums, self.extremes
            self.pits, self.sums, self.extremes = (
                np.concatenate((x, np.zeros((place + 8, *x.shape[1:])))) for x in tables
            )
        return place

    def add(self, blocks: Iterable[Block]) -> None:
        self._waiting += blocks
        if len(self._waiting) >= _MOST_WAITING:
            self.catch_up()

    def catch_up(self) -> None:
        blocks, self._waiting = self._waiting, []
        if not blocks:
            return
        owners = [self.place(block.symbol) * len(STREAMS) + STREAMS.index(block.stream) for block in blocks]
        cells, rows = np.unique(owners, return_inverse=True)
        rows = rows.repeat([len(block.columns["pit"]) for block in blocks])
        pit, pearson, score, value, mean = (
            np.concatenate([block.columns[name] for block in blocks])
            for name in ("pit", "pearson", "logscore", "value", "mean")
        )
        pearson, score, mean = (
            np.where(np.isfinite(x), x, 0.0) for x in (pearson, score, mean)
        )  # a sum never recovers
        above, gained, bars = np.maximum(pearson, 0), np.maximum(score, 0), len(PIT_EDGES) + 1
        amounts = pit, above, above - pearson, pearson**2, gained, gained - score, value, mean
        self.sums.reshape(-1, len(SUMS))[cells] += np.array([np.bincount(rows, x, len(cells)) for x in amounts]).T
        counts = np.bincount(rows * bars + np.searchsorted(PIT_EDGES, pit), minlength=len(cells) * bars)
        self.pits.reshape(-1, bars)[cells] += counts.reshape(-1, bars)
        extremes = self.extremes.reshape(-1)
        sizes = np.abs(extremes[cells])
        np.maximum.at(sizes, rows, np.abs(pearson))
        furthest = np.abs(pearson) == sizes[rows]
        extremes[cells[rows[furthest]]] = pearson[furthest]
        for listener in self.listeners:
            listener(blocks)
