"""Kernels that walk simulated paths backwards in time, for any density and any sampler.

Paths lie side by side in lanes, and neighbours are antithetic. Their shocks are a function of the key and the time,
so one key gives common random numbers for all parameter values. Memory does not grow with the length of a path.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from streamfilter.filters.quadrature import Rule
from streamfilter.inference.sites import Marginals, Sites, amend, local, log_weight
from streamfilter.inference.smoothers.interface import Sampler
from streamfilter.kernels.elementary import exp, log
from streamfilter.kernels.jit import kernel, step
from streamfilter.kernels.lanes import at_least, filled, largest, load, store, total
from streamfilter.kernels.matrix import inverse, last, load_points, matrix, outer, solve, write
from streamfilter.kernels.random import RESAMPLING_SLOT, SHOCK_BATCH, Key, draw_shocks, uniform
from streamfilter.kernels.trace import Lanes, Matrix, Points, traced
from streamfilter.kernels.value import WIDTH
from streamfilter.kernels.wide import padded
from streamfilter.statespace.density import Densities, density_of


class Paths(NamedTuple):
    key: Key
    draws: int
    real: np.ndarray  # 1 for a path, 0 for padding
    first: np.ndarray  # room for the normals that the state starts as
    shocks: np.ndarray
    state: np.ndarray
    signals: np.ndarray  # series × coordinate × path, as deviations from the mean
    spare: np.ndarray

    @classmethod
    def of(cls, sampler: Sampler, marginals: Marginals, draws: int, key: Key) -> Self:
        (state, shocks), width = sampler.heights(), padded(draws, SHOCK_BATCH)
        return cls(
            key,
            draws,
            (np.arange(width) < draws).astype(float),
            np.zeros((state, width), np.float32),
            np.zeros((shocks, width), np.float32),
            np.zeros((state, width)),
            np.zeros((*marginals.mean.shape[1:], width)),
            np.zeros(width),
        )


class WeightSums(NamedTuple):
    """Sums over the observations of each group of series. A last group holds the sampler's own error."""

    alone: np.ndarray  # of the log of an observation's mean weight, by quadrature
    sampled: np.ndarray  # of the same by the paths, less `alone`
    shares: np.ndarray  # by path: of its share of an observation's weight
    log_weights: np.ndarray  # by block of time and path, less `alone`


@step
def _start(paths: Paths, length: int) -> None:
    draw_shocks(paths.key, length, paths.first)
    for row in range(len(paths.state)):
        for i in range(len(paths.real)):
            paths.state[row, i] = paths.first[row, i]


@step
def _step_back(sampler: Sampler, paths: Paths, t: int, errors: np.ndarray) -> None:
    draw_shocks(paths.key, t, paths.shocks)
    for start in range(0, paths.draws, WIDTH):
        error = sampler.step_back(t, paths.shocks, paths.state, paths.signals, start)
        store(errors, start, load(errors, start) + error)


