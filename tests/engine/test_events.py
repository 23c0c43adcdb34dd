"""Surprise and events in the engine and in a replay."""

from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import stats

import injections
import streamfilter as sf
from helpers import MIDNIGHT, REPLAY_DATA, cli, cli_json, feed, read_rows, refusal, trades_at
from streamfilter.core.calendar import Calendar
from streamfilter.core.clock import DAY, HOUR, MINUTE, SECOND
from streamfilter.core.settings import Settings
from streamfilter.engine.engine import Engine
from streamfilter.engine.events.event import KINDS, SHARES
from streamfilter.engine.rows import ROW, Rows
from streamfilter.engine.streams import Streams
from streamfilter.market.simulation import SimulatedMarket
from streamfilter.market.tape import CLOCK, COUNTS, STREAMS
from streamfilter.models.parameters import Parameters, StreamParameters, SymbolParameters

RARE = Settings(false_alarms=0.01)
# One trade a second, and a price that moves by 2 ticks a second.
STEADY = (
    sf.SCD(level=0.0, phi=0.9, sigma=0.02, shape=1.0),
    sf.Skellam(level=float(np.log(2)), phi=(0.99, 0.99), sigma=(0.02, 0.02), zero=0.0),
    sf.Counts(level=float(np.log(60)), phi=0.5, sigma=0.02, dispersion=0.0),
)


def steady_engine(settings=RARE):
    parameters = Parameters.empty(settings)
    calendar = Calendar(session=settings.session or "24h")
    parameters.symbols["X"] = SymbolParameters(calendar, 0.01, *map(StreamParameters, STEADY))
    return Engine.of(settings, parameters)


def arrivals(start, stop, rate=1.0):
    rng = np.random.default_rng(start)
    return np.sort(rng.uniform(start, stop, rng.poisson(rate * (stop - start))))


