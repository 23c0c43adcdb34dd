"""Trading calendars, against the exchanges' published hours and holidays."""

import json
import subprocess
import sys
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from helpers import cli_json, feed, observed, read_rows, refusal
from live_rig import DaemonThread, Venue, frame, in_background
from streamfilter.core import exchanges
from streamfilter.core.calendar import NEW_YORK_EXTENDED, NEW_YORK_STOCKS, Calendar
from streamfilter.core.clock import HOUR, MINUTE, SECOND, iso
from streamfilter.core.settings import Settings
from streamfilter.core.trades import Trades
from streamfilter.engine.engine import Engine
from streamfilter.market.market import Market

NEW_YORK, TOKYO = "America/New_York", "Asia/Tokyo"


def at(local, zone="UTC"):
    return int(datetime.fromisoformat(local).replace(tzinfo=ZoneInfo(zone)).timestamp()) * SECOND


def steady(start, stop, zone, every=20 * SECOND):
    """Trades that take no notice of any close."""
    times = np.arange(at(start, zone), at(stop, zone), every)
    return Trades.of_one("X", times, np.full(len(times), 10.0), np.ones(len(times)), Calendar())


def as_csv(trades, path):
    lines = (f"{iso(time)},X,{price},1\n" for time, price in zip(trades.time.tolist(), trades.price, strict=True))
    path.write_text("time,symbol,price,size\n" + "".join(lines))
    return path


@pytest.mark.parametrize(
    ("name", "moment", "day", "utc_hours"),
    [
        ("XNYS", "1990-11-22T12:00", "1990-11-23", ["14:30-21:00"]),  # Thanksgiving
        ("XNYS", "1990-12-24T12:00", "1990-12-24", ["14:30-19:00"]),
        ("XNYS", "2001-09-11T12:00", "2001-09-17", ["13:30-20:00"]),
        ("nyse", "2012-10-27T12:00", "2012-10-31", ["13:30-20:00"]),  # a weekend, then hurricane Sandy
        ("NASDAQ", "2024-03-29T12:00", "2024-04-01", ["13:30-20:00"]),  # Good Friday
        ("XNYS", "2024-07-03T16:59", "2024-07-03", ["13:30-17:00"]),
        ("XNYS", "2024-07-03T17:00", "2024-07-05", ["13:30-20:00"]),
        ("XNYS", "2024-11-01T20:00", "2024-11-04", ["14:30-21:00"]),  # the clocks go back
        ("XNYS", "2075-12-25T12:00", "2075-12-26", ["14:30-21:00"]),
        ("XLON", "2024-03-28T16:30", "2024-04-02", ["07:00-15:30"]),  # Easter, and the clocks go forward
        ("XLON", "2024-12-24T00:00", "2024-12-24", ["08:00-12:30"]),
        ("XTKS", "2024-01-01T00:00", "2024-01-04", ["00:00-02:30", "03:30-06:00"]),
        ("XTKS", "2024-11-05T03:00", "2024-11-05", ["00:00-02:30", "03:30-06:30"]),  # the first close at 15:30
        ("XHKG", "2024-12-23T00:00", "2024-12-23", ["01:30-04:00", "05:00-08:00"]),
        ("XHKG", "2024-12-24T00:00", "2024-12-24", ["01:30-04:00"]),
        ("BVMF", "2024-02-12T00:00", "2024-02-14", ["16:00-21:00"]),  # Carnival, then a late open on Ash Wednesday
        ("CMES", "2024-01-06T00:00", "2024-01-07", ["23:00-22:00"]),  # Sunday evening
    ],
)
def test_the_next_session_is_the_published_one(name, moment, day, utc_hours):
    windows = Calendar(exchange=name).session_at(at(moment)).windows
    assert iso(windows[0].open)[:10] == day
    assert ["-".join(iso(edge)[11:16] for edge in window) for window in windows] == utc_hours


@pytest.mark.parametrize(
    ("calendar", "opening", "close"),
    [
        (NEW_YORK_EXTENDED, "04:00", "17:00"),
        (Calendar(NEW_YORK, "10:00-15:30", "XNYS"), "10:00", "13:00"),
        (Calendar(NEW_YORK, "10:00-11:00", "XNYS"), "10:00", "11:00"),
        (Calendar(TOKYO, "00:00-05:00", "XNYS"), "10:00", "13:00"),
    ],
)
def test_other_hours_follow_the_holiday_and_the_half_day(calendar, opening, close):
    expected = at(f"2024-11-29T{opening}", NEW_YORK), at(f"2024-11-29T{close}", NEW_YORK)
    assert calendar.window(at("2024-11-28T00:00", NEW_YORK)) == expected


