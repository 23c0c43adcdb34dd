"""Maximum likelihood by efficient importance sampling. Richard and Zhang (2007); Bauwens and Galli (2007).

First climb the deterministic bound that the sites give, whose gradient is cheap. Then take Newton steps on the
simulated likelihood, with common random numbers, until its own gradient vanishes.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeAlias

import numpy as np
from scipy.optimize import minimize

from streamfilter.batch.sample import Sample
from streamfilter.batch.surface import M, Surface
from streamfilter.errors import InputError
from streamfilter.models.domains import WIDEST_STATE

Height: TypeAlias = Callable[[np.ndarray], float]
Objective: TypeAlias = Callable[[np.ndarray], tuple[float, np.ndarray]]  # value and gradient

MOST_DRAWS = 2**16
_OFFSET = 1e6  # L-BFGS-B stops on a relative change; about this height that is an absolute one
_REACH, _MOST_LEGS = 1.0, 30  # one leg of a climb, on the free scale; a longer one can land on the wrong hill
_MOST_NEWTON_STEPS = 30
_TOO_FAR = "the likelihood cannot be evaluated: the data are too far from this model"
_GAIN_LEFT = 0.01  # converged once a Newton step promises less log-likelihood than this


@dataclass(frozen=True)
class Fit(Generic[M]):
    model: M
    loglik: float
    converged: bool
    observations: int
    notes: tuple[str, ...] = ()  # why it did not converge, and what else a reader should know

    def summary(self) -> str:
        outcome = "converged" if self.converged else "NOT converged"
        lines = [f"{type(self.model).__name__} by ML-EIS, {self.observations} observations, {outcome}"]
        lines += [f"  {name:<15}{value:>12.6g}" for name, _, value in self.model._estimates()]
        return "\n".join([*lines, f"  {'log-likelihood':<15}{self.loglik:>12.2f}", *self.notes])


def _leg(surface: Surface, objective: Objective, start: np.ndarray, gain_left: float) -> np.ndarray:
    best_value, best, origin = -math.inf, start, None

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best_value, best, origin
        free = start + scaled * surface.scale
        value, gradient = objective(free)
        if origin is None:
            if value == -math.inf:
                raise InputError(_TOO_FAR)
            origin = value + _OFFSET
        if value == -math.inf:  # a line search needs a finite wall to back away from
            away = (free - best) / surface.scale
            return origin - best_value + 10 * (1 + float(away @ away)), 20 * away
        if value > best_value:
            best_value, best = value, free
        return origin - value, -gradient * surface.scale

    options = {"ftol": gain_left / _OFFSET, "gtol": math.sqrt(gain_left), "maxfun": 200, "maxcor": 20}
    bounds = np.array([(surface.inside(start + reach) - start) / surface.scale for reach in (-_REACH, _REACH)]).T
    minimize(loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return surface.inside(best)


def _climb(surface: Surface, objective: Objective, free: np.ndarray, gain_left: float) -> np.ndarray:
    for _ in range(_MOST_LEGS):
        start, free = free, _leg(surface, objective, free, gain_left)
        if np.abs(free - start).max() < 0.99 * _REACH:
            break
    return free


def _best_hill(surface: Surface, slow: np.ndarray) -> np.ndarray:
    """A slow state and a quick one often each make a hill. The bound is looser on one, so the filter judges."""
    bound, tops = partial(surface.bound, tolerance=1e-4), []
    for start in (slow, surface.quickened(slow)):
        with suppress(InputError):
            tops.append(_climb(surface, bound, start, gain_left=1e-4))
    if not tops:
        raise InputError(_TOO_FAR)
    best = max(tops, key=surface.filtered)
    bound(best)  # leaves the sites settled there
    return best


def _slope(height: Height, free: np.ndarray, nudges: np.ndarray) -> np.ndarray:
    return np.array([height(free + nudge) - height(free - nudge) for nudge in np.diag(nudges)]) / (2 * nudges)


def _movable(surface: Surface, free: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    return np.where(gradient > 0, free < surface.highest - 1e-6, free > surface.lowest + 1e-6)


def _curvature(surface: Surface, free: np.ndarray) -> np.ndarray:
    """Minus the Hessian of the bound, made positive definite."""
    here = surface.bound(free, 1e-9)[1]
    rows = np.array([here - surface.bound(free + nudge, 1e-9)[1] for nudge in np.eye(len(free)) * 1e-3]) / 1e-3
    sizes, directions = np.linalg.eigh((rows + rows.T) / 2)
    return directions * np.maximum(np.abs(sizes), 0.1) @ directions.T


def _polish(surface: Surface, height: Height, free: np.ndarray) -> tuple[np.ndarray, bool]:
    """Newton steps on a simulated likelihood, with the bound's curvature. Also says if they reached the top."""
    value = height(free)
    for _ in range(_MOST_NEWTON_STEPS):
        curvature = _curvature(surface, free)
        gradient = _slope(height, free, np.minimum(0.1 / np.sqrt(np.diag(curvature)), 0.02))
        if not np.isfinite(gradient).all():
            break
        movable, move = _movable(surface, free, gradient), np.zeros(len(free))
        move[movable] = np.linalg.solve(curvature[np.ix_(movable, movable)], gradient[movable])
        if 0.5 * move @ gradient < _GAIN_LEFT:
            return free, True
        for length in (1.0, 0.3, 0.1, 0.01):
            trial = surface.inside(free + move * length / max(1.0, np.abs(move).max()))
            if (trial_value := height(trial)) > value:
                break
        else:
            break
        free, value = trial, trial_value
    return free, False


