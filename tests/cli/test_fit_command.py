"""`streamfilter fit`: its reports, forms, workers and warm starts."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

import streamfilter as sf
from helpers import COMMAND, REPLAY_DATA, cli, cli_json, read_rows
from streamfilter.inference.search.surface import Surface
from streamfilter.models.parameters import load_parameters

ONE = REPLAY_DATA / "one_symbol.parquet"


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    path = tmp_path_factory.mktemp("market") / "t.parquet"
    cli("simulate", "--symbols", 4, "--trades", 80_000, "--out", path)
    return path


def test_the_report_holds_what_a_fit_from_python_gives(tmp_path):
    report = cli_json("fit", ONE, "--out", tmp_path / "p.json", "--max-sigma", 5)["fits"]["PQ01"]["durations"]
    cli_json("replay", ONE, "--out", tmp_path)
    fit = sf.SCD.fit(read_rows(tmp_path)["durations"]["value"])
    assert report["estimates"] == {
        name: {"value": fit.params[name], "stderr": fit.stderr[name], "mc_error": fit.mc_error[name]}
        for name in fit.params
    }
    assert (report["loglik"], report["aic"], report["weights"]["stderr"]) == (fit.loglik, fit.aic, fit.loglik.stderr)
    assert report["diagnostics"]["ljung_box"]["20"] == fit.diagnostics().ljung_box[20]._asdict()
    assert load_parameters(tmp_path / "p.json").symbols["PQ01"].durations.fit.stderr == fit.stderr
    text = cli("fit", ONE, "--out", tmp_path / "p.json").stdout
    assert f"phi={fit.model.phi:.4g}±{fit.stderr['phi']:.2g}" in text
    assert f"{fit.diagnostics().ljung_box[20].pvalue:.3f}" in text
    assert fit.summary() in cli("fit", ONE, "--out", tmp_path / "p.json", "--summary", "--max-sigma", 5).stdout


def test_other_forms_are_stored_and_replayed(tmp_path):
    flags = "--durations", "gamma", "--skellam", "correlated", "--zeros", "transferred"
    cli_json("fit", ONE, "--out", tmp_path / "p.json", *flags)
    entry = load_parameters(tmp_path / "p.json").symbols["PQ01"]
    assert (entry.durations.model.errors, entry.ticks.model.zero) == ("gamma", 0)
    assert entry.ticks.model.rho > 0.8  # the truth is one shared state
    assert entry.ticks.model.transfer > 0  # with inflated zeros
    streams = cli_json("replay", ONE, "--params", tmp_path / "p.json")["symbols"]["PQ01"]["streams"]
    assert streams["durations"]["pearson_variance"] == pytest.approx(1, abs=0.15)


def test_workers_write_the_same_file_as_one_process(market, tmp_path):
    cli_json("fit", market, "--out", tmp_path / "one.json", "--jobs", 1, "--counts", "factor")
    subprocess.run(
        [COMMAND, "fit", market, "--out", tmp_path / "two.json", "--jobs", "2", "--counts", "factor"], check=True
    )
    assert (tmp_path / "one.json").read_bytes() == (tmp_path / "two.json").read_bytes()


def workers_of(pid):
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return list(filter(is_worker, map(int, children)))


def is_worker(pid):
    with suppress(OSError):  # one that has ended has no command line, even before it is reaped
        return b"core.workers" in Path(f"/proc/{pid}/cmdline").read_bytes()


@pytest.mark.skipif(sys.platform != "linux", reason="finds the workers in /proc")
@pytest.mark.parametrize(("victim", "cause"), [("parent", "Terminated"), ("worker", "a worker process died")])
def test_a_stopped_fit_leaves_no_file_and_no_worker(market, tmp_path, victim, cause):
    command = [COMMAND, "fit", market, "--out", tmp_path / "p.json", "--jobs", "2"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while len(workers := workers_of(process.pid)) < 2:
            assert process.poll() is None
            time.sleep(0.02)
        os.kill(*((process.pid, signal.SIGTERM) if victim == "parent" else (workers[0], signal.SIGKILL)))
        log = process.communicate(timeout=60)[1]
    assert (process.returncode, cause in log, "Traceback" in log) == (1, True, False), log
    assert not list(tmp_path.iterdir())
    assert not any(map(is_worker, workers))


def test_a_warm_start_saves_work_and_keeps_what_the_data_lack(tmp_path, monkeypatch):
    out, calls, bound = tmp_path / "p.json", [], Surface.bound
    monkeypatch.setattr(Surface, "bound", lambda *arguments, **named: calls.append(1) or bound(*arguments, **named))
    cold, cold_calls = cli_json("fit", ONE, "--bin", "5s", "--tick", "0.01", "--out", out)["fits"], len(calls)
    warm = cli_json("fit", ONE, "--params", out, "--out", out)["fits"]
    assert len(calls) - cold_calls < cold_calls / 2
    for stream, report in cold["PQ01"].items():
        assert warm["PQ01"][stream]["loglik"] == pytest.approx(report["loglik"], abs=0.05)

    before = json.loads(out.read_text())["symbols"]["PQ01"]
    result = cli("fit", REPLAY_DATA / "two_symbols.csv", "--params", out, "--out", out)
    assert "do not have PQ01, whose earlier parameters are kept" in result.stderr
    assert json.loads(out.read_text())["symbols"]["PQ01"] == before
    assert (list(load_parameters(out).symbols), load_parameters(out).bin) == (["PQ01", "CSV01", "CSV02"], 5)


def test_a_terminal_shows_the_progress_of_fitting(tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "NO_COLOR"} | {
        "FORCE_COLOR": "1",
        "TERM": "xterm",
    }
    done = subprocess.run(
        [COMMAND, "fit", ONE, "--out", tmp_path / "p.json", "--json"], env=environment, capture_output=True, text=True
    )
    assert "100%" in done.stderr.partition("Fitting")[2]
    assert json.loads(done.stdout)["fits"]["PQ01"]["ticks"]["converged"]
