"""The kernel that turns the observations of all symbols into rows: it filters, remembers, detects and tallies."""

import math
from typing import Any

import numpy as np

from streamfilter.batch.history import next_place, remember
from streamfilter.engine.events.evidence import LONG_WAIT, raise_alarm, start_of, weigh
from streamfilter.engine.events.silence import deadline, shortest_silence
from streamfilter.engine.slots import Slots
from streamfilter.engine.tally import add_up
from streamfilter.filters.algorithms import MOST_EIS_WORDS, ONE_ROW_WORDS, run_one
from streamfilter.kernels.blocks import array_at, copy_words, prefetch
from streamfilter.kernels.jit import kernel, monomorphic, routine, step
from streamfilter.market.tape import DURATIONS, QUIET, STREAMS, TICKS

SCRATCH_WORDS = 2 * MOST_EIS_WORDS + ONE_ROW_WORDS  # a filter before its row, one to ask what if, and a row
_TWIN, _ROW = 8 * MOST_EIS_WORDS, 16 * MOST_EIS_WORDS
_FIT_THE_CACHE = 64  # slots
_MOST_ALARMS = 4  # of one row
_SCREEN = 4.0  # a row's PIT may differ a little from the chance that dates a silence, as by a particle filter's noise


@step
def _season(running: Any, phase: float) -> float:
    if not running.knot_count:
        return running.weekday_offset
    knots, last = array_at(running.knots, running.knot_count, np.float64), running.knot_count - 1
    position = min(phase * running.knots_per_second, last)
    left = int(position)
    return knots[left] + (position - left) * (knots[min(left + 1, last)] - knots[left]) + running.weekday_offset


@step
def _filter(running: Any, rules: Any, seen: Any, row: Any, last_wait: Any, scratch: int) -> None:
    row.offset = running.offset = _season(running, seen.phase)
    run_one(running.code, running.block, seen.value, seen.steps, row.offset, scratch + _ROW)
    out = array_at(scratch + _ROW, ONE_ROW_WORDS, np.float64)
    row.value, row.mean, row.variance, row.pearson = out[0], out[1], out[2], out[3]
    row.pit, row.logscore, row.state_mean, row.state_sd = out[4], out[5], out[6], out[7]
    row.time, row.trade, row.slot, row.stream, row.warmup = (
        seen.time,
        seen.trade,
        seen.slot,
        seen.stream,
        running.warmup,
    )
    row.grain, gauge = running.grain, out[running.gauge]
    if seen.stream == TICKS:  # price changes say little of the trading rate, so their rows carry the durations'
        row.volatility, row.volatility_bps = gauge, gauge * (1e4 * seen.tick) / seen.price
        row.intensity = last_wait.intensity if last_wait.time else math.nan
    else:
        row.volatility, row.volatility_bps, row.intensity = math.nan, math.nan, gauge / rules.unit
    running.rows_left, running.usual_wait, running.long_wait = running.rows_left - 1, 0, 0


@step
def _score(slots: Slots, rules: Any, row: Any, alarms: np.ndarray, found: int) -> int:
    at = row.slot, row.stream
    found = weigh(slots.evidence[at], slots.surges[at], rules, row, alarms, found)
    add_up(slots.tallies[at], row)
    slots.latest[at] = row
    return found


@routine
def _judge_wait(running: Any, block: int, evidence: Any, until: int, slot: int, alarm: Any, scratch: int) -> int:
    """1 if the wait has been too long by then, and is watched no further."""
    wait = deadline(running, block, evidence, until - evidence.time, scratch + _TWIN)
    if not wait:
        return 0
    raise_alarm(alarm, LONG_WAIT, slot, DURATIONS, evidence.time, evidence.time + wait, evidence.wait_level)
    evidence.wait_level = 0.0
    return 1


@routine
def _fetch(address: int, size: int) -> None:
    for line in range(address, address + size + 63, 64):
        prefetch(line)


