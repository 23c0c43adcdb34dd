import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, optimize, special
from statsmodels.tsa.statespace.sarimax import SARIMAX

import streamfilter as sf
from cases import slow, slow_for
from grid import grid_loglik
from streamfilter.inference.estimator import Estimator
from streamfilter.inference.fit import fit_model
from streamfilter.inference.search import maximise, simulated
from streamfilter.inference.search.surface import Surface
from streamfilter.statespace.sample import Sample

CASES = {
    "scd": (sf.SCD(0.0, 0.9, 0.2, 1.1), {}),
    "poisson": (sf.Counts(1.6, 0.6, 0.4), {}),
    "negbin": (sf.Counts(5.0, 0.94, 0.11, 0.28), {}),
    "skellam": (sf.Skellam(0.3, (0.99, 0.97), (0.05, 0.1), 0.3), {}),
    "skellam-shared": (sf.Skellam(2.0, 0.99, 0.08, 0.2, shared=True), {"shared": True}),
    "skellam-plain": (sf.Skellam(0.5, 0.98, 0.1, shared=True), {"shared": True, "zero": False}),
    "skellam-transfer": (
        sf.Skellam(0.5, 0.98, 0.1, shared=True, transfer=0.3),
        {"shared": True, "zero": False, "transfer": True},
    ),
    "scd-gamma": (sf.SCD(0.0, 0.9, 0.2, 1.5, "gamma"), {"errors": "gamma"}),
    "scd-nais": (sf.SCD(0.0, 0.9, 0.2, 1.1), {"method": "nais"}),
    "poisson-eis": (sf.Counts(0.0, 0.7, 0.5), {"family": "poisson", "method": "eis"}),
}


@pytest.mark.parametrize("name", slow_for(CASES, "skellam", "skellam-plain", "skellam-transfer", "scd-gamma"))
def test_the_fit_is_at_the_maximum_of_the_exact_likelihood(name):
    truth, form = CASES[name]
    ys = truth.simulate(3000, seed=0).astype(float)
    ys[100:140] = ys[::7] = np.nan
    fit = type(truth).fit(ys, **form)
    assert fit.converged
    assert fit.observations == np.isfinite(ys).sum()

    def exact(model):
        return grid_loglik(model, ys, None if name == "skellam" else 120)

    top = exact(fit.model)
    assert fit.loglik == pytest.approx(top, abs=min(0.0005 * len(ys), 3 * fit.loglik.stderr))
    assert 0 < top - exact(truth) < 11.3  # the 99.9% point of half a chi-square with 6 degrees of freedom
    estimates = [value for *_, value in fit.model._estimates()]
    for i, (label, domain, value) in enumerate(fit.model._estimates()):
        for nudge in (-0.05, 0.05) if label.partition("[")[0] in fit.params else ():
            free = max(domain.to_free(value) + nudge, domain.search[0])
            moved = [*estimates[:i], domain.from_free(free), *estimates[i + 1 :]]
            assert exact(fit.model._with_estimates(moved)) < top + 0.1, label


@pytest.mark.parametrize(
    ("method", "published_sds"), [slow("eis", [0.0152, 0.0175, 0.0146]), ("qml", [0.0201, 0.0263, 0.0173])]
)
def test_scd_estimates_are_centred_and_as_precise_as_published(method, published_sds):
    """Bauwens and Galli (2007), T = 5,000."""
    truth, published_sds = sf.SCD(0.0, 0.9, 0.2, 1.1), np.array(published_sds)
    fits = [sf.SCD.fit(truth.simulate(5000, seed=seed), method=method).model for seed in range(40)]
    errors = np.array([[fit.phi - 0.9, fit.sigma - 0.2, fit.shape - 1.1] for fit in fits])
    assert np.all(np.abs(errors.mean(axis=0)) < 0.6 * published_sds)
    np.testing.assert_allclose(errors.std(axis=0), published_sds, rtol=0.35)


