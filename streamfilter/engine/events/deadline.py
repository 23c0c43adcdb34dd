"""The moment at which a wait becomes too long."""

import math

from streamfilter.core.clock import SECOND
from streamfilter.filters.algorithms import as_eis, block_of, code_of, run_block
from streamfilter.filters.online import Filter

_GRAIN = SECOND // 1000
_PRECISION = 1000  # one part in this many


class Deadline:
    """Found by bisection, and only as far as each question needs. The steps do not depend on the questions, so
    a daemon that asks twice a second finds the same moment as a replay that asks once."""

    def __init__(self, waiting: Filter, offset: float, level: float, horizon: int) -> None:
        self._filter, self._offset, self._level = waiting, offset, level
        self._never = horizon // _GRAIN + 1
        self._usual, self._too_long = 0, self._never

    def within(self, wait: int) -> int | None:
        """The shortest wait that is too long, if `wait` is longer still."""
        while self._usual * _GRAIN < wait and self._too_long - self._usual > max(self._usual // _PRECISION, 1):
            middle = max(math.isqrt(max(self._usual, 1) * self._too_long), self._usual + 1)
            if self._chance_of_longer(middle * _GRAIN / SECOND) <= self._level:
                self._too_long = middle
            else:
                self._usual = middle
        return self._too_long * _GRAIN if self._too_long < self._never and self._too_long * _GRAIN < wait else None

    def _chance_of_longer(self, wait: float) -> float:
        twin = block_of(as_eis(self._filter._block.tree[1]))
        return 1.0 - run_block(twin, code_of(twin.tree), [wait], [1], [self._offset], 9).item(4)