@step
def _fetch_ahead(slots: Slots, first: Any, soon: Any, later: Any) -> None:
    """Thousands of symbols outgrow the cache. Each address is itself in something that has to be fetched first."""
    cell = later.slot * len(STREAMS) + max(later.stream, DURATIONS)
    _fetch(slots.filters.ctypes.data + cell * slots.filters.itemsize, slots.filters.itemsize)
    _fetch(slots.evidence.ctypes.data + cell * slots.evidence.itemsize, slots.evidence.itemsize)
    _fetch(slots.surges.ctypes.data + cell * slots.surges.itemsize, slots.surges.itemsize)
    _fetch(slots.tallies.ctypes.data + cell * slots.tallies.itemsize, slots.tallies.itemsize)
    _fetch(slots.latest.ctypes.data + cell * slots.latest.itemsize, slots.latest.itemsize)
    running = slots.filters[soon.slot, max(soon.stream, DURATIONS)]
    _fetch(running.history, 112)
    _fetch(running.knots + 8 * int(soon.phase * running.knots_per_second), 8)
    _fetch(running.block, 8 * running.eis_words)
    history = slots.filters[first.slot, max(first.stream, DURATIONS)].history
    if history:
        _fetch(next_place(history), 40)


@monomorphic
@kernel
def filter_rows(
    slots: Slots,
    rules: np.ndarray,
    observations: np.ndarray,
    order: np.ndarray,
    start: int,
    stop: int,
    rows: np.ndarray,
    alarms: np.ndarray,
    scratch: int,
) -> tuple[int, int]:
    """Fill the rows of the observations at `order[start:stop]`. Gives where to go on, and the number of alarms.

    It stops early for Python to attend to the next one's stream, or when `alarms` are nearly full.
    """
    found = 0
    for n in range(start, stop):
        if len(slots.filters) > _FIT_THE_CACHE and n + 3 < stop:
            _fetch_ahead(slots, observations[order[n + 1]], observations[order[n + 2]], observations[order[n + 3]])
        seen, row = observations[order[n]], rows[order[n]]
        stream, slot, is_quiet = max(seen.stream, DURATIONS), seen.slot, seen.stream == QUIET
        running, evidence = slots.filters[slot, stream], slots.evidence[slot, stream]
        if found > len(alarms) - _MOST_ALARMS:
            return n, found
        pauses = not is_quiet and (not running.rows_left or seen.day != running.day or seen.tick != running.tick)
        is_copied = False
        if evidence.wait_level:
            began = seen.time if is_quiet else start_of(seen, rules[stream])
            is_broken = not is_quiet and began > evidence.time + 1  # the watched wait gave no row
            if is_quiet or is_broken or pauses:  # a pause may bring another filter
                until = began if is_broken else seen.time
                found += _judge_wait(running, running.block, evidence, until, slot, alarms[found], scratch)
                evidence.wait_level *= is_quiet and not seen.value
            elif seen.time - evidence.time > shortest_silence(evidence):  # only the row will tell whether to ask
                is_copied = True
                copy_words(scratch, running.block, running.eis_words)
        if is_quiet or running.joint:
            row.stream = QUIET
            continue
        if pauses:
            return n, found
        offset, usual, long = running.offset, running.usual_wait, running.long_wait
        _filter(running, rules[stream], seen, row, slots.latest[slot, DURATIONS], scratch)
        if is_copied and 1.0 - row.pit < _SCREEN * evidence.wait_level:
            running.offset, running.usual_wait, running.long_wait = offset, usual, long
            found += _judge_wait(running, scratch, evidence, seen.time, slot, alarms[found], scratch)
            running.offset, running.usual_wait, running.long_wait = row.offset, 0, 0
        remember(running.history, seen)
        found = _score(slots, rules[stream], row, alarms, found)
    return stop, found


@kernel
def score_rows(slots: Slots, rules: np.ndarray, rows: np.ndarray, alarms: np.ndarray) -> int:
    """Of the factor model. Gives the number of alarms, for which there must be room."""
    found = 0
    for i in range(len(rows)):
        found = _score(slots, rules[rows[i].stream], rows[i], alarms, found)
    return found


@kernel
def find_silent(slots: Slots, signals: np.ndarray, scratch: int, out: np.ndarray) -> None:
    """Set `out` where a clock signal would raise a silence."""
    for i in range(len(signals)):
        running, evidence = slots.filters[signals[i].slot, DURATIONS], slots.evidence[signals[i].slot, DURATIONS]
        if evidence.wait_level and not out[i]:
            out[i] = deadline(running, running.block, evidence, signals[i].id - evidence.time, scratch + _TWIN) > 0
