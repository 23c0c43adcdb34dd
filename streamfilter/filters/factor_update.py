"""One Kalman step for the factor process, at a cost that is linear in the number of series.

Given the common factors' whole past, the own factors are independent. So the covariance of all factors is a diagonal
plus rows·rows′, where `rows` are their loadings on standard normals ξ that stand for that past. Each step adds a
direction to ξ for every common shock. A rotation then sorts the directions by how much they move the own factors,
and the least are dropped. With as many directions as factors nothing is lost; with fewer, old shocks that have all
but died out.

A step works on η = (the common factors' deviations now, the previous ξ).
"""

import math
from typing import NamedTuple

import numpy as np

from streamfilter.filters.quadrature import site_constant
from streamfilter.kernels.jit import routine, step
from streamfilter.kernels.wide import dot, multiply, orthonormalise, padded, scale, transpose, whiten
from streamfilter.statespace.factors import Factors

FOREVER = 2**62  # steps that lead from any belief to the stationary law
_TIE_BREAK = 1e-7  # directions that matter less than this keep their order, which rounding would otherwise decide


class Belief(NamedTuple):
    mean: np.ndarray
    rows: np.ndarray  # columns beyond the carried ones are the dropped directions
    variance: np.ndarray  # the diagonal; 0 for common factors


class Workspace(NamedTuple):
    decay: np.ndarray  # by factor, over the steps last asked for
    noise: np.ndarray
    prior_mean: np.ndarray
    prior_variance: np.ndarray  # the diagonal
    centre: np.ndarray  # by series: the predicted signal
    design: np.ndarray  # by factor: how its shock (common) or its series' signal (own) loads on η
    weighted: np.ndarray
    loads: np.ndarray  # `design` on whitened η
    pull: np.ndarray  # one row, by factor: the slope of its log density along `design`
    kept: np.ndarray  # by factor: the share of `prior_variance` that the site leaves
    vectors: np.ndarray  # rows like η; the first is its posterior mean
    squares: np.ndarray  # the first is the transposed root of η's posterior covariance


def _width(factors: Factors) -> int:
    return padded(factors.carried + factors.loadings.shape[1])


def new_belief(factors: Factors, *leading: int) -> Belief:
    shape = (*leading, len(factors.phi))
    return Belief(np.zeros(shape), np.zeros((*shape, _width(factors))), np.zeros(shape))


def new_workspace(factors: Factors) -> Workspace:
    count, width = len(factors.phi), _width(factors)
    by_factor = (np.zeros(count) for _ in range(4))
    rows = (np.zeros((count, width)) for _ in range(3))
    rest = np.zeros((1, count)), np.zeros(count), np.zeros((2, width)), np.zeros((4, width, width))
    return Workspace._make((*by_factor, np.zeros(len(factors.loadings)), *rows, *rest))


@routine
def set_steps(factors: Factors, steps: int, work: Workspace) -> None:
    for c in range(len(factors.phi)):
        work.decay[c] = factors.phi[c] if steps == 1 else math.pow(factors.phi[c], float(steps))
        work.noise[c] = factors.variance[c] * (1.0 - work.decay[c] ** 2)


@routine
def predict(factors: Factors, before: Belief, offsets: np.ndarray, work: Workspace) -> None:
    series, common = factors.loadings.shape
    for c in range(common + series):
        decay = work.decay[c]
        work.prior_mean[c] = decay * before.mean[c]
        work.prior_variance[c] = decay * decay * before.variance[c] + work.noise[c]
        for k in range(common):
            work.design[c, k] = factors.loadings[c - common, k] if c >= common else 1.0 * (k == c)
        decay = decay if c >= common else -decay
        for k in range(factors.carried):
            work.design[c, common + k] = decay * before.rows[c, k]
    for j in range(series):
        work.centre[j] = offsets[j] + work.prior_mean[common + j]
        for k in range(common):
            work.centre[j] += factors.loadings[j, k] * work.prior_mean[k]


