"""What a fit gives."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, Generic, NamedTuple

import numpy as np

from streamfilter.core.errors import InputError
from streamfilter.filters.rows import Rows, Table
from streamfilter.inference.design import Design
from streamfilter.inference.estimator import MOST_DRAWS
from streamfilter.inference.likelihood.weights import Loglik
from streamfilter.inference.results.diagnostics import Diagnostics, Test, chi_square_test, diagnose
from streamfilter.inference.results.plot import plot_fit
from streamfilter.inference.results.posterior import forecast, smooth
from streamfilter.inference.results.summary import summary
from streamfilter.inference.search.surface import M, Parameter
from streamfilter.statespace.arrays import as_offsets, one_of, whole_number
from streamfilter.statespace.domains import PHI, SHAPE, SIGMA, Domain
from streamfilter.statespace.sample import Sample

ALPHA = Domain("between 1e-6 and 1", lambda x: 1e-6 <= x < 1, float, float, (0.0, 1.0), 0.0, 0.0)
_MOST_FORECASTS = 10**7  # steps × series


class FitData(NamedTuple):
    sample: Sample
    design: Design
    seed: int


class Estimate(NamedTuple):
    parameter: Parameter
    value: float
    stderr: float  # NaN where there is none, and 0 for a number that is fixed
    mc_error: float

    def interval(self, alpha: float) -> tuple[float, float]:
        """Symmetric on the scale of the search, so that it respects the parameter's range."""
        domain, reach = self.parameter.domain, NormalDist().inv_cdf(1 - alpha / 2) * self.stderr
        if domain.from_free is PHI.from_free:
            reach /= 1 - self.value**2
        elif domain.from_free in (SIGMA.from_free, SHAPE.from_free):
            reach = min(reach / self.value, 100.0)
        else:
            return max(self.value - reach, 0.0 if domain.closed else -math.inf), self.value + reach
        free = domain.to_free(self.value)
        return domain.from_free(free - reach), domain.from_free(free + reach)


class ByName(dict[str, Any]):
    """By parameter, shaped like the model's field. A label of the summary, such as "phi[0]", gives one number."""

    def __init__(self, model: Any = None, pairs: Iterable[tuple[Parameter, Any]] = ()) -> None:
        self._by_label, grouped = {}, dict[str, dict[str | None, Any]]()
        for parameter, value in pairs:
            self._by_label[parameter.label] = grouped.setdefault(parameter.name, {})[parameter.place] = value
        for name, by_place in grouped.items():
            like: Any = getattr(model, name, ())
            values = tuple(by_place.values())
            if None in by_place:
                self[name] = values * len(like) if isinstance(like, tuple) else values[0]
            elif np.ndim(like) == 2:
                self[name] = tuple(zip(*[iter(values)] * len(like[0]), strict=True))
            elif len(like) > len(values):  # only series in a sector have a loading on it
                blank = (0.0, 0.0) if isinstance(values[0], tuple) else 0.0
                self[name] = tuple(by_place.get(series, blank) for series in model._series())
            else:
                self[name] = values

    def __missing__(self, label: str) -> Any:
        return self._by_label[label]


