"""The simulated likelihood against exact ones, and its account of its own error."""

import pickle
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

import streamfilter as sf
from cases import slow
from grid import factor_grid, grid_filter, grid_loglik
from streamfilter.inference.likelihood.weights import Loglik

MODELS = {
    "weibull": sf.SCD(0.0, 0.9, 0.2, 1.1),
    "gamma": sf.SCD(0.0, 0.95, 0.15, 2.0, "gamma"),
    "poisson": sf.Counts(1.6, 0.6, 0.4),
    "negbin": sf.Counts(2.2, 0.94, 0.11, 0.28),
    "skellam": sf.Skellam(0.3, (0.9, 0.7), (0.2, 0.4), 0.3),
    "skellam-transfer": sf.Skellam(1.0, 0.9, 0.4, 0.2, shared=True, transfer=0.3),
    "factors": sf.FactorCounts(
        [1.6, 1.0], [0.8, 0.7], [0.23, 0.35], 0.3, 0.28, [1, 1.2], [0, 0.3], period=20, season=[0.3, -0.1]
    ),
}


@cache
def exact(name):
    model = MODELS[name]
    ys = model.simulate(200 if name == "factors" else 600, seed=0).astype(float)
    ys[np.random.default_rng(0).random(ys.shape) < 0.1] = ys[:3] = ys[50:70] = np.nan
    found = factor_grid(model, ys) if name == "factors" else grid_filter(model, ys, 50 if name == "skellam" else None)
    return model, ys, found.loglik


def with_methods(usual, *others):
    """Each method is compiled anew for each density, so by default only a few have them all."""
    quick = [*product(("weibull", "poisson", "factors"), (usual, *others)), ("negbin", usual), ("skellam", usual)]
    cases = product(MODELS, (usual, *others))
    return [(name, *method) if (name, method) in quick else slow(name, *method) for name, method in cases]


@pytest.mark.parametrize(
    ("name", "method", "weights"),
    with_methods(("nais", "blocks"), ("eis", "blocks"), ("nais", "resampled"), ("eis", "plain")),
)
def test_the_likelihood_is_within_three_monte_carlo_errors_of_the_exact_one(name, method, weights):
    model, ys, truth = exact(name)
    found = model.loglik(ys, draws=2048, method=method, weights=weights)
    assert abs(found - truth) < 3 * found.stderr < 0.15
    assert found.draws == 2048


@pytest.mark.parametrize(("name", "weights"), with_methods(("blocks",), ("resampled",)))
def test_the_reported_error_is_the_error_over_seeds(name, weights):
    model, ys, truth = exact(name)
    found = [model.loglik(ys, draws=50, seed=seed, weights=weights) for seed in range(100)]
    errors, reported = np.array(found) - truth, np.sqrt(np.mean([each.stderr**2 for each in found]))
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(reported, rel=0.3)
    assert abs(errors.mean()) < 0.4 * reported


def test_in_a_long_sample_plain_weights_degenerate_and_say_so_and_the_others_hold():
    model = MODELS["poisson"]
    ys = model.simulate(40_000, seed=0)
    truth, plain = grid_loglik(model, ys, 60), model.loglik(ys, weights="plain")
    assert (plain.reliable, plain.tail_shape > 0.5, plain < truth - 5) == (False, True, True)
    for weights in ("blocks", "resampled"):
        found = model.loglik(ys, weights=weights)
        assert found.reliable
        assert abs(found - truth) < 3 * found.stderr < 2


def test_weights_with_a_heavy_tail_are_not_called_reliable():
    model = sf.SCD(-2.7, 0.3, 2.7, 2.0)
    assert not model.loglik(model.simulate(3000, seed=0)).reliable


@pytest.mark.parametrize("shape", [0.1, 0.4, 0.9])
def test_the_tail_shape_is_that_of_pareto_weights(shape):
    weights = stats.genpareto.rvs(shape, size=(50, 20_000), random_state=0)
    assert Loglik.of(0.0, 0.0, np.log(weights)).tail_shape == pytest.approx(shape, abs=0.1)


@pytest.mark.parametrize("method", ["nais", "eis"])
def test_one_seed_gives_a_smooth_function_of_the_parameters(method):
    _, ys, _ = exact("weibull")
    sigmas = np.linspace(0.198, 0.202, 9)
    found = [sf.SCD(0.0, 0.9, sigma, 1.1).loglik(ys, 50, method=method) for sigma in sigmas]
    assert np.abs(np.polyval(np.polyfit(sigmas - 0.2, found, 2), sigmas - 0.2) - found).max() < 0.01 * found[0].stderr


def test_offsets_shift_the_log_scale():
    model, shifts = MODELS["negbin"], np.sin(np.arange(300) / 10)
    ys = model.simulate(300, offsets=shifts)
    truth, found = grid_loglik(model, ys, 60, shifts), model.loglik(ys, 2048, offsets=shifts)
    assert abs(found - truth) < 3 * found.stderr
    f = model.filter()
    assert f.update(ys[0], shifts[0]).logscore + f.run(ys[1:], shifts[1:]).loglik == pytest.approx(truth, abs=0.1)


def test_a_likelihood_is_a_float_that_keeps_its_error_when_pickled():
    found = MODELS["poisson"].loglik([3, 5, 4])
    copy = pickle.loads(pickle.dumps(found))
    assert isinstance(copy, float)
    assert (copy, copy.stderr) == (found, found.stderr)
    assert MODELS["poisson"].loglik([]) == MODELS["poisson"].loglik([np.nan] * 3) == 0


COUNTS = [3, None, 5, 0, 7]


@pytest.mark.parametrize(
    "given",
    [
        COUNTS,
        np.ma.array([3, 99, 5, 0, 7], mask=[0, 1, 0, 0, 0]),
        pd.Series(COUNTS, index=list("edcba")),
        pd.Series(COUNTS, dtype="Int64"),
        pd.Series(COUNTS, dtype="int32[pyarrow]"),
        pd.Series([3, pd.NA, 5, 0, 7], dtype=object),
        pd.DataFrame({"n": COUNTS}),
        pl.Series(COUNTS),
        pl.Series(COUNTS, dtype=pl.UInt8),
        pl.DataFrame({"n": COUNTS}),
        pa.array(COUNTS),
        pa.chunked_array([COUNTS[:2], COUNTS[2:]]),
        pa.table({"n": COUNTS}),
        pa.record_batch({"n": COUNTS}),
    ],
    ids=lambda given: type(given).__name__,
)
def test_every_kind_of_series_gives_the_same_likelihood(given):
    assert MODELS["poisson"].loglik(given) == MODELS["poisson"].loglik(np.array(COUNTS, float))


@pytest.mark.parametrize(
    ("given", "options", "cause"),
    [
        (pd.DataFrame({"a": [1], "b": [2]}), {}, "one series"),
        (pd.Series(pd.to_timedelta([1, 2], "s")), {}, "real numbers"),
        (pl.Series(["busy"]), {}, "real numbers"),
        ([1, -2], {}, "observation 1 is -2"),
        ([1], {"draws": 2}, "draws must be"),
        ([1], {"weights": "equal"}, "weights must be"),
    ],
)
def test_bad_input_names_its_cause(given, options, cause):
    with pytest.raises(sf.InputError, match=cause):
        MODELS["poisson"].loglik(given, **options)