@pytest.mark.parametrize(
    ("calendar", "moment", "weekday"),
    [
        (NEW_YORK_STOCKS, "2024-01-06T00:00", 0),
        (Calendar("Pacific/Auckland", "10:00-16:45"), "2024-01-04T22:00", 4),
        (Calendar("America/Chicago", "17:00-16:00", "CMES"), "2024-01-06T00:00", 0),
        (Calendar(), "2024-01-07T23:59", 6),
    ],
)
def test_a_session_has_its_local_weekday(calendar, moment, weekday):
    assert calendar.weekday(calendar.window(at(moment)).open) == weekday


def phases(trades, **chosen):
    """Minutes of phase by the start of each wait, the sessions' opens, and the calendar."""
    market = Market(Settings(**chosen))
    found, calendar = observed(market.read_all([trades])), market.calendar_of("X")
    assert 0 <= found["phase"].min() <= found["phase"].max() <= calendar.length / SECOND
    waits = observed([found], "durations")
    starts = waits["time"] - np.rint(waits["value"] * SECOND).astype(np.int64)
    return dict(zip(starts.tolist(), waits["phase"] / 60, strict=True)), set(found["day"].tolist()), calendar


def test_a_half_day_is_stretched_to_a_whole_one():
    trades = steady("2024-11-29T00:00", "2024-11-30T00:00", NEW_YORK)
    minutes = phases(trades, exchange="XNYS")[0]
    assert [minutes[at(f"2024-11-29T{time}", NEW_YORK)] for time in ("09:30", "11:15", "12:53")] == [0, 195, 377]
    minutes = phases(trades, session="extended")[0]
    assert [minutes[at(f"2024-11-29T{time}", NEW_YORK)] for time in ("09:30", "13:00", "16:00")] == [330, 720, 900]


def test_lunch_is_within_one_day_and_takes_no_phase():
    minutes, days, calendar = phases(steady("2025-01-06T00:00", "2025-01-07T00:00", TOKYO), exchange="XTKS")
    assert [minutes[at(f"2025-01-06T{time}", TOKYO)] for time in ("11:29", "12:30", "15:29")] == [149, 150, 329]
    assert (days, calendar.length) == ({at("2025-01-06T09:00", TOKYO)}, 330 * MINUTE)


def test_no_observation_spans_lunch(tmp_path):
    trades = steady("2024-12-23T00:00", "2024-12-27T00:00", "Asia/Hong_Kong", MINUTE)
    trades.price[trades.time > at("2024-12-23T12:30", "Asia/Hong_Kong")] = 20.0
    options = "--calendar", "hkex", "--max-gap", "24h", "--tick", "0.01", "--out", tmp_path
    account = cli_json("replay", as_csv(trades, tmp_path / "t.csv"), *options)
    entry, rows = account["symbols"]["X"], read_rows(tmp_path)
    assert (entry["session"], entry["exchange"], entry["gaps"]) == ("09:30-16:00 Asia/Hong_Kong", "XHKG", 0)
    assert (account["trades"], list(account["dropped"])) == (330 + 150, ["off_session"])
    values = [rows[stream]["value"].to_pylist() for stream in ("durations", "ticks", "counts")]
    assert values == [[60] * 477, [0] * 477, [1] * 480]


def test_the_daemon_closes_early_on_a_half_day():
    venue, close = Venue(), at("2024-07-03T13:00", NEW_YORK) // 10**6
    options = "--symbols", "BTCUSDT", "--url", venue.url, "--calendar", "NYSE"
    with in_background(venue.server), DaemonThread(*options) as daemon:
        connection = venue.accept()
        for number, milliseconds in enumerate((-300, -200, -100, 0, 60_000)):
            connection.send(frame(number, close + milliseconds))
        state = daemon.wait_for_trades(5)
        assert (state["trades"], state["dropped"]) == (3, {"off_session": 2})
        daemon.skip_until(lambda: daemon.state()["symbols"]["BTCUSDT"]["intensity"] == 0)


def test_the_clock_finds_no_silence_in_a_closed_market():
    engine = Engine.of(Settings(exchange="XNYS"))
    feed(engine, steady("2024-07-03T12:00", "2024-07-03T12:58", NEW_YORK))
    assert engine.intensity("X", "durations", at("2024-07-03T12:59", NEW_YORK)) > 0
    for now in range(at("2024-07-03T13:00", NEW_YORK), at("2024-07-05T09:30", NEW_YORK), HOUR):
        engine.advance(now)
        assert engine.intensity("X", "durations", now) == 0
    ends = engine.take().counts["time"].cast("int64").to_pylist()
    assert (len(ends), ends[-1], engine.market.field("X", "gaps")) == (3, at("2024-07-03T13:00", NEW_YORK), 0)


@pytest.mark.parametrize(
    ("name", "zone", "day", "hours"), [("XTKS", TOKYO, "1990-01-01", 5.5), ("XNYS", NEW_YORK, "2150-12-25", 6.5)]
)
def test_beyond_the_calendar_every_day_has_the_usual_hours(tmp_path, name, zone, day, hours):
    path = as_csv(steady(f"{day}T00:00", f"{day}T23:00", zone, MINUTE), tmp_path / "t.csv")
    entry = cli_json("inspect", path, "--calendar", name)["symbols"]["X"]
    assert entry["trades"] == entry["beyond_calendar"] == hours * 60


