"""Silence is information: the intensity, given that nothing has traded since the last row."""

import math

import numpy as np

from streamfilter.filters.eis import run_eis
from streamfilter.filters.rows import COLUMNS
from streamfilter.models.counts import Counts
from streamfilter.models.scd import SCD


def intensity_after_silence(
    model: SCD | Counts, state_mean: float, state_sd: float, offset: float, length: float
) -> float:
    """One EIS update of a copy of the state. `length` is in the model's unit of time: seconds, or bins."""
    density, y, exposure = model._silence(max(length, 1e-9))
    state = np.array([state_mean - model.level]), np.array([[state_sd**2]])
    ys, steps, offsets = np.array([y]), np.zeros(1, np.int64), np.array([offset + math.log(exposure)])
    out = np.empty((len(COLUMNS) + 1, 1))
    run_eis(density, model._process(), state, (0, 0), 0, ys, steps, offsets, out)
    return float(out[-1, 0]) / exposure
