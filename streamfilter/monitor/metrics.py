"""The market's figures as metrics. They are read from the engine at the scrape, a symbol at a time."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from streamfilter.core.clock import SECOND
from streamfilter.engine.events.event import KINDS
from streamfilter.filters.rows import PARTS
from streamfilter.market.observe import STREAMS
from streamfilter.monitor.exposition import Family, counter, gauge, histogram, labelled, quoted
from streamfilter.monitor.subject import Subject, band
from streamfilter.monitor.tally import PIT_EDGES

# Half of all samples, so they are written in one go: {0} is the labels, and then come the counts and the sum.
_PIT = "".join(
    [f'streamfilter_pit_bucket{{{{le="{edge}",{{0}} {{{n}}}.0\n' for n, edge in enumerate((*PIT_EDGES, "+Inf"), 1)]
    + [f"streamfilter_pit_count{{{{{{0}} {{{len(PIT_EDGES) + 1}}}.0\n", "streamfilter_pit_sum{{{0} {total}\n"]
)
_OF_ALL = ("pearson", "surprise", "warmup", "state_sd")
_OF_RATES = (*_OF_ALL, "time", "intensity", "state_mean", "offset")
_USED = {"durations": _OF_RATES, "ticks": (*_OF_ALL, "volatility", "volatility_bps"), "counts": _OF_RATES}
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
        self._subject, self._samples = subject, defaultdict[str, list[tuple[str, float]]](list)
        self._pits: list[str] = []
        subject.tally.catch_up()

    def add(self, symbol: str) -> None:
        subject, samples, own = self._subject, self._samples, f"symbol={quoted(symbol)}}}"
        tape, (silence, is_up) = subject.engine.market.tapes[symbol], subject.hearing(symbol)
        for name, value in (("trades", tape.trades), ("symbol_up", is_up), ("silence_seconds", silence / SECOND)):
            samples[name].append(("{" + own, value))
        samples["price"] += [("{" + own, tape.price)] if tape.trades else ()
        samples["dropped_trades"] += [
            (f'{{reason="{why}",{own}', count) for why, count in tape.dropped.items() if count
        ]
        for kind in KINDS:
            samples["events"].append((labels := f'{{kind="{kind}",{own}', subject.events.count(symbol, kind)))
            if time := subject.events.last_times.get((symbol, kind)):
                samples["last_event_timestamp_seconds"].append((labels, time / SECOND))
        place = subject.tally.place(symbol)
        pits, sums = subject.tally.pits[place].cumsum(axis=1, dtype=int).tolist(), subject.tally.sums[place].tolist()
        for stream, counts, totals in zip(STREAMS, pits, sums, strict=True):
            samples["observations"].append(("{" + (both := f'stream="{stream}",{own}'), tape.observations[stream]))
            self._add_sums(both, counts, totals)
            if row := subject.engine.latest.get((symbol, stream), () if subject.engine.factors else _USED[stream]):
                self._add_row(symbol, stream, row, tape.last + silence)
        samples["observed_trades"].append(("{" + own, sums[-1][-2]))
        samples["expected_trades"].append(("{" + own, sums[-1][-1]))

    def families(self) -> Iterator[Family]:
        engine, samples = self._subject.engine, self._samples
        unowned = engine.market.account({})["dropped"].items()
        samples["dropped_trades"] += [(labelled(reason=reason, symbol=""), count) for reason, count in unowned]
        if factors := engine.factors and engine.factors.state():
            samples["market_factor"].append(("", factors["market"]))
            samples["sector_factor"] += [(labelled(sector=name), x) for name, x in factors["sectors"].items()]
        for name, (kind, description) in _FAMILIES.items():
            yield kind(name, description, samples[name], self._pits if name == "pit" else ())

    def _add_sums(self, both: str, counts: list[int], totals: list[float]) -> None:
        samples, (pit, above, below, squares, gained, lost, *_) = self._samples, totals
        self._pits.append(_PIT.format(both, *counts, total=pit))
        positive, negative = '{sign="positive",' + both, '{sign="negative",' + both
        samples["pearson_parts"] += (positive, above), (negative, below)
        samples["logscore_parts"] += (positive, gained), (negative, lost)
        samples["pearson_squares"].append(("{" + both, squares))

    def _add_row(self, symbol: str, stream: str, row: dict[str, Any], now: int) -> None:
        engine, samples, own = self._subject.engine, self._samples, f"symbol={quoted(symbol)}}}"
        labels = "{" + (both := f'stream="{stream}",{own}')
        for name, column in (("pearson_residual", "pearson"), ("surprise", "surprise"), ("warming_up", "warmup")):
            samples[name].append((labels, row[column]))
        if stream == "ticks":
            samples["volatility_ticks"].append(("{" + own, row["volatility"]))
            samples["volatility_bps"].append(("{" + own, value := row["volatility_bps"]))
        else:
            samples["intensity_per_second"].append((labels, value := engine.intensity(symbol, stream, now, row)))
        name, rest = ("volatility_bound_bps", own) if stream == "ticks" else ("intensity_bound_per_second", both)
        lower, upper = band(value, row["state_sd"], stream)
        samples[name] += ('{bound="lower",' + rest, lower), ('{bound="upper",' + rest, upper)
        if time := self._subject.fitted_at.get((symbol, stream)):
            samples["parameters_timestamp_seconds"].append((labels, time / SECOND))
        if (running := engine.streams.get((symbol, stream))) and (share := running.effective_share()):
            samples["effective_particles_ratio"].append((labels, share))
        for part in PARTS if not math.isnan(row.get("own", math.nan)) else ():
            samples["log_intensity_part"].append(
                (labelled(part=part, sector=row["sector_name"], symbol=symbol), row[part])
            )
