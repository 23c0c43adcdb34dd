"""The eigen-analysis of autocovariances, and the sectors that it suggests."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import linalg

from streamfilter.core.settings import MOST_SECTORS

_ALIKE = 0.5  # the mean cosine between the loadings of two groups that are one sector


def centred(values: np.ndarray) -> np.ndarray:
    """With 0 for what is missing, and the rest raised so that covariances keep their size."""
    return np.nan_to_num(values - np.nanmean(values, axis=0)) / (~np.isnan(values)).mean(axis=0) ** 0.5


def lagged(values: np.ndarray, lag: int) -> np.ndarray:
    return (values[lag:].T @ values[: len(values) - lag]).astype(float) / len(values)


def leading(autocovariances: Iterable[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors of the sum of Σ(k)Σ(k)′, the largest first."""
    total: Any = sum(each @ each.T for each in autocovariances)
    size = len(total)
    eigenvalues, vectors = linalg.eigh(total, subset_by_index=(max(size - count, 0), size - 1))
    return eigenvalues[::-1].clip(0), (vectors * np.where(vectors.sum(axis=0) < 0, -1, 1))[:, ::-1]


def _between(square: np.ndarray) -> np.ndarray:
    """Without the diagonal, which each series' own factor adds to."""
    return square - np.diag(square.diagonal())


def _beyond_the_market(correlations: np.ndarray) -> np.ndarray:
    """Less the one factor that fits them best, and whatever else lies along it."""
    market = np.sqrt(np.abs(correlations).mean(axis=0))
    for _ in range(30):
        market = (market + correlations @ market / (market @ market - market**2 + 1e-12)) / 2
    rest, unit = correlations - _between(np.outer(market, market)), market / (np.linalg.norm(market) + 1e-30)
    rest -= np.outer(unit, unit @ rest)
    return rest - np.outer(rest @ unit, unit)


def suggest_sectors(counts: np.ndarray, means: np.ndarray) -> tuple[str | None, ...]:
    """Series whose loadings point the same way, on the factors beyond the first that stand out from noise.

    Own factors are slow, and would fill the lags with noise. So this looks at the correlations of the series' news.
    """
    from scipy.cluster import hierarchy

    series = counts.shape[1]
    if series < 4:
        return (None,) * series
    logs = centred(np.log((counts + 0.5) / (means + 0.5)))
    news = logs[1:] - logs[:-1] * (logs[1:] * logs[:-1]).sum(axis=0) / (np.square(logs).sum(axis=0) + 1e-12)
    news = (news / np.maximum(news.std(axis=0), 1e-12)).astype(np.float32)
    rest = _beyond_the_market(_between(lagged(news, 0)))
    eigenvalues, vectors = leading([rest], min(MOST_SECTORS, series // 2))
    # Each series turned round in time by a different amount keeps its own dynamics and loses all that it shared.
    turns = np.random.default_rng(0).permutation(series) * len(news) // series
    unrelated = np.column_stack([np.roll(column, turn) for column, turn in zip(news.T, turns, strict=True)])
    noise = leading([_between(lagged(unrelated, 0))], 1)[0][0]
    clear = (eigenvalues > (1 + 2 / math.sqrt(series)) * noise) & ((rest @ vectors * vectors).sum(axis=0) > 0)
    loadings = vectors[:, clear] * eigenvalues[clear] ** 0.25
    lengths = np.linalg.norm(loadings, axis=1)
    if len(members := np.flatnonzero(lengths > 0.25 * np.quantile(lengths, 0.8))) < 2:
        return (None,) * series
    groups = np.zeros(series, int)
    groups[members] = hierarchy.fcluster(
        hierarchy.linkage(loadings[members], "average", "cosine"), 1 - _ALIKE, "distance"
    )
    sizes = np.bincount(groups)
    kept = {group for group in np.argsort(-sizes[1:], kind="stable")[:MOST_SECTORS] + 1 if 2 <= sizes[group] < series}
    names = {group: f"sector {k}" for k, group in enumerate(dict.fromkeys(g for g in groups.tolist() if g in kept), 1)}
    return tuple(names.get(group) for group in groups.tolist())
