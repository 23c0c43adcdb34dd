"""The peer: a plain bootstrap filter for the SCD model, as one would write it in numba.

float64, `np.random.Generator`, weights in logs, systematic resampling when ESS < N/2.
It gives only the filtered mean and the log-likelihood; ours also fill every row column.
"""

import math

import numba
import numpy as np


@numba.njit(error_model="numpy")
def scalar_bootstrap(
    xs: np.ndarray, level: float, phi: float, sigma: float, shape: float, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    particles = level + sigma / math.sqrt(1 - phi**2) * rng.standard_normal(count)
    log_weights, weights, chosen = np.zeros(count), np.empty(count), np.empty(count)
    means, loglik, prior_mass = np.empty(len(xs)), 0.0, float(count)
    for t in range(len(xs)):
        log_x, peak = math.log(xs[t]), -math.inf
        shocks = rng.standard_normal(count)  # faster than a call for each particle
        for i in range(count):
            particles[i] = level + phi * (particles[i] - level) + sigma * shocks[i]
            z = shape * (log_x - particles[i])
            log_weights[i] += z - math.exp(z)
            peak = max(peak, log_weights[i])
        mass = squares = weighted = 0.0
        for i in range(count):
            log_weights[i] -= peak
            weights[i] = math.exp(log_weights[i])
            mass += weights[i]
            squares += weights[i] ** 2
            weighted += weights[i] * particles[i]
        means[t] = weighted / mass
        loglik += peak + math.log(mass / prior_mass * shape) - log_x
        prior_mass = mass
        if mass**2 / squares < count / 2:
            spacing = mass / count
            position, reached, parent = rng.random() * spacing, weights[0], 0
            for i in range(count):
                while reached < position and parent < count - 1:
                    parent += 1
                    reached += weights[parent]
                chosen[i] = particles[parent]
                position += spacing
            particles, chosen, prior_mass = chosen, particles, float(count)
            log_weights[:] = 0.0
    return means, loglik
