"""The bootstrap particle filter: propagate, weight in logs, resample systematically when ESS < N/2.

Particles are float32, one row per coordinate of θ − level, padded to whole vectors with weightless ones.
"""

import math
from typing import Any

import numpy as np

from streamfilter.filters.rows import record
from streamfilter.kernels.elementary import exp
from streamfilter.kernels.jit import kernel, step
from streamfilter.kernels.lanes import at_least, double, filled, largest, load, single, store, total, where
from streamfilter.kernels.matrix import add_to_last, cholesky, last, load_points, matrix, store_points
from streamfilter.kernels.random import RESAMPLING_SLOT, Key, normal_pair, uniform
from streamfilter.kernels.trace import Lanes, Matrix
from streamfilter.kernels.value import WIDTH
from streamfilter.models.density import Density
from streamfilter.models.process import Process, over

MOST_PARTICLES = 2**22
_WEIGHTLESS = -1e37  # a log weight
_NEGLIGIBLE = -40.0  # smaller weights count as 0, which keeps slow denormal numbers out of the sums


@step
def _draw_noise(key: Key, event: int, noise: np.ndarray) -> None:
    for start in range(0, noise.size, 2 * WIDTH):
        one, other = normal_pair(key, event, start)
        store(noise, start, one)
        store(noise, start + WIDTH, other)


@step
def _propagate(particles: np.ndarray, noise: np.ndarray, transition: Matrix, root: Matrix) -> None:
    for start in range(0, particles.shape[1], WIDTH):
        moved = transition @ load_points(particles, start, root) + root @ load_points(noise, start, root)
        store_points(particles, start, moved)


@step
def _predict(density: Density, centre: Matrix, particles: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Weighted sums of the observation's mean and of its second moment."""
    means = squares = filled(density.moments(centre + load_points(particles, 0, centre))[0], 0.0)
    for start in range(0, len(weights), WIDTH):
        mean, variance = density.moments(centre + load_points(particles, start, centre))
        weight = load(weights, start)
        means, squares = means + weight * mean, squares + weight * (variance + mean * mean)
    return total(means), total(squares)


@step
def _weigh(density: Density, seen: Any, centre: Matrix, state: Any) -> tuple[float, float]:
    """Add the log density to the log weights. Gives their maximum, and the weighted sum of P(Y < y)."""
    particles, log_weights, weights = state[0], state[1], state[2]
    peak, below = filled(load(weights, 0), _WEIGHTLESS), filled(load(weights, 0), 0.0)
    for start in range(0, len(weights), WIDTH):
        theta = centre + load_points(particles, start, centre)
        below = below + load(weights, start) * single(density.below(seen, theta))
        log_weight = load(log_weights, start) + single(at_least(density.log_density(seen, theta), -1e30))
        store(log_weights, start, log_weight)
        peak = at_least(peak, log_weight)
    return largest(peak), total(below)


@step
def _summarise(density: Density, centre: Matrix, state: Any, peak: float) -> Any:
    """Rescale the weights to peak at 1. Gives their sum, the ESS, the log scale's moments and the gauges."""
    particles, log_weights, weights = state[0], state[1], state[2]
    some = load_points(particles, 0, centre)
    origin = largest(last(some))  # near the cloud, so that the variance does not cancel
    mass = squares = shift = spread = filled(last(some), 0.0)
    gauges = density.gauges(centre + some) * 0.0
    for start in range(0, len(weights), WIDTH):
        log_weight = load(log_weights, start) - peak
        weight = where(log_weight > _NEGLIGIBLE, exp(log_weight), 0.0)
        store(log_weights, start, log_weight)
        store(weights, start, weight)
        points = load_points(particles, start, centre)
        distance = last(points) - origin
        mass, squares = mass + weight, squares + weight * weight
        shift, spread = shift + weight * distance, spread + weight * distance * distance
        gauges = gauges + density.gauges(centre + points) * weight
    share = 1.0 / total(mass)
    mean = total(shift) * share
    scale = (origin + mean, total(spread) * share - mean * mean)
    return total(mass), total(mass) ** 2 / total(squares), scale, total(gauges) * share


@step
def _resample(state: Any, count: int, mass: float, offset: float) -> None:
    particles, log_weights, weights, scratch, parents = state[0], state[1], state[2], state[3], state[4]
    # Each particle marks where its offspring end; a running sum of the marks names every slot's parent.
    for i in range(count + 1):
        parents[i] = 0
    position, per_weight = offset, count / mass
    for i in range(count - 1):
        position += weights[i] * per_weight
        parents[min(int(position), count)] = i + 1
    for i in range(1, count):
        parents[i] = max(parents[i], parents[i - 1])
    for axis in range(len(particles)):
        for i in range(count):
            scratch[axis, i] = particles[axis, parents[i]]
        for i in range(count):
            particles[axis, i] = scratch[axis, i]
    for i in range(count):
        log_weights[i], weights[i] = 0.0, 1.0


@kernel
def run_particles(
    density: Density,
    process: Process,
    state: tuple[np.ndarray, ...],
    key: Key,
    event: int,
    ys: np.ndarray,
    steps: np.ndarray,
    offsets: np.ndarray,
    out: np.ndarray,
) -> None:
    """Filter `ys` into `out`, updating `state`, which `start_particles` lays out."""
    particles, _, weights, noise, parents, mass = state
    level, count = matrix(process.level), len(parents) - 1
    for t in range(len(ys)):
        # The first cloud is a draw from the stationary law: where infinitely many steps lead.
        transition, covariance = over(process, steps[t] if mass[0] else 2**62)
        prior_mass = mass[0] if mass[0] else float(count)
        _draw_noise(key, event + t, noise)
        _propagate(particles, noise, transition, cholesky(covariance))
        centre = add_to_last(level, offsets[t])
        means, squares = _predict(density, centre, particles, weights)
        y_mean = means / prior_mass
        y_variance = squares / prior_mass - y_mean * y_mean

        peak = below = 0.0
        if not math.isnan(ys[t]):
            peak, below = _weigh(density, density.prepare(ys[t]), centre, state)
        mass[0], ess, scale, gauges = _summarise(density, centre, state, peak)
        prediction = (y_mean, y_variance, below / prior_mass, peak + math.log(mass[0] / prior_mass))
        record(out, t, density, key, event + t, ys[t], prediction, (last(level) + scale[0], scale[1]), gauges)
        if ess < 0.5 * count:
            _resample(state, count, mass[0], uniform(key, event + t, RESAMPLING_SLOT))
            mass[0] = count


def start_particles(process: Process, count: int) -> tuple[np.ndarray, ...]:
    """Particles, log weights, weights, room for noise and for parents, and the weights' sum (0 at first)."""
    padded = -(-count // (4 * WIDTH)) * 4 * WIDTH
    real = np.arange(padded) < count
    cloud = np.zeros((len(process.level), padded), np.float32)
    log_weights = np.where(real, 0.0, _WEIGHTLESS).astype(np.float32)
    return cloud, log_weights, real.astype(np.float32), cloud.copy(), np.zeros(count + 1, np.int32), np.zeros(1)
