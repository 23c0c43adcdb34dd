"""Intraday seasonality: a smooth offset to the latent log scale, as a function of time since the open.

It is a regression of log means in ten-minute cells on a smooth basis, with a level for each day. BIC picks the
number of terms, at a sample size discounted for the cells' autocorrelation, so that a slow state that merely
wandered on one day is seldom taken for a season.
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from streamfilter.aggregate.calendar import Calendar
from streamfilter.clock import SECOND

_CELL = 600.0  # seconds
_DAYS_KEPT = 20
_MOST_TERMS = 6
_WIDEST_HOLE = 0.15  # the longest share of the session that may be without data


def offsets(season: Sequence[float], calendar: Calendar, phase: np.ndarray) -> np.ndarray:
    """`season` holds values at evenly spaced times from the open to the close; empty means flat."""
    if not len(season):
        return np.zeros(len(phase))
    position = np.minimum(phase * ((len(season) - 1) * SECOND / calendar.length), len(season) - 1)
    left, knots = position.astype(np.int64), np.array([*season, season[-1]])
    return knots[left] + (position - left) * (knots[left + 1] - knots[left])


class SeasonTally:
    """Sums and counts, by day and cell, of a quantity whose mean is proportional to exp(offset)."""

    def __init__(self, calendar: Calendar) -> None:
        self._continuous, self._length = calendar.continuous, calendar.length / SECOND
        self._cells = math.ceil(self._length / _CELL)
        self._days: deque[np.ndarray] = deque(maxlen=_DAYS_KEPT)
        self._today: int | None = None

    def add(self, day: int, phase: np.ndarray, amounts: np.ndarray) -> None:
        if day != self._today:
            self._today = day
            self._days.append(np.zeros((2, self._cells)))
        cells = np.minimum((phase * (self._cells / self._length)).astype(np.int64), self._cells - 1)
        np.add.at(self._days[-1][0], cells, amounts)  # in order, so that batching cannot change the rounding
        np.add.at(self._days[-1][1], cells, 1.0)

    def estimate(self) -> tuple[float, ...]:
        """Values at the cells' edges, or () where the data show no season or do not cover the session."""
        sums, counts = np.moveaxis(np.array(self._days), 1, 0)
        day, cell = np.nonzero(counts)
        holes = np.diff(np.unique(cell), prepend=-1, append=self._cells) - 1
        if holes.max() > _WIDEST_HOLE * self._cells or len(cell) < 4 * _MOST_TERMS or not sums.any():
            return ()
        # A tenth of an observation at the overall mean keeps a cell of zeros finite.
        logs = np.log((sums[day, cell] + 0.1 * sums.sum() / counts.sum()) / (counts[day, cell] + 0.1))
        levels = day[:, None] == np.unique(day)
        basis = self._basis((cell + 0.5) / self._cells)

        def regress(terms: int) -> tuple[np.ndarray, np.ndarray]:
            design = np.hstack((basis[:, :terms], levels))
            coefficients = np.linalg.lstsq(design, logs)[0]
            return coefficients[:terms], logs - design @ coefficients

        fits = {terms: regress(terms) for terms in range(0, _MOST_TERMS + 1, 2)}
        residuals = fits[_MOST_TERMS][1]
        persistence = np.clip(residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-12), 0.0, 0.95)
        size = len(logs) * (1 - persistence) / (1 + persistence)
        best = min(fits, key=lambda k: size * math.log(np.mean(fits[k][1] ** 2) + 1e-12) + k * math.log(len(logs)))
        curve = self._basis(np.linspace(0, 1, self._cells + 1))[:, :best] @ fits[best][0]
        return tuple(curve.clip(-10, 10).round(4).tolist()) if best else ()

    def _basis(self, share: np.ndarray) -> np.ndarray:
        """Fourier terms round the clock; Legendre polynomials for a session, whose ends need not meet."""
        if not self._continuous:
            return np.polynomial.legendre.legvander(2 * share - 1, _MOST_TERMS)[:, 1:]
        angles = [2 * np.pi * harmonic * share for harmonic in range(1, _MOST_TERMS // 2 + 1)]
        return np.column_stack([wave(angle) for angle in angles for wave in (np.cos, np.sin)])
