"""QLIKE, and whether two forecasts differ in it."""

import math

import numpy as np
from scipy import fft, special

FLOOR = 0.01  # of the mean realised value
_LEAST_FORECAST = 1e-9  # likewise


def qlike(realised: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """y/f − log(y/f) − 1. The floor is only under log y, which no forecast moves: differences of losses are exact."""
    mean = realised.mean()
    forecast = np.maximum(forecast, _LEAST_FORECAST * mean)
    return realised / forecast - np.log(np.maximum(realised, FLOOR * mean) / forecast) - 1


def diebold_mariano(differences: np.ndarray, overlap: float) -> tuple[float, float]:
    """The statistic and its two-sided p-value, for losses whose horizons span `overlap` origins.

    The long-run variance is the mean square of the first ν cosine terms, which makes the statistic Student's t with ν
    degrees of freedom (Lazarus, Lewis, Stock and Watson 2018). Terms fast enough for the overlap to damp are left out.
    """
    count = len(differences)
    terms = int(min(0.4 * count ** (2 / 3), count / (3 * overlap)))
    if not terms or not (variance := np.mean(fft.dct(differences, norm="ortho")[1 : terms + 1] ** 2)):
        return math.nan, math.nan
    statistic = float(differences.mean() / math.sqrt(variance / count))
    return statistic, float(2 * special.stdtr(terms, -abs(statistic)))
