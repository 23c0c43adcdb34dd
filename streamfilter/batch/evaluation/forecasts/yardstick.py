"""The EWMA that is best in hindsight."""

import math

import numpy as np
from scipy import signal

from streamfilter.batch.evaluation.forecasts.loss import qlike
from streamfilter.batch.evaluation.forecasts.minutes import Minutes

_HALF_LIVES = 2 ** np.arange(0, 14.5, 0.5)  # minutes


def ewma(values: np.ndarray, half_life: float) -> np.ndarray:
    """Of the values up to each, NaN apart. The weights add up to 1, so there is no starting value to forget."""
    both = np.array([np.nan_to_num(values), np.isfinite(values)])
    sums, weights = signal.lfilter([1], [1, -(0.5 ** (1 / half_life))], both)
    return sums / np.maximum(weights, 1e-300)


def yardstick(
    minutes: Minutes, quantity: str, steps: np.ndarray, origins: np.ndarray
) -> tuple[np.ndarray, dict[str, object]]:
    """Its forecasts at these origins, and which EWMA it is."""
    realised, inputs = minutes.realised(quantity, steps)[origins], {quantity: getattr(minutes, quantity)}
    if quantity == "variance":
        inputs["squared_returns"] = minutes.change**2
    least = math.inf
    for name, values in inputs.items():
        for half_life in _HALF_LIVES.tolist():
            forecast = (ewma(values, half_life) * steps)[origins]
            if (loss := qlike(realised, forecast).mean()) < least:
                least, best = loss, (forecast, {"of": name, "half_life": 60 * half_life})
    return best
