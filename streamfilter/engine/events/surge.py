"""A rise in activity or volatility that lasts. A good filter follows one within a few rows, and is then no longer
surprised, so the level itself is also watched: over three spans, against how far it usually strays.

Time is counted in usual rows, and the season is taken out. The level's log is taken to be normal.
"""

import math
from typing import Any

import numpy as np

from streamfilter.core.clock import SECOND
from streamfilter.engine.events.event import LEAST_ODDS
from streamfilter.kernels.elementary import exp, log
from streamfilter.kernels.jit import step
from streamfilter.kernels.lanes import single

_SPANS = 3
_WAIT_SPANS, _CHANGE_SPANS = (8.0, 32.0, 128.0), (6.0, 18.0, 54.0)
_OPENING, _USUAL = 100, 2000.0  # rows before anything is watched, and behind what counts as usual
_SPREAD_MEMORY = 500.0  # in spans
_CLUMP = 0.15  # a wait shorter than this counts as part of a trade: one sweep is not a burst
_LARGEST_CHANGE = 10.0  # nor is one stray print a volatility jump
_FEWEST_TICKS = 2.0  # that a span usually moves; with fewer, its level is nothing like lognormal
_FLOOR = 0.3  # added to a level before its log
_FIRST_VARIANCE, _FIRST_WEIGHT = 0.025, 4.0
_WILD = 2.7  # in sds; a level beyond it says nothing of the usual spread
_WAIT_HEAVINESS, _CHANGE_HEAVINESS = 1.6, 1.25  # widens the variance, for tails that are heavier than normal
_PAUSE = 10 * SECOND  # between alarms

SURGE = np.dtype(
    [
        ("level", "f8", _SPANS),
        ("mean", "f8", _SPANS),  # of the level's log
        ("variance", "f8", _SPANS),  # from its upper side
        ("calm", "i8", _SPANS),  # when it was last within one sd
        ("rows", "i8"),
        ("usual", "f8"),  # wait, or size of a change
        ("age", "f8"),
        ("hurry", "f8"),  # how much faster than usual rows are coming
        ("alarm", "i8"),
    ]
)


@step
def _measure(state: Any, durations: bool, value: float, offset: float) -> tuple[float, float]:
    """How long the row took and what it adds to the level."""
    size = abs(value) * exp(single(-offset if durations else -0.5 * offset))
    state.rows += 1
    relative = size / (state.usual + (1e-12 if durations else 1e-3))
    tamed = size if state.rows <= _OPENING else min(size, 50.0 * state.usual + (0.0 if durations else 1.0))
    memory = min(state.rows, _USUAL) * (max(state.hurry, 1.0) if durations else 1.0)
    state.usual += (tamed - state.usual) / memory
    return (relative, min(relative / _CLUMP, 1.0)) if durations else (1.0, min(relative, _LARGEST_CHANGE))


@step
def follow(state: Any, durations: bool, value: float, offset: float, time: int, stake: float) -> tuple[float, int]:
    """Takes a row, for which `stake` false alarms are allowed. Gives an alarm's chance and beginning, or 0 and 0."""
    took, amount = _measure(state, durations, value, offset)
    if state.rows <= _OPENING:
        return 0.0, 0
    chance, began, first = 0.0, 0, not state.age
    heaviness = _WAIT_HEAVINESS if durations else _CHANGE_HEAVINESS
    state.age += took
    state.hurry = (state.hurry + 1.0 / _WAIT_SPANS[-1]) / (1.0 + took / _WAIT_SPANS[-1])
    for j in range(_SPANS):
        span = _WAIT_SPANS[j] if durations else _CHANGE_SPANS[j]
        if first:
            state.level[j], state.mean[j], state.calm[j] = 1.0 - _FLOOR, 0.0, time
        share = 1.0 / (span + took)
        state.level[j] = (state.level[j] * span + amount) * share
        excess = log(single(state.level[j] - 0.5 * amount * share + _FLOOR)) - state.mean[j]
        spans = min(state.age, _SPREAD_MEMORY * span) * (0.5 / span)
        variance = (state.variance[j] * spans + _FIRST_VARIANCE * _FIRST_WEIGHT) / (spans + _FIRST_WEIGHT)
        square = max(excess, 0.0) ** 2
        if square < variance:
            state.calm[j] = time
        elif square > _WILD**2 * variance:
            tail = exp(-min(square / (2 * heaviness * variance), 600.0))
            ripe = state.age > 4 * span and (durations or state.usual * span > _FEWEST_TICKS)
            if ripe and tail < min(stake * span, 1 / LEAST_ODDS) and (not chance or tail < chance):
                chance, began = tail, state.calm[j]
            excess, square = _WILD * math.sqrt(variance), variance
        state.mean[j] += excess * min(took / min(state.age + span, _USUAL), 1.0)
        state.variance[j] += (2.0 * square - state.variance[j]) * min(took * (0.5 / span) / spans, 1.0)
    if not chance or time < state.alarm + _PAUSE:
        return 0.0, 0
    state.alarm = time
    return chance, began
