"""Evidence against a stream's model, row by row. Shiryaev (1963), Roberts (1966) and Page (1954).

Each alternative gives a row a likelihood ratio L, whose mean is 1 if the model is right. Its capital is
R ← (R + stake)·L, so the capital less the stakes is a martingale. An alarm takes the capital when it reaches 1:
chance can then raise no more alarms than was staked, and the stake is the allowed rate times the time a row takes.
Page's W ← max(W, 1)·L says when the evidence began and how strong it is.
"""

import math
from typing import Any

import numpy as np

from streamfilter.core.clock import DAY, MINUTE, SECOND
from streamfilter.engine.events import surge
from streamfilter.engine.events.event import LEAST_ODDS, SHARES
from streamfilter.kernels.elementary import exp, log
from streamfilter.kernels.jit import step
from streamfilter.market.market import Market
from streamfilter.market.observe import LONGEST_GAP
from streamfilter.market.tape import COUNTS, DURATIONS, STREAMS, TICKS

SUDDEN, DRIFT, LONG_WAIT = range(3)  # what is found; the first two are detectors

_ALTERNATIVES = 4  # of each detector
_EXTRA_RATES = (1.0, 3.0, 9.0, 27.0)  # of a burst, in multiples of the recent rate
_POWERS = (0.7, 0.5, 0.3, 0.1)  # κ: a tail probability p has the density κ·p^(κ − 1)
_TILT = 0.25  # of a drifted PIT's density. Evidence for it grows where the Kolmogorov distance is above 0.03
# An alarm takes more than 1, and the stakes make up for the mean excess. By renewal theory that is 1/κ for a power,
# and k·(log k − 1 + 1/k)/(k − 1 − log k) for k times a Poisson rate.
_RATE_EXCESS = tuple((math.log1p(a) * (1 + a) - a) / (a - math.log1p(a)) for a in _EXTRA_RATES)
_POWER_EXCESS = tuple(1 / power for power in _POWERS)
_DRIFT_EXCESS = (1.1,) * _ALTERNATIVES

_SURGE_SHARE = 1 / 3  # of the stake, for each of its spans
_MEMORY = 200  # rows, of the mean spacing
_HORIZON_IN_SPACINGS, _SHORTEST_HORIZON = 100.0, 30 * MINUTE
_RAREST_WAIT = 1e-12  # a PIT has few digits beyond this

EVIDENCE = np.dtype(
    [
        ("capital", "f8", (2, _ALTERNATIVES)),
        ("odds", "f8", (2, _ALTERNATIVES)),
        ("began", "i8", (2, _ALTERNATIVES)),
        ("time", "i8"),  # of the last row
        ("spacings", "i8"),
        ("spacing", "f8"),  # mean trading time from row to row, in nanoseconds
        # The wait that follows the last duration:
        ("wait_level", "f8"),  # it is too long once a longer one has this chance; 0 if it is not watched
        ("horizon", "i8"),  # beyond this it is a gap in the data
    ]
)
ALARM = np.dtype([(name, "i8") for name in ("what", "slot", "stream", "began", "time")] + [("chance", "f8")])
_RULES = np.dtype(
    [
        ("width", "i8"),  # of a bin; 0 for durations
        ("unit", "f8"),  # the model's unit of time, in seconds
        ("max_gap", "i8"),  # 0 adapts to the symbol
        # False alarms per nanosecond:
        ("sudden", "f8"),
        ("drift", "f8"),
        ("silence", "f8"),
    ]
)


def kind_of(what: int, stream: str) -> str:
    return ("volatility_jump" if stream == "ticks" else "burst", "drift", "silence")[what]


def rules_of(market: Market) -> np.ndarray:
    """By stream."""
    settings, widths = market.settings, {"ticks": market.parameters.tick_bin_ns, "counts": market.parameters.bin_ns}
    rules = np.zeros(len(STREAMS), _RULES)
    for column, stream in enumerate(STREAMS):
        rates = (SHARES.get((kind_of(what, stream), stream), 0.0) * settings.false_alarms / DAY for what in range(3))
        rules[column] = widths.get(stream, 0), widths.get(stream, SECOND) / SECOND, settings.max_gap or 0, *rates
    return rules


@step
def _horizon(state: Any, rules: Any) -> int:
    """No longer than the silence that the tape takes for a gap, so no trade can hide within it."""
    if rules.max_gap:
        return rules.max_gap
    return int(min(max(_HORIZON_IN_SPACINGS * state.spacing, _SHORTEST_HORIZON), LONGEST_GAP))


@step
def _power_ratios(log_tail: float) -> tuple[float, ...]:
    """Of `_POWERS`, which are a fifth apart."""
    tenth = exp(-0.1 * log_tail)
    fifth = tenth * tenth
    first = tenth * fifth
    return _POWERS[0] * first, _POWERS[1] * first * fifth, _POWERS[2] * first * fifth**2, _POWERS[3] * first * fifth**3


