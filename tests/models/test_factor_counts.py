"""The factor model from Python: its smoother, filter, fit and published figures."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

import streamfilter as sf
from cases import slow
from designs import POISSON as PUBLISHED
from grid import factor_grid, grid_filter, grid_loglik
from streamfilter.inference.likelihood import importance
from streamfilter.inference.sites import Sites
from streamfilter.inference.smoothers.factor import FactorSmoother
from streamfilter.statespace.factors import Factors

PAIR = sf.FactorCounts(
    [1.6, 1.0], [0.8, 0.7], [0.23, 0.35], 0.3, 0.28, [1, 1.2], [0, 0.3], period=20, season=[0.3, -0.1]
)
NAMES = ("A", "B", "C", "D", "E", "F", "G")
SECTORS = sf.FactorCounts(
    level=np.linspace(2.5, 4, 7),
    phi=0.93,
    sigma=0.1,
    market_phi=0.6,
    market_sigma=0.25,
    loading=[1, 0.8, 1.3, 0.7, 1.1, -0.5, 0.9],
    dispersion=0.2,
    sectors={"banks": ["A", "B", "C"], "oil": ["D", "E", "F"]},
    sector_loading=[1, 1.4, 0.7, 1, 0.6, -1.2, 0],
    sector_phi=[0.8, 0.3],
    sector_sigma=[0.15, 0.25],
    names=NAMES,
)


def wide(series):
    rng = np.random.default_rng(0)
    own = rng.uniform(1, 3, series), rng.uniform(0.7, 0.95, series), rng.uniform(0.1, 0.3, series)
    return sf.FactorCounts(*own, 0.9, 0.15, [1, *rng.uniform(0.5, 1.5, series - 1)])


def errors_in_sds(fit, truth):
    pairs = (
        (np.ravel(fit.params[name]) - np.ravel(getattr(truth, name)), np.ravel(fit.stderr[name])) for name in fit.params
    )
    return np.concatenate([error[sd > 0] / sd[sd > 0] for error, sd in pairs])


@pytest.mark.parametrize(
    ("series", "common", "tolerance"), [(5, 1, 1e-3), (6, 3, 1e-3), slow(40, 1, 1e-3), (40, 5, 0.02)]
)
def test_the_smoother_and_its_slopes_agree_with_dense_linear_algebra(series, common, tolerance):
    rng, length = np.random.default_rng(0), 30
    loadings = rng.uniform(0.5, 1.3, (series, common))
    loadings[:, 1:] *= np.arange(series)[:, None] % max(common - 1, 1) == np.arange(common - 1)
    factors = Factors.of(loadings, rng.uniform(0.2, 0.97, common + series), rng.uniform(0.1, 0.3, common + series))
    steps, offsets = np.where(rng.random(length) < 0.2, 3, 1), rng.normal(size=(length, series))
    precision = rng.uniform(1, 12, offsets.shape) * (rng.random(offsets.shape) > 0.1)
    linear, lags = precision * rng.normal(offsets, 0.6), np.abs(np.subtract.outer(steps.cumsum(), steps.cumsum()))

    def dense(factors):
        parts = zip(factors.variance, factors.phi, np.vstack((factors.loadings.T, np.eye(series))), strict=True)
        prior = sum(np.kron(variance * phi**lags, np.outer(column, column)) for variance, phi, column in parts)
        tightening, slope = np.eye(offsets.size) + prior * precision.ravel(), (linear - precision * offsets).ravel()
        covariance, at_offsets = (
            np.linalg.solve(tightening, prior),
            np.sum(offsets * (linear - precision * offsets / 2)),
        )
        log_integral = at_offsets + (slope @ covariance @ slope - np.linalg.slogdet(tightening)[1]) / 2
        constants = np.sum(0.5 * linear**2 / (1 + precision))  # which each site leaves out
        return log_integral - constants, offsets.ravel() + covariance @ slope, np.diag(covariance)

    sites = Sites(linear[..., None], precision[..., None, None])
    found, (log_integral, mean, variance) = (
        FactorSmoother(steps, factors).smooth(factors, offsets, sites, False),
        dense(factors),
    )
    assert found.log_integral == pytest.approx(log_integral, abs=tolerance)
    assert np.abs((found.marginals.mean.ravel() - mean) / np.sqrt(variance)).max() < tolerance
    np.testing.assert_allclose(found.marginals.covariance.ravel(), variance, rtol=tolerance)
    slopes = found.sampler.slopes
    for name, slope in (
        ("phi", slopes.phi),
        ("variance", slopes.log_variance / factors.variance),
        ("loadings", slopes.loadings),
    ):
        direction = rng.normal(size=slope.shape) * getattr(factors, name)
        rise = dense(factors._replace(**{name: getattr(factors, name) + 1e-7 * direction}))[0] - log_integral
        assert np.vdot(slope, direction) == pytest.approx(
            rise / 1e-7, abs=tolerance * np.linalg.norm(slope * direction)
        )


def test_implied_moments_and_shares_are_the_published_ones():
    np.testing.assert_allclose(PUBLISHED.means(), [5.83, 7.93, 3.45, 10.41, 9.72], rtol=0.002)
    np.testing.assert_allclose(np.diag(PUBLISHED.covariances()), [16.93, 38.70, 9.55, 33.11, 39.07], rtol=0.003)
    assert PUBLISHED.covariances()[0, 1] == pytest.approx(5.46, rel=0.003)
    shares = [[0.14, 0.56, 0.29], [0.10, 0.74, 0.15], [0.10, 0.59, 0.31], [0.21, 0.61, 0.18], [0.15, 0.76, 0.08]]
    found = np.transpose([PUBLISHED.variance_shares()[part] for part in ("season", "own", "market")])
    np.testing.assert_allclose(found, shares, atol=0.01)


def test_simulated_counts_have_the_implied_moments():
    counts, implied = SECTORS.simulate(300_000), SECTORS.covariances()
    np.testing.assert_allclose(counts.mean(axis=0), SECTORS.means(), rtol=0.01)
    assert np.abs((np.cov(counts.T) - implied) / np.sqrt(np.outer(*[np.diag(implied)] * 2))).max() < 0.03


@cache
def pair():
    counts = PAIR.simulate(200, seed=0).astype(float)
    counts[np.random.default_rng(0).random(counts.shape) < 0.1] = counts[50:55] = np.nan
    return counts, factor_grid(PAIR, counts)


def assert_near(means, sds, truth, limit):
    assert np.sqrt(np.mean(((means - truth[0]) / truth[1]) ** 2)) < limit
    assert np.mean(np.abs(sds / truth[1] - 1)) < limit


def test_the_filter_agrees_with_the_exact_one():
    counts, truth = pair()
    rows = PAIR.filter().run(counts)
    assert rows.loglik == pytest.approx(truth.loglik, abs=0.0005 * counts.size)
    assert_near(rows.market_factor, rows.market_factor_sd, truth.filtered["market"], 0.02)
    for j in (0, 1):
        assert_near(rows.state_mean[:, j], rows.state_sd[:, j], truth.filtered[j], 0.02)
    np.testing.assert_allclose(rows.market, np.outer(rows.market_factor, PAIR.loading))
    np.testing.assert_allclose(
        np.log(rows.intensity), PAIR.level + rows.season + rows.market + rows.own + rows.state_sd**2 / 2
    )


def test_smoothed_factors_agree_with_the_exact_ones():
    counts, _ = pair()
    fit = sf.FactorCounts.fit(counts, period=20, harmonics=1)
    found, truth = fit.smooth(draws=1024), factor_grid(fit.model, counts, 50)
    assert_near(found.market_factor, found.market_factor_sd, truth.smoothed["market"], 0.03)
    for j in (0, 1):
        assert_near(found.state_mean[:, j], found.state_sd[:, j], truth.smoothed[j], 0.03)
    assert abs(fit.loglik - truth.loglik) < 3 * fit.loglik.stderr


def test_many_series_without_a_market_have_the_sum_of_their_exact_likelihoods():
    base = wide(60)
    model = sf.FactorCounts(base.level, base.phi, base.sigma, 0.0, 0.0)
    counts, singles = model.simulate(300), list(map(sf.Counts, base.level, base.phi, base.sigma))
    truth = sum(grid_loglik(single, column, 100) for single, column in zip(singles, counts.T, strict=True))
    for weights in ("blocks", "resampled"):
        found = model.loglik(counts, draws=256, weights=weights)
        assert abs(found - truth) < 3 * found.stderr < 1
    np.testing.assert_allclose(
        model.filter().run(counts).pearson[:, 7], singles[7].filter().run(counts[:, 7]).pearson, atol=1e-3
    )


def test_many_series_that_are_all_market_have_the_likelihood_of_their_sum():
    """Given their sum, Poisson counts are multinomial, whatever the market does."""
    rates = np.linspace(0.1, 0.5, 60)
    model = sf.FactorCounts(np.log(rates), 0.0, 0.0, 0.7, 0.4)
    counts = model.simulate(300)
    sums = counts.sum(axis=1)
    truth = grid_filter(sf.Counts(np.log(rates.sum()), 0.7, 0.4), sums).loglik
    truth += stats.multinomial.logpmf(counts, sums, rates / rates.sum()).sum()
    found = model.loglik(counts, draws=512)
    assert abs(found - truth) < 3 * found.stderr < 0.1


def test_a_wide_likelihood_does_not_hang_on_the_directions_that_are_dropped(monkeypatch):
    base = wide(48)
    sectors = {"sectors": [j % 4 for j in range(48)], "sector_phi": 0.7, "sector_sigma": 0.15}
    model = sf.FactorCounts(base.level, base.phi, base.sigma, 0.9, 0.15, base.loading, **sectors)
    counts = model.simulate(300)
    found = model.loglik(counts, draws=512)
    monkeypatch.setattr("streamfilter.statespace.factors.carried_directions", lambda series, common: series + common)
    whole = model.loglik(counts, draws=512, seed=1, weights="resampled")
    assert abs(found - whole) < 3 * np.hypot(found.stderr, whole.stderr) < 1


@pytest.mark.parametrize("model", [PUBLISHED, SECTORS, wide(40)], ids=["published", "sectors", "wide"])
def test_filtered_residuals_of_a_correct_model_are_calibrated(model):
    rows = model.filter().run(model.simulate(60_000 // len(model.level), seed=1))
    assert np.mean(rows.pearson) == pytest.approx(0, abs=0.04)
    assert np.var(rows.pearson) == pytest.approx(1, abs=0.06)
    assert min(stats.kstest(column, "uniform").pvalue for column in rows.pit.T) > 0.001 / len(model.level)


def test_the_filter_tells_a_symbol_from_its_sector_and_from_the_market():
    usual = np.exp(SECTORS.level)
    for part, shift in (
        ("own", np.eye(7)[0]),
        ("sector", np.array([1, 1.4, 0.7, 0, 0, 0, 0])),
        ("market", np.array(SECTORS.loading)),
    ):
        row = SECTORS.filter().run(np.rint(usual * np.exp(shift * np.ones((5, 1)))))
        assert max(("own", "sector", "market"), key=lambda name, row=row: row[name][-1, 0]) == part


def test_run_equals_updates_and_a_pickled_filter_resumes_exactly():
    counts = PUBLISHED.simulate(200).astype(float)
    counts[10], counts[20, 1] = np.nan, np.nan
    whole, f = PUBLISHED.filter(seed=3).run(counts), PUBLISHED.filter(seed=3)
    steps = [f.update(row) for row in counts[:90]]
    with pytest.raises(sf.InputError, match="of series 2 is -1"):
        f.update([1, 1, -1, 1, 1])
    rest = pickle.loads(pickle.dumps(f)).run(counts[90:])
    for column in whole.columns:
        np.testing.assert_array_equal(whole[column], np.concatenate(([step[column] for step in steps], rest[column])))


@pytest.mark.parametrize("wild", [1e12, 1e5, 0])
def test_wild_counts_leave_the_filter_finite_and_it_recovers(wild):
    clean = SECTORS.simulate(1000).astype(float)
    counts = clean.copy()
    counts[0, 0] = counts[100:110, 3] = counts[200] = wild
    rows, undisturbed = SECTORS.filter().run(counts), SECTORS.filter().run(clean)
    assert all(np.isfinite(rows[column]).all() for column in rows.columns)
    np.testing.assert_allclose(rows.state_mean[-100:], undisturbed.state_mean[-100:], atol=0.01)


@pytest.mark.slow
def test_the_published_design_is_recovered_with_a_small_monte_carlo_error():
    counts = PUBLISHED.simulate(4575, seed=0)
    fit = sf.FactorCounts.fit(counts, family="poisson", period=75, harmonics=2)
    assert (fit.converged, fit.parameters, fit.observations, fit.model.loading[0]) == (True, 25, 22_875, 1)
    assert np.abs(errors_in_sds(fit, PUBLISHED)).max() < 3.5
    assert 0.013 < min(fit.stderr["level"]) < max(fit.stderr["level"]) < 0.055
    for weights in ("blocks", "resampled"):
        assert np.std([fit.model.loglik(counts, draws=50, seed=seed, weights=weights) for seed in range(20)]) < 1
    assert all(found.ljung_box[20].pvalue > 1e-4 for found in fit.diagnostics().values())

    ahead = fit.forecast(150)
    np.testing.assert_allclose(ahead.mean[75:].mean(axis=0), fit.model.means(), rtol=1e-3)
    np.testing.assert_allclose(ahead.mean[0], fit.model.filter().run([*counts, [np.nan] * 5]).mean[-1], rtol=0.01)
    assert np.all((ahead.lower <= ahead.median) & (ahead.median < ahead.upper))


@pytest.mark.slow
def test_intervals_cover_over_repeated_samples():
    fits = [sf.FactorCounts.fit(PUBLISHED.simulate(1000, seed=seed), period=75, draws=32) for seed in range(30)]
    errors = np.array([errors_in_sds(fit, PUBLISHED) for fit in fits])
    assert np.mean(np.abs(errors) < 1.96) == pytest.approx(0.95, abs=0.03)


def test_sectors_dispersions_and_seasons_of_their_own_are_recovered_through_missing_cells():
    season = np.random.default_rng(0).normal(0, 0.2, (7, 2))
    truth = sf.FactorCounts(
        **{name: getattr(SECTORS, name) for name in SECTORS.__struct_fields__} | {"period": 50, "season": season}
    )
    counts = pd.DataFrame(truth.simulate(2000, seed=0), columns=NAMES).mask(
        np.random.default_rng(0).random((2000, 7)) < 0.1
    )
    fit = sf.FactorCounts.fit(counts, "negbin", sectors=truth.sectors, period=50, harmonics=1, shared_season=False)
    errors = errors_in_sds(fit, truth)
    assert (fit.converged, len(errors)) == (True, fit.parameters)
    assert np.abs(errors).max() < 3.5
    assert errors.std() == pytest.approx(1, abs=0.3)
    assert fit.stderr["sector_loading[B]"] == fit.stderr["sector_loading"][1] > fit.stderr["sector_loading"][6] == 0
    assert "sector_phi[oil]" in fit.summary()


def test_a_wide_fit_recovers_the_truth_and_its_errors_are_those_of_the_whole_hessian(monkeypatch):
    truth = wide(20)
    counts = truth.simulate(1000, seed=0)
    fit = sf.FactorCounts.fit(counts, draws=32)
    assert fit.converged
    assert np.abs(errors_in_sds(fit, truth)).max() < 4
    monkeypatch.setattr(importance, "_ONE_GROUP", 20)
    whole = sf.FactorCounts.fit(counts, start=fit.model, draws=32)
    assert np.abs(errors_in_sds(fit, whole.model)).max() < 0.3
    clear = [j for j in range(20) if f"sigma[{j}]" not in fit.boundary]  # elsewhere the curvature hangs on the point
    assert len(clear) > 15
    for name in fit.stderr:
        ours, theirs = (np.broadcast_to(each.stderr[name], 20)[clear] for each in (fit, whole))
        np.testing.assert_allclose(ours, theirs, rtol=0.15, err_msg=name)


def test_series_that_share_nothing_are_flagged():
    fit = sf.FactorCounts.fit(np.column_stack([sf.Counts(2, 0.8, 0.2).simulate(1000, seed=j) for j in range(4)]))
    assert "the market, so it is not a common factor" in fit.summary()


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_named_columns_are_matched_by_name(table):
    counts = SECTORS.simulate(50)
    shuffled = table({name: counts[:, NAMES.index(name)] for name in "GFABEDC"})
    assert SECTORS.loglik(shuffled) == SECTORS.loglik(counts)
    np.testing.assert_array_equal(SECTORS.filter().run(shuffled).own, SECTORS.filter().run(counts).own)
    with pytest.raises(sf.InputError, match="lack the column 'G'"):
        SECTORS.loglik(table(dict.fromkeys(NAMES[:-1], counts[:, 0])))


def test_one_bin_may_be_a_mapping_or_a_row_of_a_frame():
    row = dict(zip(reversed(NAMES), range(7), strict=True))
    for given in (row, pd.Series(row)):
        np.testing.assert_array_equal(SECTORS.filter().update(given).value, range(6, -1, -1))


@pytest.mark.parametrize(
    "given",
    [
        ["x", None, "x"],
        {"x": [0, 2]},
        {"x": {"a", "c"}},
        pd.Series({"c": "x", "a": "x", "b": np.nan}),
        pl.Series(["x", None, "x"]),
        pa.array(["x", None, "x"]),
    ],
    ids=lambda given: type(given).__name__,
)
def test_sectors_may_be_given_in_several_ways(given):
    model = sf.FactorCounts(
        [1, 1, 1], 0.5, 0.1, 0.5, 0.1, sectors=given, sector_phi=0.5, sector_sigma=0.1, names=("a", "b", "c")
    )
    assert (model.sectors, model.sector_loading) == (("x", None, "x"), (1, 0, 1))


GOOD = PUBLISHED.simulate(100)


@pytest.mark.parametrize(
    ("counts", "options", "cause"),
    [
        (GOOD[:, 0], {}, "at least 2 series"),
        (GOOD[:10], {}, "at least 20 observations"),
        (GOOD.T, {}, "at least 20 observations"),
        (GOOD * [1, 0, 1, 1, 1], {}, "series 1: cannot fit a constant series"),
        (-GOOD, {}, "a count must be a whole number"),
        (GOOD + 0.5, {}, "a count must be a whole number"),
        (np.ones((30, 6000)), {}, "at most 5,000 series"),
        (pd.DataFrame({"time": pd.date_range("2024", periods=100), "a": GOOD[:, 0]}), {}, "column 'time' must be real"),
        (pd.DataFrame(GOOD[:, :2], columns=["a", "a"]), {}, "two columns named 'a'"),
        (GOOD, {"family": "normal"}, "family must be"),
        (GOOD, {"harmonics": 2}, "need a period"),
        (GOOD, {"period": 4, "harmonics": 2}, "need a period above 4"),
        (GOOD, {"period": 500}, "a whole period"),
        (GOOD, {"sectors": [0, 0, 1]}, "3 labels for 5 series"),
        (GOOD, {"sectors": [0, 0, 0, 0, 1]}, "has one series"),
        (GOOD, {"sectors": [0] * 5}, "so it is the market"),
        (GOOD, {"sectors": [[0, 1], [1, 2]]}, "in two sectors"),
        (GOOD, {"sectors": {"x": [0, 5]}}, "names 5, which is not one of the series"),
    ],
)
def test_what_cannot_be_fitted_names_its_cause(counts, options, cause):
    with pytest.raises(sf.InputError, match=cause):
        sf.FactorCounts.fit(counts, **options)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"phi": [0.5, 0.5, 0.5]}, "one number or 2 of them"),
        ({"market_phi": 1.0}, "market_phi must be"),
        ({"loading": [1, 1e3]}, "an sd of at most"),
        ({"sectors": ["x", "x"]}, "sector_phi must be one number or 1"),
        ({"season": [0.1], "period": 10}, "pairs of cos and sin"),
        ({"names": ["a", "a"]}, "2 different ones"),
    ],
)
def test_an_impossible_model_names_its_cause(change, cause):
    with pytest.raises(sf.InputError, match=cause):
        sf.FactorCounts(**{"level": [1, 2], "phi": 0.5, "sigma": 0.1, "market_phi": 0.5, "market_sigma": 0.1} | change)
