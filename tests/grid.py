"""An exact filter on a grid, from scipy's densities. It shares no code with the package."""

from types import SimpleNamespace

import numpy as np
from scipy import stats
from scipy.special import gamma

import streamfilter as sf


def _axis(level, phi, sigma, points):
    sd = sigma / np.sqrt(1 - phi**2)
    grid = level + np.linspace(-7, 7, points) * sd
    assert grid[1] - grid[0] < 1.25 * sigma, "the grid is too coarse for this transition"
    kernel = stats.norm.pdf(grid[:, None], level + phi * (grid[None, :] - level), sigma)
    start = stats.norm.pdf(grid, level, sd)
    return grid, kernel / kernel.sum(axis=0), start / start.sum()


def _scd(model, theta):
    law = stats.weibull_min(model.shape, scale=np.exp(theta))
    rate = np.exp(-theta) / gamma(1 + 1 / model.shape)
    return law.pdf, law.cdf, law.mean(), law.var(), {"intensity": rate}


def _counts(model, theta):
    mean, size = np.exp(theta), model.dispersion and model.dispersion**-2
    law = stats.nbinom(size, size / (size + mean)) if size else stats.poisson(mean)
    return law.pmf, lambda y: law.cdf(y - 1), law.mean(), law.var(), {"intensity": mean}


def _skellam(model, theta_up, theta_down):
    up, down = np.broadcast_arrays(np.exp(theta_up), np.exp(theta_down))
    law, zero = stats.skellam(up, down), model.zero
    mean = (1 - zero) * (up - down)
    variance = (1 - zero) * (up + down + (up - down) ** 2) - mean**2
    return (
        lambda y: (1 - zero) * law.pmf(y) + zero * (y == 0),
        lambda y: (1 - zero) * law.cdf(y - 1) + zero * (y > 0),
        mean,
        variance,
        {"intensity": up + down, "volatility": np.sqrt(up + down), "change_sd": np.sqrt(variance)},
    )


def grid_filter(model, ys, points=None):
    """The row columns, with `below` = P(Y < y) in place of the randomised PIT."""
    if isinstance(model, sf.Skellam) and not model.shared:
        up, down = (_axis(model.level, *pair, points or 200) for pair in zip(model.phi, model.sigma, strict=True))
        scale, belief = (up[0][:, None] + down[0]) / 2, np.outer(up[2], down[2])
        parts = _skellam(model, up[0][:, None], down[0])

        def predict(belief):
            return up[1] @ belief @ down[1].T
    else:
        scale, kernel, belief = _axis(model.level, np.max(model.phi), np.max(model.sigma), points or 400)
        predict = kernel.dot
        parts = {sf.SCD: _scd, sf.Counts: _counts, sf.Skellam: lambda m, t: _skellam(m, t, t)}[type(model)](
            model, scale
        )
    density, below, means, variances, gauges = parts

    rows, seen = [], {}
    for y in ys:
        belief = predict(belief)
        mean = np.vdot(belief, means)
        row = {"mean": mean, "variance": np.vdot(belief, variances + (means - mean) ** 2)}
        row["below"] = row["logscore"] = np.nan
        if not np.isnan(y):
            if y not in seen:
                seen[y] = density(y), below(y)
            row["below"], evidence = np.vdot(belief, seen[y][1]), np.vdot(belief, seen[y][0])
            row["logscore"], belief = np.log(evidence), belief * seen[y][0] / evidence
        row["state_mean"] = np.vdot(belief, scale)
        row["state_sd"] = np.sqrt(np.vdot(belief, (scale - row["state_mean"]) ** 2))
        rows.append(row | {name: np.vdot(belief, values) for name, values in gauges.items()})
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return SimpleNamespace(loglik=np.nansum(columns["logscore"]), **columns)
