"""Timestamps: Arrow's own, epoch numbers from seconds to nanoseconds, and text."""

import re
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamfilter.core.clock import DAY, LATEST, MINUTE, SECOND, zone
from streamfilter.storage.ticks.reader import Reading
from streamfilter_adapters.files.cells import Column, filled, flags, integers, try_cast
from streamfilter_adapters.files.dates import NOT_A_TIME, Dates, split_clocks

_EARLIEST_EPOCH = 315_532_800  # 1980; from there to 2200 the size of a number tells its unit
_UNITS = {"seconds": SECOND, "milliseconds": 10**6, "microseconds": 10**3, "nanoseconds": 1}
_NOT_EPOCH = "is not an epoch time from 1980 to 2200 in seconds, milliseconds, microseconds or nanoseconds"
_AWARE, _NAIVE = pa.timestamp("ns", "UTC"), pa.timestamp("ns")
_DIGITS = r"^(?P<whole>\d+)(?:[.,](?P<fraction>\d{0,9})\d*)?$"
_POWER = re.compile(r"(\d)[.,]?(\d*)[eE]\+?(\d\d?)", re.ASCII)
_GROUPED = re.compile(r"\d{1,3}([.,'\s])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_TWICE = "give --repeated-hour first, second or in-order"


class Times:
    """Of one file. Each method gives nanoseconds UTC, and which cells were present."""

    def __init__(self, reading: Reading, timezone: str | None, assumed: set[str]) -> None:
        self._timezone, self._repeated, self._assumed = timezone, reading.repeated_hour, assumed
        self.dates = Dates(reading.date_order, assumed)
        self._last_repeated, self._has_turned = 0, False  # within an hour that occurs twice

    def read(self, column: Column) -> tuple[np.ndarray, np.ndarray]:
        cells, kind = column.cells, column.cells.type
        if column.is_text:
            cells = next((c for target in (pa.int64(), _AWARE) if (c := try_cast(cells, target)) is not None), None)
            cells = column.trimmed() if cells is None else cells
        elif pa.types.is_floating(kind) or pa.types.is_decimal(kind):
            cells = _digits(cells)
        present = filled(cells)
        if not present.any():
            return np.zeros(len(cells), np.int64), present
        if pa.types.is_timestamp(cells.type):
            times = integers(column.cast(cells, pa.timestamp("ns", cells.type.tz), "is out of range"))
            return self._settled(column, times, present, np.zeros_like(present) if cells.type.tz else present)
        if pa.types.is_integer(cells.type):
            return self._from_epoch(
                column, integers(column.cast(cells, pa.int64(), _NOT_EPOCH)), None, present
            ), present
        if not pa.types.is_string(cells.type):
            column.refuse(0, f"has the type {kind}, not a timestamp")
        has_clock = (
            flags(pc.match_substring(cells, ":")) | flags(pc.match_substring_regex(cells[:1], r"^\d{8}[Tt ]\d"))[0]
        )
        if 2 * has_clock.sum() <= present.sum() and not _is_date(cells[int(present.argmax())].as_py()):
            return self._from_epoch(column, *whole_and_billionths(column, cells, _NOT_EPOCH), present), present
        column.require(has_clock | ~present, NOT_A_TIME)
        if (parsed := try_cast(cells, _NAIVE)) is not None:
            return self._settled(column, integers(parsed), present, present)
        dates, clocks, is_aware = split_clocks(column, cells, dated=True)
        return self._settled(column, self.dates.midnights(column, dates)[0] + clocks, present, present & ~is_aware)

    def on_days(self, column: Column, midnights: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        """From times of day."""
        if pa.types.is_time(column.cells.type) or pa.types.is_duration(column.cells.type):
            kind = pa.time64("ns") if pa.types.is_time(column.cells.type) else pa.duration("ns")
            clocks = integers(column.cast(column.cells, kind, "is not a time of day"))
            return self.after_midnight(column, midnights, clocks, filled(column.cells))
        _, clocks, is_aware = split_clocks(column, cells := column.trimmed(), dated=False)
        present = filled(cells)
        return self._settled(column, midnights + clocks, present, present & ~is_aware)

    def after_midnight(
        self, column: Column, midnights: np.ndarray | int, clocks: np.ndarray, present: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        column.require(~present | ((clocks >= 0) & (clocks < DAY)), "is not a time of day")
        return self._settled(column, midnights + clocks, present, present)

    def _settled(
        self, column: Column, times: np.ndarray, present: np.ndarray, naive: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if times.min(initial=1) <= 0 or times.max(initial=1) >= LATEST:
            column.require(~present | ((times > 0) & (times < LATEST)), "is not between 1970 and 2200")
        if naive.any():
            self._assumed.add(f"times without an offset are {self._timezone or 'UTC (see --timezone)'}")
            if self._timezone not in (None, "UTC"):
                times = times.copy()
                times[naive] -= self._offsets(column if naive.all() else column.only(naive), times[naive])
        return times, present

    def _offsets(self, column: Column, local: np.ndarray) -> np.ndarray:
        quarters = local // (15 * MINUTE)  # clocks change only on these
        starts = np.flatnonzero(np.diff(quarters, prepend=-1))
        distinct, which = np.unique(quarters[starts], return_inverse=True)
        origin = datetime(1970, 1, 1, tzinfo=zone(self._timezone or "UTC"))
        walls = [origin + timedelta(minutes=15 * quarter) for quarter in distinct.tolist()]
        offsets = np.array([[wall.replace(fold=fold).utcoffset() for wall in walls] for fold in (0, 1)], "m8[ns]")
        first, second = np.repeat(offsets.view(np.int64)[:, which], np.diff(starts, append=len(local)), axis=1)
        column.require(first >= second, f"does not exist in {self._timezone}: is --timezone right?")
        if not ((twice := first > second).any() or self._last_repeated):
            return first
        if not self._repeated:
            column.refuse(int(twice.argmax()), f"occurs twice in {self._timezone}: {_TWICE}")
        is_second = self._in_order(column, local, twice) if self._repeated == "in-order" else self._repeated == "second"
        return np.where(is_second, second, first)

    def _in_order(self, column: Column, local: np.ndarray, twice: np.ndarray) -> np.ndarray:
        """The hour comes again where the times step back, which they must do just once."""
        is_second, cause = np.zeros(len(local), bool), "is in a repeated hour whose rows do not step back just once"
        for cell in np.flatnonzero(twice | np.append(bool(self._last_repeated), twice[:-1])).tolist():
            turns = bool(twice[cell] and local[cell] < self._last_repeated - SECOND)
            if (turns and self._has_turned) or not (twice[cell] or self._has_turned):
                column.refuse(cell if turns else max(cell - 1, 0), f"{cause}: give --repeated-hour first or second")
            is_second[cell] = self._has_turned = bool(twice[cell]) and (self._has_turned or turns)
            self._last_repeated = int(local[cell]) if twice[cell] else 0
        return is_second

    def _from_epoch(
        self, column: Column, whole: np.ndarray, billionths: np.ndarray | None, present: np.ndarray
    ) -> np.ndarray:
        low, high, scale = whole.min(), whole.max(), np.zeros(len(whole), np.int64)
        for name, unit in _UNITS.items():
            least, bound = _EARLIEST_EPOCH * SECOND // unit, LATEST // unit
            if billionths is None and least <= low and high < bound:
                self._assumed.add(f"times are {name} since 1970")
                return whole * unit
            if low < bound and least <= high and (fits := (whole >= least) & (whole < bound)).any():
                scale[fits] = unit
                self._assumed.add(f"times are {name} since 1970")
        column.require(~present | (scale > 0), _NOT_EPOCH)
        return np.asarray(whole * scale + (0 if billionths is None else billionths * scale // SECOND))


def _is_date(text: str) -> bool:
    return text.count("-") == 2 or "/" in text


def _digits(cells: pa.Array) -> pa.Array:
    """A float's shortest decimal digits, which are the ones that were meant."""
    if pa.types.is_decimal(cells.type):
        return cells.cast(pa.string())
    if not pa.types.is_float64(cells.type):
        return cells  # too few digits for a time, and refused as such
    cells = pc.if_else(pc.is_nan(cells), None, cells)
    exact = try_cast(cells.cast(pa.string()), pa.decimal128(38, 12))
    return (cells if exact is None else exact).cast(pa.string())


def _plainly(texts: list[str | None]) -> list[str | None]:
    """Without thousands separators or an exponent. Where no mantissa reaches the units, a spreadsheet has rounded."""
    powers = [text and _POWER.fullmatch(text) for text in texts]
    is_exact = any(match and len(match[2]) >= int(match[3]) for match in powers)

    def plain(text: str | None, power: Any) -> str | None:
        if power and is_exact:
            return f"{Decimal(f'{power[1]}.{power[2]}e{power[3]}'):f}"
        match = _GROUPED.fullmatch(text) if text and not re.fullmatch(_DIGITS, text) else None
        return match[0].replace(match[1], "") if match else text

    return list(map(plain, texts, powers))


def whole_and_billionths(column: Column, cells: pa.Array, cause: str) -> tuple[np.ndarray, np.ndarray]:
    """Exactly, which a float would not be."""
    parts = pc.extract_regex(cells, _DIGITS)
    if parts.null_count > cells.null_count:
        parts = pc.extract_regex(pa.array(_plainly(cells.to_pylist()), pa.string()), _DIGITS)
    column.require(filled(parts) | flags(cells.is_null()), cause)
    whole, fraction = parts.flatten()
    return integers(column.cast(whole, pa.int64(), cause)), integers(pc.ascii_rpad(fraction, 9, "0"))
