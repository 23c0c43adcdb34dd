"""The engine's promises: batching and other symbols change nothing, and nothing looks ahead."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from helpers import MIDNIGHT, feed, trades_at
from streamfilter.core.calendar import Calendar
from streamfilter.core.clock import DAY, HOUR, MINUTE, SECOND
from streamfilter.core.settings import Settings
from streamfilter.core.trades import Trades
from streamfilter.engine import streams
from streamfilter.engine.engine import Engine
from streamfilter.engine.rows import Tables
from streamfilter.market.simulation import START, SimulatedMarket
from streamfilter.market.tape import STREAMS

SETTINGS = {
    "eis": Settings(bin=10 * SECOND),
    "particle": Settings(bin=10 * SECOND, method="particle", particles=32),
    "cox": Settings(bin=10 * SECOND, model=("cox",)),
    "acd": Settings(bin=10 * SECOND, model=("acd2", "poisson")),
    "session": Settings(session="00:10-05:00"),
}


def replay(batches, chosen, parameters=None, threads=1):
    engine = Engine.of(chosen, parameters, jobs=threads)
    tables = Tables._of(engine.run(batches), list, bool(engine.factors))
    return {stream: tables[stream] for stream in STREAMS if len(tables[stream])}, engine


def assert_identical(tables, others):
    assert tables.keys() == others.keys()
    for stream, table in tables.items():
        for name in table.column_names:
            ours, theirs = table[name].to_numpy(), others[stream][name].to_numpy()
            assert ours.tolist() == theirs.tolist() if name == "symbol" else ours.tobytes() == theirs.tobytes(), (
                stream,
                name,
            )


@cache
def messy_market():
    """Three days with nights, ties, repeats, late and invalid trades; long enough for refits and a season."""
    rng = np.random.default_rng(0)
    trades = SimulatedMarket(3, seed=1, activity=0.03).next_seconds(15 * 3600)
    trades = trades[np.sort(rng.integers(0, len(trades), len(trades) * 3 // 2))]
    day, phase = np.divmod(trades.time - START, 5 * HOUR)
    times = START + day * DAY + (phase * (0.2 + 0.8 * phase / (5 * HOUR))).astype(np.int64)  # busiest early
    times = times // 10**8 * 10**8 - (rng.random(len(trades)) < 0.01) * MINUTE
    prices = np.where(rng.random(len(trades)) < 0.01, np.nan, trades.price + 0.01 * rng.integers(0, 2, len(trades)))
    return replace(trades, time=times, price=prices, id=trades.id * 4 + rng.integers(0, 4, len(trades)))


@cache
def whole(name):
    return replay([messy_market()], SETTINGS[name])


def test_the_messy_market_exercises_what_it_should():
    tables, engine = whole("session")
    assert set(engine.market.account()["dropped"]) == {"invalid_price", "duplicate", "late", "off_session"}
    assert all(0 < pc.mean(table["warmup"]).as_py() < 0.7 for table in tables.values())
    assert any(engine.parameters_of(symbol, "durations").season for symbol in engine)


@pytest.mark.parametrize("name", SETTINGS)
@settings(max_examples=5)
@given(st.lists(st.floats(0, 1), max_size=30), st.floats(0, 0.98))
def test_any_batches_give_the_same_rows_bit_for_bit(name, shares, singles_from):
    trades = messy_market()
    singles = int(singles_from * len(trades)) + np.arange(100)
    cuts = sorted([0, len(trades), *singles, *(int(share * len(trades)) for share in shares)])
    tables, engine = replay([trades[start:stop] for start, stop in pairwise(cuts)], SETTINGS[name])
    assert_identical(tables, whole(name)[0])
    assert engine.market.account() == whole(name)[1].market.account()


@pytest.mark.parametrize("counts", ["own", "factor"])
def test_threads_give_the_same_rows_and_events_across_outages(counts, monkeypatch):
    monkeypatch.setattr(streams, "_WORTH_THREADS", 10)
    trades, chosen = messy_market(), Settings(bin=MINUTE, counts=counts, false_alarms=50)
    batches = [
        replace(trades[start : start + 100], after_outage=trades.names[:2] if start % 1700 == 0 else ())
        for start in range(0, len(trades), 100)
    ]
    (tables, engine), (expected, alone) = (replay(batches, chosen, threads=threads) for threads in (3, 1))
    assert_identical(tables, expected)
    assert engine.market.account() == alone.market.account()
    assert engine.take_events() == alone.take_events() != []


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(
            st.integers(0, 1),
            st.sampled_from([0, 0, 0.3, 1, 1, 7, 60, -2, 2000, 30_000, 86_400]),
            st.sampled_from([10.0, 10.01, 10.05, 9.5, 0.0]),
            st.integers(0, 60),
        ),
        min_size=1,
        max_size=60,
    ),
    st.sampled_from(["24h", "00:00-00:02", "23:00-09:00"]),
)
def test_trade_by_trade_equals_all_at_once(rows, session):
    symbols, waits, prices, ids = zip(*rows, strict=True)
    trades = replace(trades_at(np.cumsum(waits), prices, 1.0, ids), names=["A", "B"], symbol=np.array(symbols))
    chosen = Settings(ticks={None: 0.01}, session=session, bin=10 * MINUTE if session != "00:00-00:02" else None)
    assert_identical(replay([trades[i : i + 1] for i in range(len(trades))], chosen)[0], replay([trades], chosen)[0])


@pytest.mark.parametrize("name", SETTINGS)
def test_a_symbols_rows_do_not_depend_on_the_others(name):
    trades = messy_market()
    own = trades[trades.symbol == 1]
    alone = replace(own, names=["SIM02"], symbol=own.symbol * 0)
    expected = {stream: table.filter(pc.field("symbol") == "SIM02") for stream, table in whole(name)[0].items()}
    assert_identical(replay([alone], SETTINGS[name])[0], expected)


@pytest.mark.parametrize("name", ["eis", "session"])
@pytest.mark.parametrize("share", [0.08, 0.4, 0.8])
def test_no_row_depends_on_later_trades(name, share):
    trades = messy_market()
    past = trades[: int(share * len(trades))]
    tables, engine = replay([past], SETTINGS[name])
    known = pa.scalar(int(engine.tables(engine.symbols)[0]["last"].min()), pa.timestamp("ns", "UTC"))
    early, expected = (
        {s: t.filter(pc.field("time") <= known) for s, t in rows.items() if s in tables}
        for rows in (tables, whole(name)[0])
    )
    assert len(early["durations"]) > 0
    assert_identical(early, expected)


@pytest.mark.parametrize("given_truth", [True, False])
def test_a_simulated_market_is_calibrated(given_truth):
    market = SimulatedMarket(2, seed=7)
    tables, _ = replay(market.batches(200_000), Settings(), market.truth(Settings()) if given_truth else None)
    for stream in ("durations", "ticks"):
        rows = tables[stream].filter(~pc.field("warmup"))
        fit = stats.kstest(rows["pit"].to_numpy(), "uniform")
        assert fit.pvalue > 0.001 if given_truth else fit.statistic < 0.015
        assert np.var(rows["pearson"].to_numpy()) == pytest.approx(1, abs=0.1)


def test_rows_are_in_the_units_of_the_market():
    rng = np.random.default_rng(0)
    times = rng.exponential(1 / 20, 100_000).cumsum()
    walk = 50 + 0.01 * (rng.poisson(4.5, 2600) - rng.poisson(4.5, 2600)).cumsum()
    trades = trades_at(times, walk[(times // 2).astype(int)].round(2))
    tables, _ = replay([trades], Settings(bin=10 * SECOND, tick_bin=2 * SECOND))
    for table in tables.values():
        assert np.median(table["intensity"]) == pytest.approx(20, rel=0.05)
    ticks = tables["ticks"]
    assert np.median(ticks["volatility"]) == pytest.approx(3, rel=0.05)
    prices = walk[(ticks["time"].cast(pa.int64()).to_numpy() - MIDNIGHT) // (2 * SECOND) - 1]
    np.testing.assert_allclose(ticks["volatility_bps"], ticks["volatility"].to_numpy() * 0.01 / prices * 1e4)
    assert np.median(tables["counts"]["mean"]) == pytest.approx(200, rel=0.05)


@pytest.mark.parametrize("session", ["24h", "00:00-08:00"])
@pytest.mark.parametrize("depth", [0.0, 0.8])
def test_a_season_is_learned_from_earlier_days_and_enters_the_predictions(session, depth):
    length, rng = Calendar(session=session).length / SECOND, np.random.default_rng(0)

    def log_rate(seconds):
        return -2 + depth * np.cos(2 * np.pi * (seconds % 86400) / length)

    candidates = rng.exponential(2.0, 4 * 43200).cumsum()
    trades = trades_at(candidates[rng.random(len(candidates)) < 2 * np.exp(log_rate(candidates))])
    tables, engine = replay([trades[trades.time < MIDNIGHT + 96 * HOUR]], Settings(session=session))
    for stream, sign in (("counts", 1), ("durations", -1)):
        season = np.array(engine.parameters_of("X", stream).season or [0.0, 0.0])
        truth = sign * (log_rate(np.linspace(0, length - 1e-3, len(season))) + 2)
        assert np.sqrt(np.mean((season - truth) ** 2)) < 0.06
    last_day = tables["counts"].slice(len(tables["counts"]) - int(length / 60))
    expected = 60 * np.exp(log_rate(last_day["time"].cast(pa.int64()).to_numpy() / SECOND - 30))
    assert np.median(np.abs(last_day["mean"].to_numpy() / expected - 1)) < 0.05


@pytest.mark.parametrize("method", ["eis", "particle"])
def test_intensity_falls_during_silence_as_bayes_rule_says(method):
    market = SimulatedMarket(1, seed=0)
    engine = Engine.of(Settings(method=method), market.truth(Settings()))
    feed(engine, market.next_seconds(600))
    last, row = engine.market.field("SIM01", "last"), engine.latest("SIM01", "durations")
    model, theta = engine.parameters_of("SIM01", "durations").model, np.linspace(-20, 25, 40_001)
    for silence in (0, 1, 10, 100, 10_000):
        steady, jumped = (stats.norm.logpdf(theta, row["state_mean"], np.hypot(row["state_sd"], sd)) for sd in (0, 2))
        logs = np.logaddexp(steady, np.log(1e-4) + jumped) - (silence / np.exp(theta)) ** model.shape
        expected = np.average(np.exp(-theta), weights=np.exp(logs - logs.max())) / stats.weibull_min(model.shape).mean()
        assert engine.intensity("SIM01", "durations", last + silence * SECOND) == pytest.approx(expected, rel=1e-3)
    by_counts = [engine.intensity("SIM01", "counts", last + silence * SECOND) for silence in (0, 10, 50)]
    assert by_counts[0] == pytest.approx(engine.latest("SIM01", "counts")["intensity"], rel=1e-3)
    assert by_counts[0] > by_counts[1] > by_counts[2]


def test_a_steady_symbol_that_halts_is_soon_shown_as_halted_and_a_closed_one_as_zero():
    engine = Engine.of(Settings(session="00:00-01:00"))
    feed(engine, trades_at(np.random.default_rng(0).exponential(1 / 50, 10_000).cumsum()))
    silences = np.geomspace(0.001, 3000, 200)
    rates = [engine.intensity("X", "durations", engine.market.field("X", "last") + int(s * SECOND)) for s in silences]
    assert rates[0] == pytest.approx(50, rel=0.2)
    assert np.all(np.diff(rates) < 0)
    assert np.all(rates * silences < 15)  # trades that should have come, and did not
    assert [engine.intensity("X", stream, MIDNIGHT + HOUR) for stream in ("durations", "counts")] == [0, 0]


@pytest.mark.parametrize("method", ["eis", "particle"])
@pytest.mark.parametrize("kind", ["frozen price", "metronome", "wild prices", "bursts"])
def test_degenerate_markets_give_finite_rows(kind, method):
    rng = np.random.default_rng(0)
    waits = {"metronome": np.ones(6000), "bursts": rng.choice([1e-6, 300], 6000, p=[0.99, 0.01])}.get(
        kind, rng.exponential(1, 6000)
    )
    prices = {"frozen price": 5.0, "wild prices": rng.choice([1e-9, 0.01, 5, 1e12], 6000)}.get(
        kind, 50 + rng.integers(0, 3, 6000)
    )
    tables, _ = replay([trades_at(waits.cumsum(), prices)], Settings(method=method, particles=64))
    assert "durations" in tables
    for stream, table in tables.items():
        for name in table.column_names[2:]:
            assert np.isfinite(table[name].to_numpy()).all(), (stream, name)


def test_an_empty_batch_changes_nothing():
    empty = Trades([], *(np.empty(0, kind) for kind in (np.int32, np.int64, float, float, np.int64)))
    assert replay([empty], Settings())[1].market.account() == {"read": 0, "trades": 0, "dropped": {}, "symbols": {}}
