"""A filter's recent past, from which it can be had again as it was after any of its latest rows."""

from typing import NamedTuple

import numpy as np

from streamfilter.filters.online import Filter
from streamfilter.filters.rows import Rows

# Between copies of the filter. Few are ever used.
_MOST_ROWS, _MOST_RUNS = 4096, 32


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

    def run(self, running: Filter, values: np.ndarray, steps: np.ndarray, offsets: np.ndarray) -> Rows:
        """The same as `running._run`."""
        self.refitted, self._filter = running is not self._filter, running
        self._rows_before, parts = self._rows, []
        del self._legs[:-1]
        for start in range(0, len(values), _MOST_ROWS):
            if (
                self.refitted
                or self._rows - self._legs[-1].first >= _MOST_ROWS
                or len(self._legs[-1].runs) >= _MOST_RUNS
            ):
                self._legs.append(_Leg(self._rows, running._copy(), self._offset, []))
            run = tuple(column[start : start + _MOST_ROWS] for column in (values, steps, offsets))
            self._legs[-1].runs.append(run)
            parts.append(running._run(*run))
            self._rows, self._offset = self._rows + len(run[0]), run[2].item(-1)
        names = parts[0].columns
        return (
            parts[0] if len(parts) == 1 else Rows(names, [np.concatenate([p[name] for p in parts]) for name in names])
        )

    def resume(self, running: Filter, offset: float) -> None:
        """Start from this filter, whose last row had this offset."""
        self._filter, self._offset = running, offset
        self._legs = [_Leg(self._rows, running._copy(), offset, [])]

    def latest(self) -> tuple[Filter, float]:
        """The running filter itself, and the offset of its last row."""
        assert self._filter
        return self._filter, self._offset

    def before(self, row: int) -> tuple[Filter, float]:
        """What `latest` would have given just before this row of the last run."""
        count = self._rows_before + row
        leg = next((leg for leg in reversed(self._legs) if leg.first < count), self._legs[0])
        again = leg.filter._copy()
        if count == leg.first:
            return again, leg.offset
        values, steps, offsets = (np.concatenate(column)[: count - leg.first] for column in zip(*leg.runs, strict=True))
        again._run(values, steps, offsets)
        return again, offsets[-1]
