"""From the states to the law of each sum over a horizon: its mean, and from its variance a band."""

import math
from typing import Any

from streamfilter.forecasts.day import integral
from streamfilter.forecasts.model import TRADES
from streamfilter.forecasts.update import times, usual_level, variances_of
from streamfilter.kernels.elementary import exp, expm1, log
from streamfilter.kernels.jit import routine, step
from streamfilter.kernels.lanes import at_least, load, total

_GROWTH = 0.25  # a stretch of the horizon is a minute long, or this share of the time before it


@step
def _phase_after(symbol: Any, length: float, minutes: float) -> float:
    """The close comes when it is due, even on a short day. The days after it are usual ones."""
    if minutes < symbol.left:
        return symbol.phase + minutes * (length - symbol.phase) / symbol.left
    return length + minutes - symbol.left


@routine
def predict(symbol: Any, models: Any, shapes: Any, quantity: int, minutes: float) -> tuple[float, float, float]:
    """The mean of the sum, and the variances of its log that come of the state and of the noise."""
    state, model, trades = symbol.states[quantity], models[quantity], symbol.states[TRADES]
    if not state.minutes:
        return 0.0, 0.0, 0.0
    rates, prior, loadings = load(model.rates, 0), load(model.prior, 0), load(model.loadings, 0)
    mean = load(state.mean, 0) + load(trades.mean, 0) * loadings
    prior, variances = prior + load(models[TRADES].prior, 0) * loadings, variances_of(state, model)
    start, phase = 0.0, _phase_after(symbol, symbol.length, 0.0)
    whole, slopes, reached = 0.0, prior * 0.0, integral(shapes, phase)
    while start < minutes:
        stop = min(start + max(1.0, _GROWTH * start), minutes, symbol.left if start < symbol.left else minutes)
        later = _phase_after(symbol, symbol.length, stop)
        further, kept = integral(shapes, later), exp(rates * (-0.5 * (start + stop + symbol.step)))
        weights = (further - reached) * (1.0 / max(later - phase, 1e-9))
        part = (stop - start) * exp(
            total((prior + mean * kept) * weights + variances * (kept * -kept + 1.0) * model.convexity)
        )
        whole, slopes = whole + part, slopes + weights * kept * part
        start, phase, reached = stop, later, further
    slopes, spans = slopes * (1.0 / whole), at_least(rates * minutes, 1e-4)
    fading = -expm1(-spans) / spans
    coming = (-fading + 1.0) * 2.0 / spans - fading * fading  # the variance of an OU process's mean, from a known start
    doubt = total(times(state.covariance, slopes) * slopes + variances * at_least(coming, 0.0))
    relative = log(whole / minutes) + state.origin - usual_level(state, model, trades)
    noise = model.noise * exp(state.noise + (model.power - 2.0) * relative) / minutes
    return whole * model.scale * exp(state.origin + state.scale), doubt, noise


@step
def band(state: Any, model: Any, mean: float, variance: float, reach: float) -> tuple[float, float]:
    """`reach` sds either way, on a scale between the log and the cube root. `variance` is over the squared mean."""
    power, sd = model.band[3], math.sqrt(log(1.0 + variance))
    centre, middle = mean * exp(-model.band[4] * state.scale), 1.0 - 0.5 * power * (1.0 - power) * sd * sd
    low, high = middle - power * reach * sd, middle + power * reach * sd
    return centre * exp(log(low) / power) if low > 0 else 0.0, centre * exp(log(max(high, 1e-9)) / power)
