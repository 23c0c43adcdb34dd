"""Cleaning and aggregation, on tapes small enough to work out by hand."""

from collections import defaultdict
from datetime import UTC, datetime

import numpy as np
import pytest

from helpers import MIDNIGHT, observed, trades_at
from streamfilter.core.calendar import NEW_YORK_STOCKS, Calendar
from streamfilter.core.clock import HOUR, SECOND, iso
from streamfilter.core.settings import Settings
from streamfilter.market.market import Market
from streamfilter.market.tape import CLOCK, OUTAGE, STREAMS
from streamfilter.market.tick_size import infer_tick

OPEN, CLOSE, DAY = 14.5 * 3600, 21 * 3600, 86400  # New York's session in January, in UTC seconds


def as_pairs(found):
    """(seconds after midnight, value) by stream."""
    pairs = defaultdict(list)
    for row in observed(found):
        pairs[STREAMS[row["stream"]]].append(((row["time"] - MIDNIGHT) / SECOND, row["value"]))
    return pairs


def aggregate(trades, **chosen):
    market = Market(Settings(**{"ticks": {None: 0.01}} | chosen))
    return as_pairs(market.read_all([trades])), market.account()


def test_equal_timestamps_are_one_event_at_their_weighted_price():
    pairs, _ = aggregate(trades_at([0.5, 1.25, 1.25, 1.25, 4.0], [10.0, 10.0, 10.1, 10.1, 10.05], [1, 7, 1, 2, 1]))
    assert pairs["durations"] == [(1.25, 0.75), (4.0, 2.75)]
    assert pairs["ticks"] == [(2.0, 3), (5.0, 2)]


def test_a_tick_change_uses_the_last_event_of_each_bin_and_skips_empty_bins():
    market = Market(Settings(ticks={None: 0.25}))
    found = [observed(market.read_all([trades_at([0.1, 1.1, 1.9, 2.0, 7.5], [10, 12, 10.5, 9, 9])]))]
    assert as_pairs(found)["ticks"] == [(2.0, 2), (3.0, -6), (8.0, 0)]
    assert observed(found, "ticks")["steps"][1:].tolist() == [1, 5]


@pytest.mark.parametrize(("tick", "base"), [(0.01, 6_183_763), (1e-8, 141_342), (1 / 256, 28_000), (0.1, 3)])
def test_tick_changes_are_exact_whole_numbers(tick, base):
    changes = np.random.default_rng(0).integers(-1, 3, 3000)
    prices = [float(f"{count * tick:.10f}") for count in base + 5 + changes.cumsum()]
    pairs, _ = aggregate(trades_at(np.arange(3000), prices, 0.37), ticks={None: tick})
    assert [value for _, value in pairs["ticks"]] == changes[1:].tolist()


def test_counts_include_empty_bins_and_leave_out_partial_ones():
    pairs, _ = aggregate(trades_at([30, 60, 60, 119.999, 250, 310]))
    assert pairs["counts"] == [(120, 3), (180, 0), (240, 0), (300, 1)]


def test_every_row_is_kept_or_counted_under_one_reason():
    rows = [
        (OPEN - 1, 10, 1, 1),  # off_session
        (OPEN + 1, 10, 1, 2),
        (OPEN + 1, 10, 1, 2),  # duplicate
        (OPEN + 9, 0, 0, 3),  # invalid_price, and its time is not believed
        (OPEN + 2, np.nan, 1, 4),  # invalid_price
        (OPEN + 2, np.inf, 1, 5),  # invalid_price
        (OPEN + 2, 10, -1, 6),  # invalid_size
        (OPEN + 3, 10, 1, 8),
        (OPEN + 2, 10, 1, 7),  # late
        (OPEN + 1, 10, 1, 2),  # duplicate
        (OPEN + 3, 10, 1, 6),
        (CLOSE, 10, 1, 9),  # off_session
        (CLOSE - 1, 10, 1, 10),  # late
    ]
    pairs, account = aggregate(trades_at(*zip(*rows, strict=True), calendar=NEW_YORK_STOCKS))
    assert account["dropped"] == {"invalid_price": 3, "invalid_size": 1, "duplicate": 2, "late": 2, "off_session": 2}
    assert (account["read"], account["trades"], pairs["durations"]) == (13, 3, [(OPEN + 3, 2)])


def test_identical_trades_without_ids_are_all_kept():
    assert aggregate(trades_at([1, 1, 1]))[1]["trades"] == 3


def test_ids_may_restart_each_day():
    assert aggregate(trades_at([DAY - 2, DAY - 1, DAY, DAY + 1], ids=[1, 2, 1, 2]))[1]["trades"] == 4


def test_a_night_is_neither_a_duration_nor_a_zero_count_nor_a_price_change():
    day = np.arange(OPEN + 5, CLOSE - 120, 20)
    prices = np.repeat([10.0, 20.0], len(day))
    pairs, _ = aggregate(trades_at(np.append(day, day + DAY), prices, calendar=NEW_YORK_STOCKS))
    assert {value for _, value in pairs["durations"]} == {20}
    assert {value for _, value in pairs["ticks"]} == {0}
    # The first day's tape is known to reach the close; the second just ends.
    assert [value for _, value in pairs["counts"]] == [3] * 388 + [0, 0] + [3] * 387


def test_a_night_is_recognised_without_a_calendar():
    day = np.arange(OPEN + 5, CLOSE, 20)
    pairs, account = aggregate(trades_at(np.append(day, day + DAY)))
    assert account["symbols"]["X"]["gaps"] == 1
    assert {value for _, value in pairs["durations"]} == {20}
    assert {value for _, value in pairs["counts"]} == {3}


