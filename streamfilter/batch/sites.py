"""Kernels for the Gaussian approximation to a whole path.

Each observation's density is replaced by a site exp(linear·θ − θ′·precision·θ/2). The latent process times the
sites is a Gaussian that a Kalman smoother describes, and from which whole paths are drawn.
Koopman, Lucas and Scharth (2015).
"""

import math
from typing import NamedTuple

import numpy as np

from streamfilter.filters.quadrature import regress, standard_points
from streamfilter.kernels.elementary import log
from streamfilter.kernels.jit import kernel
from streamfilter.kernels.lanes import double, filled, store, total
from streamfilter.kernels.matrix import (
    add_to_last,
    cholesky,
    determinant,
    identity,
    inner,
    inverse,
    matrix,
    read,
    sandwich,
    transposed,
    write,
    zeros,
)
from streamfilter.kernels.random import Key, normal_pair
from streamfilter.kernels.trace import Lanes, Matrix, Points, traced
from streamfilter.kernels.value import WIDTH
from streamfilter.models.density import Density
from streamfilter.models.process import Process, over


class Sites(NamedTuple):
    linear: np.ndarray
    precision: np.ndarray


class Path(NamedTuple):
    """The Gaussian law of the path: each θₜ by itself, and given θₜ₊₁."""

    mean: np.ndarray
    covariance: np.ndarray
    gain: np.ndarray  # on the deviation of θₜ₊₁ from its mean
    residual: np.ndarray  # covariance given θₜ₊₁


@traced
def _log_site(linear: Matrix, precision: Matrix, theta: Points) -> Lanes:
    return inner(theta, linear - 0.5 * (precision @ theta))


@kernel
def kalman(process: Process, steps: np.ndarray, sites: Sites, path: Path, smooth: bool) -> float:
    """The log integral of process × sites, or −∞ if the sites outweigh it. `path` is whole only if `smooth`."""
    level, one_step = matrix(process.level), over(process, 1)
    mean, covariance = level, matrix(process.stationary)
    log_integral = 0.0
    for t in range(len(steps)):
        transition, noise = one_step if steps[t] == 1 else over(process, steps[t])
        mean, covariance = level + transition @ (mean - level), sandwich(transition, covariance) + noise
        linear, precision = read(sites.linear, t, level), read(sites.precision, t, noise)
        tightening = identity(noise) + covariance @ precision
        if not (determinant(tightening) > 0.01 and inner(tightening, identity(noise)) > 0):
            return -math.inf
        covariance = inverse(tightening) @ covariance
        covariance = 0.5 * (covariance + transposed(covariance))
        slope = linear - precision @ mean
        move = covariance @ slope
        log_integral += _log_site(linear, precision, mean) + 0.5 * (inner(slope, move) - log(determinant(tightening)))
        mean = mean + move
        write(path.mean, t, mean)
        write(path.covariance, t, covariance)
    if not smooth:
        return log_integral
    write(path.gain, len(steps) - 1, zeros(covariance))
    write(path.residual, len(steps) - 1, covariance)
    for t in range(len(steps) - 2, -1, -1):
        transition, noise = one_step if steps[t + 1] == 1 else over(process, steps[t + 1])
        filtered_mean, filtered = read(path.mean, t, level), read(path.covariance, t, noise)
        gain = filtered @ transposed(transition) @ inverse(sandwich(transition, filtered) + noise)
        residual = sandwich(identity(noise) - gain @ transition, filtered) + sandwich(gain, noise)
        mean = filtered_mean + gain @ (mean - level - transition @ (filtered_mean - level))
        covariance = residual + sandwich(gain, covariance)
        write(path.mean, t, mean)
        write(path.covariance, t, covariance)
        write(path.gain, t, gain)
        write(path.residual, t, residual)
    return log_integral


@kernel
def refit_sites(
    density: Density,
    process: Process,
    ys: np.ndarray,
    offsets: np.ndarray,
    path: Path,
    sites: Sites,
    new: Sites,
) -> tuple[float, float]:
    """The EIS regression of each log density under its smoothed law, into `new`.

    Gives the expected log weight of a path, and how far `sites` are from `new` in squared sds.
    """
    level, square = matrix(process.level), matrix(process.stationary)
    z, weights = standard_points(level)
    expected = misfit = 0.0
    for t in range(len(ys)):
        mean, root = read(path.mean, t, level), cholesky(read(path.covariance, t, square))
        linear, precision = read(sites.linear, t, level), read(sites.precision, t, square)
        theta = mean + root @ z
        log_density = density.log_density(density.prepare(ys[t]), add_to_last(theta, offsets[t]))
        log_weight = log_density - _log_site(linear, precision, theta)
        slope, curvature = regress(log_weight, level)
        expected += total(weights * log_weight)
        misfit += inner(slope, slope) + 0.5 * inner(curvature, curvature)
        unscale = transposed(inverse(root))
        more_precision = sandwich(unscale, curvature)
        write(new.precision, t, precision + more_precision)
        write(new.linear, t, linear + unscale @ slope + more_precision @ mean)
    return expected, misfit


@traced
def _normals(key: Key, t: int, slot: int, like: Matrix) -> Points:
    return matrix([double(lanes) for lanes in normal_pair(key, t, slot)[: len(like)]])


@kernel
def weigh_paths(
    density: Density,
    process: Process,
    ys: np.ndarray,
    offsets: np.ndarray,
    path: Path,
    sites: Sites,
    key: Key,
    block: int,
    log_weights: np.ndarray,
) -> None:
    """Draw paths backwards in time, and sum log(density / site) over each `block` of observations.

    `log_weights` has a row for each block and a column for each path. Odd vectors of paths are antithetic.
    """
    level, square = matrix(process.level), matrix(process.stationary)
    for vector in range(log_weights.shape[1] // WIDTH):
        deviation = standard_points(level)[0] * 0.0
        log_weight, sign = filled(standard_points(level)[1], 0.0), 1.0 - 2.0 * (vector % 2)
        for t in range(len(ys) - 1, -1, -1):
            noise = cholesky(read(path.residual, t, square)) @ _normals(key, t, vector // 2 * WIDTH, level)
            deviation = read(path.gain, t, square) @ deviation + noise
            theta = read(path.mean, t, level) + sign * deviation
            log_weight += density.log_density(density.prepare(ys[t]), add_to_last(theta, offsets[t]))
            log_weight -= _log_site(read(sites.linear, t, level), read(sites.precision, t, square), theta)
            if t % block == 0:
                store(log_weights, t // block * log_weights.shape[1] + vector * WIDTH, log_weight)
                log_weight = filled(log_weight, 0.0)
