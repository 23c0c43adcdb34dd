"""From the top of the bound to the top of the simulated likelihood, with common random numbers.

The gap between the two is small and smooth, and its gradient is dear. So at first that gradient only tilts the bound,
which is climbed again. If that went far enough to change the tilt, it is measured anew; or, with few parameters,
the simulated likelihood is climbed directly.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from streamfilter.core.errors import InputError
from streamfilter.inference.estimable import MOST_DRAWS
from streamfilter.inference.likelihood.importance import TOO_FAR, Plan
from streamfilter.inference.likelihood.sites import Sites
from streamfilter.inference.likelihood.weights import EVEN_WEIGHTS, Loglik
from streamfilter.inference.search.curvature import Covariance, bound_covariance
from streamfilter.inference.search.maximise import Objective, ascend
from streamfilter.inference.search.surface import COMMON, Surface
from streamfilter.statespace.arrays import whole_number

_MOST_TILTS, _MOST_ASCENTS, _FEWEST_DRAWS = 5, 4, 32
_VAGUE = 0.4  # standard error on the free scale
_GAIN_LEFT = 0.01  # converged once a Newton step promises less log-likelihood than this, for each ten parameters
_DRIFT = 0.03  # in standard errors, that a stale tilt may cost
_NOTICEABLE = 0.05  # on the free scale: over less, neither the gap nor a move changes the curvature
_FEW_PARAMETERS = 12  # up to this many, the simulated likelihood's own Hessian is affordable


class Top(NamedTuple):
    free: np.ndarray
    reached: bool
    loglik: Loglik
    covariance: Covariance
    influence: np.ndarray  # of each pair of paths on `free`
    sandwich: np.ndarray | None = None  # a root of the covariance, where that is not the Hessian's inverse
    remarks: tuple[str, ...] = ()


class _UnevenWeights(Exception):
    pass


class Polisher:
    def __init__(self, surface: Surface, method: str, draws: int, seed: int) -> None:
        self._surface, self._method, self._seed = surface, method, seed
        self._draws = max(whole_number("draws", draws, 1, MOST_DRAWS), _FEWEST_DRAWS)
        self._enough = _GAIN_LEFT * max(1.0, len(surface.parameters) / 10)
        self._plan: Plan | None = None
        self._influence = np.zeros((len(surface.parameters), 1))  # on the last simulated gradient

    def _sites(self, free: np.ndarray) -> tuple[Sites, Plan]:
        likelihood = self._surface.likelihood
        if (settled := likelihood.settle(self._surface.setting(free), self._surface.tolerance)) is None:
            raise InputError(TOO_FAR)
        self._plan = self._plan or likelihood.plan(settled, self._draws, self._seed)
        return likelihood.sites(settled, self._method, self._plan), self._plan

    def _simulated(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        with suppress(InputError):
            value, gradient, self._influence, ess = self._surface.simulated(free, *self._sites(free))
            if ess < EVEN_WEIGHTS and self._surface.has_filter:
                raise _UnevenWeights
            return value, gradient
        return -math.inf, np.zeros(len(free))

    def _movable(self, free: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return self._surface.movable(free, gradient) | self._surface.closed

    def _telling(self, covariance: Covariance) -> np.ndarray:
        """Among many series some parameter is always all but undetermined. Its wandering bears on no other."""
        return (self._surface.series == COMMON) | (covariance.sds() < _VAGUE)

    def _is_stale(self, covariance: Covariance, free: np.ndarray, movable: np.ndarray) -> bool:
        moved = np.abs(free - covariance.centre) > np.maximum(covariance.sds(), _NOTICEABLE)
        return bool(((moved | (movable != covariance.movable)) & self._telling(covariance)).any())

    def _finish(
        self, objective: Objective, free: np.ndarray, covariance: Covariance, renew: Callable[..., Covariance] | None
    ) -> tuple[np.ndarray, bool, Covariance]:
        """Ascend, until the top is near the point at which the curvature was taken."""
        start = (free, *objective(free))
        for turn in range(_MOST_ASCENTS):
            if start[1] == -math.inf:
                break
            start, top = ascend(self._surface, objective, covariance, start, self._enough, slack=self._enough)
            free, movable = start[0], self._movable(start[0], start[2])
            if top is not None and not self._is_stale(covariance, free, movable) and (turn or not renew):
                return top, True, covariance
            covariance = renew(free, movable) if renew else bound_covariance(self._surface, free, movable)
        return free, False, covariance

    def _by_filter(self, free: np.ndarray) -> Top:
        """Where each state's posterior is very skewed, Gaussian paths miss its tail and the mean weight is too low.
        The filter's quadrature does not miss it."""
        surface = self._surface
        renew = partial(Covariance, surface, lambda point: surface.filtered(point)[1], reach=0.2)
        covariance = bound_covariance(surface, free, self._movable(free, surface.filtered(free)[1]))
        free, reached, covariance = self._finish(surface.filtered, free, covariance, renew)
        remark = "weights on whole paths were too uneven, so this maximises the one-step EIS likelihood"
        loglik = Loglik.exact(surface.filtered(free)[0])
        return Top(free, reached, loglik, covariance, np.zeros((len(free), 1)), remarks=(remark,))

    def run(self, free: np.ndarray) -> Top:
        try:
            return self._by_paths(free)
        except (_UnevenWeights, InputError):
            if not self._surface.has_filter:
                raise
            return self._by_filter(free)

    def _tilt(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The simulated gradient less the bound's, and the former."""
        (value, gradient), (height, slope) = self._surface.bound(free, self._surface.tolerance), self._simulated(free)
        if not math.isfinite(value + height):
            raise InputError(TOO_FAR)
        return slope - gradient, slope

    def _tilted(self, tilt: np.ndarray, looseness: float, free: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._surface.bound(free, looseness * self._surface.tolerance)
        return value + tilt @ free, gradient + tilt

    def _tilted_top(
        self, tilt: np.ndarray, free: np.ndarray, covariance: Covariance
    ) -> tuple[np.ndarray, bool, Covariance]:
        """Loose sites add to the estimates' spread over seeds. But they save a wide model much time, and keep the
        search from stumbling over the rounding of huge counts."""
        if (
            len(free) <= _FEW_PARAMETERS
            and (found := self._finish(partial(self._tilted, tilt, 1), free, covariance, None))[1]
        ):
            return found
        return self._finish(partial(self._tilted, tilt, 1e3), free, covariance, None)

    def _by_paths(self, free: np.ndarray) -> Top:
        surface, (tilt, slope) = self._surface, self._tilt(free)
        covariance = bound_covariance(surface, free, self._movable(free, slope))
        for turn in range(_MOST_TILTS):
            origin, (tilt, slope) = free, self._tilt(free) if turn else (tilt, slope)
            free, reached, covariance = self._tilted_top(tilt, free, covariance)
            # The tilt changes by about its own size over a unit of the free scale.
            bias = np.abs(covariance @ tilt) * self._telling(covariance)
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
        loglik = surface.likelihood.loglik(surface.setting(free), *self._sites(free))
        return Top(free, reached, loglik, covariance, covariance @ self._influence)
