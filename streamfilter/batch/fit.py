"""Maximum likelihood by efficient importance sampling. Richard and Zhang (2007); Bauwens and Galli (2007).

First climb the deterministic bound that the sites give, whose gradient is cheap. Then take Newton steps on the
simulated likelihood, with common random numbers, until its own gradient vanishes.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np
from scipy.optimize import minimize

from streamfilter.batch.likelihood import Likelihood
from streamfilter.batch.sample import Sample
from streamfilter.errors import InputError
from streamfilter.kernels.random import make_key
from streamfilter.models.density import Density
from streamfilter.models.domains import SIGMA
from streamfilter.models.model import Model
from streamfilter.models.process import Process

M = TypeVar("M", bound=Model)

MOST_DRAWS = 2**16
_NUDGE = 1e-4
_OFFSET = 1e6  # L-BFGS-B stops on a relative change; about this height that is an absolute one
_MOST_NEWTON_STEPS = 30
_GAIN_LEFT = 0.01  # converged once a Newton step promises less log-likelihood than this


@dataclass(frozen=True)
class Fit(Generic[M]):
    model: M
    loglik: float
    converged: bool
    observations: int
    notes: tuple[str, ...] = ()  # why it did not converge, and which limits held it

    def summary(self) -> str:
        outcome = "converged" if self.converged else "NOT converged"
        lines = [f"{type(self.model).__name__} by ML-EIS, {self.observations} observations, {outcome}"]
        lines += [f"  {name:<15}{value:>12.6g}" for name, _, value in self.model._estimates()]
        return "\n".join([*lines, f"  {'log-likelihood':<15}{self.loglik:>12.2f}", *self.notes])


class _Surface(Generic[M]):
    """The likelihood over the free scale of a model's parameters."""

    def __init__(self, template: M, sample: Sample, max_sigma: float | None) -> None:
        self._template = template
        self.names, self.domains, _ = zip(*template._estimates(), strict=True)
        self.lowest, self.highest = np.array([domain.search for domain in self.domains]).T
        self.scale = np.array([domain.coarseness for domain in self.domains]) * 2 / math.sqrt(len(sample.values))
        self.capped = np.array([domain is SIGMA and max_sigma is not None for domain in self.domains])
        if max_sigma is not None:
            self.highest[self.capped] = min(SIGMA.to_free(max_sigma), SIGMA.search[1])
        self.likelihood = Likelihood(sample, len(template._latent().level))

    def locate(self, model: M) -> np.ndarray:
        return self.inside(np.array([domain.to_free(value) for _, domain, value in model._estimates()]))

    def inside(self, free: np.ndarray) -> np.ndarray:
        return np.clip(free, self.lowest, self.highest)

    def model(self, free: np.ndarray) -> M:
        values = [domain.from_free(x) for domain, x in zip(self.domains, free.tolist(), strict=True)]
        return self._template._with_estimates(values)

    def _parts(self, free: np.ndarray) -> tuple[Density, Process]:
        model = self.model(free)
        return model._density(), model._process()

    def bound(self, free: np.ndarray, tolerance: float) -> tuple[float, np.ndarray]:
        """Value and gradient; −∞ where the model is invalid or its sites do not settle."""
        gradient = np.zeros(len(free))
        try:
            density, process = self._parts(free)
            value = self.likelihood.settle(density, process, tolerance)
            for i, nudge in enumerate(np.eye(len(free)) * _NUDGE if math.isfinite(value) else ()):
                gradient[i] = self.likelihood.rise(*self._parts(free + nudge)) / _NUDGE
        except InputError:
            value = -math.inf
        return (value, gradient) if math.isfinite(value + gradient.sum()) else (-math.inf, np.zeros(len(free)))

    def simulated(self, free: np.ndarray, draws: int, seed: int, block: int) -> float:
        try:
            return self.likelihood.simulated(*self._parts(free), draws, make_key(seed, "fit"), block)
        except InputError:
            return -math.inf


