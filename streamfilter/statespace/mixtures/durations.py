"""Durations as whole steps of the clock: a wait of k steps ended in the k-th step after the last event's."""

from typing import Any, NamedTuple

import numpy as np

from streamfilter.kernels.elementary import floor, log
from streamfilter.kernels.lanes import at_least, double, single, total, where
from streamfilter.kernels.matrix import last, matrix
from streamfilter.kernels.trace import Lanes, Matrix, Points, traced
from streamfilter.statespace.density import density
from streamfilter.statespace.mixtures import learning, sizes
from streamfilter.statespace.mixtures.learning import row
from streamfilter.statespace.mixtures.sizes import Scale

FEATURES = learning.FEATURES
SHAPES = sizes.Shapes(((0, 2), (1, 2), (2, 2), (2, 1)), (-2.0, 0.0, -1.0, -1.0))
_RATES = learning.LearningRates(features=0.25, shifts=0.1, memory=0.002)


def _scale(waits: Any, theta: Points, precision: Any = double, shift: int = learning.SHIFT) -> Scale:
    return Scale.of(SHAPES, precision(last(theta)) + (waits.memory.read(shift) - waits.log_resolution))


@traced
def _ready(waits: Any) -> None:
    learning.set_weights(waits.memory, len(FEATURES))


@traced
def _log_density(waits: Any, n: float, theta: Points) -> Lanes:
    mass = sizes.mass(waits.memory, _scale(waits, theta), n, row(waits.memory, learning.WEIGHTS))
    return log(mass) - waits.log_resolution


@traced
def _below(waits: Any, n: float, theta: Points) -> Lanes:
    weights = row(waits.memory, learning.WEIGHTS)
    return 1.0 - sizes.tail(waits.memory, _scale(waits, theta), n).mixed(weights * (1.0 / total(weights)))


@traced
def _moments(waits: Any, theta: Points) -> tuple[Lanes, Lanes]:
    weights, step = row(waits.memory, learning.WEIGHTS), waits.resolution
    moments = sizes.moments(waits.memory, _scale(waits, theta, single))
    mean, square = (double(parts.mixed(weights)) for parts in moments)
    return (mean + 1.0) * step, at_least(square - mean * mean, 1e-6 * square + 1e-12) * (step * step)


@traced
def _rate(waits: Any, theta: Points) -> Lanes:
    means, _ = sizes.moments(waits.memory, _scale(waits, theta, single, learning.USUAL_SHIFT))
    rate = 1.0 / ((means.mixed(row(waits.memory, learning.USUAL_WEIGHTS)) + 1.0) * waits.resolution)
    return rate.to(last(theta).element)


@traced
def _rough(waits: Any, n: float, theta: Points, point_weights: Lanes) -> tuple[Lanes, Lanes, float]:
    weights = row(waits.memory, learning.WEIGHTS)
    masses, responsibilities, _, tails = sizes.rough(
        waits.memory, _scale(waits, theta, single), n, weights, point_weights
    )
    below = where(n > 0.0, at_least(1.0 - total(single(weights) * tails), 1e-30), 0.0)
    return masses * (1.0 / waits.resolution), responsibilities, below


@traced
def _responsibilities(memory: Any, n: float, posterior: Lanes) -> Lanes:
    return sizes.responsibilities(memory, n, row(memory, learning.WEIGHTS), posterior)


@traced
def _learn(waits: Any, n: float, responsibilities: Lanes, score: float) -> None:
    sizes.learn(waits.memory, len(FEATURES), _RATES, responsibilities, score, n)


@density
class MixedWaits(NamedTuple):
    """The log density is that of the step, spread evenly over it: per second, like a continuous model's."""

    resolution: float
    log_resolution: float
    memory: np.ndarray

    def ready(self, steps: int) -> None:
        _ready(self)

    def prepare(self, y: float) -> float:
        return max(floor(y / self.resolution - 0.5), 0.0)

    def log_density(self, seen: float, theta: Points) -> Lanes:
        return _log_density(self, seen, theta)

    def below(self, seen: float, theta: Points) -> Lanes:
        return _below(self, seen, theta)

    def moments(self, theta: Points) -> tuple[Lanes, Lanes]:
        return _moments(self, theta)

    def gauges(self, theta: Points) -> Matrix:
        return matrix((_rate(self, theta),))

    def grain(self) -> float:
        return self.resolution

    def rough(self, seen: float, theta: Points, weights: Lanes) -> tuple[Lanes, Lanes, float]:
        return _rough(self, seen, theta, weights)

    def responsibilities(self, seen: float, posterior: Lanes) -> Lanes:
        return _responsibilities(self.memory, seen, posterior)

    def learn(self, seen: float, responsibilities: Lanes, score: float) -> None:
        _learn(self, seen, responsibilities, score)
