"""Fitting the factor model."""

from functools import partial

import numpy as np

from streamfilter.core.errors import InputError
from streamfilter.inference.bayes.pmcmc import sample_posterior
from streamfilter.inference.design import Design
from streamfilter.inference.results.result import Data, Fit
from streamfilter.inference.search.conclusion import conclude
from streamfilter.inference.search.maximise import climb, steadied
from streamfilter.inference.search.polish import Polisher
from streamfilter.inference.tuning import Tuning
from streamfilter.models.counts.eigen_fit import fit_eigen
from streamfilter.models.counts.factor import FactorCounts, check_panel_size
from streamfilter.models.counts.factor_guess import guess_factors
from streamfilter.models.counts.factor_surface import FactorSurface, Form
from streamfilter.statespace.sample import Sample
from streamfilter.statespace.sectors import unidentified


def _prepared(form: Form, sample: Sample, start: FactorCounts | None) -> tuple[FactorSurface, np.ndarray, np.ndarray]:
    """The surface, a guess from the data, and where the search starts."""
    check_panel_size(sample.values.shape[1])
    for label, cause in unidentified(form.sectors).items():
        raise InputError(f"sector {label!r} {cause}")
    if not isinstance(start, FactorCounts | None):
        raise InputError(f"start must be a FactorCounts, not {start!r}")
    surface = FactorSurface(form, sample.estimable(form.names))
    guess = guess_factors(surface)
    return surface, guess, surface.locate(start, guess) if start else guess


def fit_factors(form: Form, sample: Sample, tuning: Tuning, start: FactorCounts | None) -> Fit[FactorCounts]:
    surface, _, free = _prepared(form, sample, start)
    polisher = Polisher(surface, tuning.method, tuning.draws, tuning.seed)
    free = climb(surface, partial(surface.bound, tolerance=1e-2 * surface.size), free, 1e-2 * surface.size)
    data = Data(sample, Design.none(len(sample.steps)), tuning.seed)
    if tuning.method == "pmcmc":
        return sample_posterior(surface, free, tuning, data)
    return conclude(surface, polisher.run(free), tuning.method, data)


def found_sectors(
    sample: Sample, names: tuple[str, ...], period: float | None = None, harmonics: int = 0
) -> tuple[str | None, ...]:
    return fit_eigen(sample, names, 1, 1, period, harmonics, None).sectors()


def guessed_factors(form: Form, sample: Sample) -> FactorCounts:
    surface, guess, _ = _prepared(form, sample, None)
    return surface.model(guess)


def steadied_factors(form: Form, sample: Sample, start: FactorCounts | None) -> FactorCounts:
    surface, guess, free = _prepared(form, sample, start)
    return surface.model(steadied(surface, guess, free))
