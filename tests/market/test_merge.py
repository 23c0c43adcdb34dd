"""Merging the fills of one order, which a fine clock stamps apart."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import helpers
from helpers import REPLAY_DATA, cli_json, refusal, trades_at
from streamfilter.core.clock import SECOND, parse_span
from streamfilter.core.settings import Settings
from streamfilter.market.market import Market
from streamfilter.market.tape import STREAMS


def observed(batches, **chosen):
    """(time, value, steps) by stream."""
    found = [helpers.observed(Market(Settings(ticks={None: 1.0}, **chosen)).read_all(batches))]
    return {stream: helpers.observed(found, stream)[["time", "value", "steps"]].tolist() for stream in STREAMS}


def values(trades, **chosen):
    return [[value for _, value, _ in rows] for rows in observed([trades], **chosen).values()]


def test_the_span_runs_from_an_events_first_trade():
    trades = trades_at([0, 1, 1.0004, 1.001, 1.0014, 2, 2.0005, 60], [10, 10, 10, 10, 11, 12, 16, 14], [1] * 6 + [3, 1])
    assert values(trades, merge=parse_span("1ms")) == [[1, 0.0014, 0.9986, 58], [1, 4, -1], [7]]
    assert len(values(trades)[0]) == 7


def test_a_bin_that_ends_within_an_event_does_not_see_its_later_fills():
    trades = trades_at([0, 59.9999, 60.0001, 120], [10, 12, 20, 16])
    assert values(trades, merge=parse_span("1ms")) == [[59.9999, 60.0001], [2, 4, 0], [2, 1]]


@given(st.lists(st.tuples(st.sampled_from([0, 0.01, 0.2, 0.45, 3, 2000]), st.integers(5, 15)), min_size=2, max_size=40))
def test_rows_depend_neither_on_batches_nor_on_later_trades(rows):
    waits, prices = zip(*rows, strict=True)
    trades = trades_at(np.cumsum(waits), prices)
    chosen = {"merge": SECOND // 2, "bin": SECOND // 5, "tick_bin": SECOND // 10, "max_gap": 10 * SECOND}
    whole = observed([trades], **chosen)
    assert observed([trades[i : i + 1] for i in range(len(trades))], **chosen) == whole
    past = trades[: len(trades) // 2]
    for stream, early in observed([past], **chosen).items():
        known = past.time[-1]
        assert [row for row in early if row[0] <= known] == [row for row in whole[stream] if row[0] <= known]


@pytest.mark.parametrize(("text", "span"), [("250ns", 250), ("50us", 50_000), ("1.5µs", 1500), ("2MS", 2_000_000)])
def test_spans_reach_down_to_nanoseconds(text, span):
    assert parse_span(text) == span


def test_a_parameter_file_remembers_the_span(tmp_path):
    trades, params = REPLAY_DATA / "two_symbols.csv", tmp_path / "params.json"

    def durations(*arguments):
        return [entry["observations"]["durations"] for entry in cli_json(*arguments)["symbols"].values()]

    merged = durations("fit", trades, "--merge", "50ms", "--jobs", 1, "--out", params)
    assert json.loads(params.read_text())["merge"] == 0.05
    assert durations("replay", trades, "--params", params) == merged < durations("inspect", trades)
    assert "fitted with --merge 0.05s" in refusal("replay", trades, "--params", params, "--merge", "0")
    assert "between 0 and 1s" in refusal("inspect", trades, "--merge", "50")