@dataclass(frozen=True)
class Fit(Generic[M]):
    model: M
    loglik: Loglik
    converged: bool
    observations: int
    notes: tuple[str, ...]  # why it did not converge, and what else a reader should know
    method: str
    parameters: int  # how many were estimated
    boundary: tuple[str, ...]  # those that ended on a limit
    _estimates: tuple[Estimate, ...] = field(repr=False, compare=False)
    _data: FitData = field(repr=False, compare=False)

    @property
    def params(self) -> ByName:
        return ByName(self.model, ((each.parameter, each.value) for each in self._estimates))

    @property
    def stderr(self) -> ByName:
        return ByName(self.model, ((each.parameter, each.stderr) for each in self._estimates))

    @property
    def mc_error(self) -> ByName:
        """How much each estimate would vary over seeds, as an sd."""
        return ByName(self.model, ((each.parameter, each.mc_error) for each in self._estimates))

    def conf_int(self, alpha: float = 0.05) -> ByName:
        alpha = ALPHA.checked("alpha", alpha)
        return ByName(self.model, ((each.parameter, self._interval(each, alpha)) for each in self._estimates))

    def _interval(self, estimate: Estimate, alpha: float) -> tuple[float, float]:
        return estimate.interval(alpha)

    def _tables(self) -> list[list[list[str]]]:
        return self.model._tables()

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        return math.log(self.observations) * self.parameters - 2 * self.loglik

    @property
    def offsets(self) -> np.ndarray:
        """The given offsets plus the fitted spline and regressors: what `model` needs beside the observations."""
        sample, design, _ = self._data
        return sample.offsets + self._shifts(design.matrix()) if design.labels() else sample.offsets.copy()

    def _shifts(self, matrix: np.ndarray) -> np.ndarray:
        coefficients = [each.value for each in self._estimates[len(self._estimates) - matrix.shape[1] :]]
        return np.nan_to_num(matrix) @ coefficients

    def _sample(self) -> Sample:
        return self._data.sample._replace(offsets=self.offsets)

    def lr_test(self, restricted: "Fit[Any]") -> Test:
        """The likelihood-ratio test of a fit that this one nests. It is conservative for a parameter on a boundary."""
        if "qml" in (self.method, restricted.method):
            raise InputError("quasi-likelihoods have no likelihood-ratio test")
        if {"pmcmc", "eigen"} & {self.method, restricted.method}:
            raise InputError("a likelihood-ratio test needs two maximum likelihood fits")
        if not np.array_equal(self._data.sample.values, restricted._data.sample.values, equal_nan=True):
            raise InputError("the two fits are of different observations")
        if restricted.parameters >= self.parameters:
            raise InputError("the restricted fit must have fewer parameters than this one")
        return chi_square_test(max(2 * (self.loglik - restricted.loglik), 0.0), self.parameters - restricted.parameters)

    def residuals(self) -> Rows:
        """The fitted model's filter on the sample: one-step predictions, Pearson residuals, PITs."""
        return self.model.filter()._run(*self._sample())

    def diagnostics(self) -> Any:
        """Of the filter's residuals: one Diagnostics, or for several series one by name."""
        rows, names = self.residuals(), self.model._series()
        by_series: dict[str, Diagnostics] = {
            name: diagnose(rows.pearson[:, j], rows.pit[:, j]) for j, name in enumerate(names)
        }
        return by_series or diagnose(rows.pearson, rows.pit)

    def smooth(self, alpha: float = 0.05, draws: int = 256, method: str = "eis", particles: int = 1024) -> Table:
        """The state at each time given all the data, with 1 − alpha bands, and what follows from it.

        The `draws` are importance-sampled paths, or for method="particle" paths drawn back through the particles.
        """
        draws, alpha = whole_number("draws", draws, 4, MOST_DRAWS), ALPHA.checked("alpha", alpha)
        by_particles = one_of("method", method, "eis", "particle") == "particle"
        count = whole_number("particles", particles, 2, MOST_DRAWS) if by_particles else None
        return smooth(self.model, self._sample(), alpha, draws, self._data.seed, count)

    def forecast(self, steps: int = 1, alpha: float = 0.05, regressors: Any = None, offsets: Any = None) -> Table:
        """The next observations, with 1 − alpha intervals. These take the parameters as known."""
        sample, design, _ = self._data
        steps = whole_number("steps", steps, 1, _MOST_FORECASTS // sample.values[0].size)
        if offsets is None and sample.offsets.any():
            raise InputError("the fit was given offsets, so a forecast needs them too; offsets=0 means none")
        shifts = as_offsets(offsets, np.zeros((steps, *sample.values.shape[1:])), self.model._series())
        future = design.future(steps, regressors)
        shifts = shifts + self._shifts(future) if design.labels() else shifts
        return self._forecast(shifts, ALPHA.checked("alpha", alpha))

    def _forecast(self, offsets: np.ndarray, alpha: float) -> Table:
        return forecast(self.model, self._sample(), offsets, alpha, self._data.seed)

    def plot(self) -> Any:
        """A matplotlib figure of predictions, smoothed state, residuals and PIT, for up to six series."""
        return plot_fit(self.smooth(), self.residuals(), tuple(self.model._series()))

    def summary(self, alpha: float = 0.05) -> str:
        return summary(self, ALPHA.checked("alpha", alpha))
