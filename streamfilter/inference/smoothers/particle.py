"""Forward filtering and backward sampling (Godsill, Doucet and West 2004).

The guided filter runs forwards. Each path then picks, from the last time to the first, a particle by its weight times
the chance of moving from it to the path's next state. The clouds are not all kept: each stretch is filtered again.
"""

import math
from typing import Any

import numpy as np

from streamfilter.core.errors import InputError
from streamfilter.filters.algorithms import block_of, code_of, run_block, start_filter
from streamfilter.filters.cloud import WEIGHTLESS
from streamfilter.inference.sites import Marginals
from streamfilter.kernels.blocks import Block
from streamfilter.kernels.elementary import exp
from streamfilter.kernels.jit import kernel
from streamfilter.kernels.lanes import at_least, filled, largest, load, store, total
from streamfilter.kernels.matrix import cholesky, identity, inner, inverse, load_points, matrix, read
from streamfilter.kernels.random import Key, make_key, uniform
from streamfilter.kernels.value import WIDTH
from streamfilter.statespace.density import StateSpace
from streamfilter.statespace.process import Process, over
from streamfilter.statespace.sample import Sample

_MOST_COLUMNS = 16  # of any model's rows


@kernel
def _step_back(
    process: Process, steps: int, cloud: tuple[np.ndarray, np.ndarray], key: Key, t: int, paths: np.ndarray, work: Any
) -> None:
    """Replace each row of `paths`, a state `steps` later, by one of the cloud's particles."""
    (particles, log_weights), (heights, masses), level = cloud, work, matrix(process.level)
    transition, noise = over(process, steps)
    unscale = inverse(cholesky(noise + identity(noise) * 1e-14))
    pull = unscale @ transition
    for path in range(len(paths)):
        target, peaks = unscale @ read(paths, path, level), filled(load(log_weights, 0), WEIGHTLESS)
        for start in range(0, len(log_weights), WIDTH):
            miss = pull @ load_points(particles, start, level) - target
            store(heights, start, load(log_weights, start) - 0.5 * inner(miss, miss))
            peaks = at_least(peaks, load(heights, start))
        peak, mass = largest(peaks), 0.0
        for start in range(0, len(log_weights), WIDTH):
            store(heights, start, exp(at_least(load(heights, start) - peak, -60.0)))
            mass += total(load(heights, start))
            masses[start // WIDTH] = mass
        left, vector = mass * uniform(key, t, path), 0
        while vector < len(masses) - 1 and masses[vector] < left:
            vector += 1
        left, chosen = left - (masses[vector - 1] if vector else 0.0), vector * WIDTH
        for i in range(vector * WIDTH, (vector + 1) * WIDTH):
            if left > 0 and heights[i] > 1e-20:
                left, chosen = left - heights[i], i
        for axis in range(len(particles)):
            paths[path, axis] = particles[axis, chosen]


def smooth_by_particles(
    space: StateSpace, sample: Sample, alpha: float, particles: int, draws: int, seed: int
) -> tuple[Marginals, list[np.ndarray]]:
    """The signals' moments, and the ends of the log scale's band."""
    (densities, process, offsets), length = space, len(sample.steps)
    if not isinstance(process, Process):
        raise InputError("the particle smoother needs a state of one or two dimensions")
    key, backwards, seen = make_key(seed), make_key(seed, "back"), len(process.signal)

    def advance(block: Block, rows: slice) -> Block:
        run_block(block, code, sample.values[rows], sample.steps[rows], offsets[rows], _MOST_COLUMNS)
        return block

    stretch = math.isqrt(length) + 1
    blocks = [block_of(start_filter("guided", densities.kind, process, particles), key)]
    code = code_of(blocks[0].tree)
    for start in range(0, length - stretch, stretch):
        blocks.append(advance(blocks[-1].copy(), slice(start, start + stretch)))
    width, paths = len(blocks[0].tree[1].cloud.weights), np.zeros((draws, len(process.level)))
    work, steps = (np.empty(width, np.float32), np.empty(width // WIDTH)), np.append(sample.steps[1:], 2**62)
    means, covariances, ends = np.empty((length, 1, seen)), np.empty((length, 1, seen, seen)), np.empty((2, length, 1))
    for start in reversed(range(0, length, stretch)):
        block, times, kept = blocks.pop(), range(start, min(start + stretch, length)), []
        for t in times:
            cloud = advance(block, slice(t, t + 1)).tree[1].cloud
            kept.append((cloud.particles.copy(), cloud.log_weights.copy()))
        signals = np.empty((len(times), draws, seen))
        for t in reversed(times):
            _step_back(process, steps[t], kept.pop(), backwards, t, paths, work)
            signals[t - start] = (paths + process.level)[:, -seen:]
        rows = slice(start, times.stop)
        signals[..., -1] += offsets[rows, None]
        means[rows] = signals.mean(axis=1, keepdims=True)
        ends[:, rows, 0] = np.quantile(signals[..., -1], [alpha / 2, 1 - alpha / 2], axis=1)
        signals -= means[rows]
        covariances[rows, 0] = signals.transpose(0, 2, 1) @ signals / (draws - 1)
    return Marginals(process.signal, means, covariances), list(ends)
