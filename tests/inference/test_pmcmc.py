import itertools
import pickle
import warnings
from functools import cache

import numpy as np
import pytest
from scipy import signal, stats

import streamfilter as sf
from cases import slow
from streamfilter.inference.bayes.convergence import effective_size, rhat

COUNTS = sf.Counts(1.0, 0.7, 0.5).simulate(40, seed=0)
PRIORS = {"level": stats.norm(0.5, 0.5), "phi": stats.beta(4, 2), "sigma": stats.gamma(6, scale=0.07)}


@cache
def durations_fit():
    return sf.SCD.fit(sf.SCD(0.0, 0.9, 0.3, 1.1).simulate(1000, seed=0), method="pmcmc")


def assert_matches(fit, axes, log_posterior):
    """Means within four Monte Carlo errors, and so too the share of draws below the grid's quantiles."""
    posterior = np.exp(log_posterior - log_posterior.max())
    for i, (name, axis) in enumerate(axes.items()):
        marginal = posterior.sum(axis=tuple(set(range(len(axes))) - {i})) / posterior.sum()
        mean = marginal @ axis
        assert fit.params[name] == pytest.approx(mean, abs=4 * fit.mc_error[name]), name
        assert fit.stderr[name] == pytest.approx(np.sqrt(marginal @ (axis - mean) ** 2), rel=0.08), name
        for share in (0.1, 0.5, 0.9):
            cut = marginal.cumsum().searchsorted(share)
            below, error = marginal[: cut + 1].sum(), np.sqrt(share * (1 - share) / fit.ess[name])
            assert np.mean(fit.draws[name] < axis[cut : cut + 2].mean()) == pytest.approx(below, abs=4 * error), name


def middles(low, high, count):
    return low + (np.arange(count) + 0.5) * (high - low) / count


def test_the_posterior_is_that_on_a_grid():
    axes = {"level": middles(-1.0, 2.5, 30), "phi": middles(0, 1, 30), "sigma": middles(0, 1.2, 30)}
    log_posterior, z = np.empty((30, 30, 30)), np.linspace(-6, 6, 121)
    for (j, phi), (k, sigma) in itertools.product(enumerate(axes["phi"]), enumerate(axes["sigma"])):
        kernel, belief = (
            np.exp(-0.5 * np.minimum((z[:, None] - phi * z) ** 2 / (1 - phi**2), 400)),
            np.exp(-(z[:, None] ** 2) / 2),
        )
        kernel, belief = kernel / kernel.sum(axis=0), belief / belief.sum()
        theta = axes["level"] + z[:, None] * sigma / np.sqrt(1 - phi**2)
        likelihoods = {count: np.exp(np.maximum(count * theta - np.exp(theta), -200)) for count in set(COUNTS)}
        for count in COUNTS:
            belief = kernel @ belief * likelihoods[count]
        log_posterior[:, j, k] = np.log(belief.sum(axis=0) + 1e-300)
    log_posterior += sum(np.ix_(*(PRIORS[name].logpdf(axis) for name, axis in axes.items())))
    fit = sf.Counts.fit(COUNTS, family="poisson", method="pmcmc", priors=PRIORS, iterations=1200)
    assert fit.converged
    assert_matches(fit, axes, log_posterior)


@pytest.mark.slow
def test_the_acd_posterior_is_that_on_a_grid_though_its_chain_moves_in_other_coordinates():
    waits, prior = sf.ACD(0.3, 0.3, 0.4).simulate(150, seed=0), stats.expon(scale=0.3)
    axes = {"omega": middles(0, 1.4, 70), "alpha": middles(0, 1, 70), "beta": middles(0, 1, 69)}
    omega, alpha, beta = np.meshgrid(*axes.values(), indexing="ij")
    mean = omega / np.maximum(1 - alpha - beta, 1e-9)
    log_posterior = np.where(alpha + beta < 1, prior.logpdf(omega), -np.inf)
    for wait in waits:
        log_posterior, mean = log_posterior - np.log(mean) - wait / mean, omega + alpha * wait + beta * mean
    fit = sf.ACD.fit(waits, errors="exponential", method="pmcmc", priors={"omega": prior}, iterations=1500)
    assert fit.particles == 0
    assert_matches(fit, axes, log_posterior)


