"""What a fit says beyond its estimates: errors, intervals, bands, forecasts, diagnostics and the summary."""

import pickle
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tools.numdiff import approx_hess3

import streamfilter as sf
from cases import slow, slow_for
from grid import grid_loglik, grid_smoother

CASES = {
    "scd": (sf.SCD(0.0, 0.9, 0.2, 1.1), {}),
    "low-counts": (sf.Counts(-0.5, 0.7, 0.6), {"family": "poisson"}),
    "negbin": (sf.Counts(6.0, 0.94, 0.11, 0.1), {}),
    "skellam": (sf.Skellam(1.0, 0.95, 0.2, 0.2, shared=True), {"shared": True}),
}
every_case = pytest.mark.parametrize("name", CASES)
small_grids = pytest.mark.parametrize("name", slow_for(CASES, "negbin"))


@cache
def fitted(name):
    truth, form = CASES[name]
    ys = truth.simulate(1500, seed=0).astype(float)
    ys[:2] = ys[300:320] = np.nan
    return type(truth).fit(ys, **form), ys


def numbers(by_name):
    return np.array([np.ravel(value)[0] for value in by_name.values()])


@small_grids
def test_standard_errors_are_those_of_the_exact_hessian(name):
    fit, ys = fitted(name)
    top, ours = numbers(fit.params), numbers(fit.stderr)

    def exact(point):
        model = type(fit.model)(*point, *[True] * (name == "skellam"))
        return grid_loglik(model, ys, 250 if name == "negbin" else 60)

    covariance = np.linalg.inv(-approx_hess3(top, exact, 0.1 * ours))
    np.testing.assert_allclose(ours, np.sqrt(np.diag(covariance)), rtol=0.1)


@pytest.mark.parametrize(
    ("truth", "form", "samples"),
    [
        (*CASES["scd"], 50),
        *(slow(*case, 200) for case in CASES.values()),
        slow(CASES["scd"][0], {"method": "qml"}, 200),
        slow(sf.SCD(0.0, 0.9, 0.2, 1.5, "gamma"), {"errors": "gamma"}, 200),
    ],
    ids=["quick", *CASES, "qml", "gamma"],
)
def test_95_percent_intervals_cover_95_percent(truth, form, samples):
    """With 200 samples each parameter's rate has an sd of 0.015."""
    hits = []
    for seed in range(samples):
        intervals = type(truth).fit(truth.simulate(2500, seed=seed), draws=32, **form).conf_int()
        ends = {name: np.reshape(interval, (-1, 2))[0] for name, interval in intervals.items()}
        hits.append([low < np.ravel(getattr(truth, name))[0] < high for name, (low, high) in ends.items()])
    assert np.mean(hits) == pytest.approx(0.95, abs=0.04)
    assert np.mean(hits, axis=0).min() > 0.87


@pytest.mark.parametrize("name", ["scd", slow("low-counts")])
def test_monte_carlo_errors_are_the_spread_over_seeds(name):
    (truth, form), (_, ys) = CASES[name], fitted(name)
    fits = [type(truth).fit(ys, seed=seed, **form) for seed in range(30)]
    reported = np.sqrt(np.mean([numbers(fit.mc_error) ** 2 for fit in fits], axis=0))
    np.testing.assert_allclose(np.std([numbers(fit.params) for fit in fits], axis=0), reported, rtol=0.5)
    assert np.all(reported < 0.1 * numbers(fits[0].stderr))


@every_case
def test_smoothed_states_and_bands_are_the_exact_smoothers(name):
    fit, ys = fitted(name)
    found, (grid, laws, observed) = fit.smooth(draws=1024), grid_smoother(fit.model, ys)
    mean = laws @ grid
    sd = np.sqrt(laws @ grid**2 - mean**2)
    lower, upper = np.array([np.interp([0.025, 0.975], law.cumsum() - law / 2, grid) for law in laws]).T
    for ours, theirs, limit in (
        (found.state_mean, mean, 0.02),
        (found.state_sd, sd, 0.02),
        (found.lower, lower, 0.06),
        (found.upper, upper, 0.06),
    ):
        assert np.sqrt(np.mean(((ours - theirs) / sd) ** 2)) < limit
    for gauge, values in observed[4].items():
        assert np.mean(np.abs(found[gauge] / (laws @ values) - 1)) < 0.01
        assert np.all((found[f"{gauge}_lower"] < found[gauge]) & (found[gauge] < found[f"{gauge}_upper"]))


def test_two_states_are_smoothed_and_forecast_as_on_the_grid():
    ys = sf.Skellam(0.3, (0.95, 0.9), (0.15, 0.2), 0.3).simulate(1500, seed=0)
    fit = sf.Skellam.fit(ys)
    (grid, laws, observed), found = grid_smoother(fit.model, [*ys, np.nan], 70), fit.smooth(draws=1024)
    mean = laws @ grid
    sd = np.sqrt(laws @ grid**2 - mean**2)
    for ours, theirs in ((found.state_mean, mean), (found.state_sd, sd)):
        assert np.sqrt(np.mean(((ours - theirs[:-1]) / sd[:-1]) ** 2)) < 0.02
    volatility = laws @ observed[4]["volatility"].ravel()
    np.testing.assert_allclose(np.append(found.volatility, fit.forecast().volatility), volatility, rtol=0.02)


