"""The weights of a mixture of up to 16 components, as a function of the last observations that is learned as they come.

The weights are a softmax of linear functions of features, and a further linear function shifts the log scale. After
each observation every coefficient takes a small step along the gradient of that observation's log score. All of it
lives in one array, the density's `memory`, in rows of 16 numbers.
"""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from streamfilter.kernels.elementary import log, multiply_add, sqrt, unchecked_exp
from streamfilter.kernels.lanes import at_least, at_most, double, filled, single, total, totals, where, within
from streamfilter.kernels.trace import Lanes
from streamfilter.kernels.value import WIDTH

# Of sizes x = log(1 + n), standardised by their running mean and variance, unless a density says otherwise.
FEATURES = ("constant", "last", "second_last", "last_squared", "fast_mean", "slow_mean", "scale_ratio", "smallest")
MOST_FEATURES, MOST_PARTS = 12, 8

# Rows of the memory. A density may keep rows of its own from OWN_ROWS on.
VALUES, WEIGHTS, USUAL_WEIGHTS, SHIFTS, _PRIOR, _NOISE, _SCALARS, COEFFICIENTS = (WIDTH * row for row in range(8))
_PARTS = COEFFICIENTS + WIDTH * MOST_FEATURES  # of the last density, at its points
OWN_ROWS = _PARTS + WIDTH * MOST_PARTS
SEEN, SHIFT, USUAL_SHIFT, LOG_MEAN, LOG_VARIANCE, _FAST_SIZE, SLOW_SIZE, _SMALLEST, _WATCHED = range(
    _SCALARS, _SCALARS + 9
)

UNUSED = -60.0  # the log weight of a lane without a component
_MIDDLE, _LOGIT_REACH = 2, 40.0  # log weights are taken from this component's, which is quicker than from the largest
_FORGETTING = 0.001  # pulls coefficients to their prior, so that a component that was long idle can return
_FIRST_STEP, _LAST_STEP, _STEADYING = 0.06, 0.003, 100.0
_USUAL = 0.1  # how fast the weights behind the gauges follow the predictions


class LearningRates(NamedTuple):
    features: float  # the step of a feature's coefficients, relative to the constant's
    shifts: float  # likewise
    memory: float  # the share of each observation in the running mean and variance


def start_memory(own_rows: int, prior: np.ndarray, typical_size: float) -> np.ndarray:
    memory = np.zeros(OWN_ROWS + WIDTH * own_rows)
    memory[_PRIOR : _PRIOR + WIDTH] = UNUSED
    memory[_PRIOR : _PRIOR + len(prior)] = prior
    memory[COEFFICIENTS : COEFFICIENTS + WIDTH] = memory[_PRIOR : _PRIOR + WIDTH]
    memory[_NOISE : _NOISE + WIDTH] = 0.02
    memory[VALUES] = memory[LOG_VARIANCE] = 1.0
    memory[_FAST_SIZE] = memory[SLOW_SIZE] = typical_size + 1
    memory[LOG_MEAN] = math.log1p(typical_size)
    return memory


def row(memory: Any, start: int) -> Lanes:
    return memory.read(start, wide=True)


def set_lanes(memory: Any, start: int, *numbers: Any) -> None:
    """Writes their whole row: the processor stalls on reading a row of which a part was just written."""
    lanes = row(memory, start - start % WIDTH) + 0.0  # or LLVM would write only the part
    for i, number in enumerate(numbers, start % WIDTH):
        lanes = lanes.with_lane(i, number)
    memory.write(start - start % WIDTH, lanes)


def update_mean(memory: Any, at: int, target: Lanes, rate: float) -> Lanes:
    """Moves a running mean towards `target`."""
    before = memory.read(at, wide=target.wide)
    memory.write(at, after := multiply_add(target, rate, before * (1.0 - rate)))
    return after


def opening_rate(memory: Any, lowest: float) -> float:
    """Makes a running mean the plain mean of the first observations."""
    return at_least(1.0 / (memory.read(_WATCHED) + 1.0), lowest)


def step_length(memory: Any) -> float:
    return _LAST_STEP + _FIRST_STEP / sqrt(1.0 + memory.read(SEEN) * (1 / _STEADYING))


