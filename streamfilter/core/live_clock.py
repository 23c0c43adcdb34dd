"""The time as the daemon and the feeds read it. Their sleeps and timeouts go by the event loop's.

Whoever runs them on a loop whose time is ahead of the machine's, as the tests do in place of waiting, sets `AHEAD` to
say by how much. What measures this process's own work, such as a batch's duration, reads `time` directly.
"""

import time
from collections.abc import Callable
from contextvars import ContextVar

AHEAD = ContextVar[Callable[[], int]]("ahead", default=lambda: 0)  # nanoseconds


def time_ns() -> int:
    return time.time_ns() + AHEAD.get()()


def monotonic_ns() -> int:
    return time.monotonic_ns() + AHEAD.get()()


def monotonic() -> float:
    return monotonic_ns() / 1e9
