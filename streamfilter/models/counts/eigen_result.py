"""What an eigen-analysis gives."""

from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np
from scipy import special

from streamfilter.filters.linear import Moments
from streamfilter.filters.rows import Table
from streamfilter.inference.results.result import ALPHA, Estimate, Fit
from streamfilter.models.counts.factor import FactorCounts
from streamfilter.models.counts.factor_fit import guessed_factors
from streamfilter.models.counts.factor_surface import Form
from streamfilter.models.counts.spectrum import suggest_sectors

_SHOWN = 10  # eigenvalues


@dataclass(frozen=True)
class EigenFit(Fit[Any]):
    """`params` are the regressions' coefficients. `loglik` sums each series' own one-step log scores."""

    eigenvalues: tuple[float, ...]
    _betas: np.ndarray = field(repr=False, compare=False)
    _freedom: np.ndarray = field(repr=False, compare=False)

    def sectors(self) -> tuple[str | None, ...]:
        """A suggested label, or None, for each series: the `sectors` of `FactorCounts.fit`."""
        sample = self._sample()
        season = self.model._season(sample.steps.cumsum())
        return suggest_sectors(sample.values, np.exp(season + self.model.level + sample.offsets))

    def factor_counts(self) -> FactorCounts:
        """A negative binomial model with those sectors, from moments: a `start` for its fit, or a filter at once."""
        model = self.model
        form = Form(FactorCounts, model.names, self.sectors(), True, model.period, np.shape(model.season)[-1] // 2)
        return guessed_factors(form, self._sample())

    def smooth(self, alpha: float = 0.05) -> Table:  # type: ignore[override]
        """The `factors`, and each series' state and intensity, given all the data, with 1 − alpha bands."""
        running, sample = self.model.filter(), self._sample()
        usual, *moments = running._moments(sample.values, sample.offsets)
        return self._banded({}, usual, running._smoothed(*moments), ALPHA.checked("alpha", alpha))

    def _forecast(self, offsets: np.ndarray, alpha: float) -> Table:
        running, sample = self.model.filter(), self._sample()
        running._moments(sample.values, sample.offsets)
        usual, factors, _ = running._moments(np.full(offsets.shape, np.nan), offsets)
        predicted = running._prediction(usual, factors)
        shares = {"median": 0.5, "lower": alpha / 2, "upper": 1 - alpha / 2}
        columns = {"mean": predicted.mean, "variance": predicted.variance()}
        return self._banded(
            columns | {name: predicted.quantile(x) for name, x in shares.items()}, usual, factors, alpha
        )

    def _banded(self, first: dict[str, np.ndarray], usual: np.ndarray, factors: Moments, alpha: float) -> Table:
        columns, season = self.model.filter()._states(usual, factors), np.log(usual) - self.model.level
        for name, side in (("lower", -1), ("upper", 1)):
            columns[name] = columns["state_mean"] + side * NormalDist().inv_cdf(1 - alpha / 2) * columns["state_sd"]
            columns[f"intensity_{name}"] = np.exp(columns[name] + season)
        columns |= first | {"season": season}
        return Table(tuple(columns), columns.values())

    def _shifts(self, matrix: np.ndarray) -> np.ndarray:
        return np.nan_to_num(matrix) @ self._betas.T

    def _interval(self, estimate: Estimate, alpha: float) -> tuple[float, float]:
        reach = float(special.stdtrit(self._freedom[estimate.parameter.series], 1 - alpha / 2)) * estimate.stderr
        return estimate.value - reach, estimate.value + reach

    def _tables(self) -> list[list[list[str]]]:
        model, shown = self.model, self.eigenvalues[: max(_SHOWN, self.model.rank + 1)]
        factors = [f"factor {k + 1}" for k in range(model.rank)]

        def rows(names: Any, numbers: Any) -> list[list[str]]:
            return [[name, *(f"{x:.4g}" for x in row)] for name, row in zip(names, numbers, strict=True)]

        return [
            [
                ["", "eigenvalue", "is a factor"],
                *([str(k + 1), f"{x:.4g}", "yes" * (k < model.rank)] for k, x in enumerate(shown)),
            ],
            [
                ["Loadings", *factors, "dispersion"],
                *rows(model._series(), np.column_stack((model.loadings, model.dispersion))),
            ],
            [
                ["Transition from", *factors, "sd"],
                *rows(factors, np.column_stack((model.transition, np.sqrt(np.diag(model.covariance))))),
            ],
        ]