@routine
def condition(factors: Factors, linear: np.ndarray, precision: np.ndarray, work: Workspace) -> float:
    """Multiply the prediction by one site for each signal. Gives the log integral, which is NaN if there is none."""
    series, common = factors.loadings.shape
    count, size = common + series, common + factors.carried
    turned, root, information = work.squares[0], work.squares[1], work.squares[2]
    log_integral, product = 0.0, 1.0
    for c in range(count):
        if c < common:
            weight = work.kept[c] = 1.0 / work.prior_variance[c]
        else:
            j, variance = c - common, work.prior_variance[c]
            slope = linear[j] - precision[j] * work.centre[j]
            work.kept[c] = 1.0 / (1.0 + precision[j] * variance)
            if not work.kept[c] > 0:
                return math.nan
            weight, work.pull[0, c] = precision[j] * work.kept[c], slope * work.kept[c]
            height = 0.5 * (work.centre[j] * (linear[j] + slope) + slope * variance * work.pull[0, c])
            log_integral += height - site_constant(linear[j] ** 2, precision[j])
        scale(work.weighted, c, weight, work.design, c)
        product *= work.kept[c]
        if c % 8 == 7 or c == count - 1:
            log_integral, product = log_integral + 0.5 * math.log(product), 1.0
    multiply(information, work.weighted.T, work.design, size, count)
    for k in range(common, size):
        information[k, k] += 1.0
    log_integral += whiten(root, information, size)
    transpose(turned, root, size)
    multiply(work.loads, work.design, turned, count, size)
    whitened = work.vectors[1:]
    multiply(whitened, work.pull, work.loads, 1, count)
    multiply(work.vectors, whitened, root, 1, size)
    return log_integral + 0.5 * dot(whitened, 0, whitened, 0)


@step
def signal_moments(work: Workspace, series: int) -> tuple[float, float]:
    """Mean and variance of one signal, after `condition`."""
    c = len(work.kept) - len(work.centre) + series
    kept, variance = work.kept[c], work.prior_variance[c]
    mean = work.centre[series] + variance * work.pull[0, c] + kept * dot(work.design, c, work.vectors, 0)
    return mean, kept * (variance + kept * dot(work.loads, c, work.loads, c))


@routine
def _sort_directions(factors: Factors, work: Workspace, rotation: np.ndarray) -> None:
    """One round of orthogonal iteration on the own factors' Gram matrix; the common factors keep their directions."""
    common, gram = factors.loadings.shape[1], work.squares[2]
    size = common + factors.carried
    for c in range(len(work.kept)):
        scale(work.weighted, c, 1.0 / (work.kept[c] * work.prior_variance[c]) if c >= common else 0.0, work.loads, c)
    multiply(gram, work.weighted.T, work.loads, size, len(work.kept))
    trace = 1.0
    for i in range(common, size):
        trace += gram[i, i]
    for i in range(size):
        for k in range(common if i >= common else size):
            gram[i, k] = 0.0
        gram[i, i] += _TIE_BREAK * trace if i >= common else 1.0
    orthonormalise(gram, common, size)
    transpose(rotation, gram, size)


@routine
def compress(
    factors: Factors, work: Workspace, rotation: np.ndarray, rotate: bool, after: Belief, backward: np.ndarray
) -> None:
    """The belief after `condition`. The previous ξ is its mean in `work` + (new ξ, dropped directions) @ backward.

    `rotation` is chosen anew if `rotate`, and else used as it is.
    """
    series, common = factors.loadings.shape
    count, size = common + series, common + factors.carried
    turned, root, spare = work.squares[0], work.squares[1], work.squares[3]
    for k in range(common):
        after.mean[k], after.variance[k] = work.prior_mean[k] + work.vectors[0, k], 0.0
        scale(work.loads, k, 1.0, turned, k)
    for j in range(series):
        c, kept = common + j, work.kept[common + j]
        after.variance[c] = kept * work.prior_variance[c]
        move = work.prior_variance[c] * work.pull[0, c] + kept * dot(work.design, c, work.vectors, 0)
        scale(work.loads, c, kept, work.loads, c)
        for k in range(common):  # an own factor is its signal less the common part
            loading = factors.loadings[j, k]
            if loading:
                move -= loading * work.vectors[0, k]
                for i in range(k + 1):
                    work.loads[c, i] -= loading * turned[k, i]
        after.mean[c] = work.prior_mean[c] + move

    if rotate:
        _sort_directions(factors, work, rotation)
    multiply(after.rows, work.loads, rotation, count, size)
    for i in range(size):
        for k in range(factors.carried):
            spare[i, k] = root[i, common + k]
    multiply(backward, rotation.T, spare, size, size)
