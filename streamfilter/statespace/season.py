"""A season as it is stored and applied: offsets to the log scale by time since the open, and by weekday."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamfilter.core.calendar import Calendar
from streamfilter.core.clock import SECOND


class Season(NamedTuple):
    curve: tuple[float, ...] = ()
    weekdays: tuple[float, ...] = ()  # from Monday

    def offsets(self, calendar: Calendar, phase: np.ndarray, weekday: np.ndarray | int) -> np.ndarray:
        shifts = offsets(self.curve, calendar, phase)
        return shifts + np.array(self.weekdays)[weekday] if self.weekdays else shifts


def offsets(season: Sequence[float], calendar: Calendar, phase: np.ndarray) -> np.ndarray:
    """`season` holds values at evenly spaced times from the open to the close; empty means flat."""
    return np.interp(phase, np.linspace(0, calendar.length / SECOND, len(season)), season) if season else 0.0 * phase