def priced(*stretches, wild=(0, 0)):
    """Trades at these seconds. The price moves six times as much within `wild`."""
    seconds, rng = np.sort(np.concatenate(stretches)), np.random.default_rng(0)
    bins, bin_of_trade = np.unique(seconds // 1, return_inverse=True)
    moves = stats.skellam(2.0, 2.0).rvs(len(bins), rng) * np.where((wild[0] <= bins) & (bins < wild[1]), 6, 1)
    return trades_at(seconds, 500 + 0.01 * moves.cumsum()[bin_of_trade])


def events_of(engine, *batches):
    list(engine.run(batches))
    return engine.take_events()


def seconds(time):
    return (time - MIDNIGHT) / SECOND


@pytest.mark.parametrize(("activity", "false_alarms", "trades"), [(1.0, 200, 600_000), (0.003, 2, 200_000)])
def test_chance_raises_about_as_many_events_as_were_allowed(activity, false_alarms, trades):
    market, settings = SimulatedMarket(4, seed=0, activity=activity), Settings(false_alarms=false_alarms)
    engine = Engine.of(settings, market.truth(settings))
    found = Counter((event.kind, event.stream) for event in events_of(engine, *market.batches(trades)))
    allowed = false_alarms * (engine.market.tapes["last"] - engine.market.tapes["first"]).sum() / DAY
    assert sum(SHARES.values()) == pytest.approx(1)
    assert 0.7 < found.total() / allowed < 1.15
    for source in (("burst", "durations"), ("silence", "durations"), ("volatility_jump", "ticks")):
        assert 0.65 < found[source] / (SHARES[source] * allowed) < 1.35, source


def test_surprise_is_as_rare_as_it_says():
    market = SimulatedMarket(1, seed=0)
    lists = Engine.of(Settings(), market.truth(Settings())).run(market.batches(300_000))
    surprises = np.concatenate(
        [records["surprise"][records["stream"] != COUNTS] for records, *_ in map(Rows.real, lists)]
    )
    for level in (1, 2, 3, 4):
        assert stats.binomtest(int((surprises >= level).sum()), len(surprises), 10.0**-level).pvalue > 0.001


def test_a_burst_is_one_event_though_two_streams_show_it():
    events = events_of(steady_engine(), priced(arrivals(0, 3000), arrivals(1000, 1200, rate=9)))
    (burst,) = (event for event in events if event.kind == "burst")
    assert (burst.symbol, burst.stream) == ("X", "durations")
    assert 995 < seconds(burst.began) < seconds(burst.time) < 1005
    assert burst.surprise > 5


def test_a_burst_of_trades_with_equal_stamps_shows_in_the_counts():
    calm = arrivals(0, 3000)
    (event,) = events_of(steady_engine(), priced(calm, np.repeat(calm[(calm > 1200) & (calm < 1260)], 2)))
    assert (event.kind, event.stream, seconds(event.time)) == ("burst", "counts", 1260)


def test_each_volatility_jump_is_one_event():
    trades = priced(arrivals(0, 3000), wild=(1000, 1100))
    (event,) = (event for event in events_of(steady_engine(), trades) if event.kind != "drift")
    assert (event.kind, event.stream) == ("volatility_jump", "ticks")
    assert 1000 < seconds(event.time) < 1015


def test_a_model_that_stays_a_little_wrong_is_one_drift():
    regular = 3000 + np.random.default_rng(0).gamma(2.0, 0.5, 20_000).cumsum()  # the same rate
    events = events_of(steady_engine(), priced(arrivals(0, 3000), regular))
    (event,) = (event for event in events if event.stream == "durations")
    assert event.kind == "drift"
    assert 2500 < seconds(event.began) < seconds(event.time) < 4500


@pytest.mark.parametrize("stream", ["durations", "ticks", "counts"])
def test_the_draws_of_a_nearly_certain_value_raise_nothing(stream):
    def events(probability):
        market = steady_engine(Settings(false_alarms=1000)).market
        market.add("X", Calendar(), None)
        (streams := Streams(market, bool, None, jobs=1)).make_room()
        rows = np.zeros(100_000, ROW)
        rows["time"], rows["pit"] = MIDNIGHT + SECOND * np.arange(len(rows)), np.random.default_rng(0).random(len(rows))
        rows["stream"], rows["value"], rows["grain"], rows["logscore"] = (
            STREAMS.index(stream),
            1,
            1,
            np.log(probability),
        )
        streams.score(rows)
        return streams.alarms

    assert events(0.999) == []
    assert events(1e-6)


def test_warm_up_rows_raise_nothing():
    trades = priced(arrivals(0, 100), arrivals(50, 52, rate=30), arrivals(400, 450), wild=(420, 450))
    assert events_of(Engine.of(Settings(false_alarms=100, ticks={None: 0.01})), trades) == []


@pytest.mark.parametrize("method", ["eis", "particle"])
@pytest.mark.parametrize("resumed", [arrivals(5100, 5200), arrivals(20_000, 20_100), np.array([20_000.0])])
def test_a_silence_is_raised_while_it_lasts_and_the_same_in_a_replay(method, resumed):
    settings, before = replace(RARE, method=method, particles=64), arrivals(0, 5000)
    trades, live = priced(before, resumed), steady_engine(settings)
    feed(live, trades[: len(before)])
    last, raised = live.market.field("X", "last"), {}
    for now in range(last, last + MINUTE, SECOND // 2):
        live.advance(now)
        raised |= dict.fromkeys(live.take_events(), now)
    ((event, now),) = raised.items()
    assert (event.kind, event.began) == ("silence", last)
    assert 0 < now - event.time <= SECOND // 2
    assert (event.time - last) / SECOND == pytest.approx(event.surprise * np.log(10), rel=0.1)  # exponential waits
    assert [e for e in events_of(live, trades[len(before) :]) if e.kind == "silence"] == []
    assert [e for e in events_of(steady_engine(settings), trades) if e.kind == "silence"] == [event]


def test_a_close_an_outage_and_the_end_of_a_file_are_not_silence():
    settings, today = replace(RARE, session="00:00-01:00"), arrivals(0, 3600)
    assert events_of(steady_engine(settings), priced(today, arrivals(86_400, 87_000))) == []
    assert events_of(steady_engine(settings), priced(arrivals(0, 3560))) == []

    closed = steady_engine(settings)
    feed(closed, priced(today))
    closed.advance(MIDNIGHT + 2 * HOUR)
    assert closed.take_events() == []

    cut = steady_engine()
    feed(cut, priced(today))
    list(cut.feed(cut.market.signals(CLOCK, time=MIDNIGHT + HOUR + 50 * SECOND, heard=MIDNIGHT + HOUR)))
    cut.interrupt()
    cut.advance(MIDNIGHT + HOUR + 5 * MINUTE)
    assert events_of(cut, priced(arrivals(4000, 4100))) == []


def test_a_halt_that_lasts_until_the_close_is_silence():
    trades = priced(arrivals(0, 3000), arrivals(86_400, 86_500))
    events = events_of(steady_engine(replace(RARE, session="00:00-01:00")), trades)
    assert [seconds(event.time) for event in events if event.kind == "silence"] == [pytest.approx(3017, abs=5)]


@cache
def eventful_market():
    """With refits, gaps, and a threshold so low that every kind occurs."""
    trades = SimulatedMarket(2, seed=1, activity=0.3).next_seconds(3 * 3600)
    return replace(trades, time=trades.time + (trades.time - trades.time[0]) // (50 * MINUTE) * HOUR)


@pytest.mark.parametrize("chosen", [{}, {"counts": "factor"}, {"method": "particle", "particles": 32}])
def test_any_batches_and_time_marks_give_the_same_events(chosen):
    settings, trades = Settings(bin=20 * SECOND, false_alarms=1000, **chosen), eventful_market()
    expected = events_of(Engine.of(settings), trades)
    assert {(event.kind, event.stream) for event in expected} | {("drift", "counts")} == set(SHARES)

    singles = np.arange(100) + trades.time.searchsorted([e.time for e in expected if e.kind == "silence"][5]) - 70
    cuts = sorted({0, len(trades), *singles, *np.random.default_rng(0).integers(0, len(trades), 300)})
    engine, found = Engine.of(settings), []
    for start, stop in pairwise(cuts):
        engine.advance(int(trades.time[start]) - 1)
        feed(engine, trades[start:stop])
        found += engine.take_events()
    assert sorted(found + events_of(engine)) == expected


def test_no_event_depends_on_later_trades():
    settings, trades = Settings(bin=20 * SECOND, false_alarms=1000), eventful_market()
    past = Engine.of(settings)
    early = events_of(past, trades[: len(trades) * 2 // 3])
    known = int(past.tables(past.symbols)[0]["last"].min())
    assert [e for e in early if e.time < known] == [e for e in events_of(Engine.of(settings), trades) if e.time < known]
    assert early


@pytest.mark.parametrize("counts", ["own", "factor"])
def test_replay_writes_and_counts_the_events(tmp_path, counts):
    account = cli_json("replay", REPLAY_DATA, "--out", tmp_path, "--false-alarms", 1000, "--counts", counts)
    table = pq.read_table(tmp_path / "events.parquet")
    assert table.schema.metadata[b"streamfilter.events.version"] == b"1"
    assert len(table) > 0
    assert table["time"].cast(pa.int64()).to_pylist() == sorted(table["time"].cast(pa.int64()).to_pylist())
    written = Counter(zip(table["symbol"].to_pylist(), table["kind"].to_pylist(), strict=True))
    for symbol, entry in account["symbols"].items():
        assert entry["events"] == {kind: written[symbol, kind] for kind in KINDS}
    assert sum(account["events"].values()) == len(table)
    for rows in read_rows(tmp_path).values():
        pits = rows["pit"].to_numpy()
        np.testing.assert_allclose(rows["surprise"], -np.log10(2 * np.minimum(pits, 1 - pits)), atol=1e-9)


def test_a_replay_without_events_still_writes_their_table(tmp_path):
    (tmp_path / "t.csv").write_text("time,symbol,price,size\n2024-01-02T10:00:00Z,007,5,1\n")
    assert "Events: 0 burst, 0 silence" in cli("replay", tmp_path / "t.csv", "--out", tmp_path).stdout
    table = pq.read_table(tmp_path / "events.parquet")
    assert (len(table), table.column_names) == (0, ["time", "symbol", "kind", "stream", "began", "surprise"])


@pytest.mark.parametrize("rate", ["0", "-1", "nan", "1e6"])
def test_an_impossible_rate_is_refused(rate):
    assert "--false-alarms must be between" in refusal("replay", REPLAY_DATA, "--false-alarms", rate)


@pytest.mark.parametrize("kind", ["burst", "silence", "volatility_jump"])
def test_what_is_injected_into_real_trades_is_found_with_the_defaults(real_data, kind):
    time, price, settings, calendar = injections.kept_trades("AIG")
    calm = injections.replayed(time, price, settings, calendar)
    starts = injections.starts_of(time, calendar, calm.since, turn=0)
    changed = injections.injected(kind, time, price, starts, np.random.default_rng(0))
    delays = injections.delays(injections.replayed(*changed, settings, calendar).events[kind], starts)
    assert calm.false_alarms(kind) <= 2
    assert len(delays) >= 8
    assert np.isfinite(delays).all()
    assert np.median(delays) < {"burst": 20, "silence": 150, "volatility_jump": 100}[kind]


@pytest.mark.parametrize("share", [0.0, 0.004, 0.02, 0.1])
def test_the_rare_moves_of_a_penny_stock_are_no_volatility_jumps(share):
    times = arrivals(0, 160_000, rate=0.125)
    moves = np.random.default_rng(0).random(len(times)) < share
    events = events_of(Engine.of(Settings(ticks={None: 0.01})), trades_at(times, 0.03 + 0.01 * (moves.cumsum() % 2)))
    assert sum(event.kind == "volatility_jump" for event in events) <= 3  # 0.6 are allowed on average