@pytest.fixture
def thanksgiving(tmp_path):
    """In Tsay's layout, a trade every half hour of the holiday and of the half day after it."""
    rows = (f"{day} {half // 2} {half % 2 * 30} 0 10 1\n" for day in (20241128, 20241129) for half in range(48))
    (path := tmp_path / "taq-x-t-nov.txt").write_text("date hour minute second price size\n" + "".join(rows))
    return path


@pytest.mark.parametrize(
    ("options", "session", "exchange", "trades"),
    [
        ("", f"09:30-16:00 {NEW_YORK}", "XNYS", 7),
        ("--session extended", f"04:00-20:00 {NEW_YORK}", "XNYS", 26),
        ("--session 12:00-15:00", f"12:00-15:00 {NEW_YORK}", "XNYS", 2),
        ("--session 24h", f"24h {NEW_YORK}", None, 96),
        ("--calendar 24/7", "24h UTC", None, 96),
        ("--calendar none", f"09:30-16:00 {NEW_YORK}", None, 26),
        ("--calendar TSX", "09:30-16:00 America/Toronto", "XTSE", 26),
        ("--timezone UTC", "09:30-16:00 UTC", None, 26),
        ("--timezone UTC --calendar XNYS", f"09:30-16:00 {NEW_YORK}", "XNYS", 7),
        ("--timezone UTC --calendar XNYS --session 15:00-20:00", "15:00-20:00 UTC", "XNYS", 6),
    ],
)
def test_options_combine_with_the_layouts_calendar(thanksgiving, options, session, exchange, trades):
    entry = cli_json("inspect", thanksgiving, *options.split())["symbols"]["X"]
    assert (entry["session"], entry["exchange"], entry["trades"]) == (session, exchange, trades)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--calendar NYSEE", "did you mean NYSE"),
        ("--calendar ../?", "there are 24/5"),
        ("--calendar XNYS --session 24h", "cannot go with --calendar XNYS"),
        ("--calendar XLON --session extended", "is for US stocks"),
        ("--calendar XTKS --session 11:45-12:15", "within the lunch break"),
        ("--session regular", "24h or extended"),
    ],
)
def test_impossible_calendars_are_refused(thanksgiving, options, cause):
    assert cause in refusal("inspect", thanksgiving, *options.split())


def stored(folder, **calendar):
    counts = {"model": {"kind": "counts", "level": 0, "phi": 0.5, "sigma": 0.1, "dispersion": 0}, "season": [1, 0]}
    symbols = {"X": {"calendar": calendar, "counts": counts}}
    tree = {"format": "streamfilter-parameters", "version": 2, "bin": 60, "tick_bin": 1, "symbols": symbols}
    (path := folder / "params.json").write_text(json.dumps(tree))
    return path


def test_a_stored_calendar_is_used_and_takes_an_exchange_with_its_hours(thanksgiving, tmp_path):
    def kept(params, *options):
        return cli_json("replay", thanksgiving, "--params", params, *options)["trades"]

    plain = stored(tmp_path, timezone=NEW_YORK, session="09:30-16:00")
    assert (kept(plain), kept(plain, "--calendar", "NYSE")) == (26, 7)
    assert "fitted with --calendar none" in refusal("replay", thanksgiving, "--params", plain, "--calendar", "XLON")
    assert "fitted with --session" in refusal("replay", thanksgiving, "--params", plain, "--session", "extended")
    extended = stored(tmp_path, timezone=NEW_YORK, session="04:00-20:00", exchange="XNYS")
    assert kept(extended) == kept(extended, "--calendar", "NYSE") == kept(extended, "--session", "extended") == 26
    assert kept(stored(tmp_path, exchange="NYSE")) == 7
    unknown = stored(tmp_path, session="09:30-16:00", exchange="XNYZ")
    assert "symbol 'X': invalid parameters: 'XNYZ' is not" in refusal("replay", thanksgiving, "--params", unknown)


def test_a_second_run_does_not_load_the_library():
    exchanges.find_exchange("NYSE")
    program = (
        "import sys, streamfilter.core.exchanges as e; print(e.find_exchange('XNYS').code, 'pandas' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "XNYS False\n"


def test_a_damaged_cache_is_rebuilt_and_an_unwritable_one_does_no_harm(tmp_path, monkeypatch):
    find, expected = exchanges.find_exchange.__wrapped__, exchanges.find_exchange("XNYS")
    monkeypatch.setattr(exchanges, "cache_folder", lambda: str(tmp_path))
    assert find("XNYS") == expected
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    for damaged in (b"", whole[:-9], whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]):
        path.write_bytes(damaged)
        assert (find("XNYS"), path.read_bytes()) == (expected, whole)
    for folder in (None, str(path / "below a file")):
        monkeypatch.setattr(exchanges, "cache_folder", lambda folder=folder: folder)
        assert find("XNYS") == expected