def test_tick_changes_of_hundreds_of_ticks_can_be_fitted():
    truth = sf.Skellam(12.0, 0.99, 0.1, 0.1, shared=True)
    fit = sf.Skellam.fit(truth.simulate(10_000, seed=0), shared=True)
    assert fit.converged
    assert fit.model.level == pytest.approx(12, abs=0.35)
    assert fit.model.sigma[0] == pytest.approx(0.1, abs=0.025)


@pytest.mark.parametrize(
    "truth",
    [
        sf.SCD(0, 0.9, 0.5, 4),
        sf.SCD(4.7, 0, 1.5),
        sf.Skellam(3, 0.95, 0.1, 0.1),
        slow(sf.Skellam(1.5, 0.3, 0.5)),
        sf.Counts(7, 0.2, 1.5),
    ],
    ids=repr,
)
@pytest.mark.parametrize("seed", [1, slow(2), slow(3)])
def test_the_search_finds_models_far_from_its_start(truth, seed):
    ys = truth.simulate(1500, seed=seed)
    fit = type(truth).fit(ys)
    assert fit.converged
    assert fit.model.filter().run(ys).loglik > truth.filter().run(ys).loglik - 0.5


def test_a_very_skewed_posterior_still_gives_the_exact_likelihood():
    truth = sf.SCD(-2.7, 0.3, 2.7, 2.0)
    xs = truth.simulate(5000, seed=1)
    fit = sf.SCD.fit(xs)
    assert "one-step EIS likelihood" in fit.summary()
    assert fit.loglik == pytest.approx(top := grid_loglik(fit.model, xs), abs=0.0005 * len(xs))
    assert top > grid_loglik(truth, xs) - 0.5


def test_the_unit_of_time_only_shifts_the_level():
    xs = CASES["scd"][0].simulate(2000, seed=0)
    seconds, micro = sf.SCD.fit(xs), sf.SCD.fit(xs * 1e6)
    assert micro.model.level - seconds.model.level == pytest.approx(np.log(1e6), abs=0.005)
    assert micro.loglik + len(xs) * np.log(1e6) == pytest.approx(seconds.loglik, abs=0.02)


def test_a_fit_is_reproducible_and_has_a_summary():
    xs = CASES["scd"][0].simulate(1000, seed=0)
    fit = sf.SCD.fit(xs)
    assert fit == sf.SCD.fit(list(xs))
    assert f"{fit.model.phi:.6g}" in fit.summary()


def test_a_limit_on_sigma_holds_and_is_reported():
    sample = Sample.of_series(sf.SCD(0.0, 0.8, 0.6).simulate(2000, seed=0))
    fit = fit_model(sf.SCD._guess(sample), sample, Estimator("eis"), max_sigma=0.25)
    assert fit.model.sigma == pytest.approx(0.25)
    assert fit.converged
    assert fit.notes == ("sigma is held at its limit of 0.25",)


def test_a_fit_that_ends_on_an_edge_is_flagged():
    fit = sf.SCD.fit(1 + 1e-4 * np.random.default_rng(0).random(500))
    assert not fit.converged
    assert "shape ended at the edge" in fit.summary()
    assert "shape" in fit.boundary
    assert np.isnan(fit.stderr["shape"])


def test_a_dispersion_of_zero_is_a_boundary_and_no_fault():
    fit = sf.Counts.fit(np.random.default_rng(0).binomial(12, special.expit(np.sin(np.arange(3000) / 30))))
    assert (fit.converged, fit.model.dispersion, fit.boundary) == (True, 0, ("dispersion",))
    assert fit.conf_int()["dispersion"][0] == 0 < fit.stderr["dispersion"]
    assert "boundary" in fit.summary()


