"""A symbol's forecasts go in; their figures come out, beside the yardstick's and the rivals'."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from streamfilter.batch.evaluation.forecasts.loss import FLOOR, diebold_mariano, qlike
from streamfilter.batch.evaluation.forecasts.minutes import QUANTITIES, Minutes
from streamfilter.batch.evaluation.forecasts.rivals import rival_forecasts
from streamfilter.batch.evaluation.forecasts.vwap import tracking_error
from streamfilter.batch.evaluation.forecasts.yardstick import yardstick
from streamfilter.core.clock import MINUTE, parse_span

Columns: TypeAlias = Mapping[str, np.ndarray]

CLOSE, MODEL, YARDSTICK = "close", "model", "ewma"
BANDS = {
    "variance": ("return_low_bps", "return_high_bps"),
    "volume": ("volume_low", "volume_high"),
    "trades": ("trades_low", "trades_high"),
}
COLUMNS = ("sd_bps", "volume", "trades", *(name for band in BANDS.values() for name in band))
FEWEST_MINUTES = 300
_FEWEST_ORIGINS = 30
_UNSCORED = 0.4  # of the minutes


def scores(minutes: Minutes | None, continuous: bool, forecasts: Mapping[str, Columns | None]) -> dict[str, Any]:
    """`forecasts` has the rows of each horizon, such as "5m" or "close", with `time` in nanoseconds. Where it has None,
    the rivals are scored alone.
    """
    count = len(minutes.end) if minutes else 0
    found: dict[str, Any] = {"minutes": count, "note": None, "horizons": {}, "vwap": None}
    if not minutes or count < FEWEST_MINUTES:
        return found | {"note": f"too short to score: {count} whole minutes of trading, and it takes {FEWEST_MINUTES}"}
    horizons = {
        name: minutes.to_close if name == CLOSE else np.full(count, parse_span(name) // MINUTE)
        for name in forecasts
        if name == CLOSE or not parse_span(name) % MINUTE
    }
    ours = {name: _by_origin(minutes, rows) for name, rows in forecasts.items() if rows and name in horizons}
    first, found["horizons"] = int(_UNSCORED * count), {name: dict.fromkeys(QUANTITIES) for name in forecasts}
    for quantity in QUANTITIES:
        entrants = rival_forecasts(minutes, quantity, horizons, first, continuous)
        for name, steps in horizons.items():
            if own := ours.get(name):
                mean = own["sd_bps"] ** 2 if quantity == "variance" else own[quantity]
                entrants[name] = {MODEL: mean} | entrants[name]
            found["horizons"][name][quantity] = _contest(minutes, quantity, steps, entrants[name], own)
        if quantity == "volume" and CLOSE in horizons and len(horizons) > 1:
            shortest = min(horizons.keys() - {CLOSE}, key=parse_span)
            found["vwap"] = _schedules(minutes, entrants[shortest], horizons[shortest], entrants[CLOSE])
    return found


def _by_origin(minutes: Minutes, rows: Columns) -> Columns:
    _, origins, chosen = np.intersect1d(minutes.end, rows["time"], return_indices=True)
    table = np.full((len(COLUMNS), len(minutes.end)), np.nan)
    table[:, origins] = [rows[name][chosen] for name in COLUMNS]
    return dict(zip(COLUMNS, table, strict=True))


def _shared(*columns: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.isfinite(columns).all(axis=0))


def _contest(
    minutes: Minutes, quantity: str, steps: np.ndarray, entrants: Columns, own: Columns | None
) -> dict[str, Any] | None:
    """None if there is too little to score."""
    realised = minutes.realised(quantity, steps)
    origins = _shared(realised, *entrants.values())
    if len(origins) < _FEWEST_ORIGINS or not (realised := realised[origins]).any():
        return None
    best, which = yardstick(minutes, quantity, steps, origins)
    forecasts = {YARDSTICK: best} | {name: each[origins] for name, each in entrants.items()}
    losses = {name: qlike(realised, each) for name, each in forecasts.items()}
    overlap, unit = max(steps[origins].max() / np.median(np.diff(origins)), 1), losses[YARDSTICK].mean()
    figures: dict[str, dict[str, Any]] = {}
    for name, loss in losses.items():
        figures[name] = {
            "loss": float(loss.mean()),
            "loss_ratio": float(loss.mean() / unit) if min(unit, loss.mean()) > 0 else None,
            "mean_ratio": float(forecasts[name].mean() / realised.mean()),
        }
        if own and name != MODEL:
            test = diebold_mariano(loss - losses[MODEL], overlap)
            figures[name] |= dict(zip(("diebold_mariano", "pvalue"), test, strict=True))
    figures[YARDSTICK] |= which
    if own:
        banded = minutes.total(minutes.change, steps)[origins] if quantity == "variance" else realised
        low, high = (own[name][origins] for name in BANDS[quantity])
        figures[MODEL] |= {"below_band": float(np.mean(banded < low)), "above_band": float(np.mean(banded > high))}
    floored = float(np.mean(realised < FLOOR * realised.mean()))
    return {"origins": len(origins), "floored": floored, MODEL: figures.pop(MODEL, None), "rivals": figures}


def _schedules(minutes: Minutes, soon: Columns, steps: np.ndarray, rest: Columns) -> dict[str, Any] | None:
    """None if no session is whole from an origin to its close."""
    to_come = minutes.realised("volume", minutes.to_close)
    origins = _shared(to_come, *soon.values(), *rest.values())
    sessions = np.split(origins, np.flatnonzero(np.diff(minutes.day[origins])) + 1)
    if not (orders := [each for each in sessions if len(each) >= _FEWEST_ORIGINS and to_come[each[0]]]):
        return None
    # An EWMA expects one rate from now to the close, so its schedule is even in time, whatever the half-life.
    plans = {YARDSTICK: (np.ones(len(steps)), minutes.to_close)} | {x: (soon[x] / steps, rest[x]) for x in rest}
    errors = {name: tracking_error(minutes, orders, *plan) for name, plan in plans.items()}
    return {"sessions": len(orders), MODEL: errors.pop(MODEL, None), "rivals": errors}
