"""Exchanges' trading days and hours, from the exchange-calendars library.

The library needs pandas and up to seconds to build a calendar, so what it says is kept on disk beside the machine code.
"""

import difflib
import zlib
from collections import Counter
from contextlib import suppress
from datetime import date
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TypeAlias

import msgspec

from streamfilter.core.atomic import staged
from streamfilter.core.cache import cache_folder
from streamfilter.core.errors import InputError

# Open and close, with the start and end of any lunch break between them, in minutes from the trading day's midnight.
# They are on the local clock, so that new daylight saving rules do not outdate the cache.
Hours: TypeAlias = tuple[int, ...]

_FIRST_DAY, _LAST_DAY = date(1970, 1, 1), date(2099, 12, 31)
_CACHE_FORMAT = 1


class Exchange(msgspec.Struct, frozen=True):
    code: str
    timezone: str
    usual: Hours  # as they are now
    first_day: date
    kinds: list[Hours]  # of day; () is closed
    days: list[int]  # each day's kind

    def knows(self, day: date) -> bool:
        return 0 <= (day - self.first_day).days < len(self.days)

    def hours_on(self, day: date) -> Hours:
        """Where the holidays are not known every day is open, so that no real trade is lost."""
        return self.kinds[self.days[(day - self.first_day).days]] if self.knows(day) else self.usual


@cache
def find_exchange(name: str) -> Exchange:
    """By code or alias, in any letter case."""
    if path := _cache_file(name):
        with suppress(OSError, zlib.error, msgspec.DecodeError):  # zlib's checksum reveals damage
            return msgspec.msgpack.decode(zlib.decompress(path.read_bytes()), type=Exchange)
    found = _from_library(_code_of(name))
    for path in filter(None, map(_cache_file, {name, found.code})):
        with suppress(OSError, InputError), staged([path]) as (draft,):
            draft.write_bytes(zlib.compress(msgspec.msgpack.encode(found)))
    return found


def _cache_file(name: str) -> Path | None:
    if (folder := cache_folder()) is None:
        return None
    stem = name.upper().encode(errors="replace").hex()  # a name may hold a slash
    return Path(folder, f"calendar-{_CACHE_FORMAT}-{version('exchange-calendars')}-{stem}")


def _code_of(name: str) -> str:
    import exchange_calendars

    names = {known.upper(): known for known in exchange_calendars.get_calendar_names()}
    if name.upper() in names:
        return exchange_calendars.resolve_alias(names[name.upper()])
    alike = [names[match] for match in difflib.get_close_matches(name.upper(), names)]
    hint = f"did you mean {' or '.join(alike)}?" if alike else f"there are {', '.join(sorted(names.values()))}"
    raise InputError(f"{name!r} is not a trading calendar such as XNYS, XLON or XTKS: {hint}")


@cache
def _from_library(code: str) -> Exchange:
    import exchange_calendars
    import numpy as np

    rules = type(exchange_calendars.get_calendar(code))  # only an instance leads to the class and its bounds
    first = max(_FIRST_DAY, bound.date()) if (bound := rules.bound_min()) else _FIRST_DAY
    last = min(_LAST_DAY, bound.date()) if (bound := rules.bound_max()) else _LAST_DAY
    calendar = rules(start=first.isoformat(), end=last.isoformat())
    schedule, edges = calendar.schedule, []
    for edge in ("open", "break_start", "break_end", "close"):
        moments = schedule[edge].dt
        local = moments.tz_convert(calendar.tz).dt.tz_localize(None) if moments.tz else schedule[edge]
        edges.append(((local - schedule.index) / np.timedelta64(1, "m")).tolist())
    hours: list[Hours] = [()] * ((last - first).days + 1)
    for day, opening, lunch, resumed, close in zip(schedule.index.date, *edges, strict=True):
        has_lunch = opening < lunch < resumed < close  # false for NaN, and on a half day that ends before lunch
        hours[(day - first).days] = tuple(map(int, (opening, lunch, resumed, close) if has_lunch else (opening, close)))
    kinds = {kind: number for number, kind in enumerate(dict.fromkeys(hours))}
    usual = Counter(filter(None, hours[-365:])).most_common(1)[0][0]
    return Exchange(code, str(calendar.tz), usual, first, list(kinds), [kinds[kind] for kind in hours])
