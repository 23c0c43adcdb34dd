"""Timestamps in live messages, to the nanosecond."""

import re
from datetime import datetime
from functools import lru_cache

from streamfilter.core.clock import SECOND

_ISO = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)(?:\.(\d{1,9})\d*)?(Z|[+-]\d\d:?\d\d)", re.ASCII)
MILLISECOND = SECOND // 1000


@lru_cache(maxsize=64)
def _whole(text: str) -> int:
    return int(datetime.fromisoformat(text).timestamp()) * SECOND


def from_iso(text: str) -> int:
    if not (match := _ISO.fullmatch(text)):
        raise ValueError(f"{text[:40]!r} is not an ISO 8601 time with an offset")
    return _whole(match[1] + match[3]) + int((match[2] or "").ljust(9, "0"))
