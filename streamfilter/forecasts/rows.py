"""The kernel that takes each closed bin through its symbol's three filters, and gives a row for each horizon."""

import math
from typing import Any

import numpy as np

from streamfilter.core.clock import MINUTE
from streamfilter.core.settings import CLOSE
from streamfilter.forecasts.day import STEPS, integral
from streamfilter.forecasts.horizon import band, predict
from streamfilter.forecasts.model import CONSTANTS, QUANTITIES, TRADES, VARIANCE, VOLUME
from streamfilter.forecasts.update import STATE, let_pass, take, usual_level
from streamfilter.kernels.blocks import array_at
from streamfilter.kernels.jit import kernel, monomorphic, step
from streamfilter.kernels.lanes import load, total
from streamfilter.kernels.value import WIDTH
from streamfilter.market.realised import CELL, LAG, SLOW_LAG
from streamfilter.market.tape import FORECASTS

COLUMNS = (
    *("horizon", "trades", "trades_low", "trades_high", "volume", "volume_low", "volume_high", "sd_bps"),
    *("return_low_bps", "return_high_bps", "volatility_annualised", "spread_bps", "bounce_share", "bin_volume"),
)
FORECAST = np.dtype(  # laid out like a stream's row, so that the two travel together
    [("time", "i8")]
    + [(name, "f8") for name in COLUMNS]
    + [("trade", "i4"), ("slot", "i2"), ("stream", "i1"), ("warmup", "?")]
)
SYMBOL = np.dtype(
    [
        ("states", STATE, len(QUANTITIES)),
        # Of its last bin; lengths of time are in minutes:
        ("time", "i8"),
        ("phase", "f8"),
        ("left", "f8"),
        ("bin_volume", "f8"),
        ("volatility", "f8"),  # annualised, of the minutes that count as now
        # Sums of the bins', which forget slowly:
        ("variance", "f8"),
        ("slow_variance", "f8"),
        ("pairs", "f8"),
        ("reversal", "f8"),
        # What follows from its calendar and the settings:
        ("bin", "f8"),
        ("length", "f8"),
        ("year", "f8"),
        ("longest_pause", "f8"),
        ("models", "i8"),  # an address, like the next
        ("shapes", "i8"),
    ]
)
WARM_UP = 30.0  # minutes, or bins if they are longer
_NOW, _BOUNCE_MEMORY = 5.0, 1500.0  # minutes
_BAND_REACH = 1.645  # sds, for 90%
_RETURN_REACH, _RETURN_TAILS = 2.45, 0.3  # the normal's 2.33, widened for the doubt about the variance
# What a random walk's variance in one cell, and noise, add to a cell's `variance` and to its `slow_variance`.
_WALK_SLOW, _NOISE = 1 / (1 - (1 - 1 / SLOW_LAG) ** 2) - 1 / 6, 2 / LAG
_WALK = 1 - 1 / (3 * LAG)
_MOST_BOUNCE = 0.9


@step
def _learn(symbol: Any, models: Any, shapes: Any, closed: Any) -> None:
    pause = min((closed.time - symbol.time) / MINUTE, symbol.longest_pause) if symbol.time else symbol.bin
    symbol.time, symbol.phase, symbol.left = closed.time, closed.phase / 60, closed.left / 60
    weights = (integral(shapes, symbol.phase) - integral(shapes, symbol.phase - symbol.bin)) * (1.0 / symbol.bin)
    trades, busy = symbol.states[TRADES], 1.0
    before = after = load(trades.mean, 0)
    for quantity in range(len(QUANTITIES)):
        state, model = symbol.states[quantity], models[quantity]
        rise = let_pass(state, model, pause)
        if quantity == TRADES:
            before = (load(trades.mean, 0) + load(model.prior, 0)) * weights
        minutes = closed.cells * (CELL / MINUTE) if quantity == VARIANCE else symbol.bin
        if minutes:
            rate = (closed.trades, closed.volume, closed.variance)[quantity] / minutes
            loadings, usual = load(model.loadings, 0), usual_level(state, model, trades)
            known = rise + total(before * loadings), total(after * loadings), usual, busy
            expected = take(state, model, weights, rate, minutes, known)
            if quantity == TRADES:
                after = (load(trades.mean, 0) + load(model.prior, 0)) * weights
                busy = rate / expected if expected else 0.0
    kept = 1.0 / (1.0 + symbol.bin / _BOUNCE_MEMORY)
    symbol.bin_volume, symbol.variance = closed.volume, kept * symbol.variance + closed.variance
    symbol.slow_variance = kept * symbol.slow_variance + closed.slow_variance
    symbol.pairs, symbol.reversal = kept * symbol.pairs + closed.pairs, kept * symbol.reversal + closed.reversal


