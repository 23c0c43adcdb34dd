import numpy as np
import pytest

import streamfilter as sf
from grid import grid_filter
from streamfilter.batch.fit import fit_model
from streamfilter.batch.sample import Sample

CASES = {
    "scd": (sf.SCD(0.0, 0.9, 0.2, 1.1), {}),
    "poisson": (sf.Counts(1.6, 0.6, 0.4), {}),
    "negbin": (sf.Counts(5.0, 0.94, 0.11, 0.28), {}),
    "skellam": (sf.Skellam(0.3, (0.99, 0.97), (0.05, 0.1), 0.3), {}),
    "skellam-shared": (sf.Skellam(2.0, 0.99, 0.08, 0.2, shared=True), {"shared": True}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_at_the_maximum_of_the_exact_likelihood(name):
    truth, form = CASES[name]
    ys = truth.simulate(3000, seed=0).astype(float)
    ys[100:140] = ys[::7] = np.nan
    fit = type(truth).fit(ys, **form)
    assert fit.converged
    assert fit.observations == np.isfinite(ys).sum()

    def exact(model):
        return grid_filter(model, ys, 120).loglik

    top = exact(fit.model)
    assert fit.loglik == pytest.approx(top, abs=0.0005 * len(ys))
    assert 0 < top - exact(truth) < 11.3  # the 99.9% point of half a chi-square with 6 degrees of freedom
    estimates = [value for *_, value in fit.model._estimates()]
    for i, (label, domain, value) in enumerate(fit.model._estimates()):
        for nudge in (-0.05, 0.05):
            moved = [*estimates[:i], domain.from_free(domain.to_free(value) + nudge), *estimates[i + 1 :]]
            assert exact(fit.model._with_estimates(moved)) < top + 0.1, label


def test_scd_estimates_are_centred_and_as_precise_as_published():
    """Bauwens and Galli (2007), T = 5,000."""
    truth, published_sds = sf.SCD(0.0, 0.9, 0.2, 1.1), np.array([0.0152, 0.0175, 0.0146])
    fits = [sf.SCD.fit(truth.simulate(5000, seed=seed)).model for seed in range(40)]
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
        sf.Skellam(1.5, 0.3, 0.5),
        sf.Counts(7, 0.2, 1.5),
    ],
    ids=repr,
)
@pytest.mark.parametrize("seed", [1, 2, 3])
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
    assert fit.loglik == pytest.approx(top := grid_filter(fit.model, xs).loglik, abs=0.0005 * len(xs))
    assert top > grid_filter(truth, xs).loglik - 0.5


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
    fit = fit_model(sf.SCD._guess(sample), sample, max_sigma=0.25)
    assert fit.model.sigma == pytest.approx(0.25)
    assert fit.converged
    assert fit.notes == ("sigma is held at its limit of 0.25",)


def test_a_fit_that_ends_on_an_edge_is_flagged():
    fit = sf.SCD.fit(1 + 1e-4 * np.random.default_rng(0).random(500))
    assert not fit.converged
    assert "shape ended at the edge" in fit.summary()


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
