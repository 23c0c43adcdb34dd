"""The SCD model in smcjax, and Poisson counts in isssm, as their documentation sets models up."""

import time
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from smcjax import bootstrap_filter, weighted_mean

from serving import serve


@cache
def _filter(level: float, phi: float, sigma: float, shape: float, count: int) -> Any:
    def first(key: Any, size: int) -> Any:
        return level + sigma / (1 - phi**2) ** 0.5 * random.normal(key, (size, 1))

    def move(key: Any, state: Any) -> Any:
        return level + phi * (state - level) + sigma * random.normal(key, (1,))

    def log_density(wait: Any, state: Any) -> Any:
        log_hazard = shape * (jnp.log(wait[0]) - state[0])
        return jnp.log(shape / wait[0]) + log_hazard - jnp.exp(log_hazard)

    return jax.jit(lambda key, waits: weighted_mean(bootstrap_filter(key, first, move, log_density, waits, count)))


def run(model: dict[str, float], waits: list[float], count: int) -> tuple[float, Any]:
    """In float32, JAX's default. The first call with each count compiles."""
    emissions, start = jnp.array(waits)[:, None], time.perf_counter()
    means = _filter(**model, count=count)(random.PRNGKey(0), emissions).block_until_ready()
    return time.perf_counter() - start, np.asarray(means).ravel()


def fit_counts(counts: list[float], start: list[float], draws: int) -> tuple[float, list[float]]:
    """The seconds outside compilation, and the level, phi and sigma. A Laplace fit starts the simulated one."""
    jax.config.update("jax_enable_x64", True)
    from isssm.estimation import initial_theta, mle_pgssm
    from isssm.models.glssm import ar1
    from isssm.models.pgssm import poisson_pgssm

    def model(free: Any, _: None) -> Any:
        phi = jnp.tanh(free[1])
        latent = ar1(free[0], jnp.exp(2 * free[2]) / (1 - phi**2), phi, 1.0, len(counts) - 1)
        # Its likelihood ignores a signal's intercept, so the level goes into the state's.
        return poisson_pgssm(latent._replace(u=latent.u.at[1:].set((1 - phi) * free[0]), Sigma0=latent.Sigma0[0]))

    spans: list[tuple[float, float]] = []
    jax.monitoring.register_event_time_span_listener(lambda event, *span, **_: spans.append(span))
    ys, began = jnp.array(counts, float)[:, None], time.time()
    free = initial_theta(ys, model, jnp.array([start[0], np.arctanh(start[1]), np.log(start[2])]), None, 20).x
    free = mle_pgssm(ys, model, free, None, 20, draws, random.PRNGKey(0)).x
    seconds, reached = time.time() - began, began
    for first, last in sorted(spans):  # compilations nest
        seconds, reached = seconds - max(last - max(first, reached), 0), max(reached, last)
    return seconds, [free[0], np.tanh(free[1]), np.exp(free[2])]


serve(run, fit_counts)
