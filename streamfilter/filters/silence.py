"""Silence is information: the intensity, given that nothing has traded since the last row."""

import math
from functools import lru_cache

import numpy as np

from streamfilter.filters.eis import run_eis
from streamfilter.filters.rows import COLUMNS
from streamfilter.models.counts import Counts
from streamfilter.models.process import Process
from streamfilter.models.scd import SCD

# The state may have jumped. Without this, a narrow state would deny a halt for as long as it lasted.
_JUMP_CHANCE, _JUMP_SD = 1e-4, 2.0
_WAITS_REMEMBERED = 10
_LOGSCORE = COLUMNS.index("logscore")


@lru_cache(maxsize=4096)
def _process_of(model: SCD | Counts) -> Process:
    return model._process()


def intensity_after_silence(
    model: SCD | Counts, state_mean: float, state_sd: float, offset: float, length: float
) -> float:
    """One EIS update of a copy of the state. `length` is in the model's unit of time: seconds, or bins."""
    density, y, exposure = model._silence(max(length, 1e-9))
    ys, steps, offsets = np.array([y]), np.zeros(1, np.int64), np.array([offset + math.log(exposure)])
    process, out, outcomes = _process_of(model), np.empty((len(COLUMNS) + 1, 1)), []
    for chance, variance in ((1 - _JUMP_CHANCE, state_sd**2), (_JUMP_CHANCE, state_sd**2 + _JUMP_SD**2)):
        state = np.array([state_mean - model.level]), np.array(variance, ndmin=2)
        run_eis(density, process, state, (0, 0), 0, ys, steps, offsets, out)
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
