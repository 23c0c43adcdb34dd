"""One symbol's rows and silences become events."""

import math

import numpy as np

from streamfilter.core.clock import DAY
from streamfilter.core.snapshots import Saved
from streamfilter.engine.events.deadline import Deadline
from streamfilter.engine.events.episodes import Episodes
from streamfilter.engine.events.event import KINDS, SHARES, Event
from streamfilter.engine.events.evidence import DRIFT, FINDING, LONG_WAIT, STATE, Rules, weigh
from streamfilter.engine.events.surge import SURGE
from streamfilter.engine.events.trail import Trail
from streamfilter.market.market import Market
from streamfilter.market.observe import STREAMS

_SUDDEN_KINDS = {"durations": "burst", "ticks": "volatility_jump", "counts": "burst"}


class Watch(Saved):
    _SAVED = ("_states", "_surges", "_episodes", "_lagging")

    def __init__(self, symbol: str, market: Market, counts_lag: bool) -> None:
        """If `counts_lag`, as with the factor model, count rows may come any time after the others of their time."""
        self._symbol, self._tape, self._counts_lag = symbol, market.tapes[symbol], counts_lag
        self._states = {stream: np.zeros(1, STATE) for stream in STREAMS}
        self._surges = {stream: np.zeros(1, SURGE) for stream in STREAMS}
        self._rules = {stream: tuple(_rules(stream, market)) for stream in STREAMS}  # numba takes a plain tuple faster
        self._episodes = {kind: Episodes(kind, market.settings.false_alarms) for kind in KINDS}
        self._lagging = {kind: Episodes(kind, market.settings.false_alarms) for kind in KINDS if counts_lag}
        self._alarms: list[Event] = []
        self._trail: Trail | None = None
        self._deadline: Deadline | None = None  # of the wait that is going on

    def score(self, stream: str, columns: dict[str, np.ndarray], trail: Trail | None = None) -> None:
        """Adds the rows' `surprise`. Durations come with the trail whose last run they are."""
        count, values = len(columns["time"]), columns["value"]
        columns["surprise"], findings = np.empty(count), np.empty(4 * count, FINDING)
        found = weigh(
            self._states[stream],
            self._surges[stream],
            self._rules[stream],
            columns["time"],
            values,
            columns["pit"],
            columns["logscore"],
            columns.get("resolution", values),
            columns.get("offset", values),
            bool(columns["warmup"][0]),
            trail is not None and trail.refitted,
            columns["surprise"],
            findings,
        )
        if trail:
            self.follow(trail)
        for what, row, began, time, chance, horizon in findings[:found].tolist() if found else ():
            if what == LONG_WAIT:
                assert trail
                self._judge(Deadline(*trail.before(row), chance, horizon), began, time, chance)
            else:
                self._raise(time, "drift" if what == DRIFT else _SUDDEN_KINDS[stream], stream, began, chance)

    def follow(self, trail: Trail) -> None:
        """The durations' filter has changed."""
        self._trail, self._deadline = trail, None

    def is_due(self, now: int) -> bool:
        """Whether `wait_until` would find a silence."""
        state = self._states["durations"][0]
        if not (self._trail and (level := float(state["wait_level"]))):
            return False
        self._deadline = self._deadline or Deadline(*self._trail.latest(), level, int(state["horizon"]))
        return self._deadline.within(now - int(state["time"])) is not None

    def wait_until(self, now: int) -> None:
        """The tape is known to be whole until `now`, and to have no further duration."""
        if self.is_due(now):
            assert self._deadline
            state = self._states["durations"][0]
            self._judge(self._deadline, int(state["time"]), now, float(state["wait_level"]))
            state["wait_level"] = 0.0

    def stop_waiting(self) -> None:
        """Nothing is known of the time after the last trade."""
        self.wait_until(self._tape.last)
        self._states["durations"]["wait_level"] = 0.0

    def events(self) -> list[Event]:
        """The new ones. Ask only when all streams have reached the same time, for their alarms share episodes."""
        if not self._alarms:
            return []
        alarms, self._alarms = sorted(self._alarms), []
        events = [alarm for alarm in alarms if self._opens_episode(alarm)]
        counted = int(self._states["counts"]["time"][0])
        for episodes in (*self._episodes.values(), *self._lagging.values()):
            episodes.forget_before(counted if self._counts_lag else alarms[-1].time)
        return events

    def _opens_episode(self, alarm: Event) -> bool:
        if self._counts_lag and alarm.stream == "counts":  # it can join the others' episodes, but they have not waited
            return self._lagging[alarm.kind].opened_by(alarm) and not self._episodes[alarm.kind].covers(alarm)
        return self._episodes[alarm.kind].opened_by(alarm)

    def _judge(self, deadline: Deadline, began: int, end: int, level: float) -> None:
        wait, calendar = deadline.within(end - began), self._tape.calendar
        if wait and (calendar.continuous or began + wait < calendar.window(began).close):
            self._raise(began + wait, "silence", "durations", began, level)

    def _raise(self, time: int, kind: str, stream: str, began: int, chance: float) -> None:
        self._alarms.append(Event(time, self._symbol, kind, stream, began, -math.log10(chance)))


def _rules(stream: str, market: Market) -> Rules:
    settings, parameters = market.settings, market.parameters
    width = {"durations": 0, "ticks": parameters.tick_bin_ns, "counts": parameters.bin_ns}[stream]
    kinds = (_SUDDEN_KINDS[stream], "drift", "silence")
    rates = (SHARES.get((kind, stream), 0.0) * settings.false_alarms / DAY for kind in kinds)
    return Rules(STREAMS.index(stream), width, settings.max_gap or 0, *rates)