def kept(length: float) -> float:
    """The share of a coefficient that a step of this length leaves."""
    return 1.0 - length * _FORGETTING


def set_weights(memory: Any, features: int) -> None:
    """Sets the weights, which sum to 1 as closely as float32 can, and the shift for the next observation."""
    memory.write(SHIFT, shift := within(total(row(memory, SHIFTS) * row(memory, VALUES)), 10.0))
    terms = [row(memory, COEFFICIENTS + WIDTH * i) * memory.read(VALUES + i) for i in range(features)]
    logits = single(reduce(add, terms[::2]) + reduce(add, terms[1::2]))
    weights = unchecked_exp(within(logits - logits.lane(_MIDDLE), _LOGIT_REACH))
    memory.write(WEIGHTS, weights := weights * (1.0 / single(total(weights)).spread()))
    rate = opening_rate(memory, _USUAL)
    update_mean(memory, USUAL_WEIGHTS, double(weights), rate)
    update_mean(memory, USUAL_SHIFT, shift, rate)


def learn(
    memory: Any, features: int, rates: LearningRates, responsibilities: Lanes, score: float, size: Any, smallest: Any
) -> None:
    """From one more size, which may be among the `smallest`. `score` is the log score's slope in the shift."""
    following = _next_features(memory, rates, size, smallest)  # first, since they need not wait for the posterior
    length, error = step_length(memory), responsibilities - row(memory, WEIGHTS)
    # Rare components have small gradients, so each is measured against its own.
    noise = update_mean(memory, _NOISE, error * error, opening_rate(memory, 0.001) * 0.5)
    move, share = double(single(error * length) / sqrt(single(noise) + 1e-5)), kept(length)
    push = length * rates.shifts * within(score, 3.0)
    memory.write(SHIFTS, row(memory, SHIFTS) * share + row(memory, VALUES) * push)
    memory.write(COEFFICIENTS, row(memory, COEFFICIENTS) * share + row(memory, _PRIOR) * (1.0 - share) + move)
    move = move * rates.features
    for i in range(1, features):
        at = COEFFICIENTS + WIDTH * i
        memory.write(at, row(memory, at) * share + move * memory.read(VALUES + i))
    set_lanes(memory, VALUES + 1, *following)
    for count in (SEEN, _WATCHED):
        memory.write(count, memory.read(count) + 1.0)


def _next_features(memory: Any, rates: LearningRates, size: Any, smallest: Any) -> tuple[Any, ...]:
    """All but the constant."""
    x, rate = log(single(size + 1.0)), at_least(0.5 * opening_rate(memory, 0.0), rates.memory)
    tamed = at_most(size + 1.0, 20.0 * memory.read(_FAST_SIZE))
    ratio = update_mean(memory, _FAST_SIZE, tamed, 0.1) / update_mean(memory, SLOW_SIZE, tamed, 2.5 * rates.memory)
    distance = x - update_mean(memory, LOG_MEAN, x, rate)
    z = within(distance / sqrt(update_mean(memory, LOG_VARIANCE, distance * distance, rate) + 0.1), 3.0)
    mark, (last, fast, slow) = where(smallest, 2.0, filled(z, 0.0)), (memory.read(VALUES + i) for i in (1, 4, 5))
    means = multiply_add(z, 0.5, 0.75 * fast), multiply_add(z, 0.15, 0.95 * slow)
    others = within(log(single(ratio)), 3.0), mark - update_mean(memory, _SMALLEST, mark, rate)
    return z, last, multiply_add(at_most(z * z, 4.0), 0.7, -0.7), *means, *others


def keep_parts(memory: Any, parts: Sequence[Lanes]) -> None:
    """For `part_ratios`, so that learning need not work the density out again."""
    for j, part in enumerate(parts):
        memory.write(_PARTS + WIDTH * j, part)


def part_ratios(memory: Any, parts: int, posterior: Lanes) -> tuple[Lanes, float]:
    """The first of the kept parts is the whole. Gives the posterior mean of each other's ratio to it, a lane each,
    and that of its inverse."""
    share = posterior / row(memory, _PARTS)
    return totals([share * row(memory, _PARTS + WIDTH * (j + 1)) for j in range(parts)]), total(share)
