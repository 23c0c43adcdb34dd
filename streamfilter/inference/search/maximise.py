"""Maximising an objective: from afar by L-BFGS-B, and near the end by BFGS steps that start from a known Hessian."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import minimize

from streamfilter.core.errors import InputError
from streamfilter.inference.likelihood.importance import TOO_FAR
from streamfilter.inference.likelihood.weights import Loglik
from streamfilter.inference.search.curvature import Covariance
from streamfilter.inference.search.surface import Surface

Objective: TypeAlias = Callable[[np.ndarray], tuple[float, np.ndarray]]  # value and gradient
Evaluation: TypeAlias = tuple[np.ndarray, float, np.ndarray]  # a point, and the objective there

_MOST_STEPS, _MOST_STALLS = 30, 3
_OFFSET = 1e6  # L-BFGS-B stops on a relative change; about this height that is an absolute one
_TRUST_RADIUS, _MOST_REGIONS = 1.0, 30  # on the free scale; a longer move can land near another maximum


class Maximum(NamedTuple):
    free: np.ndarray
    reached: bool
    loglik: Loglik
    covariance: Covariance
    influence: np.ndarray  # of each pair of paths on `free`
    sandwich: np.ndarray | None = None  # a root of the covariance, where that is not the Hessian's inverse
    remarks: tuple[str, ...] = ()


def _maximise_nearby(surface: Surface, objective: Objective, start: np.ndarray, gain_left: float) -> np.ndarray:
    best_value, best, origin = -math.inf, start, None

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best_value, best, origin
        free = surface.inside(start + scaled * surface.scale)
        value, gradient = objective(free)
        if origin is None:
            if value == -math.inf:
                raise InputError(TOO_FAR)
            origin = value + _OFFSET
        if value == -math.inf:  # a line search needs a finite wall to back away from
            away = (free - best) / surface.scale
            return origin - best_value + 10 * (1 + float(away @ away)), 20 * away
        if value > best_value:
            best_value, best = value, free
        return origin - value, -gradient * surface.scale

    options = {"ftol": gain_left / _OFFSET, "gtol": math.sqrt(gain_left), "maxfun": 200, "maxcor": 20}
    bounds = ((surface.inside(start + np.array([[-1], [1]]) * _TRUST_RADIUS) - start) / surface.scale).T
    minimize(loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return surface.inside(best)


def maximise(
    surface: Surface, objective: Objective, free: np.ndarray, gain_left: float, known: np.ndarray | None = None
) -> np.ndarray:
    """Stops early on coming near a maximum that is already `known`."""
    for _ in range(_MOST_REGIONS):
        start, free = free, _maximise_nearby(surface, objective, free, gain_left)
        if known is not None and np.abs(free - known).max() < 0.5 * _TRUST_RADIUS:
            return known
        if np.abs(free - start).max() < 0.99 * _TRUST_RADIUS:
            break
    return free


def penalised_maximum(surface: Surface, anchor: np.ndarray, start: np.ndarray) -> np.ndarray:
    """For short samples: the bound's maximum under a weak prior about `anchor`, against wild estimates."""
    pull = np.array([each.domain.prior_sd for each in surface.parameters]) ** -2.0

    def objective(free: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = surface.bound(free, tolerance=0.03 * surface.size)
        return value - 0.5 * float(pull @ (free - anchor) ** 2), gradient - pull * (free - anchor)

    return maximise(surface, objective, start, gain_left=0.03 * surface.size)


def quasi_newton(
    surface: Surface, objective: Objective, covariance: Covariance, start: Evaluation, enough: float, slack: float = 0.0
) -> tuple[Evaluation, np.ndarray | None]:
    """Until a step promises less than `enough`. Also gives where that step leads, or None if it never came to that.

    A step may fall by `slack`.
    """
    (free, value, gradient), secants = start, list[tuple[np.ndarray, np.ndarray]]()

    def newton(vector: np.ndarray, known: int) -> np.ndarray:
        if not known:
            return covariance @ vector
        step, fall = secants[known - 1]
        share = step @ vector / (step @ fall)
        rest = newton(vector - share * fall, known - 1)
        return rest + (share - fall @ rest / (step @ fall)) * step

    stalls = 0
    for _ in range(_MOST_STEPS):
        movable = surface.movable(free, gradient) & covariance.movable
        move = newton(gradient * movable, len(secants)) * movable
        if 0.5 * move @ gradient < enough:
            return (free, value, gradient), surface.inside(free + move)
        for length in (1.0, 0.3, 0.1, 0.01):
            trial = surface.inside(free + length * move / max(1.0, np.abs(move).max() / _TRUST_RADIUS))
            trial_value, trial_gradient = objective(trial)
            if trial_value > value - slack:
                break
        else:
            break
        if (stalls := stalls + (trial_value < value + 0.1 * enough)) > _MOST_STALLS:
            break
        if (trial - free) @ (fall := gradient - trial_gradient) > 0:
            secants.append((trial - free, fall))
        free, value, gradient = trial, trial_value, trial_gradient
    return (free, value, gradient), None
