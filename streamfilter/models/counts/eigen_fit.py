"""The eigen-analysis of many count series. Wang and Wang (2018)."""

import math
from typing import Any

import numpy as np
from scipy import linalg

from streamfilter.core.errors import InputError
from streamfilter.inference.design import Design
from streamfilter.inference.likelihood.weights import Loglik
from streamfilter.inference.results.result import Estimate, FitData
from streamfilter.inference.search.surface import Parameter
from streamfilter.models.counts.eigen_result import EigenFit
from streamfilter.models.counts.panel import MOST_FACTORS, check_panel_size, checked_harmonics, fourier, wave_names
from streamfilter.models.counts.poisson_regression import regress
from streamfilter.models.counts.spectrum import centred, lagged, leading
from streamfilter.statespace.arrays import whole_number
from streamfilter.statespace.domains import COEFFICIENT, LEVEL
from streamfilter.statespace.sample import Sample

_MOST_LAGS = 100
_MOST_PERSISTENCE = 0.9995


def _dynamics(ratios: np.ndarray, loadings: np.ndarray, poisson: np.ndarray, lags: int) -> tuple[np.ndarray, ...]:
    """The factors' transition and covariance, and each series' dispersion.

    Projected counts are the factors plus noise, which adds to their variance alone. So the transition is fitted to
    the autocovariances from lag 1 on, and the covariance to the series' covariances with one another.
    """
    factors, variances = ratios @ loadings, np.square(ratios).mean(axis=0)
    whole, *later = (lagged(factors, lag) for lag in range(min(lags, 4) + 2))
    noise, least = poisson, 1e-4 * np.linalg.eigvalsh(whole)[-1] + 1e-12
    for _ in range(50):
        sizes, axes = np.linalg.eigh(whole - loadings.T * noise @ loadings)
        common = (loadings @ (axes * sizes.clip(least) @ axes.T) * loadings).sum(axis=1)
        noise = np.maximum(variances - common, poisson)
    unscale, root = (axes / np.sqrt(sizes.clip(least))).T, axes * np.sqrt(sizes.clip(least))
    white = [unscale @ each @ unscale.T for each in later]
    # Lag 1 against the covariance steadies a factor that forgets at once, whose later lags are all noise.
    anchor = 3 / math.sqrt(len(ratios))
    causes, effects = np.hstack([anchor * np.eye(len(root)), *white[:-1]]), np.hstack([anchor * white[0], *white[1:]])
    left, strengths, right = np.linalg.svd(np.linalg.lstsq(causes.T, effects.T)[0].T)
    transition = root @ (left * strengths.clip(0, _MOST_PERSISTENCE) @ right) @ unscale
    return transition, root @ root.T, np.sqrt((noise - poisson) / (1 + common)).clip(0, 30)


def fit_eigen(
    kind: Any,
    sample: Sample,
    names: tuple[str, ...],
    rank: Any,
    lags: Any,
    period: Any,
    harmonics: Any,
    regressors: Any,
) -> EigenFit:
    """`kind` is the model's class."""
    (length, series), labels = sample.values.shape, names or tuple(map(str, range(sample.values.shape[1])))
    check_panel_size(series)
    sample.estimable(names)
    most, harmonics = min(series - 1, MOST_FACTORS), checked_harmonics(harmonics, period, length)
    lags = whole_number("lags", lags, 1, min(_MOST_LAGS, length // 4))
    design, waves = Design.of(np.where(sample.seen(), 0.0, np.nan), regressors, None, None), wave_names(harmonics)
    places = (*waves, *(place for _, place in design.labels()))
    columns = np.hstack((fourier(np.arange(1, length + 1), period, harmonics), design.regressors))
    coefficients, stderr, *_ = found = regress(sample, Design(design.spline, columns, places))
    if not LEVEL.allows(farthest := np.abs(coefficients[:, 0]).max()):
        raise InputError(f"a level, where all regressors are 0, would be ±{farthest:.4g}: centre the regressors")

    means = np.maximum(found.means, 1e-6 * found.means.mean(axis=0))
    ratios = centred(sample.values / means)
    single = ratios.astype(np.float32)  # twice as fast, and far finer than the sampling error
    eigenvalues, vectors = leading((lagged(single, lag) for lag in range(1, lags + 1)), most + 1)
    floored = eigenvalues + math.log(length) / length
    rank = int(np.argmin(floored[1:] / floored[:-1])) + 1 if rank is None else whole_number("rank", rank, 1, most)
    poisson = np.nanmean(np.where(means > 1e-3 * means.mean(axis=0), sample.values * 0 + 1 / means, np.nan), axis=0)
    dynamics = _dynamics(ratios, vectors[:, :rank], poisson, lags)
    season = coefficients[:, 1 : 1 + len(waves)].tolist() if waves else ()
    model = kind(coefficients[:, 0].tolist(), vectors[:, :rank], *dynamics, period, season, names)

    fields = ["level", *["season"] * len(waves), *["beta"] * len(design.labels())]
    estimates = tuple(
        Estimate(Parameter(field, f"{name}, {places[i - 1]}" if i else name, COEFFICIENT, j), value, error, 0.0)
        for j, name in enumerate(labels)
        for i, (field, value, error) in enumerate(
            zip(fields, coefficients[j].tolist(), stderr[j].tolist(), strict=True)
        )
    )
    betas, running = coefficients[:, 1 + len(waves) :], model.filter()
    usual, before, _ = running._moments(sample.values, sample.offsets + np.nan_to_num(design.regressors) @ betas.T)
    faults = [
        f"the regression of {labels[j]} has no maximum: a regressor picks out its zeros"
        for j in np.flatnonzero(~found.settled)[:5]
    ]
    return EigenFit(
        model,
        Loglik.exact(np.nansum(running._prediction(usual, before).logscore(sample.values))),
        not faults,
        sample.observations,
        (*faults, *_doubts(eigenvalues[0], ratios, lags)),
        "eigen",
        coefficients.size + series * (rank + 1) + rank * (rank + 1),
        (),
        estimates,
        FitData(sample, design, 0),
        tuple(eigenvalues.tolist()),
        betas,
        found.freedom,
    )


def _doubts(largest: float, ratios: np.ndarray, lags: int) -> list[str]:
    """The ratio rule never answers 0. White noise would give an eigenvalue of about this size."""
    variances = np.square(ratios).mean(axis=0)
    spread = linalg.norm(ratios.T @ (ratios @ np.sqrt(variances))) / math.sqrt(variances.sum()) / len(ratios)
    noise = max(spread, variances.max()) * variances.sum() / len(ratios) * (2 + math.sqrt(lags)) ** 2
    return ["no eigenvalue stands out from noise, so the series may share no factor"] * bool(largest < noise)
