"""The importance-sampling likelihood of one sample, for any latent Gaussian process and observation density."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from streamfilter.core.errors import InputError
from streamfilter.filters.quadrature import full_rule
from streamfilter.inference.likelihood.paths import (
    Paths,
    WeightSums,
    refit_on_paths,
    shift_moments,
    weigh_blocks,
    weigh_particles,
)
from streamfilter.inference.likelihood.weights import Loglik, average_blocks, centred_shares, groups_per_average, merged
from streamfilter.inference.sites import Sites, fit_alone, refit_at_nodes
from streamfilter.inference.smoothers.interface import Posterior, Smoother
from streamfilter.inference.smoothers.state import StateSmoother
from streamfilter.kernels.random import RESAMPLING_SLOT, SHOCK_BATCH, make_key
from streamfilter.kernels.wide import padded
from streamfilter.statespace.density import Densities, StateSpace
from streamfilter.statespace.process import Process
from streamfilter.statespace.sample import Sample
from streamfilter.statespace.strengths import Strengths

TOO_FAR = "the likelihood cannot be evaluated: the data are too far from this model"
_MOST_ROUNDS = 200
_LEAST_DAMPING = 1e-14
_WILD, _ROUNDING = 1e4, 1e-6  # misfits per observation: too far to start from, and near enough if no step helps
_ROUGH = 2.0  # a misfit that one more round all but removes
_EIS_ROUNDS, _EIS_PATHS = 2, (64, 256)
_MOST_WEIGHTS = 2**25  # held at once
_ONE_GROUP, _GROUP = 8, 5  # up to this many series are weighted together; more, in groups of this many


class SamplingPlan(NamedTuple):
    """How paths are drawn and their weights summed. One plan gives common random numbers."""

    draws: int
    seed: int
    block: int


class Approximation(NamedTuple):
    space: StateSpace
    sites: Sites
    posterior: Posterior
    refitted: Sites
    expected: np.ndarray  # log weight, by series
    bound: float  # log integral + expected log weight: below the log-likelihood, by Jensen's inequality
    misfit: float


def _smoother_for(process: Any, steps: np.ndarray) -> Smoother:
    if isinstance(process, Process):
        return StateSmoother(steps, process)
    if isinstance(process, Strengths):
        from streamfilter.inference.smoothers.panel import PanelSmoother

        return PanelSmoother(process)
    from streamfilter.inference.smoothers.factor import FactorSmoother

    return FactorSmoother(steps, process)


class Likelihood:
    """Keeps its sites between calls, so that a nearby model needs only a round or two."""

    def __init__(self, sample: Sample, process: Any) -> None:
        self._ys = sample.values.reshape(len(sample.steps), -1)
        self.smoother, series = _smoother_for(process, sample.steps), self._ys.shape[1]
        self.group = series if series <= _ONE_GROUP else _GROUP
        self._scratch = self.smoother.flat_sites()
        self.settled: Approximation | None = None

    @classmethod
    def of(cls, space: StateSpace, sample: Sample) -> tuple["Likelihood", Approximation]:
        likelihood = cls(sample, space.process)
        return likelihood, likelihood.settled_at(space, 1e-6)

    def _approximate(self, space: StateSpace, sites: Sites, nearby: bool = False) -> Approximation:
        posterior = self.smoother.smooth(space.process, space.offsets, sites, nearby)
        refitted, expected = self.smoother.flat_sites(), np.zeros(self._ys.shape[1])
        if math.isfinite(posterior.log_integral):
            misfit = refit_at_nodes(space.densities, self._ys, posterior.marginals, sites, refitted, expected)
            if math.isfinite(misfit + (bound := posterior.log_integral + float(expected.sum()))):
                return Approximation(space, sites, posterior, refitted, expected, bound, misfit)
        return Approximation(space, sites, posterior, refitted, expected, -math.inf, math.inf)

    def _starts(self, space: StateSpace, nearby: bool) -> Iterator[Approximation]:
        """The last sites, then flat ones, then each observation's own; wild ones are passed over for the last."""
        wild = _WILD * self._ys.size
        if self.settled and (warm := self._approximate(space, self.settled.sites, nearby)).misfit < wild:
            yield warm
        if (flat := self._approximate(space, self.smoother.flat_sites())).misfit < wild:
            yield flat
        alone = self.smoother.flat_sites()
        fit_alone(space.densities, self._ys, flat.posterior.marginals, flat.sites, alone)
        yield self._approximate(space, alone)

    def settle(self, space: StateSpace, tolerance: float, nearby: bool = False) -> Approximation | None:
        """Iterate the NAIS sites to their fixed point, which maximises the bound; None if they do not settle."""
        for start in self._starts(space, nearby):
            found = self._iterate(start, tolerance, nearby) if math.isfinite(start.bound) else start
            if found.misfit < max(tolerance, _ROUNDING * self._ys.size):
                self.settled = found
                return found
        return None

    def settled_at(self, space: StateSpace, tolerance: float) -> Approximation:
        if (settled := self.settle(space, tolerance)) is None:
            raise InputError(TOO_FAR)
        return settled

    def _iterate(self, current: Approximation, tolerance: float, nearby: bool) -> Approximation:
        damping = 1.0
        for _ in range(_MOST_ROUNDS):
            is_stuck = damping < (0.01 if current.misfit < _ROUNDING * self._ys.size else _LEAST_DAMPING)
            if current.misfit < tolerance or is_stuck:
                break
            pairs = zip(current.sites, current.refitted, strict=True)
            mixed = current.refitted if damping == 1 else Sites(*(old + damping * (new - old) for old, new in pairs))
            trial = self._approximate(current.space, mixed, nearby or current.misfit < self._ys.shape[1])
            # A short enough step raises the bound; near the end rounding hides that, and misfit decides.
            nearer = trial.misfit < current.misfit
            sane = trial.misfit < 1e3 * (current.misfit + self._ys.size)  # else the bound is rounding error
            if sane and trial.bound > current.bound - 0.1 * nearer:
                damping *= 1.5 if trial.misfit < 0.9 * current.misfit or current.misfit > 1 else 0.7
                current, damping = trial, min(damping, 1.0)
            else:
                damping *= 0.3
        return current

    def rise(self, at: Approximation, densities: Densities) -> np.ndarray:
        """By series, how much higher the bound is for densities a hair away. It is stationary in the sites."""
        expected = np.zeros_like(at.expected)
        refit_at_nodes(densities, self._ys, at.posterior.marginals, at.sites, self._scratch, expected)
        return expected - at.expected

    def plan(self, at: Approximation, draws: int, seed: int) -> SamplingPlan:
        """`at` must be the last approximation made, or all but equal to it."""
        (length, series), rows = self._ys.shape, at.posterior.sampler.heights()[0]
        if rows * padded(draws, SHOCK_BATCH) > RESAMPLING_SLOT:
            raise InputError(f"with {series:,} series there can be at most {RESAMPLING_SLOT // rows - 64:,} draws")
        most_blocks = max(_MOST_WEIGHTS // (draws * (series // self.group + 2)), 3)
        return SamplingPlan(draws + draws % 2, seed, max(at.posterior.sampler.memory(), -(-length // most_blocks)))

    def _paths(self, space: StateSpace, sites: Sites, draws: int, *key: Any) -> tuple[Posterior, Paths]:
        posterior = self.smoother.smooth(space.process, space.offsets, sites, nearby=True)
        if not math.isfinite(posterior.log_integral):
            raise InputError(TOO_FAR)
        return posterior, Paths.of(posterior.sampler, posterior.marginals, draws, make_key(*key))

    def sites(self, at: Approximation, method: str, plan: SamplingPlan) -> Sites:
        """EIS regresses on paths of its own: sites fitted to the paths that are weighted would flatter them."""
        sites = at.sites
        for _ in range(_EIS_ROUNDS if method == "eis" else 0):
            posterior, paths = self._paths(at.space, sites, int(np.clip(plan.draws, *_EIS_PATHS)), plan.seed, "sites")
            old, sites = sites, self.smoother.flat_sites()
            refit_on_paths(at.space.densities, posterior.sampler, self._ys, posterior.marginals, old, paths, sites)
        return sites

    def weigh(self, space: StateSpace, sites: Sites, plan: SamplingPlan) -> tuple[Posterior, WeightSums]:
        posterior, paths = self._paths(space, sites, plan.draws, plan.seed, "weights")
        (length, series), marginals = self._ys.shape, posterior.marginals
        by_path = (-(-series // self.group) + 1, len(paths.real))
        by_block = np.zeros((-(-length // plan.block), *by_path))
        out = WeightSums(np.zeros(by_path[0]), np.zeros(by_path[0]), np.zeros(by_path), by_block)
        rule, sampler = full_rule(len(marginals.origin), fine=plan.draws > 256), posterior.sampler
        weigh_blocks(space.densities, sampler, self._ys, marginals, sites, rule, paths, plan.block, self.group, out)
        if not np.isfinite(out.log_weights).all():
            raise InputError(TOO_FAR)
        real = slice(plan.draws)
        return posterior, out._replace(shares=out.shares[:, real], log_weights=out.log_weights[..., real])

    def loglik(self, space: StateSpace, sites: Sites, plan: SamplingPlan, weights: str = "blocks") -> Loglik:
        if weights == "blocks":
            posterior, sums = self.weigh(space, sites, plan)
            by_group, influence, windows = average_blocks(merged(sums, groups_per_average(sums)))
            return Loglik.of(posterior.log_integral + by_group.sum(), math.hypot(*influence.sum(axis=0)), windows)
        least_ess = 0.9 * plan.draws if weights == "resampled" else 0.0
        value, variance, log_weights = self._by_particles(space, sites, plan, least_ess, "weights")
        return Loglik.of(value, math.sqrt(variance), log_weights)

    def unbiased(self, space: StateSpace, reference: Sites, plan: SamplingPlan, *names: str) -> float:
        """The log of an estimate by particle EIS. The sites start from `reference`, so that its law depends on the
        space alone, as a pseudo-marginal chain needs."""
        at = self._approximate(space, reference)
        if not math.isfinite(at.bound):
            at = self._approximate(space, self.smoother.flat_sites())
        if not math.isfinite(at.bound):
            return -math.inf
        at = self._iterate(at, _ROUGH, nearby=False)
        for sites in (at.refitted, at.sites):
            with suppress(InputError):
                return self._by_particles(space, sites, plan, 0.9 * plan.draws, *names)[0]
        return -math.inf

    def _by_particles(
        self, space: StateSpace, sites: Sites, plan: SamplingPlan, least_ess: float, *names: str
    ) -> tuple[float, float, np.ndarray]:
        posterior, paths = self._paths(space, sites, plan.draws, plan.seed, *names)
        record = np.empty((max(2**18 // plan.draws, 1), plan.draws))
        work = np.zeros(plan.draws, np.int64), np.zeros((3, len(paths.real))), record
        seen = space.densities, posterior.sampler, self._ys, posterior.marginals, sites
        log_mean, variance, rounds = weigh_particles(*seen, paths, plan.block, least_ess, *work)
        return posterior.log_integral + log_mean, variance, record[:rounds]

    def moments(self, at: Approximation, plan: SamplingPlan) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Mean, sd and skewness of each signal's last coordinate given all the data, by time and series."""
        shares = centred_shares(self.weigh(at.space, at.sites, plan)[1])
        posterior, paths = self._paths(at.space, at.sites, plan.draws, plan.seed, "weights")
        shares = np.pad(shares, ((0, 0), (0, 0), (0, len(paths.real) - plan.draws)))
        shifts, (_, mean, covariance) = np.empty((*self._ys.shape, 3)), posterior.marginals
        shift_moments(posterior.sampler, posterior.marginals, paths, plan.block, self.group, shares, shifts)
        first, second, third = np.moveaxis(shifts, 2, 0)
        variance, sd = np.maximum(1 + second - first**2, 0.25), np.sqrt(covariance[..., -1, -1])
        skewness = (third - 3 * first * variance - first**3) / variance**1.5
        return mean[..., -1] + sd * first, sd * np.sqrt(variance), skewness