def test_a_thin_symbols_long_waits_are_durations_unless_max_gap_says_otherwise():
    hourly = trades_at(np.arange(50) * 3600)
    assert len(aggregate(hourly)[0]["durations"]) == 49
    assert not aggregate(hourly, max_gap=HOUR // 2)[0]["durations"]


def test_midnight_does_not_interrupt_a_market_that_never_closes():
    pairs, _ = aggregate(trades_at(np.arange(DAY - 120, DAY + 121, 30)))
    assert len(pairs["durations"]) == 8
    assert [value for _, value in pairs["counts"]] == [2] * 4


def test_a_decade_between_trades_makes_no_bins():
    pairs, _ = aggregate(trades_at([1, 2, 3650 * DAY, 3650 * DAY + 1]), bin=SECOND // 10)
    assert (len(pairs["durations"]), len(pairs["counts"])) == (2, 20)


@pytest.mark.parametrize("count", [2, 300])
def test_the_empty_bins_between_sparse_trades_come_in_parts_of_bounded_size(count):
    parts = Market(Settings(bin=SECOND)).read_all([trades_at(np.arange(count) * 3600)])
    sizes = [len(observed([part], "counts")) for part in parts]
    assert sum(sizes) == (count - 1) * 3600
    assert max(sizes) < 260_000


def taken(market, *steps):
    """A step is trades, a time in seconds that the clock reaches, or None for an outage."""

    def inputs(step):
        if isinstance(step, int):
            return market.signals(CLOCK, time=MIDNIGHT + step * SECOND)
        return market.signals(OUTAGE) if step is None else market.inputs(step)

    return as_pairs(part for step in steps for part in market.observe(inputs(step)))


def test_the_clock_closes_bins_and_an_outage_is_missing_data():
    taken(market := Market(Settings(ticks={None: 1.0})), trades_at([0, 1.5], [10, 12]))
    assert taken(market, 125) == {"ticks": [(2, 2)], "counts": [(60, 2), (120, 0)]}
    found = taken(market, None, 300, trades_at([400, 430, 490], [50, 51, 51]))
    assert found == {"durations": [(430, 30), (490, 60)], "ticks": [(431, 1)], "counts": [(480, 1)]}


def test_a_trade_that_arrives_after_its_bin_closed_counts_in_the_open_one():
    taken(market := Market(Settings()), trades_at([0]), 61)
    pairs = taken(market, trades_at([59, 121]))
    assert (pairs["durations"][0], pairs["counts"]) == ((59, 59), [(120, 1)])


@pytest.mark.parametrize(
    ("calendar", "moment", "expected"),
    [
        (NEW_YORK_STOCKS, "2024-03-08T21:00", ("2024-03-11T13:30", "2024-03-11T20:00")),
        (NEW_YORK_STOCKS, "2024-03-11T03:00", ("2024-03-11T13:30", "2024-03-11T20:00")),
        (Calendar("America/Chicago", "17:00-16:00"), "2024-01-03T02:00", ("2024-01-02T23:00", "2024-01-03T22:00")),
        (Calendar("Europe/Berlin"), "2024-10-27T12:00", ("2024-10-26T22:00", "2024-10-27T23:00")),
        (Calendar("Pacific/Auckland", "10:00-16:45"), "2024-01-02T22:00", ("2024-01-02T21:00", "2024-01-03T03:45")),
    ],
)
def test_sessions_follow_the_local_clock(calendar, moment, expected):
    window = calendar.window(int(datetime.fromisoformat(moment).replace(tzinfo=UTC).timestamp()) * SECOND)
    assert tuple(iso(edge)[:16] for edge in window) == expected


@pytest.mark.parametrize("tick", [1e-8, 0.0001, 0.005, 0.01, 0.05, 0.1, 0.25, 1 / 8, 1 / 32, 1 / 256, 1, 5, 1000])
@pytest.mark.parametrize("typical_move", [1, 300])
def test_the_tick_is_inferred(tick, typical_move):
    counts = 1_000_003 + np.random.default_rng(0).integers(-typical_move, typical_move + 1, 400).cumsum()
    assert infer_tick(np.round(counts * tick, 10)) == tick


def test_prints_between_ticks_do_not_shrink_the_tick():
    rng = np.random.default_rng(0)
    prices = 57 + 0.01 * rng.integers(-1, 2, 2000).cumsum()
    assert infer_tick(prices + (rng.random(2000) < 0.12) * rng.choice([0.005, 0.0001, 0.0021], 2000)) == 0.01


def test_a_price_that_rests_on_a_round_number_does_not_inflate_the_tick():
    assert infer_tick(np.random.default_rng(0).choice([13.9, 13.91, 14.0], 2000, p=[0.9, 0.098, 0.002])) == 0.01


@pytest.mark.parametrize("wrong", [999_999.99, 1e9, 1e29, 1e-9])
@pytest.mark.parametrize("where", [0, 500])
def test_one_wild_print_does_not_change_the_tick(wrong, where):
    prices = 20 + 0.01 * np.random.default_rng(0).integers(-1, 2, 1000).cumsum()
    prices[where] = wrong
    assert infer_tick(prices) == 0.01


def test_prices_that_were_once_float32_show_their_tick():
    prices = 181.52 + 0.01 * np.random.default_rng(0).integers(-1, 2, 1000).cumsum()
    assert infer_tick(prices.astype(np.float32).astype(float)) == 0.01


def test_a_tick_that_shows_late_is_still_found():
    prices = np.append(np.full(9000, 100.0), 100 + 0.25 * np.random.default_rng(0).integers(-1, 2, 9000).cumsum())
    assert aggregate(trades_at(np.arange(18_000), prices), ticks={})[1]["symbols"]["X"]["tick"] == 0.25
