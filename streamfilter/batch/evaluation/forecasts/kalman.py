"""The volume model of Chen, Feng and Palomar (2016): a bin's log volume is season + daily + intraday + noise.

The intraday state is an AR(1) by bins, and the daily state one by days. The likelihood that the paper climbs by EM is
maximised directly. So that every minute is an origin, there is a filter for each minute at which bins can start.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from streamfilter.batch.evaluation.forecasts.har import trailing
from streamfilter.batch.evaluation.forecasts.loss import qlike
from streamfilter.batch.evaluation.forecasts.past import Forecaster, Past
from streamfilter.kernels.jit import kernel

_BINS = (1, 5, 15)  # minutes; the paper's is 15
_OFFSET = 0.1  # of the usual volume, which gives an empty bin a log
_PRIOR_SD = 0.5  # of each parameter's log. Without a prior, a day or two of past would say that days do not differ.


@kernel
def _filter(logs: np.ndarray, days: np.ndarray, width: int, parameters: tuple[float, ...], states: np.ndarray) -> float:
    """Gives the log-likelihood without its constant, summed over the interleaved filters."""
    daily_phi, daily_variance, phi, variance, noise = parameters
    loglik = 0.0
    for first in range(min(width, len(logs))):
        daily, intraday, p_daily, p_both, p_intraday = 0.0, 0.0, daily_variance, 0.0, variance
        day = days[first]
        for i in range(first, len(logs), width):
            if days[i] != day:
                day, daily, p_both = days[i], daily_phi * daily, daily_phi * p_both
                p_daily = daily_phi**2 * p_daily + (1 - daily_phi**2) * daily_variance
            intraday, p_both, p_intraday = phi * intraday, phi * p_both, phi**2 * p_intraday + (1 - phi**2) * variance
            if not math.isnan(logs[i]):
                error, with_daily, with_intraday = logs[i] - daily - intraday, p_daily + p_both, p_both + p_intraday
                precision = 1 / (with_daily + with_intraday + noise)
                daily, intraday = daily + with_daily * precision * error, intraday + with_intraday * precision * error
                p_daily -= with_daily**2 * precision
                p_both -= with_daily * with_intraday * precision
                p_intraday -= with_intraday**2 * precision
                loglik += (math.log(precision) - error**2 * precision) / 2
            states[0, i], states[1, i] = daily, intraday
    return loglik


class Kalman(NamedTuple):
    """The states' variances are those of their stationary laws."""

    daily_phi: float
    daily_variance: float
    phi: float
    variance: float
    noise: float

    def filtered(self, logs: np.ndarray, days: np.ndarray, width: int) -> tuple[float, np.ndarray]:
        """The log-likelihood, and the two states after each bin."""
        return _filter(logs, days, width, tuple(self), states := np.empty((2, len(logs)))), states

    @classmethod
    def fit(cls, logs: np.ndarray, days: np.ndarray, width: int) -> "Kalman":
        def at(point: np.ndarray) -> "Kalman":
            daily_rate, daily_variance, rate, variance, noise = np.exp(point).tolist()
            return cls(1 - daily_rate, daily_variance, 1 - rate, variance, noise)

        def loss(point: np.ndarray) -> float:
            prior = width * np.sum(((point - start) / _PRIOR_SD) ** 2) / 2  # each minute is in `width` bins
            return (prior - at(point).filtered(logs, days, width)[0]) / len(logs)

        start, rates, variances = np.log([0.3, 0.1, 0.02 * width, 0.1, 0.2]), (1e-3, 1.0), (1e-4, 10.0)
        bounds = np.log([rates, variances, rates, variances, variances])
        return at(optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-6}).x)


def kalman(past: Past) -> Forecaster:
    """With the width of bin that forecast this horizon best before the cut."""
    candidates = [_in_bins(past, width) for width in _BINS]

    def forecast(steps: np.ndarray) -> np.ndarray:
        found, (origins, realised) = [each(steps) for each in candidates], past.outcomes(steps)
        return min(found, key=lambda each: qlike(realised, each[origins]).mean()) if realised.any() else found[-1]

    return forecast


def _in_bins(past: Past, width: int) -> Forecaster:
    days, index = past.minutes.day, np.arange(len(past.values))
    logs = np.log(trailing(past.values, width) / trailing(past.season, width) + _OFFSET)
    logs -= logs[past.known].mean()
    logs[past.minutes.ahead[np.maximum(index - width + 1, 0)] < width - 1] = np.nan  # the bin spans a close or a gap
    model = Kalman.fit(logs[past.known], days[past.known], width)
    daily, intraday = model.filtered(logs, days, width)[1]

    def forecast(steps: np.ndarray) -> np.ndarray:
        bins = np.maximum(steps / width, 1)
        left = model.phi * (1 - model.phi**bins) / ((1 - model.phi) * bins)  # of the intraday state, on average
        return past.rescaled(past.usual(steps) * np.exp(daily + left * intraday), steps)  # from a median to a mean

    return forecast
