"""Alarms of one kind that follow each other closely are one episode, and only the first is an event."""

from bisect import bisect_right

from streamfilter.core.clock import DAY, HOUR, MINUTE
from streamfilter.core.snapshots import Saved
from streamfilter.engine.events.event import SHARES, Event

_CALM = {"burst": 5 * MINUTE, "silence": 5 * MINUTE, "volatility_jump": 5 * MINUTE, "drift": HOUR}
_CALM_IN_RUNS = 5  # evidence that was slow to build is slow to build again
_LONGEST_CALM = 0.1  # of the time between false alarms, or episodes would swallow the rate that was set


class Episodes(Saved):
    """Of one symbol and kind."""

    _SAVED = ("_alarms", "_ends")

    def __init__(self, kind: str, false_alarms: float) -> None:
        rate = false_alarms * sum(share for (its_kind, _), share in SHARES.items() if its_kind == kind)
        self._calm, self._longest_calm = _CALM[kind], int(_LONGEST_CALM * DAY / rate)
        self._alarms: list[int] = []
        self._ends: list[int] = []  # of the episode, as each alarm left it

    def covers(self, alarm: Event) -> bool:
        """Whether earlier alarms leave this one within an episode."""
        earlier = bisect_right(self._alarms, alarm.time)
        return earlier > 0 and max(alarm.began, alarm.time - self._longest_calm) <= self._ends[earlier - 1]

    def opened_by(self, alarm: Event) -> bool:
        """Takes the alarms in the order of time."""
        new = not self.covers(alarm)
        calm = min(max(self._calm, _CALM_IN_RUNS * (alarm.time - alarm.began)), self._longest_calm)
        self._alarms.append(alarm.time)
        self._ends.append(max([alarm.time + calm, *self._ends[-1:]]))
        return new

    def forget_before(self, time: int) -> None:
        """No alarm before this time will be asked about."""
        passed = max(bisect_right(self._alarms, time) - 1, 0)
        del self._alarms[:passed], self._ends[:passed]
