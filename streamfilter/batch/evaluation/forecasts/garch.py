"""Multiplicative-component GARCH (Engle and Sokalska 2012): a minute's variance is daily × season × q.

q is a GARCH(1,1) of the returns over the first two. The paper buys its daily forecast; here that is an EWMA of the
realised variance up to the last close.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, signal

from streamfilter.batch.evaluation.forecasts.past import Forecaster, Past
from streamfilter.batch.evaluation.forecasts.yardstick import ewma

_DAILY_HALF_LIFE = 1000  # minutes
_LEAST_DAILY = 0.01  # of the past's mean


class Garch(NamedTuple):
    level: float
    persistence: float  # α + β
    alpha: float

    def filtered(self, squares: np.ndarray) -> np.ndarray:
        """The variance that follows each square, less the level."""
        return signal.lfilter([self.alpha], [1, self.alpha - self.persistence], squares - self.level)

    @classmethod
    def fit(cls, squares: np.ndarray) -> "Garch":
        """By the Gaussian likelihood."""

        def at(point: np.ndarray) -> "Garch":
            level, forgetting, share = np.exp(point).tolist()
            return cls(level, 1 - forgetting, (1 - forgetting) * share)

        def loss(point: np.ndarray) -> float:
            variances = (model := at(point)).level + model.filtered(squares)[:-1]
            return float(np.mean(squares[1:] / variances + np.log(variances)))

        start = min((np.log([1, rate, 3 * rate]) for rate in (0.003, 0.02, 0.1)), key=loss)
        bounds = np.log([(0.01, 100), (1e-4, 0.99), (1e-4, 0.99)])
        return at(optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds).x)


def garch(past: Past) -> Forecaster:
    minutes, season = past.minutes, past.season
    slow = np.maximum(ewma(past.values / season, _DAILY_HALF_LIFE), _LEAST_DAILY)
    daily = np.append(1.0, slow)[minutes.day.searchsorted(minutes.day)]
    squares = np.nan_to_num(minutes.square / (daily * season), nan=1.0)
    model = Garch.fit(squares[past.known])
    excess = model.filtered(squares)
    fading = signal.lfilter([0, 1], [1, -model.persistence], season[::-1])[::-1]  # Σ persistenceᵏ⁻¹·season[i + k]

    def forecast(steps: np.ndarray) -> np.ndarray:
        beyond = model.persistence**steps * fading.take(np.arange(len(steps)) + steps, mode="clip")
        return daily * (model.level * past.usual(steps) + excess * (fading - beyond))

    return forecast
