"""Maximum likelihood for one series. Richard and Zhang (2007); Koopman, Lucas and Scharth (2015).

First climb the deterministic bound that the sites give, whose gradient is cheap. Then take Newton steps on the
simulated likelihood, with common random numbers, until its own gradient vanishes.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from streamfilter.core.errors import InputError
from streamfilter.inference.bayes.pmcmc import sample_posterior
from streamfilter.inference.design import Design
from streamfilter.inference.likelihood.importance import TOO_FAR
from streamfilter.inference.likelihood.quasi import QuasiSurface
from streamfilter.inference.likelihood.smooth_particles import smooth_top
from streamfilter.inference.likelihood.weights import Loglik
from streamfilter.inference.results.result import Data, Fit
from streamfilter.inference.search.conclusion import conclude
from streamfilter.inference.search.curvature import bound_covariance
from streamfilter.inference.search.exact import ExactSurface, surface_of
from streamfilter.inference.search.maximise import climb
from streamfilter.inference.search.polish import Polisher, Top
from streamfilter.inference.search.series_surface import S, SeriesSurface
from streamfilter.inference.tuning import Tuning
from streamfilter.models.durations.scd import StochasticDurations
from streamfilter.models.model import Model
from streamfilter.statespace.sample import Sample

_SCOUTED, _STRETCHES = 20_000, 8  # a longer sample's hills are looked for in this many observations and stretches


def _hills(guess: Model, sample: Sample, max_sigma: float | None, design: Design) -> list[np.ndarray]:
    """Rough tops of the bound: a slow state and a quick one often each make a hill."""
    seen = np.flatnonzero(sample.seen())
    if len(seen) > 2 * _SCOUTED and not design.labels():
        skipped = np.arange(len(seen)) % (len(seen) // _STRETCHES) >= _SCOUTED // _STRETCHES
        sample = sample._replace(values=sample.values.copy())
        sample.values[seen[skipped]] = np.nan
    surface, tops = SeriesSurface(guess, sample, max_sigma, design), []
    bound = partial(surface.bound, tolerance=0.1)
    first = slow = surface.locate(guess)
    if isinstance(guess, StochasticDurations):
        quasi = QuasiSurface(guess, sample, max_sigma, design)
        first = climb(quasi, partial(quasi.bound, tolerance=0.0), slow, 0.1)
    with suppress(InputError):
        tops.append(first := climb(surface, bound, first, 0.01))
    for other in surface.rivals(first, slow):
        with suppress(InputError):
            if (top := climb(surface, bound, other, 0.1, known=first if tops else None)) is not first:
                tops.append(top)
    return tops


def _best(surface: SeriesSurface, starts: list[np.ndarray]) -> np.ndarray:
    tops = []
    for start in starts:
        with suppress(InputError):
            tops.append(climb(surface, partial(surface.bound, tolerance=1e-3), start, 1e-3))
    if not tops:
        raise InputError(TOO_FAR)
    # The bound is looser on the quick hill, so the filter judges.
    return max(tops, key=surface.height) if len(tops) > 1 else tops[0]


def _exact_top(surface: ExactSurface, start: np.ndarray) -> Top:
    objective = partial(surface.bound, tolerance=0.0)
    tops = [climb(surface, objective, each, 1e-6) for each in (start, *surface.rivals(start, start))]
    free = max(tops, key=lambda top: objective(top)[0])
    value, gradient = objective(free)
    covariance = bound_covariance(surface, free, surface.movable(free, gradient) | surface.closed)
    gradient = gradient * surface.movable(free, gradient)
    reached = bool(gradient @ (covariance @ gradient) < 0.02)
    sandwich = covariance @ surface.score_root(free)
    return Top(free, reached, Loglik.exact(value), covariance, np.zeros((len(free), 1)), sandwich)


def fit_model(
    guess: S,
    sample: Sample,
    tuning: Tuning,
    max_sigma: float | None = None,
    design: Design | None = None,
    start: S | None = None,
) -> Fit[S]:
    """`guess` gives the form. A warm `start` keeps the search on its hill, unless that ends in a fault."""
    design, method = design or Design.none(len(sample.steps)), tuning.method
    data = Data(sample, design, tuning.seed)
    surface: Any = (QuasiSurface if method == "qml" else surface_of)(guess, sample, max_sigma, design)

    def fit_from(starts: Callable[[], list[np.ndarray]]) -> Fit[S]:
        exact = _exact_top(surface, surface.locate(guess)) if isinstance(surface, ExactSurface) else None
        free = exact.free if exact else _best(surface, starts())
        if method == "pmcmc":
            return sample_posterior(surface, free, tuning, data)
        if method == "smooth-pf":
            return conclude(surface, smooth_top(surface, free, tuning), method, data)
        return conclude(surface, exact or Polisher(surface, method, tuning.draws, tuning.seed).run(free), method, data)

    if start is not None:
        with suppress(InputError):
            if (fit := fit_from(lambda: [surface.locate(start)])).converged or method == "pmcmc":
                return fit
    return fit_from(partial(_hills, guess, sample, max_sigma, design))
