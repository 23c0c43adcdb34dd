"""One pseudo-marginal Metropolis-Hastings chain on a surface's free values. Andrieu, Doucet and Holenstein (2010).

Proposals take turns: draws from a Student t that is fitted to the posterior, which forget the past at once where it
fits, and steps of a random walk, which lead out of wherever it does not.
"""

import math
import threading
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from streamfilter.core.errors import InputError
from streamfilter.inference.bayes.priors import Prior
from streamfilter.inference.likelihood.importance import SamplingPlan
from streamfilter.inference.search.surface import Surface
from streamfilter.inference.sites import Sites

_FREEDOM = 6.0
_WALK_ACCEPTANCE = 0.25


def dense(jacobian: Any) -> np.ndarray:
    return jacobian.toarray() if sparse.issparse(jacobian) else jacobian


class Proposal(NamedTuple):
    centre: np.ndarray
    root: np.ndarray
    unroot: np.ndarray
    stride: float  # of the walk, in sds
    walking: float  # the share of proposals that are its steps

    @classmethod
    def of(cls, centre: np.ndarray, covariance: np.ndarray, stride: float, walking: float) -> Self:
        variances, axes = np.linalg.eigh(covariance)
        sds = np.sqrt(np.maximum(variances, 1e-12 * variances.max()))
        return cls(centre, axes * sds, (axes / sds).T, stride, walking)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        shock = rng.standard_normal(len(self.centre)) / math.sqrt(rng.chisquare(_FREEDOM) / _FREEDOM)
        return self.centre + self.root @ shock

    def log_density(self, free: np.ndarray) -> float:
        distance = self.unroot @ (free - self.centre)
        return -0.5 * (_FREEDOM + len(free)) * math.log1p(distance @ distance / _FREEDOM)

    def adapted(self, runs: list["Run"]) -> Self:
        """To the chains' draws. The old covariance counts as a few of them, and so does not vanish in a bad round."""
        free = np.vstack([run.free for run in runs])
        walked, accepted = (np.concatenate([getattr(run, name) for run in runs]) for name in ("walked", "accepted"))
        walks, jumps = (accepted[chosen].sum() / max(chosen.sum(), 1) for chosen in (walked, ~walked))
        news = (accepted & ~walked).sum() + (accepted & walked).sum() / len(self.centre)
        trust = news / (news + 2 * len(self.centre))
        covariance = trust * np.cov(free.T, ddof=0) + (1 - trust) * self.root @ self.root.T
        stride = self.stride * math.exp(np.clip(2 * (walks - _WALK_ACCEPTANCE), -0.7, 0.5))
        centre = trust * free.mean(axis=0) + (1 - trust) * self.centre
        return self.of(centre, covariance, stride, float(np.clip(1 - 3 * jumps, 0.1, 0.8)))


class Point(NamedTuple):
    free: np.ndarray
    values: np.ndarray  # as users know them
    log_prior: float  # of the free values
    loglik: float


class Run(NamedTuple):
    """By iteration."""

    free: np.ndarray
    values: np.ndarray
    log_prior: np.ndarray
    loglik: np.ndarray
    accepted: np.ndarray
    walked: np.ndarray


class Target(NamedTuple):
    surface: Surface
    prior: Prior
    varying: np.ndarray  # which of the reported values are not fixed
    sites: Sites
    plan: SamplingPlan

    def before_data(self, free: np.ndarray) -> Point:
        nowhere = Point(free, free, -math.inf, -math.inf)
        if (self.surface.inside(free) != free).any():
            return nowhere
        try:
            _, values, jacobian = self.surface.report(free)
        except InputError:
            return nowhere
        volume = np.linalg.slogdet(dense(jacobian)[self.varying])[1]
        with np.errstate(all="ignore"):
            log_prior = float(self.prior.terms(values[self.varying]).sum() + volume)
        return Point(free, values, log_prior, -math.inf) if math.isfinite(log_prior) else nowhere

    def at(self, free: np.ndarray, *names: str) -> Point:
        if (point := self.before_data(free)).log_prior == -math.inf:
            return point
        return point._replace(loglik=self.surface.estimate(free, self.sites, self.plan, *names))


class Chain:
    def __init__(self, target: Target, number: int, proposal: Proposal, stop: threading.Event) -> None:
        """It starts from a draw of the proposal, so that chains which agree have come to agree."""
        self._target, self._name, self._stop, self._tried = target, str(number), stop, 0
        self._rng = np.random.default_rng([abs(target.plan.seed), number])
        starts = (self._at(proposal.draw(self._rng) if attempt < 20 else proposal.centre) for attempt in range(21))
        self._point = next((point for point in starts if point.loglik > -math.inf), None) or self._at(proposal.centre)

    def _at(self, free: np.ndarray) -> Point:
        self._tried += 1
        return self._target.at(free, self._name, str(self._tried))

    def run(self, proposal: Proposal, iterations: int) -> Run:
        rng, rows = self._rng, list[tuple]()
        while len(rows) < iterations and not self._stop.is_set():
            here, walks = self._point, rng.random() < proposal.walking
            if walks:
                free, lean = here.free + proposal.stride * (proposal.root @ rng.standard_normal(len(here.free))), 0.0
            else:
                free = proposal.draw(rng)
                lean = proposal.log_density(here.free) - proposal.log_density(free)
            there = self._at(free)
            if accepted := there.log_prior + there.loglik + lean > here.log_prior + here.loglik - rng.exponential():
                self._point = there
            rows.append((*self._point, accepted, walks))
        return Run(*map(np.array, zip(*rows, strict=True)))
