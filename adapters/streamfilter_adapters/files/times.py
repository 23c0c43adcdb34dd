"""Timestamps: Arrow's own, epoch numbers from seconds to nanoseconds, and ISO 8601 text."""

from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamfilter.clock import DAY, LATEST, MINUTE, SECOND, zone
from streamfilter_adapters.files.cells import Column, flags, try_cast

_EARLIEST_EPOCH = 315_532_800  # 1980; from there to 2200 the size of a number tells its unit
_UNITS = {"seconds": SECOND, "milliseconds": 10**6, "microseconds": 10**3, "nanoseconds": 1}
_NOT_EPOCH = "is not an epoch time from 1980 to 2200 in seconds, milliseconds, microseconds or nanoseconds"
_NOT_ISO = "is not an ISO 8601 time such as 2024-03-28T14:30:00.25Z; the year must come first"
_AWARE, _NAIVE = pa.timestamp("ns", "UTC"), pa.timestamp("ns")


def read_times(column: Column, timezone: str | None, assumed: set[str]) -> tuple[np.ndarray, np.ndarray]:
    """Nanoseconds UTC, and which cells were present. What had to be assumed is added to `assumed`."""
    cells, kind = column.cells, column.cells.type
    if column.is_text:
        cells = next((c for target in (pa.int64(), _AWARE) if (c := try_cast(cells, target)) is not None), None)
        cells = column.trimmed() if cells is None else cells
    elif pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        cells = _digits(cells)
    present = flags(cells.is_valid())
    if not present.any():
        return np.zeros(len(cells), np.int64), present

    naive = np.zeros(len(cells), bool)
    if pa.types.is_timestamp(cells.type):
        naive |= cells.type.tz is None
        times = _integers(column.cast(cells, pa.timestamp("ns", cells.type.tz), "is out of range"))
    elif pa.types.is_integer(cells.type):
        times = _from_epoch(column, _integers(column.cast(cells, pa.int64(), _NOT_EPOCH)), 0, present, assumed)
    elif not pa.types.is_string(cells.type):
        column.refuse(0, f"has the type {kind}, not a timestamp")
    elif cells[int(present.argmax())].as_py()[:8].isdigit():
        times = _from_epoch(column, *_whole_and_billionths(column, cells), present, assumed)
    else:
        times, naive = _from_iso(column, cells)
    column.require(~present | ((times > 0) & (times < LATEST)), "is not between 1970 and 2200")
    if (naive := naive & present).any():
        assumed.add(f"times without an offset are {timezone or 'UTC (see --timezone)'}")
        times = np.where(naive, to_utc(column, np.where(naive, times, 0), timezone or "UTC"), times)
    return times, present


def to_utc(column: Column, local: np.ndarray, timezone: str) -> np.ndarray:
    """Wall-clock nanoseconds to UTC, refusing those that a change of clocks skips or repeats."""
    if timezone == "UTC" or not len(local):
        return local
    quarters = local // (15 * MINUTE)  # clocks change only on these
    starts = np.flatnonzero(np.diff(quarters, prepend=-1))
    distinct, which = np.unique(quarters[starts], return_inverse=True)
    origin = datetime(1970, 1, 1, tzinfo=zone(timezone))
    walls = [origin + timedelta(minutes=15 * quarter) for quarter in distinct.tolist()]
    offsets = np.array([[wall.replace(fold=fold).utcoffset() for wall in walls] for fold in (0, 1)], "m8[ns]")
    earlier, later = np.repeat(offsets.view(np.int64)[:, which], np.diff(starts, append=len(local)), axis=1)
    column.require(earlier <= later, f"occurs twice in {timezone}: write the times with their UTC offset")
    column.require(earlier >= later, f"does not exist in {timezone}: is --timezone right?")
    return np.asarray(local - earlier)


def midnights(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Wall-clock nanoseconds of dates written as the number yyyymmdd, and which of them are dates."""
    plausible = (dates > 1970_01_01) & (dates < 2200_00_00)
    whole = np.where(plausible, dates, 0).astype(np.int64)
    month = whole // 100 % 100
    months = ((whole // 10_000 - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (whole % 100 - 1)
    valid = plausible & (whole == dates) & (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    return days.view(np.int64) * valid * DAY, valid


def _integers(cells: pa.Array) -> np.ndarray:
    return np.array(cells.cast(pa.int64()).fill_null(0))


def _digits(cells: pa.Array) -> pa.Array:
    """A float's shortest decimal digits, which are the ones that were meant."""
    if pa.types.is_decimal(cells.type):
        return cells.cast(pa.string())
    if not pa.types.is_float64(cells.type):
        return cells  # too few digits for a time, and refused as such
    cells = pc.if_else(pc.is_nan(cells), None, cells)
    exact = try_cast(cells.cast(pa.string()), pa.decimal128(38, 12))
    return (cells if exact is None else exact).cast(pa.string())


def _whole_and_billionths(column: Column, cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    parts = pc.extract_regex(cells, r"^(?P<whole>\d+)(?:[.,](?P<fraction>\d{0,9})\d*)?$")
    column.require(flags(parts.is_valid()) | flags(cells.is_null()), _NOT_EPOCH)
    whole, fraction = parts.flatten()
    return _integers(column.cast(whole, pa.int64(), _NOT_EPOCH)), _integers(pc.ascii_rpad(fraction, 9, "0"))


def _from_epoch(
    column: Column, whole: np.ndarray, billionths: np.ndarray | int, present: np.ndarray, assumed: set[str]
) -> np.ndarray:
    scale = np.zeros(len(whole), np.int64)
    for name, unit in _UNITS.items():
        if (fits := (whole >= _EARLIEST_EPOCH * SECOND // unit) & (whole < LATEST // unit)).any():
            scale[fits] = unit
            assumed.add(f"times are {name} since 1970")
    column.require(~present | (scale > 0), _NOT_EPOCH)
    return np.asarray(whole * scale + billionths * scale // SECOND)


def _from_iso(column: Column, cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The times, and which of them have no offset."""
    column.require(flags(pc.match_substring(cells, ":")) | flags(cells.is_null()), _NOT_ISO)
    if (parsed := try_cast(cells, _NAIVE)) is not None:
        return _integers(parsed), np.ones(len(cells), bool)
    for pattern, replacement in (
        (r"^(\d{4})[/.](\d\d)[/.](\d\d)", r"\1-\2-\3"),
        (r"[ Tt](\d:\d\d)", r"T0\1"),
        (r"[.,](\d{1,9})\d*", r".\1"),
        (r" ?(?i:z|utc|gmt)$", "Z"),
        (r" ([-+][\d:]+)$", r"\1"),
    ):
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    aware = pc.match_substring_regex(cells, r":.*(Z|[-+][\d:]+)$")
    marked = pc.if_else(aware, cells, pc.binary_join_element_wise(cells, "Z", ""))
    return _integers(column.cast(marked, _AWARE, _NOT_ISO)), ~flags(aware)
