"""Gaussian sites, and the regressions that fit them. Richard and Zhang (2007); Koopman, Lucas and Scharth (2015).

Each observation's density is replaced by a site exp(linear·s − s′·precision·s/2) in its signal s. The latent process
times the sites is a Gaussian, which a smoother describes and from which paths are drawn. Arrays here have an entry
for each time and series, and a missing observation has a flat site.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streamfilter.filters.eis import assimilate
from streamfilter.filters.quadrature import regress, site_constant, standard_points
from streamfilter.kernels.jit import kernel, step
from streamfilter.kernels.lanes import total
from streamfilter.kernels.matrix import (
    cholesky,
    floor_eigenvalues,
    identity,
    inner,
    inverse,
    matrix,
    outer,
    read,
    sandwich,
    transposed,
    write,
)
from streamfilter.kernels.trace import Lanes, Matrix, Points, traced
from streamfilter.statespace.density import Densities, density_of


class Sites(NamedTuple):
    linear: np.ndarray
    precision: np.ndarray


class Marginals(NamedTuple):
    """The Gaussian law of each signal by itself."""

    origin: tuple[float, ...]  # a zero signal: its length tells kernels the dimension
    mean: np.ndarray
    covariance: np.ndarray


class Local(NamedTuple):
    """One observation's marginal and site."""

    mean: Matrix
    root: Matrix
    linear: Matrix
    precision: Matrix


@step
def local(marginals: Marginals, sites: Sites, cell: int) -> Local:
    vector = matrix(marginals.origin)
    square = outer(vector, vector)
    mean, root = read(marginals.mean, cell, vector), cholesky(read(marginals.covariance, cell, square))
    return Local(mean, root, read(sites.linear, cell, vector), read(sites.precision, cell, square))


@traced
def log_site(linear: Matrix, precision: Matrix, signal: Points) -> Lanes:
    return inner(signal, linear - 0.5 * (precision @ signal)) - site_constant(inner(linear, linear), precision.trace())


@step
def log_weight(density: Any, seen: Any, here: Local, deviation: Points) -> Lanes:
    signal = here.mean + deviation
    return density.log_density(seen, signal) - log_site(here.linear, here.precision, signal)


@step
def amend(new: Sites, cell: int, here: Local, slope: Matrix, curvature: Matrix) -> None:
    """Add to the site a quadratic that is given in sds of the marginal."""
    unscale = transposed(inverse(here.root))
    more_precision = sandwich(unscale, curvature)
    write(new.precision, cell, here.precision + more_precision)
    write(new.linear, cell, here.linear + unscale @ slope + more_precision @ here.mean)


@kernel
def refit_at_nodes(
    densities: Densities, ys: np.ndarray, marginals: Marginals, sites: Sites, new: Sites, expected: np.ndarray
) -> float:
    """NAIS: regress each log density on a quadratic at Gauss-Hermite nodes of its marginal, into `new`.

    Adds each series' expected log weight to `expected`. Gives how far `sites` are from `new`, in squared sds.
    """
    z, weights = standard_points(matrix(marginals.origin))
    misfit = 0.0
    for t in range(len(ys)):
        for j in range(ys.shape[1]):
            if math.isnan(ys[t, j]):
                continue
            cell, density = t * ys.shape[1] + j, density_of(densities, j)
            here = local(marginals, sites, cell)
            log_weights = log_weight(density, density.prepare(ys[t, j]), here, here.root @ z)
            slope, curvature = regress(log_weights, here.mean)
            expected[j] += total(weights * log_weights)
            misfit += inner(slope, slope) + 0.5 * inner(curvature, curvature)
            amend(new, cell, here, slope, curvature)
    return misfit


@kernel
def fit_alone(densities: Densities, ys: np.ndarray, marginals: Marginals, flat: Sites, new: Sites) -> None:
    """The site that each observation would have by itself: a safe start where the process is far wider than it."""
    for t in range(len(ys)):
        for j in range(ys.shape[1]):
            if not math.isnan(ys[t, j]):
                cell, density = t * ys.shape[1] + j, density_of(densities, j)
                here = local(marginals, flat, cell)
                _, (_, _, mean, covariance) = assimilate(density, density.prepare(ys[t, j]), here.mean, here.root)
                precision = floor_eigenvalues(inverse(covariance), 1.0)
                amend(new, cell, here, precision @ mean, precision - identity(precision))