def _climb(surface: _Surface, start: np.ndarray, anchor: np.ndarray, pull: np.ndarray, gain_left: float) -> np.ndarray:
    """Maximise the bound, less a quadratic penalty of strength `pull` on the distance from `anchor`."""
    best_value, best, origin = -math.inf, start, None

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best_value, best, origin
        free = start + scaled * surface.scale
        value, gradient = surface.bound(free, tolerance=gain_left)
        value, gradient = value - 0.5 * float(pull @ (free - anchor) ** 2), gradient - pull * (free - anchor)
        if origin is None:
            if value == -math.inf:
                raise InputError("the likelihood cannot be evaluated: the data are too far from this model")
            origin = value + _OFFSET
        if value == -math.inf:  # a line search needs a finite wall to back away from
            away = (free - best) / surface.scale
            return origin - best_value + 10 * (1 + float(away @ away)), 20 * away
        if value > best_value:
            best_value, best = value, free
        return origin - value, -gradient * surface.scale

    options = {"ftol": gain_left / _OFFSET, "gtol": math.sqrt(gain_left), "maxfun": 300, "maxcor": 20}
    bounds = np.array([surface.lowest - start, surface.highest - start]).T / surface.scale[:, None]
    minimize(loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return surface.inside(best)


def _curvature(surface: _Surface, free: np.ndarray) -> np.ndarray:
    """Minus the Hessian of the bound, made positive definite."""
    here = surface.bound(free, 1e-9)[1]
    rows = np.array([here - surface.bound(free + nudge, 1e-9)[1] for nudge in np.eye(len(free)) * 1e-3]) / 1e-3
    sizes, directions = np.linalg.eigh((rows + rows.T) / 2)
    return directions * np.maximum(np.abs(sizes), 0.1) @ directions.T


def _polish(surface: _Surface, free: np.ndarray, draws: int, seed: int) -> tuple[np.ndarray, float, bool]:
    curvature = _curvature(surface, free)
    height = partial(surface.simulated, draws=draws, seed=seed, block=surface.likelihood.memory())
    value = height(free)
    for _ in range(_MOST_NEWTON_STEPS):
        nudges = np.minimum(0.1 / np.sqrt(np.diag(curvature)), 0.02)
        gradient = np.array([height(free + nudge) - height(free - nudge) for nudge in np.diag(nudges)]) / (2 * nudges)
        if not np.isfinite(gradient).all():
            break
        movable = np.where(gradient > 0, free < surface.highest, free > surface.lowest)
        move = np.zeros(len(free))
        move[movable] = np.linalg.solve(curvature[np.ix_(movable, movable)], gradient[movable])
        if 0.5 * move @ gradient < _GAIN_LEFT:
            return free, value, True
        for length in (1.0, 0.3, 0.1, 0.01):
            trial = surface.inside(free + move * length / max(1.0, np.abs(move).max()))
            if (trial_value := height(trial)) > value:
                break
        else:
            break
        free, value, curvature = trial, trial_value, _curvature(surface, trial)
    return free, value, False


def fit_model(guess: M, sample: Sample, draws: int = 128, seed: int = 0, max_sigma: float | None = None) -> Fit[M]:
    if not 1 <= draws <= MOST_DRAWS:
        raise InputError(f"draws must be from 1 to {MOST_DRAWS}, not {draws}")
    surface = _Surface(guess, sample, max_sigma)
    start = surface.locate(guess)
    free = _climb(surface, start, start, np.zeros(len(start)), gain_left=1e-4)
    free, loglik, at_maximum = _polish(surface, free, draws, seed)
    names, at_top = np.array(surface.names), free >= surface.highest - 1e-6
    at_edge = (free <= surface.lowest + 1e-6) | (at_top & ~surface.capped)
    faults = [f"{name} ended at the edge of its range" for name in names[at_edge]]
    if not at_maximum:
        faults.append("the search stopped short of a maximum of the simulated likelihood")
    limits = [f"{name} is held at its limit of {max_sigma}" for name in names[at_top & surface.capped]]
    return Fit(surface.model(free), loglik, not faults, len(sample.values), (*faults, *limits))


def steadied_estimate(guess: M, start: M, sample: Sample, max_sigma: float | None) -> M:
    """For short stretches: the first stage alone, with a weak prior about `guess` against wild estimates."""
    surface = _Surface(guess, sample, max_sigma)
    pull = np.array([domain.prior_sd for domain in surface.domains]) ** -2.0
    return surface.model(_climb(surface, surface.locate(start), surface.locate(guess), pull, gain_left=0.03))
