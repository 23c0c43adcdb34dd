"""The smooth particle filter (Pitt 2002; Malik and Pitt 2011).

New particles are quantiles of a piecewise-linear CDF through the sorted old ones, so with common random numbers the
likelihood is continuous in the parameters. Several models run side by side and share those numbers.
"""

import math
from collections.abc import Sequence

import numpy as np

from streamfilter.core.errors import InputError
from streamfilter.inference.likelihood.weights import Loglik
from streamfilter.kernels.elementary import exp
from streamfilter.kernels.jit import kernel, step
from streamfilter.kernels.lanes import at_least, filled, largest, load, single, store, total, where
from streamfilter.kernels.matrix import matrix
from streamfilter.kernels.random import RESAMPLING_SLOT, SHOCK_BATCH, Key, draw_shocks, make_key, uniform
from streamfilter.kernels.sorting import sort_lanes
from streamfilter.kernels.value import WIDTH
from streamfilter.kernels.wide import padded
from streamfilter.statespace.density import Densities, StateSpace, density_of
from streamfilter.statespace.process import Process
from streamfilter.statespace.sample import Sample

_BLOCKS = 64  # of time, whose errors are taken to be independent


@step
def _weigh(densities: Densities, k: int, y: float, centre: float, particles: np.ndarray, weights: np.ndarray) -> tuple:
    """The largest log density, and the sums of the weights relative to it and of their squares."""
    density = density_of(densities, k)
    seen, peaks = density.prepare(y), filled(load(weights, 0), -1e30)
    for start in range(0, len(particles), WIDTH):
        heights = single(at_least(density.log_density(seen, matrix((load(particles, start) + centre,))), -1e30))
        store(weights, start, heights)
        peaks = at_least(peaks, heights)
    peak = largest(peaks)
    masses = squares = filled(peaks, 0.0)
    for start in range(0, len(particles), WIDTH):
        weight = exp(at_least(load(weights, start) - peak, -30.0))
        weight = where(weight > 0.0, weight, 1e-13)  # NaN too
        store(weights, start, weight)
        masses, squares = masses + weight, squares + weight * weight
    return peak, total(masses), total(squares)


@step
def _invert(particles: np.ndarray, work: np.ndarray, segments: np.ndarray, mass: float, chance: float) -> None:
    """Replace the particles by evenly spaced quantiles. The CDF passes each one at the middle of its weight."""
    count, (weights, knots, starts, slopes) = len(particles), (work[0], work[1], work[2], work[3])
    reached, per_weight = np.float64(1.0 - chance), count / mass
    for i in range(count + 1):
        segments[i] = 0
    for i in range(count):  # as in systematic resampling, each marks the first quantile beyond it
        share = weights[i] * per_weight
        knots[i + 1], reached = reached + 0.5 * share, reached + share
        segments[np.uint32(min(int(knots[i + 1]), count))] = i + 1
    for start in range(0, count, WIDTH):
        store(starts, start + 1, load(particles, start))
    starts[0], starts[count + 1], knots[0], knots[count + 1] = particles[0], particles[-1], 0.0, count + 2.0
    for start in range(0, count + 1, WIDTH):
        run = at_least(load(knots, start + 1) - load(knots, start), 1e-6)
        store(slopes, start, (load(starts, start + 1) - load(starts, start)) / run)
    segment, quantile = segments[0], np.float32(0.0)
    for j in range(count):
        segment, quantile = max(segment, segments[j]), quantile + np.float32(1.0)
        particles[j] = starts[segment] + slopes[segment] * (quantile - knots[segment])


@kernel
def _advance(
    densities: Densities,
    laws: np.ndarray,
    ys: np.ndarray,
    steps: np.ndarray,
    offsets: np.ndarray,
    key: Key,
    t: int,
    clouds: np.ndarray,
    work: np.ndarray,
    segments: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Sort each cloud, weigh it by observation t, resample it, and move it to the next. It starts from t = −1."""
    shocks, count = work[4, : work.shape[1] - SHOCK_BATCH], clouds.shape[1]
    draw_shocks(key, t + 1, shocks)
    chance = uniform(key, t + 1, RESAMPLING_SLOT)
    for k in range(len(clouds)):
        (level, phi, variance), particles, kept = (laws[k, 0], laws[k, 1], laws[k, 2]), clouds[k], 0.0
        if t >= 0:
            sort_lanes(particles)
            peak, mass, squares = _weigh(densities, k, ys[t], level + offsets[k, t], particles, work[0])
            sums[0, k, t * _BLOCKS // len(ys)] += peak + math.log(mass / count)
            sums[1, k, t * _BLOCKS // len(ys)] += mass * mass / (squares * count * len(ys))
            _invert(particles, work, segments, mass, chance)
            kept = math.pow(phi, steps[min(t + 1, len(ys) - 1)])
        spread = math.sqrt(variance * (1.0 - kept * kept))
        for start in range(0, count, WIDTH):
            store(particles, start, load(particles, start) * kept + load(shocks, start) * spread)


def smooth_logliks(spaces: Sequence[StateSpace], sample: Sample, particles: int, key: Key) -> np.ndarray:
    """By model and block of time: the log-likelihood, and its part of the mean effective share."""
    if not isinstance(spaces[0].process, Process) or len(spaces[0].process.level) > 1:
        raise InputError("the smooth particle filter needs a state of one dimension, which it can sort")
    densities = spaces[0].densities._replace(fields=np.vstack([each.densities.fields for each in spaces]))
    laws = np.array([[np.ravel(part)[0] for part in each.process[:3]] for each in spaces])
    offsets, count = np.array([each.offsets for each in spaces]), padded(particles)
    clouds, sums = np.zeros((len(spaces), count), np.float32), np.zeros((2, len(spaces), _BLOCKS))
    work, segments = np.zeros((5, padded(count, SHOCK_BATCH) + SHOCK_BATCH), np.float32), np.zeros(count + 1, np.uint32)
    for t in range(-1, len(sample.steps)):
        _advance(densities, laws, sample.values, sample.steps, offsets, key, t, clouds, work, segments, sums)
    return sums


def smooth_loglik(space: StateSpace, sample: Sample, particles: int, seed: int) -> Loglik:
    """A second run gives the Monte Carlo error."""
    (blocks, shares), (others, _) = (
        smooth_logliks([space], sample, particles, make_key(seed, name)) for name in ("smooth", "")
    )
    made = Loglik.exact(blocks.sum())
    made.stderr, made.draws = float(np.linalg.norm(blocks - others)) / math.sqrt(2), padded(particles)
    made.ess = float(shares.sum())
    return made
