"""When a market is open."""

import re
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import NamedTuple

import msgspec

from streamfilter.clock import DAY, MINUTE, SECOND, zone
from streamfilter.errors import InputError

ALL_DAY = "24h"


class Window(NamedTuple):
    """One session, from `open` up to but not including `close`. In a market that never closes, one day."""

    open: int
    close: int


class Calendar(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    timezone: str = "UTC"
    session: str = ALL_DAY  # or local hours such as "09:30-16:00", which may span midnight

    def __post_init__(self) -> None:
        zone(self.timezone)
        _minutes(self.session)

    def __str__(self) -> str:
        return f"{self.session} {self.timezone}"

    @property
    def continuous(self) -> bool:
        return self.session == ALL_DAY

    @property
    def length(self) -> int:
        return _minutes(self.session)[1] * MINUTE

    def window(self, moment: int) -> Window:
        """The session that holds this moment, or else the next one."""
        day = date(1970, 1, 1) + timedelta(days=moment // DAY - 3)
        while (window := _window_on(self, day)).close <= moment:
            day += timedelta(days=1)
        return window


@lru_cache(maxsize=4096)
def _window_on(calendar: Calendar, day: date) -> Window:
    start, length = _minutes(calendar.session)
    midnight = datetime.combine(day, time(), zone(calendar.timezone))
    return Window(*(int((midnight + timedelta(minutes=m)).timestamp()) * SECOND for m in (start, start + length)))


def _minutes(session: str) -> tuple[int, int]:
    """The opening in minutes after midnight, and the length."""
    if session == ALL_DAY:
        return 0, 1440
    if match := re.fullmatch(r"(\d\d?):([0-5]\d)-(\d\d?):([0-5]\d)", session):
        start, end = (60 * int(match[i]) + int(match[i + 1]) for i in (1, 3))
        if start < 1440 and end <= 1440:
            return start, (end - start) % 1440 or 1440
    raise InputError(f"{session!r} is not a session such as 09:30-16:00, or {ALL_DAY}")


NEW_YORK_STOCKS = Calendar("America/New_York", "09:30-16:00")
