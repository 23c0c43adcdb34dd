"""What a rival is fitted on: the minutes before a cut, and their season."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import ndimage

from streamfilter.batch.evaluation.forecasts.minutes import Minutes

Forecaster: TypeAlias = Callable[[np.ndarray], np.ndarray]  # from the steps to a forecast at every origin

_KNOTS = 144
_WIDTHS = (1, 2, 4, 8, 16, 64)  # of the season's Gaussian kernel, in knots
_USUAL_WIDTH = 8  # until there are two days to choose by
_PRIOR = 0.01  # minutes at the day's mean in each knot, which give hours without data a season


class Past:
    """The columns go on after the cut, for filters to run through; estimates use only the `known` part."""

    def __init__(self, minutes: Minutes, quantity: str, cut: int, continuous: bool) -> None:
        self.minutes, self.quantity, self.known = minutes, quantity, slice(cut)
        self.values: np.ndarray = getattr(minutes, quantity)
        # A session's knots crowd towards its open and close, where the season is steep.
        place = minutes.phase if continuous else np.arccos(1 - 2 * minutes.phase) / np.pi
        knots = np.minimum((place * _KNOTS).astype(np.intp), _KNOTS - 1)
        seen = np.flatnonzero(np.isfinite(self.values[:cut]))
        shape = _season(self.values[seen], knots[seen], minutes.day[seen], "wrap" if continuous else "reflect")[knots]
        self.season = shape * self.values[seen].sum() / shape[seen].sum()

    def usual(self, steps: np.ndarray) -> np.ndarray:
        """The mean at that time of day, over each horizon."""
        return self.minutes.total(self.season, steps)

    def outcomes(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The origins whose horizons end before the cut, and what was realised over them."""
        realised = self.minutes.realised(self.quantity, steps)
        origins = np.flatnonzero(np.isfinite(realised) & (np.arange(len(steps)) + steps < self.known.stop))
        return origins, realised[origins]

    def rescaled(self, forecast: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """By the factor that gives the least QLIKE before the cut."""
        origins, realised = self.outcomes(steps)
        return forecast * np.mean(realised / forecast[origins]) if realised.any() else forecast


def _season(values: np.ndarray, knots: np.ndarray, days: np.ndarray, edges: str) -> np.ndarray:
    """A factor for each knot, beside a level for each day. Odd and even days choose the smoothing for each other."""

    def smoothed(ratios: np.ndarray, chosen: np.ndarray, width: int) -> np.ndarray:
        both = [np.bincount(knots[chosen], weights, _KNOTS) + _PRIOR for weights in (ratios[chosen], None)]
        return np.divide(*ndimage.gaussian_filter1d(np.array(both), width, mode=edges))

    def loss(width: int) -> float:
        fitted = np.where(odd, smoothed(ratios, ~odd, width)[knots], smoothed(ratios, odd, width)[knots])
        return float(np.mean(ratios / fitted + np.log(fitted)))

    shape, odd, everything = np.ones(_KNOTS), days % 2 == 1, np.ones(len(days), bool)
    for _ in range(3):  # a part of a day has no level until the season is known
        # One minute at the mean keeps a day without a move from having the level 0.
        levels = (np.bincount(days, values) + values.mean()) / (np.bincount(days, shape[knots]) + 1)
        shape = smoothed(ratios := values / levels[days], everything, _USUAL_WIDTH)
    has_two_days = len(np.intersect1d(knots[odd], knots[~odd])) > 0.75 * _KNOTS
    return smoothed(ratios, everything, min(_WIDTHS, key=loss)) if has_two_days else shape
