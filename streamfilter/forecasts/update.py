"""One bin through one quantity's filter: a Gaussian state, updated by one-step EIS on the log of the bin's mean."""

import math
from typing import Any

import numpy as np

from streamfilter.filters.eis import assimilate
from streamfilter.forecasts.model import LEVEL, SLOWEST
from streamfilter.kernels.elementary import exp, log
from streamfilter.kernels.jit import routine, step
from streamfilter.kernels.lanes import load, store, total
from streamfilter.kernels.matrix import first, matrix
from streamfilter.kernels.trace import Lanes, traced
from streamfilter.kernels.value import WIDTH
from streamfilter.statespace.densities.tweedie import Tweedie

STATE = np.dtype(
    [
        ("mean", "f8", WIDTH),  # less the prior's
        ("covariance", "f8", WIDTH * WIDTH),
        ("origin", "f8"),  # the log rate from which the level counts
        ("minutes", "f8"),  # that it has seen, from the first bin that was not 0
        ("noise", "f8"),  # the log of the dispersion, less that of the model's first one
        ("scale", "f8"),  # likewise
        ("usual_surprise", "f8"),
        ("last_surprise", "f8"),
        ("drift", "f8"),  # the recent mean of the surprises
        ("unrest", "f8"),  # the log of a factor on the middle components' variances
    ]
)
_FIRST_NOISE, _FIRST_SCALE = 20.0, 250.0  # the model's first values count for so many minutes
_LARGEST_SQUARE, _LARGEST_RISE = 9.0, 0.15  # that one bin adds to the noise, and to the scale
_FEWEST_TRADES = 0.1  # as a share of those expected: a bin without any still has some exposure
_NOISE_REACH = 4.0
_LARGEST_SURPRISE, _SURPRISE_MEMORY, _DRIFT_LIFE = 8.0, 1500.0, 5.0
_UNREST_LIFE, _MOST_UNREST = 100.0, 4.0
_STIRRED = np.pad([0.0, 0.3, 1.0], (0, WIDTH - 3))  # each number's share in the unrest
_LONGEST_BIN = 10.0  # minutes; a longer one tells no more of the noise and the scale


@traced
def _fade(covariance: Any, kept: Lanes, added: Lanes) -> None:
    for i, unit in enumerate(np.eye(WIDTH)):
        store(covariance, WIDTH * i, load(covariance, WIDTH * i) * (kept * kept.lane(i)) + added * kept.constants(unit))


@traced
def times(covariance: Any, weights: Lanes) -> Lanes:
    return sum(load(covariance, WIDTH * i) * weights.lane(i) for i in range(WIDTH))


@traced
def _narrow(covariance: Any, gain: Lanes, share: float) -> None:
    for i in range(WIDTH):
        store(covariance, WIDTH * i, load(covariance, WIDTH * i) - (gain * gain.lane(i)) * share)


@traced
def _components_times(variances: Lanes, factor: float) -> Lanes:
    return variances * (variances.constants(1.0 * (np.arange(WIDTH) < LEVEL)) * (factor - 1.0) + 1.0)


@traced
def _stirred(added: Lanes, factor: float) -> Lanes:
    return added * (added.constants(_STIRRED) * (factor - 1.0) + 1.0)


@step
def variances_of(state: Any, model: Any) -> Lanes:
    """In the long run."""
    return _components_times(load(model.variances, 0), exp(model.restlessness * state.noise))


@step
def usual_level(state: Any, model: Any, trades: Any) -> float:
    """The log rate without the season and the faster components."""
    borrowed = trades.mean[LEVEL] + trades.mean[SLOWEST]
    return state.origin + state.mean[LEVEL] + state.mean[SLOWEST] + model.loadings[LEVEL] * borrowed


@step
def let_pass(state: Any, model: Any, minutes: float) -> float:
    """Gives what the new variance adds to the log of the mean."""
    kept = exp(load(model.rates, 0) * -minutes)
    added = variances_of(state, model) * (kept * -kept + 1.0)
    store(state.mean, 0, load(state.mean, 0) * kept)
    _fade(state.covariance, kept, _stirred(added, exp(state.unrest)))
    return model.convexity * total(added)


@step
def _follow_unrest(state: Any, model: Any, ratio: float, minutes: float) -> None:
    """Surprises that keep to one side say that the rate moves faster than the filter lets it. `ratio` is the realised
    over the expected. The last one is left out of `drift`, since neighbouring minutes share their price changes."""
    surprise = log(min(ratio, _LARGEST_SURPRISE) + 0.25) - state.usual_surprise
    state.usual_surprise += surprise * minutes / min(state.minutes + _FIRST_NOISE, _SURPRISE_MEMORY)
    unrest = state.unrest * (1.0 - minutes / _UNREST_LIFE) + model.unrest * surprise * state.drift * min(minutes, 1.0)
    state.unrest = min(max(unrest, 0.0), _MOST_UNREST)
    state.drift += (state.last_surprise - state.drift) * minutes / (minutes + _DRIFT_LIFE)
    state.last_surprise = surprise


@routine
def take(state: Any, model: Any, weights: Lanes, rate: float, minutes: float, known: tuple[float, ...]) -> float:
    """A `rate` over these `minutes`. `known` has what the trades add to its log before their own bin and after it, its
    usual level, and this bin's trades as a share of those expected. Gives the rate that is now expected of the bin."""
    before, after, usual, busy = known
    own = total((load(state.mean, 0) + load(model.prior, 0)) * weights)
    after += model.exposure * log((busy + _FEWEST_TRADES) / (1.0 + _FEWEST_TRADES))
    if not state.minutes:
        if not rate:
            return 0.0
        shift = log(rate) - own - after - state.origin
        state.origin, usual = state.origin + shift, usual + shift
    own, weight = own + state.origin, min(minutes, _LONGEST_BIN)

    gain = times(state.covariance, weights)
    variance = max(total(gain * weights), 1e-12)
    law: Any = Tweedie(model.power, model.noise * exp(state.noise) / minutes)
    sd = math.sqrt(variance)
    found = assimilate(law, rate * exp(-usual), matrix((own + after - usual,)), matrix(((sd,),)))[1]
    move, learned = first(found[2]), min(max(1.0 - first(found[3]), 1e-9), 1.0 - 1e-9)
    square = move * move / learned  # of the surprise, in sds
    if not square < np.inf:
        return exp(own)

    if state.minutes > 3.0 * weight:
        move /= math.sqrt(1.0 + square / model.outlier)
        excess = min(square, _LARGEST_SQUARE) / model.noise_target - 1.0
        noise = state.noise + weight * excess / min(state.minutes + _FIRST_NOISE, model.noise_memory)
        state.noise = min(max(noise, -_NOISE_REACH), _NOISE_REACH)
        ratio = rate * exp(-(own + before + state.scale)) / model.scale
        _follow_unrest(state, model, ratio, weight)
        step_length = weight / min(state.minutes + _FIRST_SCALE, model.scale_memory)
        state.scale = min(max(state.scale + log(1.0 + min(step_length * (ratio - 1.0), _LARGEST_RISE)), -1.0), 2.0)
    store(state.mean, 0, load(state.mean, 0) + gain * (move / sd))
    _narrow(state.covariance, gain, learned / variance)
    state.minutes += weight
    return model.scale * exp(own + move * sd + state.scale)