def _climb_filtered(surface: Surface, free: np.ndarray) -> tuple[np.ndarray, bool]:
    # Wide nudges step over the tiny jumps where the filter changes its number of rounds.
    slope = partial(_slope, surface.filtered, nudges=np.minimum(0.1 * surface.scale, 0.02))
    free = _climb(surface, lambda point: (surface.filtered(point), slope(point)), free, gain_left=1e-3)
    gradient = slope(free)
    return free, bool(np.abs(gradient * surface.scale * _movable(surface, free, gradient)).max() < 0.5)


def fit_model(guess: M, sample: Sample, draws: int = 128, seed: int = 0, max_sigma: float | None = None) -> Fit[M]:
    if not 1 <= draws <= MOST_DRAWS:
        raise InputError(f"draws must be from 1 to {MOST_DRAWS}, not {draws}")
    surface, remarks = Surface(guess, sample, max_sigma), []
    free = _best_hill(surface, surface.locate(guess))
    height: Height = partial(surface.simulated, draws=draws, seed=seed, block=surface.likelihood.memory())

    def falls_short(point: np.ndarray) -> bool:
        # Where each state's posterior is very skewed, Gaussian paths miss its tail and the mean weight is far
        # too low. The filter's quadrature does not miss it, and is otherwise this close.
        return not height(point) > surface.filtered(point) - 1 - 0.0004 * len(sample.values)

    at_maximum, uneven = False, falls_short(free)
    if not uneven:
        free, at_maximum = _polish(surface, height, free)
        uneven = falls_short(free)
    if uneven:
        height, (free, at_maximum) = surface.filtered, _climb_filtered(surface, free)
        remarks.append("weights on whole paths were too uneven, so this maximises the one-step EIS likelihood")

    model, names, at_top = surface.model(free), np.array(surface.names), free >= surface.highest - 1e-6
    at_edge = (free <= surface.lowest + 1e-6) | (at_top & ~surface.capped)
    faults = [f"{name} ended at the edge of its range" for name in names[at_edge]]
    if max(model._latent().stationary_sd()) > 0.99 * WIDEST_STATE:
        faults.append("the state's sd ended at the edge of its range")
    if not at_maximum:
        faults.append("the search stopped short of a maximum")
    remarks += [f"{name} is held at its limit of {max_sigma}" for name in names[at_top & surface.capped]]
    return Fit(model, height(free), not faults, len(sample.values), (*faults, *remarks))


def steadied_estimate(guess: M, start: M, sample: Sample, max_sigma: float | None) -> M:
    """For short stretches: the first stage alone, with a weak prior about `guess` against wild estimates."""
    surface = Surface(guess, sample, max_sigma)
    anchor, pull = surface.locate(guess), np.array([domain.prior_sd for domain in surface.domains]) ** -2.0

    def steadied(free: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = surface.bound(free, tolerance=0.03)
        return value - 0.5 * float(pull @ (free - anchor) ** 2), gradient - pull * (free - anchor)

    return surface.model(_climb(surface, steadied, surface.locate(start), gain_left=0.03))
