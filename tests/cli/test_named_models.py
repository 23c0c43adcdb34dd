"""`--model`, `fit --method` and `compare`."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.api as sm
from scipy import signal

import streamfilter as sf
from helpers import MIDNIGHT, REPLAY_DATA, cli, cli_json, read_rows, refusal
from streamfilter.batch.comparison import diebold_mariano
from streamfilter.batch.history import histories_of
from streamfilter.batch.trial import refit_stream
from streamfilter.core.calendar import Calendar
from streamfilter.core.settings import Settings
from streamfilter.core.trades import Trades
from streamfilter.market.market import Market
from streamfilter.models.parameters import StreamParameters, load_parameters

CSV = REPLAY_DATA / "two_symbols.csv"
FIXTURE = Path(__file__).parents[1] / "fixtures" / "parameters-v2-durations.json"


def tape(path, waits):
    times = MIDNIGHT + np.rint(np.cumsum(waits) * 1e9).astype(np.int64)
    ones = np.ones(len(times))
    pq.write_table(
        pa.table({"time": pa.array(times, pa.timestamp("ns", "UTC")), "price": ones, "size": ones}), path / "X.parquet"
    )
    return path / "X.parquet"


@pytest.mark.parametrize(
    ("name", "kind"), [("cox", sf.Cox), ("acd", sf.ACD), ("acd2", sf.TwoComponentACD), ("scd2", sf.TwoComponentSCD)]
)
def test_a_named_model_is_fitted_stored_and_replayed(name, kind, tmp_path):
    cli_json("fit", CSV, "--model", name, "--models", "adaptive", "--out", tmp_path / "p.json")
    stored = load_parameters(tmp_path / "p.json").symbols["CSV01"]
    assert (type(stored.durations.model), type(stored.ticks.model).__name__) == (kind, "AdaptiveTicks")
    cli_json("replay", CSV, "--params", tmp_path / "p.json", "--symbols", "CSV01", "--out", tmp_path)
    rows = read_rows(tmp_path)["durations"]
    np.testing.assert_array_equal(rows["logscore"], stored.durations.model.filter().run(rows["value"]).logscore)
    streams = cli_json("replay", CSV, "--model", f"{name.upper()},poisson", "--bin", "5s")["symbols"]["CSV01"][
        "streams"
    ]
    assert (streams["durations"]["model"]["kind"], streams["counts"]["model"]["dispersion"]) == (name, 0)
    assert "are not of scd" in refusal("replay", CSV, "--params", tmp_path / "p.json", "--model", "scd")


def test_the_stored_models_of_durations_open():
    assert {name: each.durations.model for name, each in load_parameters(FIXTURE).symbols.items()} == {
        "A": sf.Cox(-1.0, 0.3, 0.4, 0.5),
        "B": sf.ACD(0.1, (0.1, 0.05), 0.8, 0.9),
        "C": sf.TwoComponentACD(1.0, 0.99, 0.02, 0.8, 0.1, 1.0, "exponential"),
        "D": sf.TwoComponentSCD(0.5, (0.8, 0.99), (0.25, 0.05), 1.1, "gamma"),
    }


@pytest.mark.parametrize("method", ["qml", "smooth-pf", "pmcmc"])
def test_a_named_method_is_used(method, tmp_path):
    arguments = "--model", "scd", "--method", method, "--models", "adaptive", "--symbols", "CSV01"
    report = cli_json("fit", CSV, *arguments, "--out", tmp_path / "p.json")["fits"]["CSV01"]["durations"]
    assert (report["method"], report["model"]) == (method, "scd")
    assert load_parameters(tmp_path / "p.json").symbols["CSV01"].durations.model.phi == pytest.approx(
        report["estimates"]["phi"]["value"]
    )
    assert method != "pmcmc" or report["sampler"]["ess"]["phi"] > 400


def test_a_refit_to_a_newly_named_model_needs_no_win():
    truth = sf.SCD(0.0, 0.95, 0.2, 0.6)
    times, ones = MIDNIGHT + np.rint(truth.simulate(3000).cumsum() * 1e9).astype(np.int64), np.ones(3000)
    past = histories_of(Market(Settings()), [Trades.of_one("X", times, ones, ones, Calendar())], 500)["X", "durations"]
    verdict = refit_stream(past, StreamParameters(truth), Settings(model=("acd-exponential",)))
    assert (verdict.outcome, verdict.parameters.model.errors) == ("accepted", "exponential")


def test_eigen_factors_give_the_commands_their_sectors(tmp_path):
    truth = sf.FactorCounts([2.5] * 6, 0.8, 0.1, 0.5, 0.2, sectors=list("aaabbb"), sector_phi=0.6, sector_sigma=0.3)
    counts, rng = truth.simulate(500, seed=0), np.random.default_rng(0)
    bins, symbols = (np.repeat(each.ravel(), counts.ravel()) for each in np.indices(counts.shape))
    times = MIDNIGHT + ((bins + rng.random(len(bins))) * 1e9).astype(np.int64)
    trades = {
        "time": pa.array(times, pa.timestamp("ns", "UTC")),
        "symbol": np.array(list("ABCDEF"))[symbols],
        "price": bins * 0 + 1.0,
    }
    pq.write_table(pa.table(trades | {"size": trades["price"]}).sort_by("time"), path := tmp_path / "trades.parquet")
    options = path, "--model", "eigen-factors", "--bin", "1s", "--models", "adaptive", "--jobs", 1
    cli_json("fit", *options, "--out", tmp_path / "p.json")
    expected = ["sector 1"] * 3 + ["sector 2"] * 3
    assert list(load_parameters(tmp_path / "p.json").factors.model.sectors) == expected
    assert [
        each["streams"]["counts"]["model"]["sector"] for each in cli_json("replay", *options)["symbols"].values()
    ] == expected


@pytest.mark.parametrize(
    ("truth", "best"), [(sf.ACD(0.05, 0.25, 0.7, 1.5), "acd"), (sf.Cox(0.0, 1.0, 1.5), "cox")], ids=["acd", "cox"]
)
def test_compare_puts_the_true_model_first(truth, best, tmp_path):
    path, names = tape(tmp_path, truth.simulate(12_001, seed=0)), "cox,acd,acd-exponential"
    found = cli_json("compare", path, "--model", names)["symbols"]["X"]["comparison"]
    assert (list(found), found["durations"]["fitted_rows"], found["durations"]["scored_rows"]) == (
        ["durations"],
        9000,
        3000,
    )
    first, *others = found["durations"]["models"]
    assert (first["model"], first["behind"], first["pvalue"]) == (best, 0, None)
    for rank, other in enumerate(others, 2):
        assert (other["rank"], other["behind"]) == (
            rank,
            pytest.approx(first["logscore_mean"] - other["logscore_mean"]),
        )
        assert other["pvalue"] < 0.01


def test_compare_scores_what_its_fits_did_not_see(tmp_path):
    waits = sf.ACD(0.1, 0.1, 0.8).simulate(2001, seed=0).round(6) + 1e-6
    waits[-500:] *= 5
    found = cli_json("compare", tape(tmp_path, waits), "--model", "acd")["symbols"]["X"]["comparison"]["durations"]
    expected = sf.ACD.fit(waits[1:-500]).model.filter().run(waits[1:]).logscore[-500:].mean()
    assert found["models"][0]["logscore_mean"] == pytest.approx(expected, abs=1e-3)


def test_compare_lists_a_model_that_cannot_be_fitted_and_prints_a_table(tmp_path):
    result = cli(
        "compare", tape(tmp_path, sf.ACD(0.1, 0.1, 0.8).simulate(500)), "--model", "acd,scd,skellam", "--tick", "1"
    )
    assert all(
        text in " ".join(result.stdout.split())
        for text in ("X durations: fitted on 375", "behind the best", "constant series")
    )
    assert "needs 80 observations" in refusal("compare", tape(tmp_path, np.ones(30)))


def test_the_diebold_mariano_statistic_is_statsmodels():
    differences = 0.1 + signal.lfilter([1], [1, -0.5], np.random.default_rng(0).standard_normal(900))
    theirs = sm.OLS(differences, np.ones(900)).fit(cov_type="HAC", cov_kwds={"maxlags": 30, "use_correction": False})
    ours = diebold_mariano(differences)
    assert (ours["statistic"], ours["pvalue"]) == pytest.approx((theirs.tvalues[0], theirs.pvalues[0]))


def test_a_configuration_and_a_notebook_name_models(tmp_path):
    (tmp_path / "c.toml").write_text('model = ["cox", "poisson"]\n[[feed]]\nvenue = "binance"\nsymbols = ["BTCUSDT"]\n')
    assert cli("check", "--config", tmp_path / "c.toml").exit_code == 0
    (tmp_path / "c.toml").write_text('model = "cocks"\n[[feed]]\nvenue = "binance"\nsymbols = ["BTCUSDT"]\n')
    assert "model: 'cocks' is not one of" in refusal("check", "--config", tmp_path / "c.toml")
    assert '"kind": "acd"' in json.dumps(sf.replay(CSV, model=["acd"]).summary)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--model cox --model acd", "both cox and acd"),
        ("--model garch", "not one of"),
        ("--model cox --method qml", "it has nais, eis, smooth-pf, pmcmc"),
        ("--model adaptive-ticks --method eis", "has no --method eis"),
        ("--method ml", "--model acd"),
        ("--method qml --models adaptive", "names a plain model"),
        ("--model cox --durations gamma", "cannot go with --model cox"),
        ("--model poisson --counts factor", "cannot go with --counts factor"),
        ("--model eigen-factors --sector a=A,B", "cannot go with --sector"),
    ],
)
def test_choices_that_clash_are_refused(options, cause, tmp_path):
    assert cause in refusal("fit", CSV, *options.split(), "--out", tmp_path / "p.json")
