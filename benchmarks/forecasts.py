"""The forecasts on every real series of two days or more, beside the yardstick and the rivals, as the docs' tables.

    python benchmarks/forecasts.py [NAME...]

Names from real_files.py select series. docs/scoring.md explains the figures.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
from scipy import stats

import real_files
import streamfilter as sf
import tables
from streamfilter.batch.evaluation.forecasts.minutes import QUANTITIES, Recording
from streamfilter.batch.evaluation.forecasts.rivals import RIVALS
from streamfilter.batch.evaluation.forecasts.scores import CLOSE, COLUMNS, MODEL, YARDSTICK, scores
from streamfilter.core.clock import SECOND, parse_span
from streamfilter.core.settings import DEFAULT_BIN
from streamfilter.engine.frames import trades_of

HORIZONS = ("5m", "30m")
SCHEDULE = ("1m", CLOSE)  # the horizons of the VWAP schedule
TITLES = {MODEL: "ours", YARDSTICK: "EWMA", "time_of_day": "time of day", "har": "HAR", "garch": "GARCH"}
TITLES |= {"kalman": "Kalman"}


def times(table):
    return table["time"].cast("int64").to_numpy()


def rows_of(forecasts, horizon):
    """Those of one horizon; None if there are none."""
    if forecasts is None or horizon == CLOSE:
        return None
    rows = forecasts.filter(pc.field("horizon") == parse_span(horizon) / SECOND)
    return {"time": times(rows)} | {name: rows[name].to_numpy() for name in COLUMNS} if len(rows) else None


def score(trades, counts, forecasts):
    """Of one symbol, from the tables of `sf.read` and `sf.replay`."""
    kept, recording = trades_of(trades, None), Recording()
    recording.add_trades(kept.time, kept.price, kept.size)
    recording.add_bins(times(counts), DEFAULT_BIN)
    calendar = kept.calendar_of(kept.names[0])
    rows = {horizon: rows_of(forecasts, horizon) for horizon in (*HORIZONS, *SCHEDULE)}
    return scores(recording.minutes(calendar), calendar.continuous, rows)


def scored(name):
    with tempfile.TemporaryDirectory() as scratch:
        path, *flags = real_files.arguments(name, Path(scratch))
        trades = sf.read(path, **{flag[2:]: value for flag, value in zip(flags[::2], flags[1::2], strict=True)})
    rows = sf.replay(trades)
    return score(trades, rows.counts, getattr(rows, "forecasts", None))


def entrants(found):
    return ({MODEL: found[MODEL]} if found[MODEL] else {}) | found["rivals"]


def ratio(figures):
    """With + where ours is better at the 5% level, and − where it is worse."""
    is_clear = figures.get("pvalue", 1) < 0.05
    return f"{figures['loss_ratio']:.3f}" + (" −+"[1 + (figures["diebold_mariano"] > 0)] if is_clear else "")


def outside(found):
    return found[MODEL]["below_band"] + found[MODEL]["above_band"]


def band(quantity, share):
    return f"{share if quantity == 'variance' else 1 - share:.1%}"


def report(quantity, horizon, by_series):
    """Prints the table of the series. Gives its line of the overall one."""
    names = [MODEL, *RIVALS[quantity]]
    has_ours = all(found[MODEL] for found in by_series.values())
    own = ["mean forecast / realised", "returns outside 98%" if quantity == "variance" else "within 90%"] * has_ours
    names = names[not has_ours :]
    tables.heading(f"{quantity}, {horizon}", "origins", "EWMA's half-life", "its loss", *map(TITLES.get, names), *own)
    for series, found in by_series.items():
        ewma, figures = found["rivals"][YARDSTICK], entrants(found)
        cells = [f"{ewma['half_life'] / 60:.0f}m", f"{ewma['loss']:.3f}", *(ratio(figures[name]) for name in names)]
        cells += [f"{found[MODEL]['mean_ratio']:.2f}", band(quantity, outside(found))] if has_ours else []
        tables.row(series, f"{found['origins']:,}", *cells)
    ratios = [[entrants(found)[name]["loss_ratio"] for found in by_series.values()] for name in names]
    line = ["–"] * (not has_ours) + [f"{stats.gmean(each):.3f} ({max(each):.2f})" for each in ratios]
    if not has_ours:
        return [*line, "–", "–"]
    means = [found[MODEL]["mean_ratio"] for found in by_series.values()]
    pooled = np.average([outside(x) for x in by_series.values()], weights=[x["origins"] for x in by_series.values()])
    return [*line, f"{min(means):.2f} to {max(means):.2f}", band(quantity, pooled)]


def report_vwap(by_series):
    names = list(entrants(next(iter(by_series.values()))))
    tables.heading("VWAP tracking error, bps: expected (realised)", "sessions", *map(TITLES.get, names))
    errors = {x: [entrants(found)[name] for name in names] for x, found in by_series.items()}
    errors = {x: [(each["expected_bps"], each["realised_bps"]) for each in own] for x, own in errors.items()}
    for series, pairs in (errors | {"geometric mean": stats.gmean(list(errors.values()))}).items():
        sessions = by_series[series]["sessions"] if series in by_series else ""
        tables.row(series, sessions, *("{:.2f} ({:.2f})".format(*pair) for pair in pairs))


def main():
    names = sys.argv[1:] or real_files.LONG
    if unknown := [name for name in names if name not in real_files.LONG]:
        sys.exit(f"No series is named {', '.join(unknown)}. There are: {', '.join(real_files.LONG)}")
    results = {name: scored(name) for name in names}
    lines = {
        f"{quantity}, {x}": report(quantity, x, {name: own["horizons"][x][quantity] for name, own in results.items()})
        for quantity in QUANTITIES
        for x in HORIZONS
    }
    print("\nLosses are over the EWMA's. + marks a rival that ours beats at the 5% level, and − one that beats ours.")
    if schedules := {name: own["vwap"] for name, own in results.items() if own["vwap"]}:
        report_vwap(schedules)
    titles = "ours", "time of day", "HAR", "GARCH or Kalman", "mean forecast / realised", "outside 98%, or within 90%"
    tables.heading("loss ratio: geometric mean (worst)", *titles)
    for title, line in lines.items():
        tables.row(title, *line)


if __name__ == "__main__":
    main()
