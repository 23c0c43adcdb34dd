"""From importance weights to a log-likelihood, its Monte Carlo error, and a verdict on the weights."""

import math
from typing import NamedTuple

import numpy as np

from streamfilter.inference.likelihood.paths import WeightSums

_MOST_VARIANCE = 0.3  # of the log weights that are averaged together
_LEAST_ESS, EVEN_WEIGHTS = 0.25, 0.85


class Loglik(float):
    """A simulated log-likelihood: a float that also knows how good it is."""

    stderr: float  # Monte Carlo standard error
    draws: int
    ess: float  # effective share of the draws wherever weights were averaged: the mean, from 0 to 1
    tail_shape: float  # of a generalised Pareto fit to the largest weights; their variance is finite below ½

    @classmethod
    def of(cls, value: float, stderr: float, log_weights: np.ndarray) -> "Loglik":
        """`log_weights` has a row for each average that was taken."""
        made = cls(value)
        made.stderr, made.draws, made.ess = float(stderr), log_weights.shape[1], effective_share(log_weights)
        made.tail_shape = _tail_shape(log_weights - np.median(log_weights, axis=1, keepdims=True))
        return made

    @classmethod
    def exact(cls, value: float) -> "Loglik":
        """One that took no draws."""
        made = cls.of(value, 0.0, np.zeros((1, 1)))
        made.draws = 0
        return made

    @property
    def reliable(self) -> bool:
        """False if a few paths hold the weight, or it is uneven and has a heavy tail.

        The value is then probably too low, and `stderr` too small.
        """
        return self.ess >= (EVEN_WEIGHTS if self.tail_shape > 0.5 else _LEAST_ESS)


def effective_share(log_weights: np.ndarray) -> float:
    return float(np.mean(1 / np.square(_averaged(log_weights)[1]).sum(axis=1))) / log_weights.shape[1]


def _tail_shape(log_weights: np.ndarray) -> float:
    """Zhang and Stephens' (2009) estimate, on the largest 3√n of n weights. NaN where there is no tail."""
    count = int(min(log_weights.size / 5, 3 * math.sqrt(log_weights.size)))
    if count < 5:
        return math.nan
    top = np.sort(np.partition(log_weights.ravel(), -count - 1)[-count - 1 :])
    excess = np.expm1(np.minimum(top[1:] - top[0], 600.0))
    quartile, points = excess[(count + 2) // 4 - 1], 20 + math.isqrt(count)
    if not quartile > 1e-9:
        return math.nan
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    plausibility = _averaged(count * (np.log(-rates / shapes) - shapes - 1))[1]
    return float(np.log1p(-(plausibility @ rates) * excess).mean())


def _averaged(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis: the log of the mean weight, and each weight's share."""
    peaks = log_weights.max(axis=-1, keepdims=True)
    weights = log_weights - peaks
    masses = np.exp(weights, out=weights).sum(axis=-1, keepdims=True)
    weights /= masses
    return (peaks + np.log(masses / log_weights.shape[-1]))[..., 0], weights


class Average(NamedTuple):
    """The log of the mean weight, by group of series, and how much each antithetic pair of paths adds to its error."""

    log_mean: np.ndarray
    influence: np.ndarray
    windows: np.ndarray  # the log weights that were averaged


def average_blocks(sums: WeightSums) -> Average:
    """Along a long path the weights degenerate. But blocks that do not touch are as good as independent, so the mean
    of the product is the product of each block's mean given the block before. Unlike resampling this is smooth in
    the parameters.

    Each observation's own mean weight is known by quadrature and serves as a control variate, so the paths estimate
    only the dependence between observations.
    """
    blocks = sums.log_weights
    windows = blocks[1:] + blocks[:-1] if len(blocks) > 1 else blocks
    (whole, whole_shares), (overlap, overlap_shares) = _averaged(windows), _averaged(blocks[1:-1])
    shares = whole_shares.sum(axis=0) - overlap_shares.sum(axis=0) - sums.shares
    pairs = shares[:, ::2] + shares[:, 1::2]
    log_mean = sums.alone - sums.sampled + whole.sum(axis=0) - overlap.sum(axis=0)
    influence = (pairs - pairs.mean(axis=1, keepdims=True)) * math.sqrt(pairs.shape[1] / (pairs.shape[1] - 1))
    return Average(log_mean, influence, windows[:, :-1].reshape(-1, windows.shape[2]))


def groups_per_average(sums: WeightSums) -> int:
    """How many groups' weights can be multiplied together before they degenerate.

    Among many series the signals are nearly independent given the data, so little is lost by averaging them apart.
    """
    variances = 2 * sums.log_weights[:, :-1].var(axis=2).mean(axis=0)
    return int(np.clip(_MOST_VARIANCE / max(variances.mean(), 1e-9), 1, len(variances)))


def merged(sums: WeightSums, count: int) -> WeightSums:
    """Every `count` neighbouring groups as one."""
    starts = [*range(0, len(sums.alone) - 1, count), len(sums.alone) - 1]
    return WeightSums(*(np.add.reduceat(part, starts, axis=part.ndim // 3) for part in sums))


def centred_shares(sums: WeightSums) -> np.ndarray:
    """By block and group: each path's share of the weight of that block and its two neighbours, less the mean."""
    around = np.pad(sums.log_weights[:, :-1], ((1, 1), (0, 0), (0, 0)))
    return _averaged(around[:-2] + around[1:-1] + around[2:])[1] - 1 / around.shape[2]