def test_by_default_it_runs_for_1000_effective_draws_and_the_model_is_their_mean():
    fit = pickle.loads(pickle.dumps(durations_fit()))
    assert (fit.converged, fit.method, list(fit.draws)) == (True, "pmcmc", ["level", "phi", "sigma", "shape"])
    assert min(fit.ess.values()) >= 1000
    for name, draws in fit.draws.items():
        assert getattr(fit.model, name) == pytest.approx(draws.mean(), abs=1e-8)
        assert fit.conf_int(0.1)[name] == pytest.approx(np.quantile(draws, [0.05, 0.95]))
    assert all(word in fit.summary() for word in ("R-hat", "ESS", "particles"))
    assert len(fit.smooth().state_mean) == 1000


def test_arviz_reads_the_draws_and_agrees_on_them():
    with warnings.catch_warnings(action="ignore"):
        import arviz  # not at the top: processes that import it at once race for a file in its cache

    fit = durations_fit()
    table = arviz.summary(fit.to_arviz(), round_to="none")
    np.testing.assert_allclose(table["mean"], list(fit.params.values()))
    np.testing.assert_allclose(table["r_hat"], list(fit.rhat.values()), rtol=1e-6)
    np.testing.assert_allclose(table["ess_bulk"], list(fit.ess.values()), rtol=0.03)
    np.testing.assert_allclose(table["mcse_mean"], list(fit.mc_error.values()), rtol=0.03)


def test_the_effective_size_of_an_autoregression_and_the_rhat_of_chains_that_differ():
    draws = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((4, 20_000)))
    assert effective_size(draws) == pytest.approx(draws.size * 0.2 / 1.8, rel=0.1)
    assert rhat(draws) < 1.002
    assert min(rhat(draws + np.eye(4, 1)), rhat(draws * (1 + np.eye(4, 1))), rhat(draws * 0)) > 1.02


def test_threads_change_nothing_a_seed_does_and_a_short_run_says_so():
    one, two, other = (
        sf.Counts.fit(COUNTS, method="pmcmc", iterations=20, warmup=20, jobs=jobs, seed=seed)
        for jobs, seed in ((1, 0), (2, 0), (2, 1))
    )
    np.testing.assert_array_equal(one.draws["phi"], two.draws["phi"])
    assert not np.array_equal(one.draws["phi"], other.draws["phi"])
    assert not one.converged
    assert "effective draws" in one.notes[-1]


def test_a_prior_that_rules_out_the_likelihoods_top_holds():
    fit = sf.Counts.fit(COUNTS, method="pmcmc", priors={"phi": stats.uniform(-0.5, 0.3)}, iterations=100)
    assert -0.5 < fit.draws["phi"].min() < -0.4 < -0.3 < fit.draws["phi"].max() < -0.2


@pytest.mark.parametrize(
    ("truth", "size"),
    [(sf.Cox(0.0, 0.1, 0.4), 500), slow(sf.FactorCounts([2.0] * 3, 0.7, 0.3, 0.5, 0.4), 300)],
    ids=["cox", "factors"],
)
def test_the_posterior_of_other_models_is_near_their_maximum_likelihood(truth, size):
    ys = truth.simulate(size, seed=0)
    fit, top = type(truth).fit(ys, method="pmcmc", chains=2, iterations=250, warmup=150), type(truth).fit(ys)
    for name, draws in fit.draws.items():
        assert np.all(np.abs(draws.mean(axis=(0, 1)) - top.params[name]) <= 1.2 * np.array(top.stderr[name])), name
        np.testing.assert_allclose(getattr(fit.model, name), draws.mean(axis=(0, 1)), atol=1e-7)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"priors": {"rho": stats.norm()}}, "the parameters are level, phi"),
        ({"priors": {"phi": 0.5}}, "needs a logpdf"),
        ({"priors": [stats.norm()]}, "priors must map"),
        ({"priors": {"phi": stats.uniform(2, 1)}}, "rules out"),
        ({"chains": 0}, "chains must be"),
        ({"method": "nais", "chains": 2}, "chains belongs to the method 'pmcmc'"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises(sf.InputError, match=cause):
        sf.Counts.fit(COUNTS, **{"method": "pmcmc"} | options)