@small_grids
def test_forecasts_and_their_intervals_are_the_exact_predictive_laws(name):
    fit, ys = fitted(name)
    found, (_, laws, observed) = (
        fit.forecast(30, alpha=0.1),
        grid_smoother(fit.model, [*ys, *[np.nan] * 30], 1500 if name == "negbin" else 200),
    )
    _, below, means, variances, _ = observed
    laws, step = laws[-30:], 0 if name == "scd" else 1
    np.testing.assert_allclose(found.mean, laws @ means, rtol=0.01, atol=1e-9)
    np.testing.assert_allclose(found.variance, laws @ (variances + means**2) - (laws @ means) ** 2, rtol=0.05)
    for column, share in (("lower", 0.05), ("median", 0.5), ("upper", 0.95)):
        for law, y in zip(laws, found[column], strict=True):
            assert law @ below(y) - 0.004 < share < law @ below(y + step) + 0.004


def test_a_forecast_continues_the_season_and_needs_the_regressors():
    rng = np.random.default_rng(0)
    x, wave = rng.normal(size=1005), np.cos(np.arange(1005) * 2 * np.pi / 100)
    ys = sf.Counts(3.0, 0.5, 0.1).simulate(1005, offsets=wave + 0.5 * x)
    fit = sf.Counts.fit(ys, family="poisson", regressors=x, knots=9, period=100)
    found = fit.forecast(100, regressors=np.ones(100))
    np.testing.assert_allclose(np.log(found.mean[10:]), 3.5 + wave[15:105], atol=0.15)
    with pytest.raises(sf.InputError, match="the fit has 1 regressors"):
        fit.forecast(3)
    with pytest.raises(sf.InputError, match="needs them too"):
        sf.Counts.fit(ys, offsets=wave).forecast(3)


def test_diagnostics_are_statsmodels_and_scipys():
    fit, ys = fitted("scd")
    found, rows = fit.diagnostics(), fit.model.filter().run(ys)
    residuals, pits = rows.pearson[~np.isnan(ys)], rows.pit[~np.isnan(ys)]
    for ours, series in ((found.ljung_box, residuals), (found.ljung_box_squares, residuals**2)):
        np.testing.assert_allclose([ours[10], ours[20]], acorr_ljungbox(series, [10, 20]), rtol=1e-9)
    np.testing.assert_allclose(found.pit_uniformity, stats.kstest(pits, "uniform")[:2], rtol=0.01)
    assert (found.pearson_mean, found.pearson_sd) == pytest.approx((residuals.mean(), residuals.std()))
    assert found.pit_histogram[0] == np.mean(pits < 0.1)


@pytest.mark.parametrize("size", [1000, slow(5000)])
def test_diagnostics_reject_a_wrong_model(size):
    rng = np.random.default_rng(0)
    waits = rng.uniform(0, 1, size) * rng.choice([1, 100], size)
    assert sf.SCD.fit(waits).diagnostics().pit_uniformity.pvalue < 1e-6
    assert sf.Counts.fit(rng.poisson(10 + 8 * (np.arange(size) % 7 == 0))).diagnostics().ljung_box[10].pvalue < 1e-6


def test_criteria_and_the_likelihood_ratio_follow_their_definitions():
    fit, ys = fitted("negbin")
    assert fit.aic == pytest.approx(8 - 2 * fit.loglik)
    assert fit.bic == pytest.approx(4 * np.log(1478) - 2 * fit.loglik)
    poisson = sf.Counts.fit(ys, family="poisson")
    statistic = 2 * (fit.loglik - poisson.loglik)
    assert fit.lr_test(poisson) == pytest.approx((statistic, stats.chi2.sf(statistic, 1)))
    for other, cause in ((fit, "fewer parameters"), (fitted("low-counts")[0], "different observations")):
        with pytest.raises(sf.InputError, match=cause):
            fit.lr_test(other)


def test_the_summary_holds_the_figures_and_survives_a_pickle():
    fit, _ = fitted("scd")
    text = pickle.loads(pickle.dumps(fit)).summary()
    row = next(line for line in text.splitlines() if line.startswith("phi")).split()
    expected = fit.model.phi, fit.stderr["phi"], fit.model.phi / fit.stderr["phi"], 0, *fit.conf_int()["phi"]
    assert [float(cell) for cell in row[1:7]] == pytest.approx(expected, rel=0.005)
    for part in ("coef", "std err", "P>|z|", "[0.025", f"{fit.aic:.3f}", f"{fit.loglik:.3f}", "Q(20)", "PIT", "Pareto"):
        assert part in text
    assert repr(text) == text


def test_fitting_imports_neither_pandas_nor_polars():
    program = (
        "import sys, streamfilter as sf; fit = sf.SCD.fit(sf.SCD(0, .9, .2).simulate(500)); fit.summary();"
        "print(*sys.modules)"
    )
    assert not {"pandas", "polars", "statsmodels"} & set(
        subprocess.check_output([sys.executable, "-c", program], text=True).split()
    )