@step
def _burst_ratios(rate: float, wait: float, resolution: float, pit: float, likelihood: float) -> tuple[float, ...]:
    """For Poisson trades at `_EXTRA_RATES` on top of the model's. Where the model itself expects a trade at once, as
    within a sweep, its hazard is high and a short wait is no evidence."""
    # Half the value's own probability makes this P(duration ≥ wait), on average over the PIT's draw.
    inverse_hazard = (1.0 - pit) / likelihood + (0.5 if resolution else 0.0)
    # The chances of no extra trade before the last step of the clock, and within it. Thrice the rate cubes them.
    a, p = exp(-rate * max(wait - resolution, 0.0)), exp(-rate * resolution)
    b, q = a * a * a, p * p * p
    c, r = b * b * b, q * q * q
    d, s = c * c * c, r * r * r
    if not resolution:
        more = rate * inverse_hazard
        return a * (1.0 + more), b * (1.0 + 3.0 * more), c * (1.0 + 9.0 * more), d * (1.0 + 27.0 * more)
    less = 1.0 - inverse_hazard
    return (
        a * (inverse_hazard + p * less),
        b * (inverse_hazard + q * less),
        c * (inverse_hazard + r * less),
        d * (inverse_hazard + s * less),
    )


@step
def _drift_ratios(pit: float) -> tuple[float, ...]:
    """Values too high, too low, too spread and too close."""
    shift, spread = _TILT * (2.0 * pit - 1.0), _TILT * (2.0 * abs(2.0 * pit - 1.0) - 1.0)
    return 1.0 + shift, 1.0 - shift, 1.0 + spread, 1.0 - spread


@step
def _bet(state: Any, detector: int, ratios: Any, most: float, stake: float, excess: Any, start: int) -> int:
    """The leading alternative if there is an alarm, else -1."""
    total, best = 0.0, 0.0
    for j in range(_ALTERNATIVES):
        ratio, odds = min(ratios[j], most), state.odds[detector, j]
        state.began[detector, j] = start if odds <= 1.0 else state.began[detector, j]
        state.odds[detector, j] = max(odds, 1.0) * ratio
        state.capital[detector, j] = (state.capital[detector, j] + stake * (excess[j] / _ALTERNATIVES)) * ratio
        total, best = total + state.capital[detector, j], max(best, state.odds[detector, j])
    if total >= 1.0 and best >= LEAST_ODDS:
        for j in range(_ALTERNATIVES):
            if state.odds[detector, j] == best:
                return j
    return -1


@step
def _forget(state: Any, detector: int) -> None:
    for j in range(_ALTERNATIVES):
        state.capital[detector, j] = state.odds[detector, j] = 0.0


@step
def raise_alarm(alarm: Any, what: int, slot: int, stream: int, began: int, time: int, chance: float) -> None:
    alarm.what, alarm.slot, alarm.stream, alarm.began, alarm.time, alarm.chance = (
        what,
        slot,
        stream,
        began,
        time,
        chance,
    )


@step
def start_of(row: Any, rules: Any) -> int:
    """Of the wait or the bin."""
    return row.time - (rules.width or int(row.value * SECOND + 0.5))


@step
def weigh(state: Any, surges: Any, rules: Any, row: Any, alarms: np.ndarray, found: int) -> int:
    """Fill in the row's surprise, and add to the `found` alarms: at most three."""
    time, pit, start, durations = row.time, row.pit, start_of(row, rules), row.stream == DURATIONS
    log_tails = log(2.0 * min(pit, 1.0 - pit))
    row.surprise = abs(log_tails) * (1 / math.log(10))

    if row.warmup:
        _forget(state, SUDDEN)
        _forget(state, DRIFT)
    elif state.spacings:
        likelihood, resolution = exp(row.logscore), row.grain if durations else 1.0
        # No alternative can give a value more than all of its probability: a lucky draw is not evidence.
        most = 1.0 / likelihood if resolution else 1e100
        if durations:
            ratios, excess = _burst_ratios(SECOND / state.spacing, row.value, resolution, pit, likelihood), _RATE_EXCESS
        else:
            ratios, excess = _power_ratios(log_tails if row.stream == TICKS else log(1.0 - pit)), _POWER_EXCESS
        rate = rules.sudden
        for detector in range(2):
            leader = _bet(state, detector, ratios, most, rate * state.spacing, excess, start)
            if leader >= 0:
                began, chance = state.began[detector, leader], 1.0 / state.odds[detector, leader]
                raise_alarm(alarms[found], detector, row.slot, row.stream, began, time, chance)
                _forget(state, detector)
                _forget(state, DRIFT)  # these rows are explained
                found += 1
            ratios, excess, rate = _drift_ratios(pit), _DRIFT_EXCESS, rules.drift

    if row.stream != COUNTS:
        stake = 0.0 if row.warmup else _SURGE_SHARE * rules.sudden * state.spacing
        chance, began = surge.follow(surges, durations, row.value, row.offset, time, stake)
        if chance:
            raise_alarm(alarms[found], SUDDEN, row.slot, row.stream, began, time, chance)
            _forget(state, DRIFT)
            found += 1

    # A bin without a trade has no tick row, but is trading time. A night is not.
    traded = row.stream == TICKS and start - state.time <= state.horizon
    state.spacings += 1
    state.spacing += (time - (state.time if traded else start) - state.spacing) / min(state.spacings, _MEMORY)
    state.time, state.horizon = time, _horizon(state, rules)
    watched = durations and not row.warmup
    state.wait_level = min(max(rules.silence * state.spacing, _RAREST_WAIT), 1 / LEAST_ODDS) if watched else 0.0
    return found
