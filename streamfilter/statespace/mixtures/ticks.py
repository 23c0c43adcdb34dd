"""Price changes as a size and a direction. Each component of the size has its own learned chance of going up, which is
how bid-ask bounce and the return from a stray print are foreseen. θ is a log variance."""

from typing import Any, NamedTuple

import numpy as np

from streamfilter.kernels.elementary import absolute, exp, log, sqrt
from streamfilter.kernels.lanes import at_least, at_most, double, single, total, where
from streamfilter.kernels.matrix import last, matrix
from streamfilter.kernels.trace import Lanes, Matrix, Points, traced
from streamfilter.kernels.value import F64, WIDTH
from streamfilter.statespace.density import density
from streamfilter.statespace.mixtures import sizes as size_mixture
from streamfilter.statespace.mixtures import weights as gate
from streamfilter.statespace.mixtures.sizes import Scale
from streamfilter.statespace.mixtures.weights import VALUES, row, within

FEATURES = (*gate.FEATURES, "elapsed", "last_direction", "displacement")
DIRECTION_FEATURES = ("constant", "last_sign", "last_change", "last_direction", "displacement")
_ELAPSED, _LAST_DIRECTION, _DISPLACEMENT = range(VALUES + len(gate.FEATURES), VALUES + len(FEATURES))
LADDER = size_mixture.Ladder(((0, 2), (1, 4), (1, 2), (2, 1)), (-3.0, -1.0, 0.0, -0.7))
_PACE = gate.Pace(features=0.12, shifts=0.1, memory=0.002)

ROWS = 2 + len(DIRECTION_FEATURES)
_UP, _SCALARS, DIRECTIONS = (gate.OWN_ROWS + WIDTH * (size_mixture.ROWS + i) for i in range(3))
_LAST_SIGN, _LAST_CHANGE, _RECENT_SUM, _USUAL_ELAPSED = range(_SCALARS, _SCALARS + 4)


def _scale(memory: Any, theta: Points, precision: Any = double, shift: int = gate.SHIFT) -> Scale:
    return Scale.of(LADDER, precision(0.5 * double(last(theta)) + memory.read(shift)))


def _direction_features(memory: Any) -> list[Any]:
    return [0.5, *map(memory.read, (_LAST_SIGN, _LAST_CHANGE, _LAST_DIRECTION, _DISPLACEMENT))]


def _weights_towards(memory: Any, y: float) -> Lanes:
    """Of the components, times each one's chance of y's direction. 0 has no direction."""
    up = row(memory, _UP)
    return row(memory, gate.WEIGHTS) * where(y > 0.0, up, where(y < 0.0, 1.0 - up, 1.0))


@traced
def _ready(memory: Any, steps: Any) -> None:
    elapsed = log(at_most(steps.to(F64) + 1e-9, 1000.0))
    usual = gate.follow(memory, _USUAL_ELAPSED, elapsed, gate.opening_rate(memory, _PACE.memory))
    memory.write(_ELAPSED, within(elapsed - usual, 3.0))
    gate.weigh(memory, len(FEATURES))
    logits = sum(row(memory, DIRECTIONS + WIDTH * i) * x for i, x in enumerate(_direction_features(memory)))
    memory.write(_UP, 1.0 / (1.0 + exp(-within(logits, 12.0))))


@traced
def _log_density(memory: Any, y: float, theta: Points) -> Lanes:
    return log(size_mixture.mass(memory, _scale(memory, theta), absolute(y), _weights_towards(memory, y)))


@traced
def _below(memory: Any, y: float, theta: Points) -> Lanes:
    further = size_mixture.tail(memory, _scale(memory, theta), where(y > 0.0, y, 1.0 - y))
    outside = further.mixed(_weights_towards(memory, y - 0.5))
    return where(y > 0.0, 1.0 - outside, outside)


@traced
def _moments(memory: Any, theta: Points) -> tuple[Lanes, Lanes]:
    weights, (sizes, squares) = row(memory, gate.WEIGHTS), size_mixture.moments(memory, _scale(memory, theta, single))
    mean, square = double(sizes.mixed(weights * (2.0 * row(memory, _UP) - 1.0))), double(squares.mixed(weights))
    return mean, at_least(square - mean * mean, 1e-6 * square + 1e-12)


@traced
def _change_sd(memory: Any, theta: Points) -> Lanes:
    _, squares = size_mixture.moments(memory, _scale(memory, theta, single, gate.USUAL_SHIFT))
    return sqrt(squares.mixed(row(memory, gate.USUAL_WEIGHTS))).to(last(theta).element)


def _correct_directions(memory: Any, y: float, blame: Lanes) -> None:
    error = blame * where(y > 0.0, 1.0 - row(memory, _UP), where(y < 0.0, -row(memory, _UP), 0.0))
    length = gate.step_length(memory)
    move = (3.0 * error + total(error)) * length  # the shared part lets rare components learn from the others
    for i, x in enumerate(_direction_features(memory)):
        at = DIRECTIONS + WIDTH * i
        memory.write(at, row(memory, at) * gate.kept(length) + move * x)


@traced
def _learn(memory: Any, y: float, posterior: Lanes, score: float) -> None:
    blame = size_mixture.blame(memory, absolute(y), _weights_towards(memory, y), posterior)
    _correct_directions(memory, y, blame)
    gate.correct(memory, len(FEATURES), _PACE, blame, 2.0 * score)
    size_mixture.remember(memory, _PACE, absolute(y))
    per_tick, sign = 1.0 / (memory.read(gate.SLOW_SIZE) - 0.7), within(y, 1.0)
    memory.write(_RECENT_SUM, recent := 0.7 * (memory.read(_RECENT_SUM) + y))
    memory.write(_LAST_SIGN, sign)
    memory.write(_LAST_CHANGE, 0.5 * within(y * per_tick, 6.0))
    memory.write(_LAST_DIRECTION, where(absolute(y) > 0.0, sign, memory.read(_LAST_DIRECTION)))
    memory.write(_DISPLACEMENT, 0.7 * within(recent * per_tick, 4.0))


@density
class MixedChanges(NamedTuple):
    memory: np.ndarray

    def ready(self, steps: int) -> None:
        _ready(self.memory, steps)

    def prepare(self, y: float) -> float:
        return y

    def log_density(self, seen: float, theta: Points) -> Lanes:
        return _log_density(self.memory, seen, theta)

    def below(self, seen: float, theta: Points) -> Lanes:
        return _below(self.memory, seen, theta)

    def moments(self, theta: Points) -> tuple[Lanes, Lanes]:
        return _moments(self.memory, theta)

    def gauges(self, theta: Points) -> Matrix:
        return matrix((_change_sd(self.memory, theta),))

    def grain(self) -> float:
        return 1.0

    def learn(self, seen: float, posterior: Lanes, score: float) -> None:
        _learn(self.memory, seen, posterior, score)
