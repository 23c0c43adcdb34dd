"""A filter's recent past, from which it can be had again as it was after any of its latest rows."""

from copy import copy
from typing import NamedTuple

import numpy as np

from streamfilter.filters.online import Filter

# Between copies of the filter. Few are ever used.
_MOST_ROWS, _MOST_RUNS = 4096, 8


class _Leg(NamedTuple):
    first: int  # rows before it
    filter: Filter  # as it was then
    offset: float  # of the row before it
    runs: list[tuple[np.ndarray, ...]]


class Trail:
    def __init__(self) -> None:
        self.refitted = False  # the last run had another filter than the one before
        self._filter: Filter | None = None
        self._legs: list[_Leg] = []
        self._rows = self._rows_before = 0
        self._offset = 0.0

    def run(self, running: Filter, values: np.ndarray, steps: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The same as `running._advance`."""
        self.refitted, self._filter, self._rows_before = running is not self._filter, running, self._rows
        del self._legs[:-1]
        if len(values) <= _MOST_ROWS:
            return self._run_part(running, (values, steps, offsets))
        parts = (slice(start, start + _MOST_ROWS) for start in range(0, len(values), _MOST_ROWS))
        return np.hstack([self._run_part(running, (values[part], steps[part], offsets[part])) for part in parts])

    def _run_part(self, running: Filter, run: tuple[np.ndarray, ...]) -> np.ndarray:
        if self.refitted or self._rows - self._legs[-1].first >= _MOST_ROWS or len(self._legs[-1].runs) >= _MOST_RUNS:
            self._legs.append(_Leg(self._rows, copy(running), self._offset, []))
        self._legs[-1].runs.append(run)
        self._rows, self._offset = self._rows + len(run[0]), run[2].item(-1)
        return running._advance(*run)

    def resume(self, running: Filter, offset: float) -> None:
        """Start from this filter, whose last row had this offset."""
        self._filter, self._offset = running, offset
        self._legs = [_Leg(self._rows, copy(running), offset, [])]

    def latest(self) -> tuple[Filter, float]:
        """The running filter itself, and the offset of its last row."""
        assert self._filter
        return self._filter, self._offset

    def before(self, row: int) -> tuple[Filter, float]:
        """What `latest` would have given just before this row of the last run."""
        count = self._rows_before + row
        leg = next((leg for leg in reversed(self._legs) if leg.first < count), self._legs[0])
        again = copy(leg.filter)
        if count == leg.first:
            return again, leg.offset
        values, steps, offsets = (np.concatenate(column)[: count - leg.first] for column in zip(*leg.runs, strict=True))
        again._run(values, steps, offsets)
        return again, offsets[-1]
