"""One symbol's clean trades become durations, tick changes and counts.

Trades with one timestamp, or within the merge span of the first, are one event, at their volume-weighted price.
A run is a stretch in which the tape is known to be whole; a close, an outage or a long silence ends it, and no
observation spans two runs.
"""

from typing import Any, NamedTuple

import numpy as np

from streamfilter.core.clock import HOUR, MINUTE, SECOND
from streamfilter.kernels.jit import kernel, step
from streamfilter.statespace.support import LARGEST

STREAMS = ("durations", "ticks", "counts")
_DURATIONS, _TICKS, _COUNTS = range(3)

# A silence is a gap in the data once it is this many of the symbol's mean waits, within these bounds.
_GAP_IN_WAITS, _SHORTEST_GAP, LONGEST_GAP = 100.0, 30 * MINUTE, 6 * HOUR
_WAIT_MEMORY = 200

OBSERVATION = np.dtype(
    [
        ("time", "i8"),  # when it became known
        ("value", "f8"),
        ("steps", "i8"),  # of the latent process since the stream's last observation
        ("moment", "i8"),  # whose season applies; known before the value
        ("price", "f8"),  # ticks only
        ("trade", "i8"),  # position of the trade that revealed it
    ]
)
STATE = np.dtype(
    [
        ("running", "i8"),
        ("event_time", "i8"),
        ("event_price", "f8"),  # of its first trade
        ("event_size", "f8"),
        ("event_excess", "f8"),  # Σ size·(price − event_price), which keeps one price exact
        ("waits", "i8"),
        ("mean_wait", "f8"),
        ("unseen_waits", "i8"),  # that would have fitted into the gaps since the last duration
        ("gaps", "i8"),  # silences that ended a run
        ("tick_open", "i8"),
        ("tick_end", "i8"),
        ("tick_price", "f8"),  # at the end of the last bin of this run that had a trade; 0 if none
        ("count", "i8"),
        ("count_whole", "i8"),
        ("count_end", "i8"),
        ("emitted", "i8", 3),  # by stream: rows of this call
        ("last_row_time", "i8", 3),
    ]
)


class Rules(NamedTuple):
    bin: int
    tick_bin: int
    max_gap: int  # 0 adapts to the symbol
    merge: int
    origin: int  # bins start here: a window's open, or 0
    tick: float  # 0 while unknown


@step
def _gap_limit(tape: Any, rules: Rules) -> float:
    if rules.max_gap:
        return float(rules.max_gap)
    return min(max(_GAP_IN_WAITS * tape.mean_wait, _SHORTEST_GAP), LONGEST_GAP) if tape.waits else LONGEST_GAP


@step
def _emit(tape: Any, out: Any, stream: int, time: int, value: float, steps: int, moment: int, trade: int) -> None:
    row = out[stream][tape.emitted[stream]]
    row.time, row.value, row.steps, row.moment, row.price, row.trade = (
        time,
        value,
        steps,
        moment,
        tape.tick_price,
        trade,
    )
    tape.emitted[stream] += 1
    tape.last_row_time[stream] = time


@step
def _emit_bin(tape: Any, out: Any, stream: int, end: int, width: int, value: float, trade: int) -> None:
    steps = max((end - tape.last_row_time[stream]) // width, 1)
    _emit(tape, out, stream, end, value, steps, end - width // 2, trade)


@step
def _in_ticks(price: float, tick: float) -> float:
    return np.floor(price / tick + 0.500001)  # a midpoint rounds up, whatever the float noise


@step
def _close_bins(tape: Any, rules: Rules, out: Any, now: int, whole: bool, trade: int) -> None:
    """Time has reached `now`. If the tape was not `whole` until then, the run ends."""
    if tape.tick_open and (now >= tape.tick_end or not whole):
        before, tape.tick_price = tape.tick_price, tape.event_price + tape.event_excess / tape.event_size
        tape.tick_open = False
        if before and rules.tick:
            change = _in_ticks(tape.tick_price, rules.tick) - _in_ticks(before, rules.tick)
            _emit_bin(tape, out, _TICKS, tape.tick_end, rules.tick_bin, min(max(change, -LARGEST), LARGEST), trade)
    while whole and now >= tape.count_end:
        if tape.count_whole:
            _emit_bin(tape, out, _COUNTS, tape.count_end, rules.bin, float(tape.count), trade)
        tape.count, tape.count_whole, tape.count_end = 0, True, tape.count_end + rules.bin
    tape.running = whole


@step
def _bin_end(time: int, width: int, origin: int) -> int:
    return time - (time - origin) % width + width


@step
def _open_tick_bin(tape: Any, rules: Rules, time: int) -> None:
    if not tape.tick_open:
        # A live trade can arrive after the clock has closed its bin. It then goes into the next.
        tape.tick_open, tape.tick_end = True, _bin_end(max(time, tape.tick_end), rules.tick_bin, rules.origin)


@step
def _open_event(tape: Any, rules: Rules, out: Any, time: int, price: float, trade: int) -> None:
    wait, limit = time - tape.event_time, _gap_limit(tape, rules)
    if tape.running:
        _close_bins(tape, rules, out, time, wait <= limit, trade)
        tape.waits, tape.gaps = tape.waits + 1, tape.gaps + (wait > limit)
        tape.mean_wait += (min(wait, limit) - tape.mean_wait) / min(tape.waits, _WAIT_MEMORY)
    if tape.running:
        _emit(tape, out, _DURATIONS, time, wait / SECOND, 1 + tape.unseen_waits, tape.event_time, trade)
        tape.unseen_waits = 0
    else:
        tape.unseen_waits += int(min(wait / tape.mean_wait, 1e9)) if tape.waits else 0
        tape.running, tape.tick_price, tape.count = True, 0.0, 0
        end = _bin_end(time, rules.bin, rules.origin)
        # The first bin is partial, unless the market had only just opened or the trade is on its edge.
        tape.count_whole = (end - rules.bin == rules.origin or end - rules.bin == time) and end > tape.count_end
        tape.count_end = max(end, tape.count_end)
    _open_tick_bin(tape, rules, time)
    tape.event_time, tape.event_price, tape.event_size, tape.event_excess = time, price, 0.0, 0.0


@kernel
def observe(
    state: np.ndarray,
    rules: Any,
    times: np.ndarray,
    prices: np.ndarray,
    sizes: np.ndarray,
    kept: np.ndarray,
    until: int,
    stop: bool,
    out: tuple[np.ndarray, ...],
) -> None:
    """Take the `kept` trades; then let time reach `until`, if it is not 0; then end the run, if `stop`."""
    tape, rules = state[0], Rules(*rules)  # numba takes a plain tuple faster
    for stream in range(len(out)):
        tape.emitted[stream] = 0
    for i in kept:
        if times[i] - tape.event_time > rules.merge or not tape.running:
            _open_event(tape, rules, out, times[i], prices[i], i)
        elif times[i] != tape.event_time:  # a bin that ends within the event must not see its later fills
            _close_bins(tape, rules, out, times[i], True, i)
            _open_tick_bin(tape, rules, times[i])
        tape.event_size += sizes[i]
        tape.event_excess += sizes[i] * (prices[i] - tape.event_price)
        tape.count += 1
    if until and tape.running:
        _close_bins(tape, rules, out, until, until - tape.event_time <= _gap_limit(tape, rules), 0)
        tape.gaps += not tape.running
    if stop and tape.running:
        _close_bins(tape, rules, out, 0, False, 0)
