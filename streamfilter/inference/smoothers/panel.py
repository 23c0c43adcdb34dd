"""The Kalman smoother of a league's strengths. Matches are taken in stages: a round, or part of a large one."""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from streamfilter.inference.sites import Marginals, Sites
from streamfilter.inference.smoothers.interface import Posterior, sampler
from streamfilter.kernels.elementary import multiply_add
from streamfilter.kernels.lanes import double, filled, load, store
from streamfilter.kernels.trace import Lanes
from streamfilter.statespace.strengths import Strengths

_LARGEST_STAGE = 16


@sampler
class Stages(NamedTuple):
    """The law of the strengths at each stage, given the next. Paths keep them in alternate halves of their state."""

    gain: np.ndarray
    root: np.ndarray
    stage: np.ndarray  # by match
    teams: np.ndarray  # by match: home, away
    means: np.ndarray  # given all the sites
    sds: np.ndarray

    def heights(self) -> tuple[int, int]:
        return 2 * self.gain.shape[1], self.gain.shape[1]

    def memory(self) -> int:
        persistence = np.clip(np.median(self.gain.diagonal(axis1=1, axis2=2)), 1e-9, 1 - 1e-9)
        return math.ceil(-1 / math.log(persistence) * len(self.stage) / len(self.gain))

    def step_back(self, t: int, shocks: np.ndarray, state: np.ndarray, signals: np.ndarray, start: int) -> Lanes:
        stage, size, width = self.stage[t], self.gain.shape[1], state.shape[1]
        now, later = (stage % 2) * size * width + start, (1 - stage % 2) * size * width + start
        for i in range(size if t == len(self.stage) - 1 or self.stage[t + 1] != stage else 0):
            carried = fresh = filled(load(state, 0), 0.0)
            for k in range(size):
                carried = multiply_add(load(state, later + k * width), self.gain[stage, i, k], carried)
                fresh = multiply_add(double(load(shocks, start + k * width)), self.root[stage, i, k], fresh)
            store(state, now + i * width, carried + fresh)
        home, away, defences = now + self.teams[t, 0] * width, now + self.teams[t, 1] * width, size // 2 * width
        up, down = load(state, home) - load(state, defences + away), load(state, away) - load(state, defences + home)
        store(signals, start, 0.5 * (up - down))
        store(signals, width + start, 0.5 * (up + down))
        return filled(up, 0.0)