@kernel
def weigh_blocks(
    densities: Densities,
    sampler: Sampler,
    ys: np.ndarray,
    marginals: Marginals,
    sites: Sites,
    rule: Rule,
    paths: Paths,
    block: int,
    group: int,
    out: WeightSums,
) -> None:
    """Sum log(density / site) over each `block` of times and `group` of series."""
    _start(paths, len(ys))
    for t in range(len(ys) - 1, -1, -1):
        log_weights = out.log_weights[t // block]
        _step_back(sampler, paths, t, log_weights[-1])
        for j in range(ys.shape[1]):
            if math.isnan(ys[t, j]):
                continue
            density, here, g = density_of(densities, j), local(marginals, sites, t * ys.shape[1] + j), j // group
            seen, nodes, row = density.prepare(ys[t, j]), len(rule.log_weights), g * len(paths.real)
            alone, mass = -math.inf, filled(load(paths.real, 0), 0.0)
            # The nodes and then the paths, in one loop so that the density is compiled once.
            for start in range(-nodes, paths.draws, WIDTH):
                if start < 0:
                    deviation = here.root @ load_points(rule.points, start + nodes, here.mean)
                else:
                    deviation = load_points(paths.signals[j], start, here.mean)
                found = log_weight(density, seen, here, deviation)
                if start < 0:
                    found = found + load(rule.log_weights, start + nodes)
                    peak = max(largest(found), alone)
                    alone = peak + log(total(exp(found - peak)) + (exp(alone - peak) if start > -nodes else 0.0))
                else:
                    weight = exp(found - alone) * load(paths.real, start)
                    store(log_weights, row + start, load(log_weights, row + start) + (found - alone))
                    store(paths.spare, start, weight)
                    mass = mass + weight
            reciprocal = 1.0 / total(mass)
            out.alone[g] += alone
            out.sampled[g] -= log(reciprocal * paths.draws)
            for start in range(0, paths.draws, WIDTH):
                store(out.shares, row + start, load(out.shares, row + start) + load(paths.spare, start) * reciprocal)


@step
def _resample_pairs(paths: Paths, weights: np.ndarray, chance: float, parents: np.ndarray, labels: np.ndarray) -> None:
    """Systematically, half as many parents as paths: each gets a pair of children, whose shocks are opposite."""
    pairs, parent, reached = paths.draws // 2, 0, weights[0]
    for pair in range(pairs):
        while reached < (pair + chance) / pairs and parent < paths.draws - 1:
            parent += 1
            reached += weights[parent]
        parents[pair] = parent
    for row in range(len(paths.state) + 1):
        values = paths.state[row] if row < len(paths.state) else labels
        for pair in range(pairs):
            weights[pair] = values[parents[pair]]
        for i in range(paths.draws):
            values[i] = weights[i // 2]


@kernel
def weigh_particles(
    densities: Densities,
    sampler: Sampler,
    ys: np.ndarray,
    marginals: Marginals,
    sites: Sites,
    paths: Paths,
    block: int,
    least_ess: float,
    parents: np.ndarray,
    work: np.ndarray,
    record: np.ndarray,
) -> tuple[float, float, int]:
    """Particle EIS (Scharth and Kohn 2016): resample the paths whenever their ESS falls below `least_ess`.

    Gives the log of the mean weight, its variance, and the number of rounds; `record` keeps the last rounds' log
    weights. The variance is that of the weight's shares among the pairs from which the paths descend, renewed every
    `block` steps or more, before one ancestor can take all.
    """
    log_weights, labels, shares = work[0], work[1], work[2]
    log_mean = variance = 0.0
    rounds, labelled = 0, len(ys)
    _start(paths, len(ys))
    for i in range(paths.draws):
        labels[i] = i // 2
    for t in range(len(ys) - 1, -1, -1):
        _step_back(sampler, paths, t, log_weights)
        for j in range(ys.shape[1]):
            if not math.isnan(ys[t, j]):
                density, here = density_of(densities, j), local(marginals, sites, t * ys.shape[1] + j)
                seen = density.prepare(ys[t, j])
                for start in range(0, paths.draws, WIDTH):
                    found = log_weight(density, seen, here, load_points(paths.signals[j], start, here.mean))
                    store(log_weights, start, load(log_weights, start) + found)
        peak, mass, squares = -math.inf, 0.0, 0.0
        for i in range(paths.draws):
            peak = max(peak, log_weights[i])
        for start in range(0, paths.draws, WIDTH):
            weight = exp(load(log_weights, start) - peak) * load(paths.real, start)
            store(paths.spare, start, weight)
            mass, squares = mass + total(weight), squares + total(weight * weight)
        if t and mass * mass >= least_ess * squares:
            continue
        log_mean += peak + math.log(mass / paths.draws)
        for i in range(paths.draws):
            paths.spare[i] /= mass
            record[rounds % len(record), i], log_weights[i], shares[i] = log_weights[i], 0.0, 0.0
        rounds, renew = rounds + 1, t == 0 or labelled - t >= block
        for i in range(paths.draws if renew else 0):
            shares[int(labels[i])] += paths.spare[i]
        _resample_pairs(paths, paths.spare, uniform(paths.key, t, RESAMPLING_SLOT), parents, labels)
        for i in range(paths.draws if renew else 0):
            variance += (shares[i] - 2.0 / paths.draws) ** 2 if i < paths.draws // 2 else 0.0
            labels[i], labelled = i // 2, t
    return log_mean, variance, rounds


@traced
def _quadratic_terms(z: Points) -> Points:
    squares = [z[i] * z[j] for i in range(len(z)) for j in range(i + 1)]
    return matrix([filled(z[0], 1.0), *z, *squares])


@traced
def _slope_and_curvature(coefficients: Matrix, like: Matrix) -> tuple[Matrix, Matrix]:
    size, squares = len(like), coefficients[1 + len(like) :]

    def curvature(i: int, j: int) -> Any:
        return -(1.0 + (i == j)) * squares[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)]

    return coefficients[1 : 1 + size], matrix([[curvature(i, j) for j in range(size)] for i in range(size)])


@kernel
def refit_on_paths(
    densities: Densities, sampler: Sampler, ys: np.ndarray, marginals: Marginals, sites: Sites, paths: Paths, new: Sites
) -> None:
    """EIS: least squares of each log density on a quadratic at the simulated paths, into `new`.

    Richard and Zhang's backward regressions also carry the next step's integral. That is quadratic, so it fits
    exactly, and the smoother adds it.
    """
    _start(paths, len(ys))
    for t in range(len(ys) - 1, -1, -1):
        _step_back(sampler, paths, t, paths.spare)
        for j in range(ys.shape[1]):
            if math.isnan(ys[t, j]):
                continue
            cell, density = t * ys.shape[1] + j, density_of(densities, j)
            here, seen = local(marginals, sites, cell), density.prepare(ys[t, j])
            unscale = inverse(here.root)
            products = _quadratic_terms(load_points(paths.signals[j], 0, here.mean)) * 0.0
            squares = outer(products, products)
            for start in range(0, paths.draws, WIDTH):
                deviation = load_points(paths.signals[j], start, here.mean)
                terms = _quadratic_terms(unscale @ deviation) * load(paths.real, start)
                products = products + terms * log_weight(density, seen, here, deviation)
                squares = squares + outer(terms, terms)
            slope, curvature = _slope_and_curvature(solve(total(squares), total(products)), here.mean)
            amend(new, cell, here, slope, curvature)


@traced
def _powers(x: Lanes) -> Points:
    return matrix([x, x * x, x * x * x])


@kernel
def shift_moments(
    sampler: Sampler, marginals: Marginals, paths: Paths, block: int, group: int, shares: np.ndarray, out: np.ndarray
) -> None:
    """How weighting the paths changes the first three moments of each log scale, in its Gaussian sds.

    `shares` holds the paths' weights less their mean, by block and group.
    """
    vector, (length, series) = matrix(marginals.origin), marginals.mean.shape[:2]
    _start(paths, length)
    for t in range(length - 1, -1, -1):
        _step_back(sampler, paths, t, paths.spare)
        for j in range(series):
            unscale = 1.0 / math.sqrt(at_least(marginals.covariance[t, j, -1, -1], 1e-300))
            sums = _powers(load(paths.real, 0)) * 0.0
            for start in range(0, paths.draws, WIDTH):
                z = last(load_points(paths.signals[j], start, vector)) * unscale
                sums = sums + _powers(z) * load(shares[t // block, j // group], start)
            write(out, t * series + j, total(sums))
