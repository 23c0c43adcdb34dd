"""The shapes of a trading day, whose sizes are part of the state."""

from typing import Any

import numpy as np

from streamfilter.core.calendar import Calendar
from streamfilter.core.clock import MINUTE
from streamfilter.forecasts.model import LEVEL
from streamfilter.kernels.jit import step
from streamfilter.kernels.lanes import load
from streamfilter.kernels.trace import Lanes
from streamfilter.kernels.value import WIDTH
from streamfilter.market.season import LONGEST_RUSHED_DAY

STEPS = 4  # of the table, in a minute
_OPENING, _CLOSING = (1.0, 6.0, 45.0), (1.5, 8.0, 45.0)  # minutes, in which each rush fades to 1/e
_ON_THE_CLOCK = 3.0  # likewise, of the stir when a period of the clock begins


def rushes_of(calendar: Calendar) -> tuple[bool, bool] | None:
    """Whether to expect one at the open, and at the close. None for a day that starts and ends in thin trading."""
    if calendar.length > LONGEST_RUSHED_DAY:
        return None
    return calendar.ends_with_exchange() if calendar.exchange else (True, True)


def shapes_of(calendar: Calendar) -> np.ndarray:
    """The weight of each number of a state, integrated from the open up to each step of the day."""
    length = calendar.length // MINUTE
    since = (np.arange(length * STEPS) + 0.5) / STEPS
    clock = since + (0 if calendar.continuous else int(calendar.session.partition("-")[0][-2:]))
    stirs = [np.exp(-(clock % period) / _ON_THE_CLOCK) for period in (15, 60, 30)]
    if rushes_of(calendar):
        rushes = [np.exp(-since / life) for life in _OPENING] + [np.exp((since - length) / life) for life in _CLOSING]
        smooth = np.polynomial.legendre.legvander(2 * since / length - 1, 3).T[1:]
        shapes = np.array([*rushes, *smooth, *(stir * (since > 15) for stir in stirs[1:])])
    else:
        angles = [2 * np.pi * harmonic * since / length for harmonic in range(1, 5)]
        shapes = np.array([wave(angle) for angle in angles for wave in (np.cos, np.sin)] + stirs)
    weights = np.vstack((np.ones((LEVEL + 1, len(since))), shapes - shapes.mean(1, keepdims=True)))
    return np.ascontiguousarray(np.pad(weights.cumsum(1) / STEPS, ((0, 0), (1, 0))).T)


@step
def integral(shapes: Any, minute: float) -> Lanes:
    """From the open. It goes on into the following days."""
    steps = len(shapes) - 1
    days = np.floor(minute * STEPS / steps)
    position = min(max(minute * STEPS - days * steps, 0.0), float(steps))
    row = min(int(position), steps - 1)
    before = load(shapes, row * WIDTH)
    return before + (load(shapes, (row + 1) * WIDTH) - before) * (position - row) + load(shapes, steps * WIDTH) * days