@step
def _bounce_share(symbol: Any) -> float:
    """Of the variance of the cells' means. The faster and the slower measure hold the walk and the noise in different
    proportions: the two scales of Zhang, Mykland and Aït-Sahalia (2005)."""
    if symbol.states[VARIANCE].minutes < WARM_UP or symbol.variance < 1e-200:
        return 0.0
    walk = (symbol.slow_variance / symbol.variance - 1.0 / _NOISE) / (_WALK_SLOW - _WALK / _NOISE)
    return min(max(1.0 - walk, 0.0), _MOST_BOUNCE)


@step
def _spread(model: Any, state: float, noise: float, trades: float) -> float:
    return model.band[0] * state + model.band[1] * noise + model.band[2] * trades


@step
def _fill(row: Any, symbol: Any, models: Any, shapes: Any, minutes: float, efficient: float) -> None:
    row.horizon, span = 60.0 * minutes, max(minutes, 1e-3)  # at the close there is no time left, but a volatility
    share, of_trades = minutes / span, 0.0
    for quantity in range(len(QUANTITIES)):
        mean, doubt, noise = predict(symbol, models, shapes, quantity, span)
        variance = _spread(models[quantity], doubt, noise, of_trades)
        if quantity == VARIANCE:
            row.sd_bps = math.sqrt(mean * efficient * share)
            row.return_high_bps = row.sd_bps * (_RETURN_REACH + _RETURN_TAILS * min(doubt, 1.0))
            row.return_low_bps = 0.0 - row.return_high_bps
            row.volatility_annualised = 1e-4 * math.sqrt(mean * efficient * symbol.year / span)
            continue
        low, high = band(symbol.states[quantity], models[quantity], mean * share, variance, _BAND_REACH)
        if quantity == VOLUME:
            row.volume, row.volume_low, row.volume_high = mean * share, low if row.trades_low else 0.0, high
        else:
            row.trades, row.trades_low, row.trades_high = mean * share, np.rint(low), np.rint(high)
            of_trades = variance


@monomorphic
@kernel
def forecast_rows(
    symbols: np.ndarray, bins: np.ndarray, learns: bool, horizons: np.ndarray, models_bounce: bool, rows: np.ndarray
) -> None:
    """Unless it `learns`, the `bins` only name the slots."""
    for i in range(len(bins)):
        closed, symbol = bins[i], symbols[bins[i].slot]
        models = array_at(symbol.models, len(QUANTITIES), CONSTANTS)
        shapes = array_at(symbol.shapes, (int(symbol.length) * STEPS + 1, WIDTH), np.float64)
        if learns:
            _learn(symbol, models, shapes, closed)
        bounce = _bounce_share(symbol)
        efficient = 1.0 - bounce if models_bounce else 1.0
        if learns and (symbol.left or math.isnan(symbol.volatility)):  # tomorrow's opening rush is not now
            span = min(_NOW, symbol.left) if symbol.left and symbol.longest_pause < np.inf else _NOW
            variance = predict(symbol, models, shapes, VARIANCE, span)[0]
            symbol.volatility = 1e-4 * math.sqrt(variance * efficient * symbol.year / span)
        for j in range(len(horizons)):
            row = rows[i * len(horizons) + j]
            _fill(row, symbol, models, shapes, symbol.left if horizons[j] == CLOSE else horizons[j] / MINUTE, efficient)
            row.spread_bps = 2.0 * math.sqrt(max(symbol.reversal, 0.0) / max(symbol.pairs, 1.0))
            row.time, row.bounce_share, row.bin_volume = symbol.time, bounce, symbol.bin_volume
            row.trade, row.slot, row.stream = closed.trade, closed.slot, FORECASTS
            row.warmup = symbol.states[TRADES].minutes < WARM_UP - 1e-6
