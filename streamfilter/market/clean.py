"""Which of a symbol's trades are kept. A dropped trade is counted under the first reason that applies."""

import numpy as np

from streamfilter.core.calendar import Window
from streamfilter.core.snapshots import Saved
from streamfilter.core.trades import AUCTION, NO_ID, REGULAR
from streamfilter.kernels.jit import kernel, step

REASONS = ("invalid_price", "invalid_size", "duplicate", "late", "off_session", "sale_condition", "auction")
_PRICE, _SIZE, _DUPLICATE, _LATE, _OFF_SESSION, _CONDITION, _AUCTION = range(len(REASONS))
REMEMBERED_IDS = 1024
_SMALLEST, _LARGEST = 1e-30, 1e30  # of a price or size; no real one is near, and their product stays finite

_TIME, _HIGHEST_ID, _IDS_SEEN, _LATE_RUN, _WORST_RUN, _WORST_TIME = range(6)


class Screen(Saved):
    _SAVED = ("dropped", "_marks", "_recent_ids")

    def __init__(self) -> None:
        self.dropped = np.zeros(len(REASONS), np.int64)
        self._marks = np.array([0, NO_ID, 0, 0, 0, 0])
        self._recent_ids = np.zeros(REMEMBERED_IDS, np.int64)

    def last_id(self) -> int | None:
        seen = int(self._marks[_IDS_SEEN])
        return int(self._recent_ids[(seen - 1) % REMEMBERED_IDS]) if seen else None

    def worst_obstacle(self) -> int | None:
        """The time that the longest run of late trades came after: where to look for a wrong timestamp."""
        return int(self._marks[_WORST_TIME]) or None

    def close_session(self, close: int) -> None:
        """Anything before the close is now late. Ids are forgotten, since some venues restart them daily."""
        self._marks[:_LATE_RUN] = close, NO_ID, 0

    def keep(self, columns: tuple[np.ndarray, ...], start: int, window: Window) -> tuple[np.ndarray, int]:
        """Positions of the kept trades from `start` on, and of the first valid trade past the window."""
        times, prices, sizes, ids, kinds = columns
        kept = np.empty(len(times) - start, np.int64)
        count, stop = _screen(
            times, prices, sizes, ids, kinds, start, *window, self._marks, self._recent_ids, self.dropped, kept
        )
        return kept[:count], stop


@step
def _is_recent(trade_id: int, marks: np.ndarray, recent_ids: np.ndarray) -> bool:
    if trade_id == NO_ID or trade_id > marks[_HIGHEST_ID]:  # rising ids never need the search
        return False
    found = False
    for i in range(min(marks[_IDS_SEEN], REMEMBERED_IDS)):
        found |= recent_ids[i] == trade_id
    return found


@kernel
def _screen(
    times: np.ndarray,
    prices: np.ndarray,
    sizes: np.ndarray,
    ids: np.ndarray,
    kinds: np.ndarray,
    start: int,
    opening: int,
    close: int,
    marks: np.ndarray,
    recent_ids: np.ndarray,
    dropped: np.ndarray,
    kept: np.ndarray,
) -> tuple[int, int]:
    count = 0
    for i in range(start, len(times)):
        if not _SMALLEST < prices[i] < _LARGEST:
            dropped[_PRICE] += 1
        elif not _SMALLEST < sizes[i] < _LARGEST:
            dropped[_SIZE] += 1
        elif times[i] >= close:
            return count, i
        elif _is_recent(ids[i], marks, recent_ids):
            dropped[_DUPLICATE] += 1
        elif times[i] < marks[_TIME]:
            dropped[_LATE] += 1
            marks[_LATE_RUN] += 1
            if marks[_LATE_RUN] > marks[_WORST_RUN]:
                marks[_WORST_RUN], marks[_WORST_TIME] = marks[_LATE_RUN], marks[_TIME]
        elif times[i] < opening:
            dropped[_OFF_SESSION] += 1
        elif kinds[i] != REGULAR:
            dropped[_AUCTION if kinds[i] == AUCTION else _CONDITION] += 1
        else:
            kept[count], marks[_TIME], marks[_LATE_RUN] = i, times[i], 0
            count += 1
            if ids[i] != NO_ID:
                recent_ids[marks[_IDS_SEEN] % REMEMBERED_IDS] = ids[i]
                marks[_HIGHEST_ID] = max(marks[_HIGHEST_ID], ids[i])
                marks[_IDS_SEEN] += 1
    return count, len(times)
