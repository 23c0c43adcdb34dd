"""The moment at which a wait becomes too long, by the durations' own filter."""

import math
from typing import Any

import numpy as np

from streamfilter.core.clock import SECOND
from streamfilter.filters.algorithms import EVENTS, MOST_EIS_WORDS, run_one
from streamfilter.filters.rows import COLUMNS
from streamfilter.kernels.blocks import array_at, copy_words
from streamfilter.kernels.jit import routine, step

_GRAIN = SECOND // 1000
_FEWEST_SPACINGS = 3.0  # which spares most rows the copy of their filter
_PRECISION = 1000  # one part in this many
_PIT = COLUMNS.index("pit")


@step
def shortest_silence(evidence: Any) -> int:
    return max(int(_FEWEST_SPACINGS * evidence.spacing), _GRAIN)


@routine
def deadline(running: Any, block: int, evidence: Any, wait: int, scratch: int) -> int:
    """The shortest wait that is too long, if `wait` is longer still, and else 0. `block` is the filter as it was when
    the wait began.

    It is found by bisection, and only as far as each question needs. The steps do not depend on the questions, so a
    daemon that asks twice a second finds the same moment as a replay that asks once.
    """
    if wait <= shortest_silence(evidence):
        return 0
    never, out = evidence.horizon // _GRAIN + 1, scratch + 8 * MOST_EIS_WORDS
    usual, long = running.usual_wait, running.long_wait or never
    while usual * _GRAIN < wait and long - usual > max(usual // _PRECISION, 1):
        middle = max(int(math.sqrt(max(usual, 1) * long)), usual + 1)
        copy_words(scratch, block, running.eis_words)
        head = array_at(scratch, 1 + EVENTS + 1, np.int64)
        head[1] = head[2] = head[3] = 0  # its key and its events, so that the PIT's draw is always the same
        run_one(running.eis_code, scratch, middle * _GRAIN / SECOND, 1, running.offset, out)
        if 1.0 - array_at(out, _PIT + 1, np.float64)[_PIT] <= evidence.wait_level:
            long = middle
        else:
            usual = middle
    running.usual_wait, running.long_wait = usual, long
    return max(long * _GRAIN, shortest_silence(evidence)) if long < never and long * _GRAIN < wait else 0
