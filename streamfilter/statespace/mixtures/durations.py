"""Durations as whole steps of the clock: a wait of k steps ended in the k-th step after the last event's."""

import math
from typing import Any, NamedTuple

import numpy as np

from streamfilter.kernels.elementary import log
from streamfilter.kernels.lanes import at_least, double, single
from streamfilter.kernels.matrix import last, matrix
from streamfilter.kernels.trace import Lanes, Matrix, Points, traced
from streamfilter.statespace.density import density
from streamfilter.statespace.mixtures import sizes as size_mixture
from streamfilter.statespace.mixtures import weights as gate
from streamfilter.statespace.mixtures.sizes import Scale
from streamfilter.statespace.mixtures.weights import row

FEATURES = gate.FEATURES
LADDER = size_mixture.Ladder(((0, 2), (1, 2), (2, 2), (2, 1)), (-2.0, 0.0, -1.0, -1.0))
_PACE = gate.Pace(features=0.25, shifts=0.1, memory=0.002)


def _scale(waits: Any, theta: Points, precision: Any = double, shift: int = gate.SHIFT) -> Scale:
    return Scale.of(LADDER, precision(double(last(theta)) + (waits.memory.read(shift) - waits.log_resolution)))


@traced
def _ready(waits: Any) -> None:
    gate.weigh(waits.memory, len(FEATURES))


@traced
def _log_density(waits: Any, n: float, theta: Points) -> Lanes:
    mass = size_mixture.mass(waits.memory, _scale(waits, theta), n, row(waits.memory, gate.WEIGHTS))
    return log(mass) - waits.log_resolution


@traced
def _below(waits: Any, n: float, theta: Points) -> Lanes:
    return 1.0 - size_mixture.tail(waits.memory, _scale(waits, theta), n).mixed(row(waits.memory, gate.WEIGHTS))


@traced
def _moments(waits: Any, theta: Points) -> tuple[Lanes, Lanes]:
    weights, step = row(waits.memory, gate.WEIGHTS), waits.resolution
    moments = size_mixture.moments(waits.memory, _scale(waits, theta, single))
    mean, square = (double(parts.mixed(weights)) for parts in moments)
    return (mean + 1.0) * step, at_least(square - mean * mean, 1e-6 * square + 1e-12) * (step * step)


@traced
def _rate(waits: Any, theta: Points) -> Lanes:
    means, _ = size_mixture.moments(waits.memory, _scale(waits, theta, single, gate.USUAL_SHIFT))
    rate = 1.0 / ((means.mixed(row(waits.memory, gate.USUAL_WEIGHTS)) + 1.0) * waits.resolution)
    return rate.to(last(theta).element)


@traced
def _learn(waits: Any, n: float, posterior: Lanes, score: float) -> None:
    blame = size_mixture.blame(waits.memory, n, row(waits.memory, gate.WEIGHTS), posterior)
    gate.correct(waits.memory, len(FEATURES), _PACE, blame, score)
    size_mixture.remember(waits.memory, _PACE, n)


@density
class MixedWaits(NamedTuple):
    """The log density is that of the step, spread evenly over it: per second, like a continuous model's."""

    resolution: float
    log_resolution: float
    memory: np.ndarray

    def ready(self, steps: int) -> None:
        _ready(self)

    def prepare(self, y: float) -> float:
        return max(math.floor(y / self.resolution - 0.5), 0.0) if y < 1e15 * self.resolution else y / self.resolution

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

    def learn(self, seen: float, posterior: Lanes, score: float) -> None:
        _learn(self, seen, posterior, score)
