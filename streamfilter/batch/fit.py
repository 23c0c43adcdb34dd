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
from streamfilter.models.model import Model
from streamfilter.models.process import Process

M = TypeVar("M", bound=Model)

MOST_DRAWS = 2**16
_NUDGE = 1e-4
_MOST_NEWTON_STEPS = 30
_GAIN_LEFT = 0.01  # converged once a Newton step promises less log-likelihood than this


@dataclass(frozen=True)
class Fit(Generic[M]):
    model: M
    loglik: float
    converged: bool
    observations: int
    notes: tuple[str, ...] = ()  # why it did not converge

    def summary(self) -> str:
        outcome = "converged" if self.converged else "NOT converged"
        lines = [f"{type(self.model).__name__} by ML-EIS, {self.observations} observations, {outcome}"]
        lines += [f"  {name:<15}{value:>12.6g}" for name, _, value in self.model._estimates()]
        return "\n".join([*lines, f"  {'log-likelihood':<15}{self.loglik:>12.2f}", *self.notes])


class _Surface(Generic[M]):
    """The likelihood over the free scale of a model's parameters."""

    def __init__(self, template: M, sample: Sample) -> None:
        self._template = template
        self.names, self.domains, _ = zip(*template._estimates(), strict=True)
        self.lowest, self.highest = np.array([domain.search for domain in self.domains]).T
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
                ends = self._parts(free + nudge), self._parts(free - nudge)
                above, below = (
                    self.likelihood.process_part(end[1])
                    if end[0] == density
                    else self.likelihood.density_part(*end)
                    for end in ends
                )
                gradient[i] = (above - below) / (2 * _NUDGE)
        except InputError:
            value = -math.inf
        return (
            (value, gradient) if math.isfinite(value + gradient.sum()) else (-math.inf, np.zeros(len(free)))
        )

    def simulated(self, free: np.ndarray, draws: int, seed: int, block: int) -> float:
        try:
            return self.likelihood.simulated(*self._parts(free), draws, make_key(seed, "fit"), block)
        except InputError:
            return -math.inf


def _climb(surface: _Surface, start: np.ndarray, pull: np.ndarray, gain_left: float) -> np.ndarray:
    """Maximise the bound, less a quadratic penalty of strength `pull` on the distance from the start."""
    best_value, best = -math.inf, start

    def loss(free: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best_value, best
        value, gradient = surface.bound(free, tolerance=0.1 * gain_left)
        if value == -math.inf:
            if best_value == -math.inf:
                raise InputError("the likelihood cannot be evaluated: the data are too far from this model")
            # A line search needs a finite wall to back away from.
            return -best_value + 100 * (1 + float((free - best) @ (free - best))), 200 * (free - best)
        value -= 0.5 * float(pull @ (free - start) ** 2)
        if value > best_value:
            best_value, best = value, free.copy()
        return -value, pull * (free - start) - gradient

    loss(start)
    options = {"ftol": gain_left / max(abs(best_value), 1.0), "gtol": 0.0, "maxfun": 300, "maxcor": 20}
    bounds = list(zip(surface.lowest, surface.highest, strict=True))
    minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best


def _curvature(surface: _Surface, free: np.ndarray) -> np.ndarray:
    """Minus the Hessian of the bound, made positive definite."""
    here = surface.bound(free, 1e-9)[1]
    rows = (
        np.array([here - surface.bound(free + nudge, 1e-9)[1] for nudge in np.eye(len(free)) * 1e-3]) / 1e-3
    )
    sizes, directions = np.linalg.eigh((rows + rows.T) / 2)
    return directions * np.maximum(np.abs(sizes), 0.1) @ directions.T


def _polish(surface: _Surface, free: np.ndarray, draws: int, seed: int) -> tuple[np.ndarray, float, bool]:
    curvature = _curvature(surface, free)
    height = partial(surface.simulated, draws=draws, seed=seed, block=surface.likelihood.memory())
    value = height(free)
    for _ in range(_MOST_NEWTON_STEPS):
        nudges = np.minimum(0.1 / np.sqrt(np.diag(curvature)), 0.02)
        gradient = np.array([height(free + nudge) - height(free - nudge) for nudge in np.diag(nudges)]) / (
            2 * nudges
        )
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


def fit_model(start: M, sample: Sample, draws: int = 128, seed: int = 0) -> Fit[M]:
    if not 1 <= draws <= MOST_DRAWS:
        raise InputError(f"draws must be from 1 to {MOST_DRAWS}, not {draws}")
    surface = _Surface(start, sample)
    free = _climb(surface, surface.locate(start), np.zeros(len(surface.names)), gain_left=1e-4)
    free, loglik, at_maximum = _polish(surface, free, draws, seed)
    at_edge = (free <= surface.lowest + 1e-6) | (free >= surface.highest - 1e-6)
    notes = [f"{name} ended at the edge of its range" for name in np.array(surface.names)[at_edge]]
    if not at_maximum:
        notes.append("the search stopped short of a maximum of the simulated likelihood")
    return Fit(surface.model(free), loglik, not notes, len(sample.values), tuple(notes))


def steadied_estimate(start: M, sample: Sample) -> M:
    """For short stretches: the first stage alone, with a weak prior about `start` that keeps it off the edges."""
    surface = _Surface(start, sample)
    pull = np.array([domain.prior_sd for domain in surface.domains]) ** -2.0
    return surface.model(_climb(surface, surface.locate(start), pull, gain_left=0.01))
