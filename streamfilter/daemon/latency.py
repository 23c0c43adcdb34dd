"""How long after the venue's timestamp each trade's effect was in the state."""

from typing import Any

import numpy as np

from streamfilter.core import live_clock
from streamfilter.core.clock import SECOND

_EDGES = np.array([0.5, 1, 1.5, 2, 3, 4, 5, 7.5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10_000]) / 1000
_BINNED_AT_ONCE = 1024


class Latency:
    def __init__(self) -> None:
        self._counts, self._total = np.zeros(len(_EDGES) + 1, np.int64), 0.0
        self._new: list[int] = []

    def add(self, times: np.ndarray) -> None:
        self._new += (live_clock.time_ns() - times).tolist()
        if len(self._new) >= _BINNED_AT_ONCE:
            self._bin()

    def status(self) -> dict[str, Any]:
        """`buckets` are cumulative, by their upper edges in seconds."""
        self._bin()
        edges = [*map(str, _EDGES.tolist()), "+Inf"]
        return {"buckets": dict(zip(edges, self._counts.cumsum().tolist(), strict=True)), "sum": self._total}

    def _bin(self) -> None:
        seconds, self._new = np.maximum(np.array(self._new, np.int64), 0) / SECOND, []
        self._counts += np.bincount(_EDGES.searchsorted(seconds), minlength=len(self._counts))
        self._total += float(seconds.sum())
