"""One fit for the `fit` command: which model to store, and a report of it as plain data."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from streamfilter.batch.adaptive_fit import Tuned, fit_adaptive
from streamfilter.batch.choice import has_fine_clock, is_calibrated, lead
from streamfilter.core.catalogue import PLAIN
from streamfilter.core.errors import InputError
from streamfilter.core.settings import Settings
from streamfilter.inference.bayes.pmcmc import BayesianFit
from streamfilter.inference.fit import fit_model
from streamfilter.inference.results.diagnostics import diagnose
from streamfilter.inference.results.result import Fit
from streamfilter.inference.tuning import Tuning
from streamfilter.models.parameters import FitRecord
from streamfilter.statespace.sample import Sample

_CLEAR_LEAD = 2.0  # standard errors


class Outcome(NamedTuple):
    model: Any = None  # None where nothing could be fitted
    report: dict[str, Any] | None = None
    summary: str = ""
    failure: str = ""

    def record(self) -> FitRecord:
        assert self.report
        errors = {label: each["stderr"] for label, each in self.report["estimates"].items() if each["stderr"]}
        return FitRecord(self.report["observations"], self.report["loglik"], self.report["converged"], errors)


def _as_json(value: Any) -> Any:
    """Named tuples are objects, and what is not a number is null."""
    if hasattr(value, "_asdict") or isinstance(value, dict):
        items = (value if isinstance(value, dict) else value._asdict()).items()
        return {str(key): _as_json(each) for key, each in items}
    if isinstance(value, tuple | list):
        return [_as_json(each) for each in value]
    return (float(value) if math.isfinite(value) else None) if isinstance(value, float) else value


def attempt(fitting: Callable[[], Fit[Any]], summarise: bool) -> Outcome:
    try:
        fit = fitting()
    except InputError as error:
        return Outcome(failure=str(error))
    estimates = {
        parameter.label: {"value": value, "stderr": stderr, "mc_error": mc_error}
        for parameter, value, stderr, mc_error in fit._estimates
    }
    report = {"model": fit.model.__struct_config__.tag} | {
        name: getattr(fit, name) for name in ("method", "observations", "converged", "notes", "loglik", "aic", "bic")
    }
    report |= {"weights": vars(fit.loglik), "estimates": estimates, "diagnostics": fit.diagnostics()}
    if isinstance(fit, BayesianFit):
        report["sampler"] = {"particles": fit.particles, "acceptance": fit.acceptance}
        report["sampler"] |= {
            name: {label: getattr(fit, name)[label] for label in estimates} for name in ("rhat", "ess")
        }
    return Outcome(fit.model, _as_json(report), str(fit.summary()) if summarise else "")


def fit_stream(
    stream: str,
    sample: Sample,
    form: dict[str, Any],
    method: str | None,
    start: Any,
    settings: Settings,
    summarise: bool,
) -> Outcome:
    """With the whole past in hand, the plain model stays unless the adaptive one is clearly better."""
    max_sigma, named, models = settings.sigma_limit(stream), settings.named(stream), settings.models_of(stream)

    def fit_plain() -> Fit[Any]:
        guess = named.guess(sample) if named else PLAIN[stream].guess(sample, **form)
        known = start if guess._shares_form_with(start) else None
        return fit_model(guess, sample, Tuning(method or guess._METHODS[0], settings.seed), max_sigma, start=known)

    try:
        sample = sample.estimable()
    except InputError as error:
        return Outcome(failure=str(error))
    plain = Outcome() if models == "adaptive" else attempt(fit_plain, summarise)
    if models == "plain":
        return plain
    tuned = fit_adaptive(stream, sample, max_sigma)
    if plain.model and (stream != "durations" or has_fine_clock(sample.values)):
        rows = plain.model.filter()._run(*sample)
        if is_calibrated(rows) and lead(tuned.logscores, rows.logscore) < _CLEAR_LEAD:
            return plain
    return Outcome(tuned.model, _report(tuned, sample) | {"plain": plain.report}, plain.summary)


def _report(tuned: Tuned, sample: Sample) -> dict[str, Any]:
    """Its likelihood is out of sample for all that it learns, so there is no count of parameters for AIC."""
    model, rows = tuned.model, tuned.untaught.filter()._run(*sample)
    estimates = {
        name: {"value": getattr(model, name), "stderr": tuned.stderr.get(name), "mc_error": None}
        for name in ("level", "phi", *sorted(tuned.stderr, reverse=True))
    }
    report: dict[str, Any] = {"model": model.__struct_config__.tag, "method": "prequential", "observations": len(rows)}
    report |= {"converged": True, "notes": [], "loglik": rows.loglik, "aic": None, "bic": None, "weights": None}
    return _as_json(report | {"estimates": estimates, "diagnostics": diagnose(rows.pearson, rows.pit)})
