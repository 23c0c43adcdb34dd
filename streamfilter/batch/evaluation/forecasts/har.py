"""HAR (Corsi 2009): the coming mean is linear in the means of ever longer pasts, here with the season taken out."""

import numpy as np
from scipy import optimize

from streamfilter.batch.evaluation.forecasts.past import Forecaster, Past

_WINDOWS = (1, 5, 30, 120, 480, 2400)  # minutes
_LEAST_CONSTANT = 0.01
_RIDGE = 100.0  # towards equal weights and no constant; a day or two of past cannot tell them apart


def trailing(values: np.ndarray, window: int) -> np.ndarray:
    """Sums up to and including each value, of as many as there are."""
    sums = np.append(np.zeros(window), np.nancumsum(values))
    return sums[window:] - sums[:-window]


def har(past: Past) -> Forecaster:
    values = np.where(np.isnan(past.values), past.season, past.values)
    windows = (window for window in _WINDOWS if 2 * window <= past.known.stop)
    means = np.column_stack([np.ones(len(values)), *(trailing(values, w) / trailing(past.season, w) for w in windows)])

    def forecast(steps: np.ndarray) -> np.ndarray:
        usual, (origins, realised) = past.usual(steps), past.outcomes(steps)
        return usual * (means @ fit_weights(means[origins], realised / usual[origins])) if len(origins) else usual

    return forecast


def fit_weights(means: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """By QLIKE, since least squares would follow a few bursts. None is negative, so no forecast is."""

    count = means.shape[1] - 1
    start, bounds = (
        np.append(_LEAST_CONSTANT, np.full(count, 1 / count)),
        [(_LEAST_CONSTANT, None)] + [(0, None)] * count,
    )

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        ratios, away = outcomes / (fitted := means @ weights), weights - start
        total = np.sum(ratios + np.log(fitted)) + _RIDGE * away @ away
        return total / len(means), (((1 - ratios) / fitted) @ means + 2 * _RIDGE * away) / len(means)

    return optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x
