"""The SCD model in PyPI's `particles`, as its tutorials set a model up."""

import time
from typing import Any

import numpy as np
import particles
from particles import collectors, distributions, mcmc, state_space_models

from serving import serve


class Weibull(distributions.ProbDist):
    """In plain numpy, since scipy's would be several times slower."""

    def __init__(self, log_scale: np.ndarray, shape: float) -> None:
        self.log_scale, self.shape = log_scale, shape

    def logpdf(self, x: float) -> np.ndarray:
        log_hazard = self.shape * (np.log(x) - self.log_scale)
        return np.log(self.shape / x) + log_hazard - np.exp(log_hazard)


class SCD(state_space_models.StateSpaceModel):
    def PX0(self) -> Any:
        return distributions.Normal(self.level, self.sigma / np.sqrt(1 - self.phi**2))

    def PX(self, t: int, xp: np.ndarray) -> Any:
        return distributions.Normal(self.level + self.phi * (xp - self.level), self.sigma)

    def PY(self, t: int, xp: np.ndarray, x: np.ndarray) -> Any:
        return Weibull(x, self.shape)


def _filter(model: dict[str, float], waits: list[float], count: int, **options: Any) -> Any:
    return particles.SMC(fk=state_space_models.Bootstrap(ssm=SCD(**model), data=waits), N=count, **options)


def run(model: dict[str, float], waits: list[float], count: int, qmc: bool) -> tuple[float, list[float]]:
    running = _filter(model, waits, count, qmc=qmc, collect=[collectors.Moments(mom_func=np.dot)])
    start = time.perf_counter()
    running.run()
    return time.perf_counter() - start, running.summaries.moments


def one_at_a_time(model: dict[str, float], waits: list[float], count: int) -> float:
    running, start = _filter(model, waits, count, collect="off"), time.perf_counter()
    for _ in running:
        running.W @ running.X
    return time.perf_counter() - start


def likelihood(model: dict[str, float], waits: list[float], count: int) -> tuple[float, float]:
    running, start = _filter(model, waits, count, collect="off"), time.perf_counter()
    running.run()
    return time.perf_counter() - start, running.logLt


def posterior(mean: dict[str, float], covariance: Any, waits: list[float], count: int, iterations: int) -> Any:
    """It is given the posterior's mean and covariance, so it needs no warm-up. The priors are as wide as ours."""
    laws = {
        "level": distributions.Normal(0, 10),
        "phi": distributions.Uniform(-1, 1),
        "sigma": distributions.TruncNormal(0, 1, 0, 10),
        "shape": distributions.Gamma(2, 1),
    }
    prior = distributions.StructDist(laws)
    first, order = prior.rvs(size=1), [list(mean).index(name) for name, _ in prior.dtype]
    for name, value in mean.items():
        first[name] = value
    steps = 2.38**2 / len(mean) * np.array(covariance)[np.ix_(order, order)]
    chain = mcmc.PMMH(
        iterations, ssm_cls=SCD, prior=prior, data=waits, Nx=count, theta0=first, adaptive=False, rw_cov=steps
    )
    chain.run()
    return chain.cpu_time, {name: chain.chain.theta[name] for name in mean}


np.random.seed(0)
serve(run, one_at_a_time, likelihood, posterior)
