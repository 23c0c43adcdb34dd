"""From the maximum of the bound to that of the simulated likelihood, with common random numbers.

The gap between the two is small and smooth, and its gradient is dear. So at first that gradient is only a linear
correction of the bound, which is maximised again. If that went far enough to change the correction, it is measured
anew; or, with few parameters, the simulated likelihood is maximised directly.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from streamfilter.core.errors import InputError
from streamfilter.inference.estimator import MOST_DRAWS, Estimator
from streamfilter.inference.likelihood.importance import TOO_FAR, SamplingPlan
from streamfilter.inference.likelihood.smooth_particles import smooth_loglik, smooth_logliks
from streamfilter.inference.likelihood.weights import EVEN_WEIGHTS, Loglik
from streamfilter.inference.search.curvature import Covariance, bound_covariance
from streamfilter.inference.search.maximise import Maximum, Objective, quasi_newton
from streamfilter.inference.search.series_surface import SeriesSurface
from streamfilter.inference.search.surface import COMMON, Surface
from streamfilter.inference.sites import Sites
from streamfilter.kernels.random import make_key
from streamfilter.statespace.arrays import whole_number

_MOST_CORRECTIONS, _MOST_HESSIANS, _FEWEST_DRAWS = 5, 4, 32
_SMOOTH_PARTICLES = 1024
_VAGUE = 0.4  # standard error on the free scale
_GAIN_LEFT = 0.01  # converged once a Newton step promises less log-likelihood than this, for each ten parameters
_DRIFT = 0.03  # in standard errors, that a stale correction may cost
_NOTICEABLE = 0.05  # on the free scale: over less, neither the gap nor a move changes the curvature
_FEW_PARAMETERS = 12  # up to this many, the simulated likelihood's own Hessian is affordable


class _UnevenWeights(Exception):
    pass


class SimulatedSearch:
    def __init__(self, surface: Surface, estimator: Estimator) -> None:
        self._surface, self._method, self._seed = surface, estimator.method, estimator.seed
        self._draws = max(whole_number("draws", estimator.draws, 1, MOST_DRAWS), _FEWEST_DRAWS)
        self._enough = _GAIN_LEFT * max(1.0, len(surface.parameters) / 10)
        self._plan: SamplingPlan | None = None
        self._influence = np.zeros((len(surface.parameters), 1))  # on the last simulated gradient

    def _sites(self, free: np.ndarray) -> tuple[Sites, SamplingPlan]:
        likelihood = self._surface.likelihood
        settled = likelihood.settled_at(self._surface.state_space(free), self._surface.tolerance)
        self._plan = self._plan or likelihood.plan(settled, self._draws, self._seed)
        return likelihood.sites(settled, self._method, self._plan), self._plan

    def _simulated(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        with suppress(InputError):
            value, gradient, self._influence, ess = self._surface.simulated(free, *self._sites(free))
            if ess < EVEN_WEIGHTS and isinstance(self._surface, SeriesSurface):
                raise _UnevenWeights
            return value, gradient
        return -math.inf, np.zeros(len(free))

    def _movable(self, free: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return self._surface.movable(free, gradient) | self._surface.closed

    def _influential(self, covariance: Covariance) -> np.ndarray:
        """Among many series some parameter is always all but undetermined. Its wandering bears on no other."""
        return (self._surface.series == COMMON) | (covariance.sds() < _VAGUE)

    def _is_stale(self, covariance: Covariance, free: np.ndarray, movable: np.ndarray) -> bool:
        moved = np.abs(free - covariance.centre) > np.maximum(covariance.sds(), _NOTICEABLE)
        return bool(((moved | (movable != covariance.movable)) & self._influential(covariance)).any())

    def _finish(
        self, objective: Objective, free: np.ndarray, covariance: Covariance, renew: Callable[..., Covariance] | None
    ) -> tuple[np.ndarray, bool, Covariance]:
        """Search until the maximum is near the point at which the curvature was taken."""
        start = (free, *objective(free))
        for turn in range(_MOST_HESSIANS):
            if start[1] == -math.inf:
                break
            start, found = quasi_newton(self._surface, objective, covariance, start, self._enough, slack=self._enough)
            free, movable = start[0], self._movable(start[0], start[2])
            if found is not None and not self._is_stale(covariance, free, movable) and (turn or not renew):
                return found, True, covariance
            covariance = renew(free, movable) if renew else bound_covariance(self._surface, free, movable)
        return free, False, covariance

    def _by_filter(self, surface: SeriesSurface, free: np.ndarray) -> Maximum:
        """Where each state's posterior is very skewed, Gaussian paths miss its tail and the mean weight is too low.
        The filter's quadrature does not miss it."""
        renew = partial(Covariance, surface, lambda point: surface.filtered(point)[1], reach=0.2)
        covariance = bound_covariance(surface, free, self._movable(free, surface.filtered(free)[1]))
        free, reached, covariance = self._finish(surface.filtered, free, covariance, renew)
        remark = "weights on whole paths were too uneven, so this maximises the one-step EIS likelihood"
        loglik = Loglik.exact(surface.filtered(free)[0])
        return Maximum(free, reached, loglik, covariance, np.zeros((len(free), 1)), remarks=(remark,))

    def run(self, free: np.ndarray) -> Maximum:
        try:
            return self._by_paths(free)
        except (_UnevenWeights, InputError):
            if not isinstance(self._surface, SeriesSurface):
                raise
            return self._by_filter(self._surface, free)

    def _correction(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The simulated gradient less the bound's, and the former."""
        (value, gradient), (height, slope) = self._surface.bound(free, self._surface.tolerance), self._simulated(free)
        if not math.isfinite(value + height):
            raise InputError(TOO_FAR)
        return slope - gradient, slope

    def _corrected(self, correction: np.ndarray, looseness: float, free: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._surface.bound(free, looseness * self._surface.tolerance)
        return value + correction @ free, gradient + correction

    def _corrected_maximum(
        self, correction: np.ndarray, free: np.ndarray, covariance: Covariance
    ) -> tuple[np.ndarray, bool, Covariance]:
        """Loose sites add to the estimates' spread over seeds. But they save a wide model much time, and keep the
        search from stumbling over the rounding of huge counts."""
        for looseness in (1, 1e3) if len(free) <= _FEW_PARAMETERS else (1e3,):
            if (found := self._finish(partial(self._corrected, correction, looseness), free, covariance, None))[1]:
                break
        return found

    def _by_paths(self, free: np.ndarray) -> Maximum:
        surface, (correction, slope) = self._surface, self._correction(free)
        covariance = bound_covariance(surface, free, self._movable(free, slope))
        for turn in range(_MOST_CORRECTIONS):
            origin, (correction, slope) = free, self._correction(free) if turn else (correction, slope)
            free, reached, covariance = self._corrected_maximum(correction, free, covariance)
            # The correction changes by about its own size over a unit of the free scale.
            bias = np.abs(covariance @ correction) * self._influential(covariance)
            is_fresh = (np.abs(free - origin) * bias <= _DRIFT * covariance.sds()).all()
            if is_fresh or 0.5 * (free - origin) @ slope < self._enough:
                break
            if len(free) <= _FEW_PARAMETERS:
                renew = partial(Covariance, surface, lambda point: self._simulated(point)[1])
                free, reached, covariance = self._finish(
                    self._simulated, free, covariance, renew if bias.max() > _NOTICEABLE else None
                )
                break
        else:
            reached = False
        loglik = surface.likelihood.loglik(surface.state_space(free), *self._sites(free))
        return Maximum(free, reached, loglik, covariance, covariance @ self._influence)


def smooth_maximum(surface: SeriesSurface, free: np.ndarray, estimator: Estimator) -> Maximum:
    """Of the smooth particle filter's likelihood, by Newton steps with the curvature of the sites' bound."""
    particles, key = estimator.particles or _SMOOTH_PARTICLES, make_key(estimator.seed, "smooth")
    covariance = bound_covariance(surface, free, surface.movable(free, surface.bound(free, 1e-3)[1]) | surface.closed)
    # Along axes on which the likelihood is round, so that each slope is as precise as the next; and over a whole
    # standard error, since the surface is continuous but wrinkled.
    variances, axes = np.linalg.eigh(covariance @ np.eye(len(free)))
    nudges = (axes * np.minimum(np.sqrt(np.abs(variances)), 0.05)).T[variances > 1e-12 * variances.max()]

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        ups, downs = surface.inside(point + nudges), surface.inside(point - nudges)
        spaces = [surface.state_space(each) for each in (point, *ups, *downs)]
        heights = smooth_logliks(spaces, surface.sample, particles, key)[0].sum(axis=1)
        return heights[0], np.linalg.lstsq(ups - downs, np.subtract(*np.split(heights[1:], 2)))[0]

    start = free, *objective(free)
    (free, *_), found = quasi_newton(surface, objective, covariance, start, 2 * _GAIN_LEFT, slack=0.1)
    free = free if found is None else found
    loglik = smooth_loglik(surface.state_space(free), surface.sample, particles, estimator.seed)
    return Maximum(free, found is not None, loglik, covariance, np.full((len(free), 1), np.nan))
