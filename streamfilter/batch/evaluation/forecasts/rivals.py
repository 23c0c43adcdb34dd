"""Classical forecasters, each refitted as the past grows."""

from collections.abc import Callable, Mapping
from itertools import pairwise

import numpy as np

from streamfilter.batch.evaluation.forecasts.garch import garch
from streamfilter.batch.evaluation.forecasts.har import har
from streamfilter.batch.evaluation.forecasts.kalman import kalman
from streamfilter.batch.evaluation.forecasts.minutes import Minutes
from streamfilter.batch.evaluation.forecasts.past import Forecaster, Past

_FOR_ALL: dict[str, Callable[[Past], Forecaster]] = {"time_of_day": lambda past: past.usual, "har": har}
RIVALS = {
    "variance": _FOR_ALL | {"garch": garch},
    "volume": _FOR_ALL | {"kalman": kalman},
    "trades": _FOR_ALL | {"kalman": kalman},
}
_FITS = 4
_WINDOW = 40_320  # the latest minutes, which a fit sees: four weeks of a market that never closes


def rival_forecasts(
    minutes: Minutes, quantity: str, horizons: Mapping[int, np.ndarray], first: int, continuous: bool
) -> dict[int, dict[str, np.ndarray]]:
    """By horizon and rival, from the origin `first` on. They are NaN where the past had nothing but zeros."""
    count, rivals = len(minutes.end), RIVALS[quantity]
    found = {horizon: {name: np.full(count, np.nan) for name in rivals} for horizon in horizons}
    for cut, stop in pairwise(np.linspace(first, count, _FITS + 1).astype(int).tolist()):
        start = max(cut - _WINDOW, 0)
        if not np.nansum(getattr(minutes, quantity)[start:cut]):
            continue
        past = Past(minutes.since(start), quantity, cut - start, continuous)
        for name, fit in rivals.items():
            forecaster = fit(past)
            for horizon, steps in horizons.items():
                found[horizon][name][cut:stop] = forecaster(steps[start:])[cut - start : stop - start]
    return found
