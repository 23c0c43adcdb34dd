"""Silence is information: the intensity, given that nothing has traded since the last row."""

import math
import threading
from functools import lru_cache
from typing import Any

import numpy as np

from streamfilter.filters.algorithms import block_of, code_of, start_filter
from streamfilter.filters.rows import COLUMNS
from streamfilter.statespace.process import Process

# The state may have jumped. Without this, a narrow state would deny a halt for as long as it lasted.
_JUMP_CHANCE, _JUMP_SD = 1e-4, 2.0
_LOGSCORE = COLUMNS.index("logscore")
_STILL, _NO_STEP = Process.scalar(0.0, 1.0, 1.0), np.zeros(1, np.int64)


@lru_cache(maxsize=2**14)
def _filter_of(kind: str, density: Any, process: Process, thread: int) -> tuple[Any, Any]:
    return (block := block_of(start_filter("eis", density, process))), code_of(block.tree).function


def updated(density: Any, process: Process, mean: float, variance: float, *run: np.ndarray) -> tuple[float, float]:
    """The last log score and intensity of an EIS filter that starts in this scalar state."""
    block, code = _filter_of(type(density).__name__, density, process, threading.get_ident())
    state, out = block.tree[1], np.empty((len(COLUMNS) + 1, len(run[0])))
    state.mean[0], state.covariance[0, 0] = mean, variance
    code(block.address, *run, out)
    return out.item(_LOGSCORE, -1), out.item(-1)


def intensity_after_silence(density: Any, y: float, exposure: float, mean: float, sd: float, offset: float) -> float:
    """One EIS update of a copy of the log scale, by an observation that says: nothing for this long."""
    run = np.array([y], float), _NO_STEP, np.array([offset + math.log(exposure)])
    steady_score, steady = updated(density, _STILL, mean, sd**2, *run)
    jump_score, jumped = updated(density, _STILL, mean, sd**2 + _JUMP_SD**2, *run)
    log_odds = jump_score - steady_score + math.log(_JUMP_CHANCE / (1 - _JUMP_CHANCE))
    jump_share = 0.5 + 0.5 * math.tanh(0.5 * log_odds)  # the logistic, without overflow
    return ((1 - jump_share) * steady + jump_share * jumped) / exposure


def faded(intensity: float, silence: float, bin_width: float | None) -> float:
    """For the adaptive models, whose state is made to shrug off one long wait: the silence enters the mean of the
    last ten waits, or lengthens the last bin."""
    return intensity / (1 + (silence / bin_width if bin_width else max(silence * intensity - 1, 0) / 10))
