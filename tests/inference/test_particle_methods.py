"""The smooth particle filter and the particle smoother."""

import numpy as np
import pytest

import streamfilter as sf
from cases import slow
from grid import grid_loglik, grid_smoother

SCD = sf.SCD(0.2, 0.9, 0.3, 0.9)


def with_gaps(model, size):
    ys = model.simulate(size, seed=0).astype(float)
    ys[20:30] = ys[::11] = np.nan
    return ys


@pytest.mark.parametrize("model", [SCD, slow(sf.Counts(1.6, 0.6, 0.4, 0.2))], ids=repr)
def test_the_smooth_likelihood_is_the_exact_one_within_the_error_that_it_reports(model):
    ys, offsets = with_gaps(model, 400), 0.3 * np.sin(np.arange(400))
    found = [model.loglik(ys, 1000, seed, method="smooth-pf", offsets=offsets) for seed in range(40)]
    spread = np.std(found, ddof=1)
    assert np.mean(found) == pytest.approx(grid_loglik(model, ys, 150, offsets), abs=0.05 + 3 * spread / 40**0.5)
    assert np.mean([each.stderr for each in found]) == pytest.approx(spread, rel=0.4)


def test_the_smooth_likelihood_is_continuous_where_a_particle_filters_jumps():
    ys, models = SCD.simulate(1000, seed=0), [sf.SCD(0.2, 0.9 + 1e-5 * i, 0.3, 0.9) for i in range(20)]
    smooth = np.diff([model.loglik(ys, 64, method="smooth-pf") for model in models])
    plain = np.diff([model.filter("particle", 64).run(ys).loglik for model in models])
    assert np.abs(smooth).max() < 0.002 < 0.2 < np.abs(plain).max()


def test_the_smooth_likelihood_survives_an_outlier():
    assert np.isfinite(SCD.loglik([1.0, 1e12, 1e-9, 1.0], 100, method="smooth-pf"))


def test_smooth_particle_estimates_are_those_of_eis_and_the_top_of_their_own_likelihood():
    ys = with_gaps(SCD, 3000)
    fit, eis = sf.SCD.fit(ys, method="smooth-pf", particles=512, seed=3), sf.SCD.fit(ys)
    assert (fit.converged, fit.method, fit.loglik) == (
        True,
        "smooth-pf",
        fit.model.loglik(ys, 512, 3, method="smooth-pf"),
    )
    for name, value in fit.params.items():
        assert value == pytest.approx(eis.params[name], abs=0.35 * eis.stderr[name])
        for side in (-0.5, 0.5):
            moved = sf.SCD(**fit.params | {name: value + side * fit.stderr[name]})
            assert moved.loglik(ys, 512, 3, method="smooth-pf") < fit.loglik


def test_a_state_that_cannot_be_sorted_is_refused():
    with pytest.raises(sf.InputError, match="one dimension"):
        sf.TwoComponentSCD(0, (0.5, 0.9), 0.1).loglik([1.0, 2.0], method="smooth-pf")


@pytest.mark.parametrize("model", [SCD, slow(sf.Counts(6.0, 0.6, 0.4))], ids=repr)
def test_the_particle_smoother_is_the_exact_one(model):
    fit = type(model).fit(ys := with_gaps(model, 300))
    grid, law, _ = grid_smoother(fit.model, ys, 1200)
    mean, found = law @ grid, fit.smooth(0.2, method="particle")
    sd = np.sqrt(law @ grid**2 - mean**2)
    assert np.sqrt(np.mean(((found.state_mean - mean) / sd) ** 2)) < 0.1
    assert np.mean(found.state_sd / sd) == pytest.approx(1, abs=0.02)
    for end, share in ((found.lower, 0.1), (found.upper, 0.9)):
        assert (law * (grid < end[:, None])).sum(axis=1).mean() == pytest.approx(share, abs=0.01)


@pytest.mark.slow
def test_the_two_smoothers_agree_on_two_components():
    fit = sf.TwoComponentSCD.fit(sf.TwoComponentSCD(0.5, (0.5, 0.98), (0.4, 0.15)).simulate(1500, seed=0))
    one, other = fit.smooth(), fit.smooth(method="particle")
    assert one.columns == other.columns
    assert np.sqrt(np.mean(((one.state_mean - other.state_mean) / one.state_sd) ** 2)) < 0.15
    assert np.mean(other.state_sd / one.state_sd) == pytest.approx(1, abs=0.04)
