"""The filter of a Cox process: each wait is cut into pieces, these are filtered, and their rows are joined."""

import math
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from streamfilter.filters.online import Filter
from streamfilter.filters.rows import COLUMNS, PIT_MARGIN
from streamfilter.kernels.random import Key
from streamfilter.statespace.densities.pieces import count_pieces, cut

if TYPE_CHECKING:
    from streamfilter.models.durations.cox import Cox

_AT_ONCE = 2**16  # pieces
_GRID = np.linspace(-8.0, 8.0, 201)  # in sds of the state
_NODES, _WEIGHTS = hermegauss(9)[0], hermegauss(9)[1] / math.sqrt(math.tau)
_VALUE, _MEAN, _VARIANCE, _PEARSON, _PIT, _LOGSCORE, _STATE_MEAN, _STATE_SD = range(len(COLUMNS))


@lru_cache(maxsize=4096)
def _log_moments(model: "Cox") -> tuple[np.ndarray, np.ndarray]:
    """States, and the logs of the first two moments of a wait that starts in each.

    A wait either ends within a step, or is that step plus a wait from the next state: two linear systems.
    """
    decay, spacing = model.phi * model.step, _GRID[1] - _GRID[0]
    places = (math.exp(-decay) * _GRID[:, None] + math.sqrt(-math.expm1(-2 * decay)) * _NODES - _GRID[0]) / spacing
    places = places.clip(0, len(_GRID) - 1)
    nearest = np.rint(places).clip(1, len(_GRID) - 2).astype(int)
    x, moves = places - nearest, np.zeros((len(_GRID), len(_GRID)))
    # Parabolas keep a move's mean and variance, however short it is beside the grid.
    for side, share in ((-1, x * (x - 1) / 2), (0, 1 - x * x), (1, x * (x + 1) / 2)):
        np.add.at(moves, (np.arange(len(_GRID))[:, None], nearest + side), share * _WEIGHTS)
    states = model.level + _GRID * max(model._state_sd(), 1e-6)
    hazards = np.maximum(np.exp(states) * model.step, 1e-12)
    onward, within = np.exp(-hazards)[:, None] * moves, -np.expm1(-hazards) / hazards
    square = np.where(hazards < 1e-4, 1.0, 2 * (within - np.exp(-hazards)) / hazards)
    first = np.maximum(np.linalg.solve(np.eye(len(_GRID)) - onward, within), within)
    second = np.linalg.solve(np.eye(len(_GRID)) - onward, square + 2 * onward @ first)
    return states, np.log([first * model.step, np.maximum(second, 1.01 * first**2) * model.step**2])


class CutFilter(Filter):
    model: "Cox"
    _IS_PLAIN = False

    def __init__(self, model: "Cox", method: str, particles: int, key: Key, events: int) -> None:
        super().__init__(model, method, particles, key, events)
        self._carry = np.zeros(1)

    def _advance(self, ys: np.ndarray, steps: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        if len(ys) < 2:
            return self._advance_part(ys, steps, offsets)
        batches = (count_pieces(ys, self.model.step, offsets) + 1).cumsum() // _AT_ONCE
        parts = (np.split(column, np.flatnonzero(np.diff(batches)) + 1) for column in (ys, steps, offsets))
        return np.hstack([self._advance_part(*part) for part in zip(*parts, strict=True)])

    def _advance_part(self, ys: np.ndarray, steps: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        pieces = cut(ys, steps, offsets, self.model.step, self.model._mean_wait(), self._carry[0])
        rows, self._carry[0] = super()._advance(*pieces[:3]), pieces.owed
        out, silent = rows[:, pieces.ends], np.where(pieces.values < 0, rows[_LOGSCORE], 0.0)
        log_survival = np.add.reduceat(silent, pieces.starts)
        out[_PIT] = (out[_PIT] * np.exp(log_survival) - np.expm1(log_survival)).clip(PIT_MARGIN, 1 - PIT_MARGIN)
        out[_LOGSCORE] += log_survival
        mean, square = self._predicted(rows[_STATE_MEAN, pieces.starts], rows[_STATE_SD, pieces.starts])
        out[_VALUE], out[_MEAN], out[_VARIANCE] = ys, mean * np.exp(offsets), (square - mean**2) * np.exp(2 * offsets)
        out[_PEARSON] = (ys - out[_MEAN]) / np.sqrt(out[_VARIANCE])
        return out

    def _predicted(self, means: np.ndarray, sds: np.ndarray) -> list[np.ndarray]:
        (states, logs), points = _log_moments(self.model), means[:, None] + sds[:, None] * _NODES
        beyond = (points - states[-1]).clip(0, 100)  # so busy that a wait ends in its first step
        return [(np.exp(np.interp(points, states, logs[k]) - (k + 1) * beyond) * _WEIGHTS).sum(axis=1) for k in (0, 1)]

    def _intensity_after(self, mean: float, sd: float, offset: float, silence: float) -> float:
        self._state[0][:], self._state[1][:] = mean - self.model.level, sd**2
        pieces = cut(np.array([silence]), np.ones(1), np.array([offset]), self.model.step, 0.0, 0.0)
        return super()._advance(-np.abs(pieces.values), pieces.steps, pieces.offsets).item(-1)
