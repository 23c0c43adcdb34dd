"""Silence is information: the intensity, given that nothing has traded since the last row."""

import math
import threading
from functools import lru_cache
from typing import Any

import numpy as np

from streamfilter.filters.algorithms import ONE_ROW_WORDS, block_of, code_of, run_one, start_filter
from streamfilter.filters.rows import COLUMNS
from streamfilter.kernels.blocks import array_at
from streamfilter.kernels.jit import kernel, monomorphic
from streamfilter.statespace.process import Process

# The state may have jumped. Without this, a narrow state would deny a halt for as long as it lasted.
_JUMP_CHANCE, _JUMP_SD = 1e-4, 2.0
_LOGSCORE, _COLUMNS = COLUMNS.index("logscore"), len(COLUMNS) + 1


@monomorphic
@kernel
def _after_silence(
    code: int, block: int, words: int, room: int, y: float, offset: float, mean: float, sd: float
) -> float:
    state, out = array_at(block, words, np.float64), array_at(room, _COLUMNS, np.float64)
    log_odds, steady = math.log(_JUMP_CHANCE / (1 - _JUMP_CHANCE)), 0.0
    for jumps in range(2):
        state[-4], state[-1] = mean, sd * sd + jumps * _JUMP_SD**2  # the block ends with these, and their shapes
        run_one(code, block, y, 0, offset, room)
        log_odds, steady = log_odds + (2 * jumps - 1) * out[_LOGSCORE], steady if jumps else out[-1]
    return steady + (out[-1] - steady) * (0.5 + 0.5 * math.tanh(0.5 * log_odds))  # the logistic, without overflow


@lru_cache(maxsize=2**14)
def _probe(model: Any, thread: int) -> tuple[Any, ...]:
    """An EIS filter whose state stands still. It is kept, since making one costs a hundred times as much as its use."""
    block = block_of(start_filter("eis", model._silent_density(), Process.scalar(0.0, 1.0, 1.0)))
    room = np.empty(ONE_ROW_WORDS)
    return (code_of(block.tree).address, block.address, len(block.words), room.ctypes.data), block, room


def intensity_after_silence(model: Any, y: float, exposure: float, mean: float, sd: float, offset: float) -> float:
    """One EIS update of a copy of the log scale, by an observation that says: nothing for this long."""
    where = _probe(model, threading.get_ident())[0]
    return _after_silence(*where, y, offset + math.log(exposure), mean, sd) / exposure


def faded(intensity: float, silence: float, bin_width: float | None) -> float:
    """For the adaptive models, whose state is made to shrug off one long wait: the silence enters the mean of the
    last ten waits, or lengthens the last bin."""
    return intensity / (1 + (silence / bin_width if bin_width else max(silence * intensity - 1, 0) / 10))
