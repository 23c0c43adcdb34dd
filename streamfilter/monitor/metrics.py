"""The market's figures as metrics. Samples are made only as they are encoded."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

from streamfilter.clock import SECOND
from streamfilter.filters.rows import PARTS
from streamfilter.monitor.families import Family, counter, gauge

_ALL = ("durations", "ticks", "counts")
# Metric, row column, the streams that give it, and help.
_ROW_GAUGES = (
    (
        "intensity_per_second",
        "intensity",
        ("durations", "counts"),
        "Trade events (durations) or trades (counts) per second now; falls during silence.",
    ),
    (
        "volatility_ticks",
        "volatility",
        ("ticks",),
        "Filtered standard deviation of the price change over one tick bin, in ticks.",
    ),
    (
        "volatility_bps",
        "volatility_bps",
        ("ticks",),
        "Filtered standard deviation of the price change over one tick bin, in basis points.",
    ),
    (
        "pearson_residual",
        "pearson",
        _ALL,
        "Last observation less its predicted mean, in predicted standard deviations.",
    ),
    (
        "surprise",
        "surprise",
        _ALL,
        "Of the last observation: 4 or more comes by chance once in 10,000.",
    ),
    (
        "warming_up",
        "warmup",
        _ALL,
        "1 while the stream has no fitted parameters and its figures are provisional.",
    ),
)


def market_families(state: dict[str, Any], last_events: dict[tuple[str, str], int]) -> Iterator[Family]:
    symbols = state["symbols"].items()

    def by_symbol(key: str) -> Iterator[tuple[Any, ...]]:
        return ((symbol, entry[key]) for symbol, entry in symbols)

    def by_kind(key: str) -> Iterator[tuple[Any, ...]]:
        return ((symbol, *pair) for symbol, entry in symbols for pair in entry[key].items())

    yield counter("trades", "Trades kept.", ["symbol"], by_symbol("trades"))
    drops, unowned = list(by_kind("dropped")), Counter(state["dropped"])
    for _, reason, count in drops:
        unowned[reason] -= count
    drops += [("", *pair) for pair in (+unowned).items()]
    yield counter("dropped_trades", "Trades dropped.", ["symbol", "reason"], drops)
    yield counter("observations", "Observations filtered.", ["symbol", "stream"], by_kind("observations"))
    yield counter("events", "Events raised.", ["symbol", "kind"], by_kind("events"))
    times = ((*labels, time / SECOND) for labels, time in last_events.items() if labels[0] in state["symbols"])
    yield gauge("last_event_timestamp_seconds", "The venue's time of the last event.", ["symbol", "kind"], times)
    description = "Time without a trade, counted while the feed is connected."
    yield gauge("silence_seconds", description, ["symbol"], by_symbol("silence"))
    for name, column, streams, description in _ROW_GAUGES:
        samples = (
            (symbol, stream, row[column]) if len(streams) > 1 else (symbol, row[column])
            for symbol, stream, row in by_kind("streams")
            if stream in streams
        )
        yield gauge(name, description, ["symbol", "stream"][: len(streams)], samples)
    if state.get("factors"):
        yield from _factor_gauges(state)


def _factor_gauges(state: dict[str, Any]) -> Iterator[Family]:
    market, sectors = [(state["factors"]["market"],)], list(state["factors"]["sectors"].items())
    yield gauge("market_factor", "The market's part in a log intensity, as a mean over symbols.", [], market)
    yield gauge("sector_factor", "A sector's part in a log intensity, as a mean over its symbols.", ["sector"], sectors)
    rows = [(symbol, entry["streams"].get("counts")) for symbol, entry in state["symbols"].items()]
    parts = [
        (symbol, row["sector_name"], part, row[part])
        for symbol, row in rows
        for part in PARTS
        if row and not math.isnan(row[part])
    ]
    description = "What the season, market, sector and own factor add to the log of a symbol's trades per bin."
    yield gauge("log_intensity_part", description, ["symbol", "sector", "part"], parts)
