"""The weights of a mixture of up to 16 components, as a function of the last observations that is learned as they come.

The weights are a softmax of linear functions of features, and a further linear function shifts the log scale. After
each observation every coefficient takes a small step along the gradient of that observation's log score. All of it
lives in one array, the density's `memory`, in rows of 16 numbers.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamfilter.kernels.elementary import exp, log, sqrt
from streamfilter.kernels.lanes import at_least, at_most, largest, total, where
from streamfilter.kernels.trace import Lanes
from streamfilter.kernels.value import WIDTH

# Of sizes x = log(1 + n), standardised by their running mean and variance, unless a density says otherwise.
FEATURES = ("constant", "last", "second_last", "last_squared", "fast_mean", "slow_mean", "scale_ratio", "smallest")
MOST_FEATURES, MOST_PARTS = 12, 8

# Rows of the memory. A density may keep rows of its own from OWN_ROWS on.
VALUES, WEIGHTS, USUAL_WEIGHTS, SHIFTS, _PRIOR, _NOISE, _SCALARS, GATE = (WIDTH * row for row in range(8))
_PARTS = GATE + WIDTH * MOST_FEATURES  # of the last density, at its points
OWN_ROWS = _PARTS + WIDTH * MOST_PARTS
SEEN, SHIFT, USUAL_SHIFT, LOG_MEAN, LOG_VARIANCE, _FAST_SIZE, SLOW_SIZE, _SMALLEST, _WATCHED = range(
    _SCALARS, _SCALARS + 9
)

UNUSED = -60.0  # the log weight of a lane without a component
_FORGETTING = 0.001  # pulls coefficients to their prior, so that a component that was long idle can return
_FIRST_STEP, _LAST_STEP, _STEADYING = 0.06, 0.003, 100.0
_USUAL = 0.1  # how fast the weights behind the gauges follow the predictions


class Pace(NamedTuple):
    features: float  # the step of a feature's coefficients, relative to the constant's
    shifts: float  # likewise
    memory: float  # the share of each observation in the running mean and variance


def start_memory(own_rows: int, prior: np.ndarray, typical_size: float) -> np.ndarray:
    memory = np.zeros(OWN_ROWS + WIDTH * own_rows)
    for start in (_PRIOR, GATE):
        memory[start : start + WIDTH] = np.pad(prior, (0, WIDTH - len(prior)), constant_values=UNUSED)
    memory[_NOISE : _NOISE + WIDTH] = 0.02
    memory[[VALUES, LOG_VARIANCE]] = 1.0
    memory[[_FAST_SIZE, SLOW_SIZE]] = typical_size + 1
    memory[LOG_MEAN] = np.log1p(typical_size)
    return memory


def row(memory: Any, start: int) -> Lanes:
    return memory.read(start, wide=True)


def within(x: Lanes, reach: float) -> Lanes:
    return at_most(at_least(x, -reach), reach)


def follow(memory: Any, at: int, target: Lanes, rate: float) -> Lanes:
    """Moves a running mean towards `target`."""
    before = memory.read(at, wide=target.wide)
    memory.write(at, after := before + (target - before) * rate)
    return after


def opening_rate(memory: Any, lowest: float) -> float:
    """Makes a running mean the plain mean of the first observations."""
    return at_least(1.0 / (memory.read(_WATCHED) + 1.0), lowest)


def step_length(memory: Any) -> float:
    return _LAST_STEP + _FIRST_STEP / sqrt(1.0 + memory.read(SEEN) * (1 / _STEADYING))


def kept(length: float) -> float:
    """The share of a coefficient that a step of this length leaves."""
    return 1.0 - length * _FORGETTING


def weigh(memory: Any, features: int) -> None:
    """Sets the weights and the shift for the next observation."""
    logits = sum(row(memory, GATE + WIDTH * i) * memory.read(VALUES + i) for i in range(features))
    weights = exp(at_least(logits - largest(logits), 2 * UNUSED))
    memory.write(WEIGHTS, weights := weights * (1.0 / total(weights)))
    memory.write(SHIFT, shift := within(total(row(memory, SHIFTS) * row(memory, VALUES)), 10.0))
    rate = opening_rate(memory, _USUAL)
    follow(memory, USUAL_WEIGHTS, weights, rate)
    follow(memory, USUAL_SHIFT, shift, rate)


def correct(memory: Any, features: int, pace: Pace, chances: Lanes, score: float) -> None:
    """`chances` are the components' posterior ones, and `score` the log score's slope in the shift."""
    length, error = step_length(memory), chances - row(memory, WEIGHTS)
    # Rare components have small gradients, so each is measured against its own.
    move = error * length / sqrt(follow(memory, _NOISE, error * error, opening_rate(memory, 0.001) * 0.5) + 1e-5)
    share = kept(length)
    memory.write(GATE, row(memory, GATE) * share + row(memory, _PRIOR) * (1.0 - share) + move)
    for i in range(1, features):
        at = GATE + WIDTH * i
        memory.write(at, row(memory, at) * share + move * (pace.features * memory.read(VALUES + i)))
    push = length * pace.shifts * within(score, 3.0)
    memory.write(SHIFTS, row(memory, SHIFTS) * share + row(memory, VALUES) * push)


def remember(memory: Any, pace: Pace, size: float, smallest: Any) -> None:
    """Brings the features up to date with one more size, which may be among the `smallest`."""
    x, rate = log(size + 1.0), at_least(0.5 * opening_rate(memory, 0.0), pace.memory)
    distance = x - follow(memory, LOG_MEAN, x, rate)
    z = within(distance / sqrt(follow(memory, LOG_VARIANCE, distance * distance, rate) + 0.1), 3.0)
    tamed = at_most(size + 1.0, 20.0 * memory.read(_FAST_SIZE))
    ratio = follow(memory, _FAST_SIZE, tamed, 0.1) / follow(memory, SLOW_SIZE, tamed, 2.5 * pace.memory)
    mark = where(smallest, 2.0, 0.0 * z)
    memory.write(VALUES + 2, memory.read(VALUES + 1))
    memory.write(VALUES + 1, z)
    memory.write(VALUES + 3, 0.7 * (at_most(z * z, 4.0) - 1.0))
    follow(memory, VALUES + 4, 2.0 * z, 0.25)
    follow(memory, VALUES + 5, 3.0 * z, 0.05)
    memory.write(VALUES + 6, within(log(ratio), 3.0))
    memory.write(VALUES + 7, mark - follow(memory, _SMALLEST, mark, rate))
    for count in (SEEN, _WATCHED):
        memory.write(count, memory.read(count) + 1.0)


def keep_parts(memory: Any, parts: Sequence[Lanes]) -> None:
    """For `blame`, so that learning need not work the density out again."""
    for j, part in enumerate(parts):
        memory.write(_PARTS + WIDTH * j, part)


def blame(memory: Any, parts: int, posterior: Lanes) -> tuple[Lanes, float]:
    """The first of the kept parts is the whole. Gives the posterior mean of each other's ratio to it, a lane each,
    and that of its inverse."""
    share, lanes = posterior / row(memory, _PARTS), posterior.constants(np.arange(WIDTH))
    ratios = 0.0 * lanes
    for j in range(parts):
        ratio = total(share * row(memory, _PARTS + WIDTH * (j + 1)))
        ratios = where(lanes >= j, where(lanes <= j, ratio, ratios), ratios)
    return ratios, total(share)
