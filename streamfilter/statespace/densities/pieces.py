"""A wait as pieces of time, in each of which trades come at the constant rate exp(θ).

A piece is written as its length: positive if a trade ends it, and negative if none does.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from streamfilter.kernels.elementary import exp, expm1, log
from streamfilter.kernels.jit import step
from streamfilter.kernels.lanes import at_most
from streamfilter.kernels.matrix import last, matrix
from streamfilter.kernels.trace import Lanes, Matrix, Points
from streamfilter.statespace.densities.weibull import ZERO_WAIT, bounded_exp
from streamfilter.statespace.density import density
from streamfilter.statespace.sample import Sample

SUBSTEPS = 1024  # steps of the latent process in one step of a wait
EVEN_PIECES = 256  # later ones grow with the wait, so that none can take more than some thousands
MOST_SUBSTEPS = 2.0**36


@step
def edge(rank: int) -> float:
    """Where the piece of this rank ends, in steps."""
    return float(rank) if rank <= EVEN_PIECES else EVEN_PIECES * (1 + 1 / EVEN_PIECES) ** float(rank - EVEN_PIECES)


@cache
def _edges() -> np.ndarray:
    return np.array([edge(rank) for rank in range(129 * EVEN_PIECES)])


@density
class Piece(NamedTuple):
    unit: float = 1.0  # kernels cannot take a density without fields

    def prepare(self, y: float) -> tuple[float, float]:
        return log(abs(y)), 1.0 if y > 0 else 0.0

    def log_density(self, seen: tuple[float, float], theta: Points) -> Lanes:
        return seen[1] * last(theta) - bounded_exp(last(theta) + seen[0])

    def below(self, seen: tuple[float, float], theta: Points) -> Lanes:
        return -expm1(-exp(at_most(last(theta) + seen[0], 60.0)))

    def moments(self, theta: Points) -> tuple[Lanes, Lanes]:
        wait = exp(-last(theta))
        return wait, wait * wait

    def gauges(self, theta: Points) -> Matrix:
        return matrix((exp(last(theta)),))

    def grain(self) -> float:
        return 0.0

    def draw(self, rng: np.random.Generator, theta: np.ndarray) -> np.ndarray:
        return rng.exponential(np.exp(-theta[-1]))


def count_pieces(waits: np.ndarray, step: float, offsets: np.ndarray) -> np.ndarray:
    """An offset stretches time itself, as a seasonal adjustment does."""
    in_steps = np.maximum(np.nan_to_num(waits), ZERO_WAIT) / (step * np.exp(offsets))
    return np.where(np.isnan(waits), 0, _edges()[:-1].searchsorted(in_steps))


def split_waits(sample: Sample, step: float, typical: float) -> tuple[Sample, np.ndarray]:
    """The pieces, and which of them ends each wait. A wait starts with a missing value, whose row is the prediction.

    A wait that is missing, or that the steps pass over, is taken to have been a `typical` one.
    """
    waits, steps, offsets = sample
    counts = count_pieces(waits, step, offsets) + 1
    ends, owners = counts.cumsum() - 1, np.repeat(np.arange(len(waits)), counts)
    starts, units = ends + 1 - counts, step * np.exp(offsets)
    ranks = np.arange(len(owners)) - starts[owners]
    lengths = _edges()[ranks] - _edges()[np.maximum(ranks - 1, 0)]
    rest = np.maximum(np.maximum(waits, ZERO_WAIT) / units - _edges()[np.maximum(counts - 2, 0)], 1e-30)
    lengths[ends] = np.where(np.isnan(waits), typical / step, rest)
    values = -lengths * units[owners]
    values[ends] *= -1
    values[starts] = np.nan
    substeps = np.append(0.0, np.where(lengths > 0, np.maximum(np.rint(lengths * SUBSTEPS), 1), 0))
    substeps[starts] += (steps - 1) * np.rint(typical / step * SUBSTEPS)
    return Sample(values, np.minimum(substeps[:-1], MOST_SUBSTEPS).astype(np.int64), -offsets[owners]), ends
