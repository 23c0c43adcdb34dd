"""One symbol's trades, followed from session to session."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamfilter.core.calendar import Calendar, Session, Window
from streamfilter.core.clock import DAY, SECOND
from streamfilter.core.snapshots import Saved, Tree
from streamfilter.kernels.jit import kernel
from streamfilter.market.clean import REASONS, Screen
from streamfilter.market.observe import LONGEST_GAP, OBSERVATION, STATE, STREAMS, Rules, observe
from streamfilter.market.tick_size import TickFinder

_NONE_KEPT = np.empty(0, np.int64)
_NO_TRADES = (_NONE_KEPT, np.empty(0), np.empty(0))


class Observations(NamedTuple):
    """Consecutive observations of one stream, all within one session and under one tick size."""

    stream: str
    rows: np.ndarray  # of OBSERVATION
    phase: np.ndarray  # seconds of trading from the open to each row's moment, on the scale of a usual day
    day: int  # the session's open
    tick: float | None  # of the ticks stream

    def split(self, count: int) -> tuple["Observations", "Observations"]:
        head = Observations(self.stream, self.rows[:count], self.phase[:count], self.day, self.tick)
        return head, Observations(self.stream, self.rows[count:], self.phase[count:], self.day, self.tick)


class Tape(Saved):
    _SAVED = ("trades", "first", "last", "guessed_trades", "observations", "_screen", "_ticks", "_state")

    def __init__(
        self, calendar: Calendar, tick: float | None, bin: int, tick_bin: int, max_gap: int | None, merge: int = 0
    ) -> None:
        self.calendar = calendar
        self._length = (
            calendar.length
        )  # refuses impossible hours now: at the first trade, the search for a session would not end
        self.trades, self.first, self.last = 0, 0, 0
        self.guessed_trades = 0  # on days that the exchange's calendar does not reach
        self.observations = dict.fromkeys(STREAMS, 0)
        self._screen, self._ticks = Screen(), TickFinder(tick)
        self._rules = Rules(bin, tick_bin, max_gap or 0, merge, 0, 0.0)
        self._state = np.zeros(1, STATE)
        self._fields = self._state[0]  # a view
        self._window = Window(0, 0)
        self._session = Session((self._window,))
        self._usual_origin: int | None = 0  # of the phase, on a day of the usual length

    @property
    def tick(self) -> float | None:
        return self._ticks.best_guess()

    @property
    def tick_in_force(self) -> float | None:
        """Unlike `tick`, never a guess from the first few prices."""
        return self._ticks.tick

    @property
    def price(self) -> float:
        """Of the first trade of the last event."""
        return float(self._fields["event_price"])

    @property
    def last_id(self) -> int | None:
        return self._screen.last_id()

    @property
    def dropped(self) -> dict[str, int]:
        return dict(zip(REASONS, self._screen.dropped.tolist(), strict=True))

    @property
    def late_after(self) -> int | None:
        return self._screen.worst_obstacle()

    @property
    def gaps(self) -> int:
        return int(self._fields["gaps"])

    @property
    def counted_until(self) -> int | None:
        """The start of the open count's bin; None between runs."""
        state = self._fields
        return int(state["count_end"]) - self._rules.bin if state["running"] else None

    def fix_tick(self, tick: float) -> None:
        self._ticks = TickFinder(tick)

    def restart_account(self) -> None:
        self.trades, self.guessed_trades, self.observations = 0, 0, dict.fromkeys(STREAMS, 0)
        self._screen.dropped[:] = self._state["gaps"] = 0

    def snapshot(self) -> Tree:
        return super().snapshot() | {"window": self._window.open}

    def restore(self, tree: Tree) -> None:
        super().restore(tree)
        if tree["window"]:
            self._enter(tree["window"])

    def take(self, columns: tuple[np.ndarray, ...], places: list[np.ndarray] | None = None) -> Iterator[Observations]:
        """Times, prices, sizes, ids and kinds. The positions of the kept trades are added to any `places`."""
        (times, prices, sizes, _, _), position = columns, 0
        while position < len(times):
            kept, position = self._screen.keep(columns, position, self._window)
            if len(kept):
                if places is not None:
                    places.append(kept)
                self.first = self.first if self.trades else int(times[kept[0]])
                self.trades, self.last = self.trades + len(kept), times.item(kept[-1])
                self.guessed_trades += len(kept) * self._session.guessed
            while len(kept) and not self._ticks.settled:
                part = kept[: self._ticks.room()]
                yield from self._observe((times, prices, sizes), part)
                self._ticks.add(prices[part])
                kept = kept[len(part) :]
            if len(kept):
                yield from self._observe((times, prices, sizes), kept)
            if position < len(times):
                for observations in self._next_window(int(times[position])):
                    observations.rows["trade"] = position
                    yield observations

    def is_due(self, now: int) -> bool:
        """Whether `advance` would close a bin or the session."""
        state = self._fields
        if not state["running"]:
            return False
        ends = now >= state["count_end"] or (state["tick_open"] and now >= state["tick_end"])
        return bool(ends) or (now >= self._window.close and not self.calendar.continuous)

    def advance(self, now: int) -> list[Observations]:
        """Time has reached `now` with no further trade."""
        if self.calendar.continuous or now < self._window.close:
            return self._observe(until=now)
        return self._observe(until=self._window.close, stop=True)

    def interrupt(self) -> list[Observations]:
        """Trades may be missing from here on: the open count is lost, and the next trade starts afresh."""
        return self._observe(stop=True)

    def finish(self) -> list[Observations]:
        """No more trades will come. A tape that reaches into the session's last bin counts as whole."""
        whole = not self.calendar.continuous and self.last >= self._window.close - self._rules.bin
        return self.advance(self._window.close) if whole else self.interrupt()

    def _next_window(self, now: int) -> list[Observations]:
        closing = [] if self.calendar.continuous else self.advance(now)
        self._screen.close_session(self._window.close)
        self._enter(now)
        return closing

    def _enter(self, now: int) -> None:
        self._session, self._window = self.calendar.session_at(now), self.calendar.window(now)
        is_usual = self.calendar.exchange is None or self._session.length == self._length
        self._usual_origin = self._session.origin_of(self._window) if is_usual else None
        self._rules = self._rules._replace(origin=0 if self.calendar.continuous else self._window.open)

    def _observe(
        self,
        columns: tuple[np.ndarray, np.ndarray, np.ndarray] = _NO_TRADES,
        kept: np.ndarray = _NONE_KEPT,
        until: int = 0,
        stop: bool = False,
    ) -> list[Observations]:
        tick, state = self._ticks.tick, self._fields
        if tick and tick != self._rules.tick:
            self._rules = self._rules._replace(tick=tick)
        # The kernel does not check bounds. Bins close only up to now, and only within runs.
        span = min(
            max(until, self.last) - int(state["event_time"]),
            (len(kept) + 1) * (self._rules.max_gap or LONGEST_GAP),
        )
        count = len(kept)
        room = np.empty(3 * count + 3 + max(span, 0) // self._rules.bin, OBSERVATION)
        out = room[:count], room[count : 2 * count + 1], room[2 * count + 1 :]
        observe(self._state, tuple(self._rules), *columns, kept, until, stop, out)
        found = []
        for stream, rows, count in zip(STREAMS, out, state["emitted"].tolist(), strict=True):
            if count:
                self.observations[stream] += count
                phase, day = self._phase(rows := rows[:count]), self._session.windows[0].open
                found.append(Observations(stream, rows, phase, day, tick if stream == "ticks" else None))
        return found

    def _phase(self, rows: np.ndarray) -> np.ndarray:
        if self._usual_origin is None:
            return self.calendar.stretched_phase(self._session, self._window, rows["moment"])
        phase = np.empty(len(rows))
        _seconds_since(rows, self._usual_origin, self._length, self.calendar.exchange is None, phase)
        return phase


@kernel
def _seconds_since(rows: np.ndarray, origin: int, length: int, wraps: bool, out: np.ndarray) -> None:
    for i in range(len(rows)):
        since = rows[i].moment - origin
        out[i] = min(since % DAY if wraps and not 0 <= since < DAY else since, length) / SECOND
