"""The market's figures as metrics. They are read from the engine at the scrape, a few symbols at a time."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamfilter.core.clock import SECOND
from streamfilter.engine.events.event import KINDS
from streamfilter.engine.tally import PIT_EDGES
from streamfilter.filters.rows import PARTS
from streamfilter.market.tape import COUNTS, REASONS, STREAMS
from streamfilter.monitor.exposition import Family, counter, gauge, histogram, labelled, quoted
from streamfilter.monitor.subject import Subject, band

# Half of all samples, so they are written in one go: {0} is the labels, and then come the counts and the sum.
_PIT = "".join(
    [f'streamfilter_pit_bucket{{{{le="{edge}",{{0}} {{{n}}}.0\n' for n, edge in enumerate((*PIT_EDGES, "+Inf"), 1)]
    + [f"streamfilter_pit_count{{{{{{0}} {{{len(PIT_EDGES) + 1}}}.0\n", "streamfilter_pit_sum{{{0} {total}\n"]
)
_PARTS = (
    ("pearson_parts", "above", "positive"),
    ("pearson_parts", "below", "negative"),
    ("logscore_parts", "gained", "positive"),
    ("logscore_parts", "lost", "negative"),
)
_Samples = defaultdict[str, list[tuple[str, float]]]
_FAMILIES = {
    "trades": (counter, "Trades kept."),
    "dropped_trades": (counter, "Trades dropped."),
    "observations": (counter, "Observations filtered."),
    "events": (counter, "Events raised."),
    "last_event_timestamp_seconds": (gauge, "The venue's time of the last event."),
    "symbol_up": (gauge, "0 while the symbol's feed is down, and its gauges are stale."),
    "silence_seconds": (gauge, "Time without a trade, counted while the feed is connected."),
    "price": (gauge, "Of the last trade event."),
    "intensity_per_second": (
        gauge,
        "Trade events (durations) or trades (counts) per second now; falls during silence.",
    ),
    "intensity_bound_per_second": (gauge, "The 95% band of the intensity."),
    "volatility_ticks": (gauge, "Filtered standard deviation of the price change over one tick bin, in ticks."),
    "volatility_bps": (gauge, "Filtered standard deviation of the price change over one tick bin, in basis points."),
    "volatility_bound_bps": (gauge, "The 95% band of the volatility, in basis points."),
    "pearson_residual": (gauge, "Last observation less its predicted mean, in predicted standard deviations."),
    "surprise": (gauge, "Of the last observation: 4 or more comes by chance once in 10,000."),
    "warming_up": (gauge, "1 while the stream has no fitted parameters and its figures are provisional."),
    "parameters_timestamp_seconds": (gauge, "When the stream's parameters were put in force."),
    "effective_particles_ratio": (gauge, "The effective sample size, as a share of the particles."),
    "pit": (histogram, "Predictive CDF at each observation: uniform if the model is right."),
    "pearson_parts": (counter, "Sum of the sizes of the Pearson residuals of one sign."),
    "pearson_squares": (counter, "Sum of the squares of the Pearson residuals."),
    "logscore_parts": (counter, "Sum of the sizes of the log scores of one sign."),
    "observed_trades": (counter, "Trades in the bins that have closed."),
    "expected_trades": (counter, "Trades that were predicted for those bins."),
    "market_factor": (gauge, "The market's part in a log intensity, as a mean over symbols."),
    "sector_factor": (gauge, "A sector's part in a log intensity, as a mean over its symbols."),
    "log_intensity_part": (gauge, "What the season, market, sector and own factor add to the log of trades per bin."),
}


class Scrape:
    """Labels are written in the order of their names."""

    def __init__(self, subject: Subject) -> None:
        self._subject, self._written = subject, {name: bytearray() for name in _FAMILIES}

    def add(self, symbols: list[str]) -> None:
        """Their samples become text at once: hundreds of thousands of objects would take long to collect and free."""
        engine, samples = self._subject.engine, _Samples(list)
        (tapes, latest, tallies), (silences, are_up) = engine.tables(symbols), self._subject.hearing(symbols)
        owns, nows = [f"symbol={quoted(symbol)}}}" for symbol in symbols], (tapes["last"] + silences).tolist()

        def put(name: str, labels: str, values: np.ndarray, where: Any = True) -> None:
            found = zip(owns, values.tolist(), np.broadcast_to(where, len(owns)).tolist(), strict=True)
            samples[name] += [(f"{{{labels}{own}", value) for own, value, is_shown in found if is_shown]

        put("trades", "", tapes["trades"])
        put("symbol_up", "", are_up)
        put("silence_seconds", "", silences / SECOND)
        put("price", "", tapes["event_price"], tapes["trades"])
        for reason, counts in zip(REASONS, tapes["dropped"].T, strict=True):
            put("dropped_trades", f'reason="{reason}",', counts, counts)
        for kind in KINDS:
            put("events", f'kind="{kind}",', np.array([engine.log.count(symbol, kind) for symbol in symbols]))
            times = np.array([engine.log.last_times.get((symbol, kind), 0) for symbol in symbols])
            put("last_event_timestamp_seconds", f'kind="{kind}",', times / SECOND, times)
        for stream, rows, tally, counts in zip(STREAMS, latest.T, tallies.T, tapes["observations"].T, strict=True):
            label, has_row = f'stream="{stream}",', rows["time"] > 0
            put("observations", label, counts)
            put("pearson_squares", label, tally["squares"])
            for name, field, sign in _PARTS:
                put(name, f'sign="{sign}",{label}', tally[field])
            for name, field in (("pearson_residual", "pearson"), ("surprise", "surprise"), ("warming_up", "warmup")):
                put(name, label, rows[field], has_row)
            pits = zip(owns, tally["pits"].cumsum(axis=1).tolist(), tally["pit"].tolist(), strict=True)
            self._written["pit"] += "".join(
                [_PIT.format(label + own, *x, total=total) for own, x, total in pits]
            ).encode()
            times = np.array([self._subject.fitted_at.get((symbol, stream), 0) for symbol in symbols])
            put("parameters_timestamp_seconds", label, times / SECOND, has_row & (times > 0))
            shares = np.array([engine.effective_share(symbol, stream) or 0.0 for symbol in symbols])
            put("effective_particles_ratio", label, shares, has_row & (shares > 0))
            if stream == "ticks":
                put("volatility_ticks", "", rows["volatility"], has_row)
                put("volatility_bps", "", values := rows["volatility_bps"], has_row)
            else:
                found = zip(symbols, nows, has_row.tolist(), strict=True)
                values = np.array([engine.intensity(symbol, stream, now) if has else 0.0 for symbol, now, has in found])
                put("intensity_per_second", label, values, has_row)
            name, rest = ("volatility_bound_bps", "") if stream == "ticks" else ("intensity_bound_per_second", label)
            for bound, ends in zip(("lower", "upper"), band(values, rows["state_sd"], stream), strict=True):
                put(name, f'bound="{bound}",{rest}', ends, has_row)
        put("observed_trades", "", tallies["observed"][:, COUNTS])
        put("expected_trades", "", tallies["expected"][:, COUNTS])
        for symbol in symbols if engine.factors else ():
            if not math.isnan((row := engine.latest(symbol, "counts")).get("own", math.nan)):
                about = {"sector": row["sector_name"], "symbol": symbol}
                samples["log_intensity_part"] += [(labelled(part=part, **about), row[part]) for part in PARTS]
        for name, own_samples in samples.items():
            self._written[name] += _FAMILIES[name][0](name, "", own_samples).lines()

    def families(self) -> Iterator[Family]:
        engine, samples = self._subject.engine, _Samples(list)
        unowned = engine.market.account({})["dropped"].items()
        samples["dropped_trades"] += [(labelled(reason=reason, symbol=""), count) for reason, count in unowned]
        if factors := engine.factors and engine.factors.state():
            samples["market_factor"].append(("", factors["market"]))
            samples["sector_factor"] += [(labelled(sector=name), x) for name, x in factors["sectors"].items()]
        for name, (kind, description) in _FAMILIES.items():
            yield kind(name, description, samples[name], self._written.pop(name))
