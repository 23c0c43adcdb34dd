"""Maximum likelihood for one series. Richard and Zhang (2007); Koopman, Lucas and Scharth (2015).

First maximise the deterministic bound that the sites give, whose gradient is cheap. Then take Newton steps on the
simulated likelihood, with common random numbers, until its own gradient vanishes.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from streamfilter.core.errors import InputError
from streamfilter.inference.design import Design
from streamfilter.inference.estimable import EstimableSeries
from streamfilter.inference.estimator import Estimator
from streamfilter.inference.likelihood.importance import TOO_FAR
from streamfilter.inference.results.maximum_likelihood import fit_at
from streamfilter.inference.results.result import Fit, FitData
from streamfilter.inference.search.exact import ExactSurface, QuasiSurface, exact_maximum, surface_of
from streamfilter.inference.search.maximise import Maximum, maximise, penalised_maximum
from streamfilter.inference.search.series_surface import S, SeriesSurface
from streamfilter.inference.search.simulated import SimulatedSearch, smooth_maximum
from streamfilter.inference.search.surface import M, Surface
from streamfilter.statespace.sample import Sample

_SUBSAMPLE, _STRETCHES = 20_000, 8  # a longer sample's local maxima are sought in this many rows and stretches


def _local_maxima(guess: EstimableSeries, sample: Sample, max_sigma: float | None, design: Design) -> list[np.ndarray]:
    """Of the bound, roughly: a slow state and a quick one often each make one."""
    seen = np.flatnonzero(sample.seen())
    if len(seen) > 2 * _SUBSAMPLE and not design.labels():
        skipped = np.arange(len(seen)) % (len(seen) // _STRETCHES) >= _SUBSAMPLE // _STRETCHES
        sample = sample._replace(values=sample.values.copy())
        sample.values[seen[skipped]] = np.nan
    surface, maxima = SeriesSurface(guess, sample, max_sigma, design), []
    bound = partial(surface.bound, tolerance=0.1)
    first = slow = surface.locate(guess)
    if "qml" in guess._METHODS:
        quasi = QuasiSurface(guess, sample, max_sigma, design)
        first = maximise(quasi, partial(quasi.bound, tolerance=0.0), slow, 0.1)
    with suppress(InputError):
        maxima.append(first := maximise(surface, bound, first, 0.01))
    for other in surface.other_starts(first, slow):
        with suppress(InputError):
            if (found := maximise(surface, bound, other, 0.1, known=first if maxima else None)) is not first:
                maxima.append(found)
    return maxima


def _best(surface: SeriesSurface, starts: list[np.ndarray]) -> np.ndarray:
    maxima = []
    for start in starts:
        with suppress(InputError):
            maxima.append(maximise(surface, partial(surface.bound, tolerance=1e-3), start, 1e-3))
    if not maxima:
        raise InputError(TOO_FAR)
    # The bound is looser for a quick state, so the filter judges.
    return max(maxima, key=surface.filter_loglik) if len(maxima) > 1 else maxima[0]


def finish_fit(
    surface: Surface[M], free: np.ndarray, estimator: Estimator, data: FitData, exact: Maximum | None = None
) -> Fit[M]:
    """By the estimator's method, from the bound's maximum."""
    if estimator.method == "pmcmc":
        from streamfilter.inference.bayes.pmcmc import sample_posterior  # scipy.stats is slow to import

        return sample_posterior(surface, free, estimator, data)
    if estimator.method == "smooth-pf" and isinstance(surface, SeriesSurface):
        return fit_at(surface, smooth_maximum(surface, free, estimator), estimator.method, data)
    return fit_at(surface, exact or SimulatedSearch(surface, estimator).run(free), estimator.method, data)


def fit_model(
    guess: S,
    sample: Sample,
    estimator: Estimator,
    max_sigma: float | None = None,
    design: Design | None = None,
    start: S | None = None,
) -> Fit[S]:
    """`guess` gives the form. A warm `start` keeps the search near it, unless that ends in a fault."""
    design, method = design or Design.none(len(sample.steps)), estimator.method
    data = FitData(sample, design, estimator.seed)
    surface: Any = (QuasiSurface if method == "qml" else surface_of)(guess, sample, max_sigma, design)

    def fit_from(starts: Callable[[], list[np.ndarray]]) -> Fit[S]:
        if isinstance(surface, ExactSurface):
            found = exact_maximum(surface, surface.locate(guess))
            return finish_fit(surface, found.free, estimator, data, found)
        return finish_fit(surface, _best(surface, starts()), estimator, data)

    if start is not None:
        with suppress(InputError):
            if (fit := fit_from(lambda: [surface.locate(start)])).converged or method == "pmcmc":
                return fit
    return fit_from(partial(_local_maxima, guess, sample, max_sigma, design))


def fit_quickly(guess: S, sample: Sample, max_sigma: float | None, start: S) -> S:
    """Only the model, at the bound's maximum under a weak prior about the guess."""
    surface = surface_of(guess, sample, max_sigma)
    return surface.model(penalised_maximum(surface, surface.locate(guess), surface.locate(start)))
