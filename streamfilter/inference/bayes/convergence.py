"""Whether chains agree, and how many independent draws they are worth. Vehtari et al. (2021).

Draws are by chain and iteration.
"""

import math

import numpy as np
from scipy import fft, special, stats


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack((draws[:, :half], draws[:, -half:]))


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    return special.ndtri((stats.rankdata(draws).reshape(draws.shape) - 0.375) / (draws.size + 0.25))


def _pooled(halves: np.ndarray) -> tuple[float, float]:
    """The variance within the chains, and that of them all."""
    return halves.var(axis=1, ddof=1).mean(), halves.var(axis=1).mean() + halves.mean(axis=1).var(ddof=1)


def rhat(draws: np.ndarray) -> float:
    """The larger of the rank-normalised split R-hats of the draws and of their distances from the median."""
    halves = _halves(draws)
    pairs = (_pooled(_normal_scores(each)) for each in (halves, np.abs(halves - np.median(halves))))
    return max(math.sqrt(whole / within) if within > 1e-20 else math.inf for within, whole in pairs)


def effective_size(draws: np.ndarray, ranked: bool = True) -> float:
    """Of the bulk, or else of the mean. Autocorrelations are summed over Geyer's initial monotone sequence."""
    halves = _normal_scores(_halves(draws)) if ranked else _halves(draws)
    (within, whole), length = _pooled(halves), halves.shape[1]
    if not np.ptp(halves):
        return 1.0
    spectrum = np.abs(fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlations = 1 - (within - fft.irfft(spectrum.mean(axis=0))[: length - length % 2] / length) / whole
    correlations[0] = 1.0
    pairs = np.minimum.accumulate(correlations.reshape(-1, 2).sum(axis=1)).clip(0)
    return halves.size / max(2 * pairs.sum() - 1, 1 / math.log10(halves.size))
