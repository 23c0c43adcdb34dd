"""A sample's likelihoods as functions of a model's parameters on their free scale."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from streamfilter.inference.estimable import Estimable
from streamfilter.inference.likelihood.importance import Approximation, Likelihood, SamplingPlan
from streamfilter.inference.likelihood.weights import average_blocks, effective_share
from streamfilter.inference.sites import Sites
from streamfilter.inference.smoothers.interface import Posterior
from streamfilter.statespace.density import StateSpace
from streamfilter.statespace.domains import Domain

M = TypeVar("M", bound=Estimable)

NUDGE = 1e-5
COMMON = -1


class Parameter(NamedTuple):
    name: str  # of the model's field
    place: str | None  # in it, if it holds several numbers
    domain: Domain
    series: int = COMMON  # the only one that it bears on directly

    @property
    def label(self) -> str:
        return self.name if self.place is None else f"{self.name}[{self.place}]"


class Slope(NamedTuple):
    value: float
    gradient: np.ndarray
    influence: np.ndarray  # parameter × pair of paths; its product with itself is the gradient's covariance
    ess: float


class Surface(Generic[M]):
    """A subclass says how a point becomes a model, and gives the slopes that it can have cheaply."""

    def __init__(self, parameters: Sequence[Parameter], likelihood: Likelihood, scale: np.ndarray) -> None:
        """`scale` is about two standard errors of each free value."""
        self.parameters, self.likelihood, self.scale = list(parameters), likelihood, scale
        self.lowest, self.highest = np.array([each.domain.search for each in parameters]).T
        self.closed = np.array([each.domain.closed for each in parameters])
        self.capped = np.zeros(len(parameters), bool)  # the upper limit is the user's, and so no fault
        self.series = np.array([each.series for each in parameters])
        self.signs = np.where(self.series < likelihood.group, 1.0, np.random.default_rng(0).choice([-1, 1], len(scale)))
        # Series in different groups barely interact, so one probe nudges a parameter of each. That keeps the cost
        # of a gradient or a Hessian linear in their number. The signs make what interaction there is cancel.
        seen: Counter[tuple[int, str]] = Counter()
        probes: dict[Any, int] = {}
        self.probe = np.empty(len(parameters), np.int64)
        for i, (name, _, _, series) in enumerate(parameters):
            seen[series, name] += 1
            colour = series if series == COMMON else series % likelihood.group
            self.probe[i] = probes.setdefault((colour, name, seen[series, name]), len(probes))
        self.size = max(1.0, (self.series.max() + 1) / 5)  # tolerances on sums over all series grow with this
        self.tolerance = 1e-7 * self.size  # of the sites, where gradients are differenced

    def model(self, free: np.ndarray) -> M:
        raise NotImplementedError

    def state_space(self, free: np.ndarray) -> StateSpace:
        raise NotImplementedError

    def report(self, free: np.ndarray) -> tuple[list[Parameter], np.ndarray, Any]:
        """The parameters as users know them, their values, and the Jacobian of these."""
        raise NotImplementedError

    def _integral_slope(self, free: np.ndarray, sites: Sites, posterior: Posterior) -> np.ndarray:
        """Of the log integral, with the sites held."""
        raise NotImplementedError

    def _density_slope(self, free: np.ndarray, at: Approximation) -> np.ndarray:
        """Of the expected log weight, with the signals' law held."""
        raise NotImplementedError

    def together(self, free: np.ndarray) -> list[np.ndarray]:
        """Directions in which many series move as one, which the probes would miss."""
        return []

    def faults(self, free: np.ndarray) -> list[str]:
        return []

    def remarks(self, free: np.ndarray, sds: np.ndarray) -> list[str]:
        return []

    def estimate(self, free: np.ndarray, reference: Sites, plan: SamplingPlan, *names: str) -> float:
        """The log of an unbiased estimate of the likelihood. Each set of `names` has random numbers of its own."""
        return self.likelihood.unbiased(self.state_space(free), reference, plan, *names)

    def probes(self, free: np.ndarray, lengths: np.ndarray | float) -> np.ndarray:
        """A row of steps for each probe, each turned so as to stay inside."""
        steps = self.signs * lengths
        steps[self.inside(free + steps) != free + steps] *= -1
        return (self.probe == np.arange(self.probe.max() + 1)[:, None]) * steps

    def inside(self, free: np.ndarray) -> np.ndarray:
        return np.clip(free, self.lowest, self.highest)

    def movable(self, free: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return np.where(gradient > 0, free < self.highest - 1e-6, free > self.lowest + 1e-6)

    def bound(self, free: np.ndarray, tolerance: float, nearby: bool = False) -> tuple[float, np.ndarray]:
        """The sites' lower bound and its gradient; −∞ where the sites do not settle."""
        if at := self.likelihood.settle(self.state_space(free), tolerance, nearby):
            gradient = self._integral_slope(free, at.sites, at.posterior) + self._density_slope(free, at)
            if np.isfinite(gradient).all():
                return at.bound, gradient
        return -math.inf, np.zeros(len(free))

    def simulated(self, free: np.ndarray, sites: Sites, plan: SamplingPlan) -> Slope:
        """The simulated log-likelihood and its gradient. Any sites give a valid estimate, so they are held."""
        posterior, sums = self.likelihood.weigh(self.state_space(free), sites, plan)
        gradient, here = self._integral_slope(free, sites, posterior), average_blocks(sums)
        influence = np.zeros((len(free), here.influence.shape[1]))
        groups = np.where(self.series == COMMON, -1, self.series // self.likelihood.group)

        def by_group(rises: np.ndarray) -> np.ndarray:
            """A last entry sums all, in place of the sampler's own error, which is too rough to differentiate."""
            return np.concatenate((rises[:-1], rises[:-1].sum(axis=0, keepdims=True)))

        for probe in self.probes(free, NUDGE):
            there = average_blocks(self.likelihood.weigh(self.state_space(free + probe), sites, plan)[1])
            moved = np.flatnonzero(probe)
            gradient[moved] += by_group(there.log_mean - here.log_mean)[groups[moved]] / probe[moved]
            influence[moved] = by_group(there.influence - here.influence)[groups[moved]] / probe[moved, None]
        return Slope(posterior.log_integral + here.log_mean.sum(), gradient, influence, effective_share(here.windows))


def offset_slopes(sites: Sites, posterior: Posterior) -> np.ndarray:
    """Of the log integral in each offset, by time and series."""
    return sites.linear[..., -1] - np.einsum("tjd,tjd->tj", sites.precision[..., -1, :], posterior.marginals.mean)
