"""A season as it is stored and applied: offsets to the log scale by time since the open, and by weekday."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamfilter.core.calendar import Calendar
from streamfilter.core.clock import SECOND
from streamfilter.kernels.jit import kernel


class Season(NamedTuple):
    curve: tuple[float, ...] = ()
    weekdays: tuple[float, ...] = ()  # from Monday

    def offsets(self, calendar: Calendar, phase: np.ndarray, weekday: np.ndarray | int) -> np.ndarray:
        shifts = offsets(self.curve, calendar, phase)
        return shifts + np.array(self.weekdays)[weekday] if self.weekdays else shifts


def offsets(season: Sequence[float], calendar: Calendar, phase: np.ndarray) -> np.ndarray:
    """`season` holds values at evenly spaced times from the open to the close; empty means flat."""
    return interpolated(np.array(season, float), calendar.length, np.ascontiguousarray(phase))


def interpolated(knots: np.ndarray, length: int, phase: np.ndarray) -> np.ndarray:
    out = np.zeros(len(phase))
    if len(knots):
        _interpolate(knots, (len(knots) - 1) * SECOND / length, phase, out)
    return out


@kernel
def _interpolate(knots: np.ndarray, scale: float, phase: np.ndarray, out: np.ndarray) -> None:
    last = len(knots) - 1
    for i in range(len(phase)):
        position = min(phase[i] * scale, last)
        left = max(int(position), 0)
        out[i] = knots[left] + (position - left) * (knots[min(left + 1, last)] - knots[left])