@pytest.mark.parametrize(
    "truth", [sf.SCD(1, 0, 0), slow(sf.Counts(1, 0, 0)), slow(sf.Skellam(0, 0, 0, shared=True))], ids=repr
)
def test_data_without_a_moving_state_are_mostly_flagged(truth):
    """One sample in twenty or so shows a state by chance."""
    form = {"shared": True} if isinstance(truth, sf.Skellam) else {}
    fits = [type(truth).fit(truth.simulate(1000, seed=seed), **form) for seed in range(20)]
    assert sum(not fit.converged or "sigma" in fit.boundary for fit in fits) >= 16


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(maximise, "_MOST_REGIONS", 0)
    monkeypatch.setattr(maximise, "_MOST_STEPS", 1)
    monkeypatch.setattr(simulated, "_MOST_HESSIANS", 1)
    fit = sf.Counts.fit(sf.Counts(1.6, 0.3, 0.6).simulate(3000, seed=0))
    assert not fit.converged
    assert "stopped short" in fit.summary()


def test_a_warm_start_reaches_the_same_maximum_with_less_work(monkeypatch):
    truth, calls, bound = sf.Counts(2.0, 0.95, 0.1, 0.3), [], Surface.bound
    monkeypatch.setattr(Surface, "bound", lambda *arguments, **named: calls.append(1) or bound(*arguments, **named))
    ys = truth.simulate(4000, seed=0)
    cold, cold_calls = sf.Counts.fit(ys), len(calls)
    warm = sf.Counts.fit(ys, start=cold.model)
    assert len(calls) - cold_calls < cold_calls / 2
    for fit in (warm, sf.Counts.fit(ys, start=sf.Counts(-3, 0, 0))):
        assert fit.loglik == pytest.approx(cold.loglik, abs=0.05)


def test_qml_is_the_gaussian_likelihood_of_log_durations():
    xs = CASES["scd"][0].simulate(3000, seed=0)
    xs[50:80] = np.nan
    fit = sf.SCD.fit(xs, method="qml")

    def theirs(level, phi, sigma, shape):
        linear = SARIMAX(np.log(xs) - level + np.euler_gamma / shape, order=(1, 0, 0), measurement_error=True)
        return linear.loglike([phi, np.pi**2 / 6 / shape**2, sigma**2]) - np.nansum(np.log(xs))

    ours = list(fit.params.values())
    assert (fit.converged, fit.loglik) == (True, pytest.approx(theirs(*ours), abs=1e-4))
    assert -optimize.minimize(lambda x: -theirs(*x), ours, method="Nelder-Mead").fun < fit.loglik + 0.01


def test_correlated_shocks_are_recovered_and_their_likelihood_is_exact():
    truth = sf.Skellam(0.5, (0.8, 0.7), (0.3, 0.4), rho=0.6)
    ys = truth.simulate(8000, seed=0)
    fit = sf.Skellam.fit(ys, zero=False, rho=True)
    assert (fit.converged, fit.model.zero) == (True, 0)
    assert abs(fit.model.rho - 0.6) < 3 * fit.stderr["rho"] < 0.3
    found = truth.loglik(ys[:500], draws=512)
    assert abs(found - grid_loglik(truth, ys[:500], 36)) < 3 * found.stderr


def test_a_seasonal_spline_and_regressors_are_recovered():
    rng, period, knots = np.random.default_rng(0), 2340, [0, 400, 1200, 2000, 2339]
    season = interpolate.CubicSpline(knots, [1.0, 0.2, -0.4, -0.1, 0.5], bc_type="natural")(np.arange(period))
    season -= season.mean()
    regressors = pd.DataFrame({"news": rng.random(5 * period) < 0.1, "depth": rng.normal(2000, 500, 5 * period)})
    shifts = np.tile(season, 5) + regressors.to_numpy(float) @ [0.7, -0.0004]
    ys = sf.Skellam(1.0, 0.95, 0.1, 0.2, shared=True).simulate(5 * period, offsets=shifts).astype(float)
    ys[rng.random(len(ys)) < 0.3] = np.nan
    fit = sf.Skellam.fit(ys, shared=True, knots=knots, period=period, regressors=regressors)
    truth = {"level": 1.0, "zero": 0.2, "beta[news]": 0.7, "beta[depth]": -0.0004}
    for label, value in (truth | {f"season[{k}]": season[knots[k]] for k in range(4)}).items():
        assert abs(fit.params[label] - value) < 3 * fit.stderr[label] < 0.6 * max(abs(value), "season" in label), label
    assert (fit.converged, fit.parameters) == (True, 10)
    assert np.abs(fit.offsets - shifts).mean() < 0.15
    assert fit.model.loglik(ys, offsets=fit.offsets) == pytest.approx(fit.loglik, abs=0.01)
    assert fit.lr_test(sf.Skellam.fit(ys, shared=True)).pvalue < 1e-12


