"""Poisson regressions of many series on one design, with errors that allow for a latent process in their means."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from streamfilter.inference.design import Design
from streamfilter.statespace.sample import Sample

_MOST_STEPS, _SETTLED = 50, 1e-7
_CELLS_AT_ONCE = 2**20


class Regression(NamedTuple):
    """By series."""

    coefficients: np.ndarray
    stderr: np.ndarray
    freedom: np.ndarray  # of the covariance's estimate
    settled: np.ndarray
    means: np.ndarray  # by time and series


def regress(sample: Sample, given: Design) -> Regression:
    """On a constant and the design's columns, which are whitened meanwhile."""
    (counts, _, offsets), (white, centre, unmix) = sample, given.whitened(times := sample.seen())
    design = np.zeros((len(counts), len(unmix) + 1))
    design[:, 0], design[times, 1:] = 1.0, white
    seen, ys, size = ~np.isnan(counts), np.nan_to_num(counts), design.shape[1]
    exposure, products = np.exp(offsets) * seen, (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    coefficients = np.zeros((ys.shape[1], size))
    coefficients[:, 0] = np.log(ys.sum(axis=0) / exposure.sum(axis=0))
    for _ in range(_MOST_STEPS):
        means = np.exp(design @ coefficients.T) * exposure
        information = (means.T @ products).reshape(-1, size, size) + 1e-9 * np.eye(size)
        moves = np.linalg.solve(information, ((ys - means).T @ design)[..., None])[..., 0]
        if (lengths := np.abs(moves).max(axis=1)).max() < _SETTLED:
            break
        coefficients += moves / np.maximum(lengths, 1.0)[:, None]
    groups = np.array_split(np.arange(ys.shape[1]), min(1 + ys.size * size // _CELLS_AT_ONCE, ys.shape[1]))
    excess, freedom = map(
        np.concatenate, zip(*(_excess(ys.T[own], means.T[own], design) for own in groups), strict=True)
    )
    inverse, fitted = np.linalg.inv(information), np.exp(design @ coefficients.T + offsets)
    to_given = np.block([[np.ones((1, 1)), -centre[None] @ unmix], [np.zeros((len(unmix), 1)), unmix]])
    stderr = np.sqrt((to_given @ (inverse + inverse @ excess @ inverse) * to_given).sum(axis=2))
    return Regression(coefficients @ to_given.T, stderr, freedom, lengths < 1e-3, fitted)


def _excess(ys: np.ndarray, means: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance that ε's autocovariances add to the score, and its degrees of freedom. Arrays are by series.

    A fixed window loses the long tail of a slow ε. This one is flat for as long as the autocovariances are positive,
    and allows for what fitting the level has taken from each.
    """
    length, reach = ys.shape[1], ys.shape[1] // 4 * 2
    size = fft.next_fast_len(length + reach, real=True)
    waves = fft.rfft(means[:, None] * design.T, size)
    products, pairs = (
        fft.irfft(np.abs(each) ** 2, size)[:, :reach] for each in (fft.rfft(ys - means, size), waves[:, 0])
    )
    products[:, 0] -= ys.sum(axis=1)  # Poisson's own variance
    covariances = products / np.maximum(pairs, 0.01 * pairs[:, :1])
    flat = 2 * np.logical_and.accumulate(
        covariances[:, : reach // 3 * 2].reshape(len(ys), -1, 2).sum(axis=2) > 0, axis=1
    ).sum(axis=1)
    window = (2 - np.arange(reach) / np.clip(flat, 1, max(length // 12, 1))[:, None]).clip(0, 1)
    tapered = covariances * window / (1 - (2 * window.sum(axis=1, keepdims=True) - 1) / length)
    spectrum = 2 * fft.rfft(tapered, size).real - tapered[:, :1]
    spectrum[:, 1 : (size + 1) // 2] *= 2
    sizes, axes = np.linalg.eigh(((waves * spectrum[:, None]) @ waves.conj().transpose(0, 2, 1)).real / size)
    return axes * sizes.clip(0)[:, None] @ axes.transpose(0, 2, 1), length / (2 * np.square(window).sum(axis=1) - 1)
