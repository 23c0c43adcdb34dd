"""A symbol's forecasts go in; their figures come out, beside the yardstick's and the rivals'."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from streamfilter.batch.evaluation.forecasts.loss import FLOOR, diebold_mariano, qlike
from streamfilter.batch.evaluation.forecasts.minutes import QUANTITIES, Minutes, Recording
from streamfilter.batch.evaluation.forecasts.rivals import rival_forecasts
from streamfilter.batch.evaluation.forecasts.vwap import tracking_error
from streamfilter.batch.evaluation.forecasts.yardstick import yardstick
from streamfilter.batch.evaluation.scorecard import without_nan
from streamfilter.core.calendar import Calendar
from streamfilter.core.clock import MINUTE
from streamfilter.core.options import spelt_horizon
from streamfilter.core.settings import CLOSE

Columns: TypeAlias = Mapping[str, np.ndarray]

MODEL, YARDSTICK = "model", "ewma"
_BANDS = {
    "variance": ("return_low_bps", "return_high_bps"),
    "volume": ("volume_low", "volume_high"),
    "trades": ("trades_low", "trades_high"),
}
_COLUMNS = ("sd_bps", "volume", "trades", *(name for band in _BANDS.values() for name in band))
_ROW = np.dtype([("time", "i8"), *((name, "f4") for name in _COLUMNS)])
_FEWEST_MINUTES = 300
_FEWEST_ORIGINS = 30
_UNSCORED = 0.4  # of the minutes


class ForecastScorecard(Recording):
    def __init__(self, horizons: Sequence[int], bin_width: int) -> None:
        super().__init__()
        self._horizons, self._bin, self._rows = horizons, bin_width, bytearray()

    def add_forecasts(self, columns: Columns) -> None:
        """For each of some bins, a row for each horizon in turn. `time` is in nanoseconds."""
        self.add_bins(columns["time"][:: len(self._horizons)], self._bin)
        rows = np.empty(np.count_nonzero(on_minute := columns["time"] % MINUTE == 0), _ROW)
        for name in ("time", *_COLUMNS):
            rows[name] = columns[name][on_minute]
        self._rows += rows.tobytes()

    def summary(self, calendar: Calendar) -> dict[str, Any]:
        rows = np.frombuffer(self._rows, _ROW).reshape(-1, len(self._horizons)).T
        forecasts: dict[int, Any] = dict(zip(self._horizons, rows, strict=True))
        return without_nan(scores(self.minutes(calendar), calendar.continuous, forecasts))


def scores(minutes: Minutes | None, continuous: bool, forecasts: Mapping[int, Columns]) -> dict[str, Any]:
    """`forecasts` has the rows of each horizon."""
    count = len(minutes.end) if minutes else 0
    found: dict[str, Any] = {"minutes": count, "note": None, "horizons": {}, "vwap": None}
    if not minutes or count < _FEWEST_MINUTES:
        return found | {"note": f"too short to score: {count} whole minutes of trading, of {_FEWEST_MINUTES} needed"}
    horizons = {
        horizon: minutes.to_close if horizon == CLOSE else np.full(count, horizon // MINUTE)
        for horizon in forecasts
        if horizon == CLOSE or not horizon % MINUTE
    }
    found["horizons"] = {spelt_horizon(horizon): dict.fromkeys(QUANTITIES) for horizon in forecasts}
    for quantity in QUANTITIES if horizons else ():
        entrants = rival_forecasts(minutes, quantity, horizons, int(_UNSCORED * count), continuous)
        for horizon, steps in horizons.items():
            own = _by_origin(minutes, forecasts[horizon])
            entrants[horizon][MODEL] = own["sd_bps"] ** 2 if quantity == "variance" else own[quantity]
            contest = _contest(minutes, quantity, steps, entrants[horizon], own)
            found["horizons"][spelt_horizon(horizon)][quantity] = contest
        if quantity == "volume" and CLOSE in horizons and len(horizons) > 1:
            shortest = min(horizons.keys() - {CLOSE})
            found["vwap"] = _schedules(minutes, entrants[shortest], horizons[shortest], entrants[CLOSE])
    return found


def _by_origin(minutes: Minutes, rows: Columns) -> Columns:
    _, origins, chosen = np.intersect1d(minutes.end, rows["time"], return_indices=True)
    table = np.full((len(_COLUMNS), len(minutes.end)), np.nan)
    table[:, origins] = [rows[name][chosen] for name in _COLUMNS]
    return dict(zip(_COLUMNS, table, strict=True))


def _shared(*columns: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.isfinite(columns).all(axis=0))


def _contest(
    minutes: Minutes, quantity: str, steps: np.ndarray, entrants: Columns, own: Columns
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
        if name != MODEL:
            test = diebold_mariano(loss - losses[MODEL], overlap)
            figures[name] |= dict(zip(("diebold_mariano", "pvalue"), test, strict=True))
    figures[YARDSTICK] |= which
    banded = minutes.total(minutes.change, steps)[origins] if quantity == "variance" else realised
    low, high = (own[name][origins] for name in _BANDS[quantity])
    figures[MODEL] |= {"below_band": float(np.mean(banded < low)), "above_band": float(np.mean(banded > high))}
    floored = float(np.mean(realised < FLOOR * realised.mean()))
    return {"origins": len(origins), "floored": floored, MODEL: figures.pop(MODEL), "rivals": figures}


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
    return {"sessions": len(orders), MODEL: errors.pop(MODEL), "rivals": errors}