def test_the_polio_regression_is_at_the_exact_maximum(real_data):
    polio = pd.read_csv(real_data / "papers/polio.csv")
    regressors = polio.drop(columns=["Cases", "Intcpt"])
    fit = sf.Counts.fit(polio["Cases"], family="poisson", regressors=regressors, draws=1024)

    def exact(point):
        return grid_loglik(sf.Counts(*point[:3]), polio["Cases"], 60, regressors.to_numpy() @ point[3:])

    top, sds = np.hstack(list(fit.params.values())), np.hstack(list(fit.stderr.values()))
    assert abs(fit.loglik - exact(top)) < 3 * fit.loglik.stderr
    slopes = [(exact(top + nudge) - exact(top - nudge)) / 0.02 for nudge in np.diag(0.01 * sds)]
    assert np.abs(slopes).max() < 0.3  # per standard error
    with pytest.raises(sf.InputError, match=r"beta\[Intcpt\] is constant"):
        sf.Counts.fit(polio["Cases"], regressors=polio.drop(columns="Cases"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "qml"}, "method must be 'nais', 'eis', 'smooth-pf' or 'pmcmc'"),
        ({"family": "normal"}, "family must be"),
        ({"draws": 0}, "draws must be"),
        ({"start": sf.SCD(0, 0.5, 0.1)}, "start must be a Counts"),
        ({"regressors": np.ones(99)}, "99 rows, but 100"),
        ({"regressors": [np.nan] + [1.0] * 99}, "is nan in row 0"),
        ({"regressors": np.arange(100)[:, None] * [1, 2]}, r"beta\[1\] is constant or a mix"),
        ({"regressors": np.eye(100)[:, :95]}, "too few for 95"),
        ({"regressors": 1e6 + np.arange(100) % 5}, "centre the regressors"),
        ({"period": 10}, "needs knots"),
        ({"knots": [3, 2]}, "rising positions"),
        ({"knots": 4, "period": 101}, "period must be"),
        ({"offsets": [0.0] * 5}, "offsets have the shape"),
        ({"offsets": np.inf}, "an offset must be"),
    ],
)
def test_bad_options_name_the_cause(options, cause):
    with pytest.raises(sf.InputError, match=cause):
        sf.Counts.fit(np.arange(100) % 5, **options)


@pytest.mark.parametrize(
    ("kind", "ys", "cause"),
    [
        (sf.SCD, [1.0, 2.0], "at least 20"),
        (sf.SCD, [np.nan] * 100, "at least 20"),
        (sf.SCD, [2.0] * 100, "constant"),
        (sf.SCD, range(100), "1 durations are 0"),
        (sf.SCD, range(-1, 100), "between 0 and"),
        (sf.Counts, [0] * 100, "constant"),
        (sf.Skellam, [0] * 100, "constant"),
    ],
)
def test_data_that_cannot_be_fitted_name_the_cause(kind, ys, cause):
    with pytest.raises(sf.InputError, match=cause):
        kind.fit(ys)


def test_a_long_sample_is_fitted_whole_though_its_local_maxima_are_sought_in_a_part():
    truth = sf.Counts(1.6, 0.6, 0.4)
    ys = truth.simulate(60_000, seed=0)
    fit = sf.Counts.fit(ys, family="poisson")
    assert (fit.converged, fit.observations) == (True, 60_000)
    assert abs(fit.loglik - grid_loglik(fit.model, ys, 60)) < 3 * fit.loglik.stderr
    assert abs(fit.model.phi - 0.6) < 3 * fit.stderr["phi"] < 0.02
