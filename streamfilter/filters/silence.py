"""Silence is information: the intensity, given that nothing has traded since the last row."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from streamfilter.filters.eis import run_eis
from streamfilter.filters.rows import COLUMNS
from streamfilter.kernels.jit import entry_point
from streamfilter.statespace.process import Process

# The state may have jumped. Without this, a narrow state would deny a halt for as long as it lasted.
_JUMP_CHANCE, _JUMP_SD = 1e-4, 2.0
_WAITS_REMEMBERED = 10
_LOGSCORE = COLUMNS.index("logscore")
_STILL = Process.scalar(0.0, 1.0, 1.0)
_CODE: dict[type, Callable[..., None]] = {}  # by density: finding the arguments' types costs more than the update


def intensity_after_silence(density: Any, y: float, exposure: float, mean: float, sd: float, offset: float) -> float:
    """One EIS update of a copy of the log scale, by an observation that says: nothing for this long."""
    ys, steps, offsets = np.array([y], float), np.zeros(1, np.int64), np.array([offset + math.log(exposure)])
    out, outcomes = np.empty((len(COLUMNS) + 1, 1)), []
    for chance, variance in ((1 - _JUMP_CHANCE, sd**2), (_JUMP_CHANCE, sd**2 + _JUMP_SD**2)):
        state = np.array([mean], float), np.array(variance, float, ndmin=2)
        arguments = density, _STILL, state, (0, 0), 0, ys, steps, offsets, out
        if type(density) not in _CODE:
            _CODE[type(density)] = entry_point(run_eis, *arguments)
        _CODE[type(density)](*arguments)
        outcomes.append((math.log(chance) + out.item(_LOGSCORE), out.item(-1)))
    (steady_weight, steady), (jump_weight, jumped) = outcomes
    jump_share = 0.5 + 0.5 * math.tanh(0.5 * (jump_weight - steady_weight))  # the logistic, without overflow
    return float((1 - jump_share) * steady + jump_share * jumped) / exposure


def faded(intensity: float, silence: float, bin_width: float | None) -> float:
    """For the adaptive models, whose state is made to shrug off one long wait: the silence enters the mean of the
    last ten waits, or lengthens the last bin."""
    if bin_width:
        return intensity / (1 + silence / bin_width)
    return intensity / (1 + max(silence * intensity - 1, 0) / _WAITS_REMEMBERED)
