"""One stream of one symbol: its filter, its season and, without stored parameters, its warm-up."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from streamfilter.batch.history import RECENT, History
from streamfilter.batch.warmup import STARTS, Job, Schedule
from streamfilter.core.calendar import Calendar
from streamfilter.core.settings import WARM_UP_ROWS, Settings
from streamfilter.core.snapshots import Saved, Tree
from streamfilter.engine.events.trail import Trail
from streamfilter.filters.online import Filter
from streamfilter.filters.rows import COLUMNS
from streamfilter.filters.silence import faded
from streamfilter.kernels.random import make_key
from streamfilter.market.tape import Observations
from streamfilter.models.adaptive import Adaptive, AdaptiveCounts
from streamfilter.models.parameters import StreamParameters
from streamfilter.statespace.season import interpolated

Columns: TypeAlias = dict[str, np.ndarray]


class Stream(Saved):
    _SAVED = ("history", "_offset")

    def __init__(
        self,
        symbol: str,
        name: str,
        tick: float | None,
        calendar: Calendar,
        stored: StreamParameters | None,
        settings: Settings,
        ask: Callable[[], None] | None,
        unit: float,
    ) -> None:
        """`unit` is the model's unit of time in seconds: 1 for durations, else the bin. With `ask`, a fit that is due
        is left to the caller."""
        self.tick, self.warming_up = tick, stored is None
        self.parameters = stored or StreamParameters(STARTS[name].model)
        rows = settings.warm_up_rows or WARM_UP_ROWS[-1]
        self.history = History(name, calendar, 0 if stored else rows, tick, min(rows // 4, RECENT))
        self.schedule = None if stored else Schedule(STARTS[name])
        self._calendar, self._settings, self._unit, self._ask = calendar, settings, unit, ask
        self._knots, self._length = np.array(self.parameters.season, float), calendar.length
        self._key = make_key(settings.seed, symbol, name)
        self._filter = self._new_filter(events=0)
        self._offset = 0.0
        self.trail = Trail() if name == "durations" else None  # to date a silence

    @property
    def fitted(self) -> StreamParameters | None:
        return None if self.warming_up else self.parameters

    def take(self, observations: Observations) -> Iterator[Columns]:
        """Each part is one run of the filter, and is given before the next is filtered."""
        while self.schedule:
            if self.schedule.is_due(self.history.count, observations.day):
                (self._ask or self._fit)()
            if (room := self.schedule.room(self.history.count)) >= len(observations.rows):
                break
            part, observations = observations.split(room)
            yield self._rows(part)
            self.history.add(part)
        yield self._rows(observations)
        if self.schedule or self._ask:
            self.history.add(observations)

    def swap(self, parameters: StreamParameters, ends_warm_up: bool) -> None:
        """Between runs. The wait that is going on is then judged by the new model."""
        self._adopt(parameters)
        self._resume_trail()
        if ends_warm_up:
            self.schedule = None
            self.history.keep_only_recent()

    def intensity_after(self, row: dict[str, float], silence: float) -> float:
        """Per second, when `silence` seconds have passed since the last row, which is `row`."""
        if isinstance(model := self.parameters.model, Adaptive):
            return faded(row["intensity"], silence, self._unit if isinstance(model, AdaptiveCounts) else None)
        state = row["state_mean"], row["state_sd"], row["offset"]
        return model._intensity_after(*state, silence / self._unit) / self._unit

    def effective_share(self) -> float | None:
        """The effective sample size as a share of the particles, if there are any."""
        if self._filter.method == "eis":
            return None
        weights = self._filter._inner.cloud.weights.astype(float)
        return float(weights.sum() ** 2 / (weights @ weights) / self._settings.particles)

    def snapshot(self) -> Tree:
        schedule = self.schedule and self.schedule.snapshot()
        return super().snapshot() | {"schedule": schedule, "filter": self._filter._snapshot()}

    def restore(self, tree: Tree) -> None:
        """Into a stream that was made with the same parameters."""
        super().restore(tree)
        self.schedule = tree["schedule"] and Schedule(STARTS[self.history.stream])
        if self.schedule:
            self.schedule.restore(tree["schedule"])
        if not self._filter._restore(tree["filter"]):
            self._refilter()
        self._resume_trail()

    def _new_filter(self, events: int) -> Filter:
        return self.parameters.model._filter(self._settings.method, self._settings.particles, self._key, events)

    def _fit(self) -> None:
        if learned := Job.of(self.history, self.fitted, self._settings).run():
            self._adopt(learned)

    def _adopt(self, learned: StreamParameters) -> None:
        self.parameters, self.warming_up, self._knots = learned, False, np.array(learned.season, float)
        self._refilter()

    def _refilter(self) -> None:
        """The old state may mean nothing under a new model and season, so the recent past is filtered again."""
        if not self.history.count:
            self._filter = self._new_filter(events=0)
            return
        recent = self.history.recent(self.parameters.seasonality())
        self._filter = self._new_filter(events=self.history.count - len(recent.values))
        self._filter._run(*recent)
        self._offset = float(recent.offsets[-1])

    def _resume_trail(self) -> None:
        if self.trail:
            self.trail.resume(self._filter, self._offset)

    def _rows(self, observations: Observations) -> Columns:
        rows, running = observations.rows, self._filter
        shifts = interpolated(self._knots, self._length, observations.phase)
        if weekdays := self.parameters.weekdays:
            shifts += weekdays[self._calendar.weekday(observations.day)]
        run = rows["value"].copy(), rows["steps"].copy(), shifts
        out = self.trail.run(running, *run) if self.trail else running._advance(*run)
        self._offset = shifts.item(-1)
        columns = {name: out[i] for i, name in enumerate(COLUMNS)}
        # Copies, since views would keep the whole batch alive.
        columns["time"], columns["offset"], columns["trade"] = rows["time"].copy(), shifts, rows["trade"].copy()
        columns["warmup"] = _filled(len(rows), self.warming_up)
        if self.tick:
            columns["volatility"] = out[running._columns.index("change_sd")]
            columns["volatility_bps"] = columns["volatility"] * (1e4 * self.tick) / rows["price"]
            columns["tick"] = _filled(len(rows), float(self.tick))
        elif self.trail:
            columns["intensity"] = out[running._columns.index("intensity")]
            columns["resolution"] = _filled(len(rows), float(running._density.grain()))
        else:
            columns["intensity"] = out[running._columns.index("intensity")] / self._unit
        return columns


def _filled(count: int, value: float | bool) -> np.ndarray:
    """Far sooner than `np.full`, for the one or two rows of a live batch."""
    column = np.empty(count, type(value))
    column.fill(value)
    return column
