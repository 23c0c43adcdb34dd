"""Counts as a mixture of negative binomials below, at and above exp(θ), which can be as skewed as real bins are."""

import math
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np

from streamfilter.kernels.elementary import exp, log, log1p
from streamfilter.kernels.jit import step
from streamfilter.kernels.lanes import at_least, double, filled
from streamfilter.kernels.matrix import last, matrix
from streamfilter.kernels.trace import Lanes, Matrix, Points, traced
from streamfilter.kernels.value import WIDTH
from streamfilter.statespace.densities.negative_binomial import NegativeBinomial, size_of
from streamfilter.statespace.density import density
from streamfilter.statespace.mixtures import learning

FEATURES = learning.FEATURES
# Each component's log mean and dispersion, in units of the mixture's spread, and its prior log weight.
_SCALED = np.array([(-1.2, 1.0, -1.5), (-0.2, 0.5, -0.5), (0.0, 1.0, 0.0), (1.2, 0.8, -1.3), (2.8, 1.0, -3.8)])
# In absolute terms: a wild bin, and a halt, which is likely to go on after an empty bin. Neither moves the state.
_OUTLIERS, _HALT, _HALT_GOES_ON = (0.0, 1.5, -6.0), (-15.0, 1.0, -7.0), 3.0
COMPONENTS = len(_SCALED) + 2
_RATES = learning.LearningRates(features=0.15, shifts=0.1, memory=0.02)


class _Components(NamedTuple):
    log_means: np.ndarray
    sizes: np.ndarray
    spreads: np.ndarray  # each mean over its size, in units of exp(θ)
    constants: np.ndarray  # of the log densities at the observation in hand


@traced
def _log_density(mixture: Any, y: float, theta: Points) -> Lanes:
    memory, (log_means, sizes, spreads, constants) = mixture.memory, mixture.parts
    log_scale, weights = double(last(theta)) + memory.read(learning.SHIFT), learning.row(memory, learning.WEIGHTS)
    scale = exp(log_scale)
    logs = [
        (constants.read(j) + y * log_means.read(j)) - (y + sizes.read(j)) * log1p(scale * spreads.read(j))
        for j in range(COMPONENTS)
    ]
    peak = reduce(at_least, logs)
    parts = [exp(at_least(each - peak, -300.0)) for each in logs]
    whole = sum(weights.lane(j) * part for j, part in enumerate(parts))
    learning.keep_parts(memory, [whole, *parts])
    return peak + y * log_scale + log(whole)


@step
def _component(mixture: Any, j: int, theta: Points) -> tuple[NegativeBinomial, Points]:
    log_mean = double(last(theta)) + (mixture.memory[learning.SHIFT] + mixture.parts.log_means[j])
    return NegativeBinomial(mixture.parts.sizes[j]), matrix((log_mean,))


@step
def _mean_factor(mixture: Any) -> float:
    factor = 0.0
    for j in range(len(mixture.parts.sizes)):
        factor += mixture.memory[learning.WEIGHTS + j] * math.exp(mixture.parts.log_means[j])
    return factor


@traced
def _ready(memory: Any) -> None:
    learning.set_weights(memory, len(FEATURES))


@traced
def _responsibilities(memory: Any, posterior: Lanes) -> Lanes:
    return learning.row(memory, learning.WEIGHTS) * learning.part_ratios(memory, COMPONENTS, posterior)[0]


@traced
def _learn(memory: Any, y: float, responsibilities: Lanes, score: float) -> None:
    learning.learn(memory, len(FEATURES), _RATES, responsibilities, score, y, y < 0.5)


@density
class MixedCounts(NamedTuple):
    dispersion: float
    parts: _Components
    memory: np.ndarray

    @classmethod
    def of(cls, dispersion: float, typical: float) -> Self:
        spread = math.sqrt(math.log1p(dispersion**2))  # of the log of a lognormal with this dispersion
        log_means, dispersions, prior = np.vstack((_SCALED * (spread, dispersion, 1), _OUTLIERS, _HALT)).T.copy()
        sizes = size_of(dispersions)
        parts = _Components(log_means, sizes, np.exp(log_means) / sizes, np.zeros(len(prior)))
        memory = learning.start_memory(0, prior, typical)
        memory[learning.COEFFICIENTS + WIDTH * FEATURES.index("smallest") + COMPONENTS - 1] = _HALT_GOES_ON
        return cls(dispersion, parts, memory)

    def ready(self, steps: int) -> None:
        _ready(self.memory)

    def prepare(self, y: float) -> float:
        for j in range(len(self.parts.sizes)):
            self.parts.constants[j] = NegativeBinomial(self.parts.sizes[j]).prepare(y)[1]
        return y

    def log_density(self, seen: float, theta: Points) -> Lanes:
        return _log_density(self, seen, theta)

    def below(self, seen: float, theta: Points) -> Lanes:
        below = filled(double(last(theta)), 0.0)
        for j in range(len(self.parts.sizes)):
            law, centre = _component(self, j, theta)
            below = below + law.below((seen, self.parts.constants[j]), centre) * self.memory[learning.WEIGHTS + j]
        return below * (1.0 / self.memory[learning.WEIGHTS :][:COMPONENTS].sum())

    def moments(self, theta: Points) -> tuple[Lanes, Lanes]:
        scale, squares = exp(double(last(theta)) + self.memory[learning.SHIFT]), 0.0
        for j in range(len(self.parts.sizes)):
            squares += (
                self.memory[learning.WEIGHTS + j]
                * math.exp(2 * self.parts.log_means[j])
                * (1 + 1 / self.parts.sizes[j])
            )
        factor = _mean_factor(self)
        return scale * factor, scale * (factor + scale * (squares - factor * factor))

    def gauges(self, theta: Points) -> Matrix:
        return matrix((exp(last(theta) + self.memory[learning.SHIFT]) * _mean_factor(self),))

    def grain(self) -> float:
        return 1.0

    def responsibilities(self, seen: float, posterior: Lanes) -> Lanes:
        return _responsibilities(self.memory, posterior)

    def learn(self, seen: float, responsibilities: Lanes, score: float) -> None:
        _learn(self.memory, seen, responsibilities, score * self.dispersion**2)