class _Update(NamedTuple):
    """One stage of the filter."""

    mean: np.ndarray  # before it
    covariance: np.ndarray
    cross: np.ndarray  # covariance of the strengths with the signals
    slope: np.ndarray  # of the sites' log integral in the signals' mean
    curvature: np.ndarray

    def filtered(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mean + self.cross @ self.slope, self.covariance - self.cross @ self.curvature @ self.cross.T


class _OnDemand(Posterior):
    """Most calls want no paths, and their sampler costs more than all the rest."""

    make: Callable[[], Stages]

    @cached_property
    def sampler(self) -> Stages:  # type: ignore[override]
        return self.make()


class PanelSmoother:
    def __init__(self, process: Strengths) -> None:
        rounds = process.rounds
        ranks = np.arange(len(rounds)) - rounds.searchsorted(rounds)
        starts = np.flatnonzero(ranks % _LARGEST_STAGE == 0)
        self._stage = (ranks % _LARGEST_STAGE == 0).cumsum() - 1
        self._matches = [slice(*pair) for pair in pairwise([*starts.tolist(), len(rounds)])]
        self._steps = np.diff(rounds[starts], prepend=rounds[0]).tolist()
        self._loadings = [process.loadings(matches) for matches in self._matches]

    def flat_sites(self) -> Sites:
        return Sites(np.zeros((len(self._stage), 1, 2)), np.zeros((len(self._stage), 1, 2, 2)))

    def filter(self, process: Strengths, offsets: np.ndarray, sites: Sites) -> tuple[float, list[_Update]]:
        linear, precision, updates = sites.linear[:, 0], sites.precision[:, 0], list[_Update]()
        centres = process.level + offsets[:, None] * (0, 1)
        mean = np.zeros(len(process.phi))
        covariance = process.stationary
        log_integral = (
            -0.5 * (np.square(linear).sum(axis=1) / (1 + np.abs(np.trace(precision, axis1=1, axis2=2)))).sum()
        )
        for matches, steps, loadings in zip(self._matches, self._steps, self._loadings, strict=True):
            mean, covariance = process.moved(mean, covariance, steps)
            count, cross = len(loadings) // 2, covariance @ loadings.T
            tight = (precision[matches, :, None] * np.eye(count)[:, None, :, None]).reshape(2 * count, -1)
            signal, spread, pull = centres[matches].ravel() + loadings @ mean, loadings @ cross, linear[matches].ravel()
            sign, log_determinant = np.linalg.slogdet(tightening := np.eye(2 * count) + tight @ spread)
            if not (sign > 0 and -5 < log_determinant < math.inf and tightening.diagonal().min() > 0):
                return -math.inf, updates
            loosening, rise = np.linalg.inv(tightening), pull - tight @ signal
            curvature = loosening @ tight
            updates.append(_Update(mean, covariance, cross, loosening @ rise, (curvature + curvature.T) / 2))
            log_integral += 0.5 * (signal @ (pull + rise) + rise @ spread @ updates[-1].slope - log_determinant)
            mean, covariance = updates[-1].filtered()
        return float(log_integral), updates

    def smooth(self, process: Strengths, offsets: np.ndarray, sites: Sites, nearby: bool) -> Posterior:
        """Backwards go the slope and curvature of all later sites in the strengths (de Jong 1989)."""
        log_integral, updates = self.filter(process, offsets, sites)
        means, covariances = process.level + offsets[:, None] * (0, 1), np.zeros((len(offsets), 2, 2))
        slope, curvature = np.zeros(len(process.phi)), np.zeros(process.stationary.shape)
        for k in reversed(range(len(updates) if math.isfinite(log_integral) else 0)):
            (mean, _, cross, own_slope, own_curvature), loadings = updates[k], self._loadings[k]
            slope = slope + loadings.T @ (own_slope - own_curvature @ (cross.T @ slope))
            carried = np.eye(len(slope)) - loadings.T @ (own_curvature @ cross.T)
            curvature = loadings.T @ own_curvature @ loadings + carried @ curvature @ carried.T
            means[self._matches[k]] += (loadings @ mean + cross.T @ slope).reshape(-1, 2)
            spread = ((loadings - cross.T @ curvature) @ cross).reshape(len(loadings) // 2, 2, -1, 2)
            covariances[self._matches[k]] = np.einsum("iaib->iab", spread)
            kept = process.phi ** self._steps[k]
            slope, curvature = kept * slope, curvature * kept * kept[:, None]
        found = _OnDemand(log_integral, Marginals((0.0, 0.0), means[:, None], covariances[:, None]), None)
        found.make = lambda: self._sampler(process, updates)
        return found

    def _sampler(self, process: Strengths, updates: list[_Update]) -> Stages:
        size = len(process.phi)
        gains, roots = np.zeros((2, len(updates), size, size))
        means, sds = np.zeros((2, len(updates), size))
        smoothed: Any = None
        for k in reversed(range(len(updates))):
            means[k], residual = updates[k].filtered()
            if smoothed is not None:
                later, onward = updates[k + 1], residual * process.phi[:, None] ** self._steps[k + 1]
                gains[k] = np.linalg.solve(later.covariance, onward).T
                means[k], residual = means[k] + gains[k] @ (means[k + 1] - later.mean), residual - gains[k] @ onward
            smoothed = residual if smoothed is None else residual + gains[k] @ smoothed @ gains[k].T
            roots[k], sds[k] = _root(residual), np.sqrt(np.abs(smoothed.diagonal()))
        return Stages(gains, roots, self._stage, np.column_stack((process.home, process.away)), means, sds)


def _root(covariance: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(covariance + 1e-14 * np.eye(len(covariance)))
    except np.linalg.LinAlgError:
        variances, axes = np.linalg.eigh(covariance)
        return axes * np.sqrt(variances.clip(0)) @ axes.T
