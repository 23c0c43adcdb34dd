"""Fitting the factor model."""

from functools import partial
from typing import Any

import numpy as np

from streamfilter.core.errors import InputError
from streamfilter.inference.design import Design
from streamfilter.inference.estimator import Estimator
from streamfilter.inference.fit import finish_fit
from streamfilter.inference.results.result import Fit, FitData
from streamfilter.inference.search.maximise import maximise, penalised_maximum
from streamfilter.models.counts.factor_guess import guess_factors
from streamfilter.models.counts.factor_surface import FactorSurface, Form
from streamfilter.models.counts.panel import check_panel_size, fourier, wave_names
from streamfilter.models.counts.poisson_regression import regress
from streamfilter.models.counts.spectrum import suggest_sectors
from streamfilter.statespace.sample import Sample
from streamfilter.statespace.sectors import unidentified


def _prepared(form: Form, sample: Sample, start: Any) -> tuple[FactorSurface, np.ndarray, np.ndarray]:
    """The surface, a guess from the data, and where the search starts."""
    check_panel_size(sample.values.shape[1])
    for label, cause in unidentified(form.sectors).items():
        raise InputError(f"sector {label!r} {cause}")
    if not isinstance(start, form.kind | None):
        raise InputError(f"start must be a FactorCounts, not {start!r}")
    surface = FactorSurface(form, sample.estimable(form.names))
    guess = guess_factors(surface)
    return surface, guess, surface.locate(start, guess) if start else guess


def fit_factors(form: Form, sample: Sample, estimator: Estimator, start: Any) -> Fit[Any]:
    surface, _, free = _prepared(form, sample, start)
    free = maximise(surface, partial(surface.bound, tolerance=1e-2 * surface.size), free, 1e-2 * surface.size)
    return finish_fit(surface, free, estimator, FitData(sample, Design.none(len(sample.steps)), estimator.seed))


def fit_factors_quickly(form: Form, sample: Sample, start: Any) -> Any:
    """Only the model, at the bound's maximum under a weak prior."""
    surface, guess, free = _prepared(form, sample, start)
    return surface.model(penalised_maximum(surface, guess, free))


def guessed_factors(form: Form, sample: Sample) -> Any:
    surface, guess, _ = _prepared(form, sample, None)
    return surface.model(guess)


def found_sectors(
    sample: Sample, names: tuple[str, ...], period: float | None = None, harmonics: int = 0
) -> tuple[str | None, ...]:
    check_panel_size(sample.values.shape[1])
    sample.estimable(names)
    waves = Design(np.empty((1, 0)), fourier(sample.steps.cumsum(), period, harmonics), tuple(wave_names(harmonics)))
    return suggest_sectors(sample.values, regress(sample, waves).means)
