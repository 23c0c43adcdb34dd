"""Time is integer nanoseconds since 1970, UTC."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

from streamfilter.core.errors import InputError

SECOND = 10**9
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86400 * SECOND
LATEST = 7_258_118_400 * SECOND  # the year 2200

_UNITS = {"ns": 1, "us": 1000, "ms": 10**6, "s": SECOND, "m": MINUTE, "min": MINUTE, "h": HOUR, "d": DAY}


def parse_span(text: str) -> int:
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([a-z]*)\s*", re.sub("[µμ]", "u", text.lower()))
    if not match or (match[2] or "s") not in _UNITS:
        raise InputError(f"{text!r} is not a length of time such as 50us, 500ms, 10s, 5m or 1h")
    return int(Decimal(match[1]) * _UNITS[match[2] or "s"])


def spelt_span(span: int) -> str:
    exact = (f"{span // size}{unit}" for unit, size in reversed(_UNITS.items()) if span % size == 0 and unit != "min")
    return next(exact) if span else "0s"


def iso(time: int) -> str:
    seconds, nanoseconds = divmod(time, SECOND)
    fraction = re.sub(r"(000)*$", "", f".{nanoseconds:09d}").rstrip(".")
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S}{fraction}Z"


def zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone such as UTC or America/New_York") from None


def parse_date(text: str) -> date:
    with suppress(ValueError):
        if 1970 <= (found := date.fromisoformat(text)).year < 2200:
            return found
    raise InputError(f"{text!r} is not a date such as 2024-03-28")
