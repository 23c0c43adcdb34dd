"""What is remembered of a stream for fitting, in bounded memory.

Once the observations exceed the capacity, every other block of them is forgotten. What is left still spans the
whole past evenly, and the likelihood treats the holes exactly, as missing data.
"""

import numpy as np

from streamfilter.core.calendar import Calendar
from streamfilter.core.clock import SECOND
from streamfilter.core.snapshots import Saved, Tree
from streamfilter.market.observe import OBSERVATION
from streamfilter.market.season import SeasonTally
from streamfilter.market.tape import Observations
from streamfilter.statespace.sample import Sample
from streamfilter.statespace.season import Season

_BLOCKS = 16
RECENT = 500  # enough for a new filter to forget where it started
_FILED_AT_ONCE = 64  # observations; filing one costs as much
_VALUE, _STEPS, _PHASE, _WEEKDAY, _DAY = range(5)  # steps so far; the day's open in seconds


class History(Saved):
    _SAVED = ("count", "_capacity", "_stride", "_blocks", "_recent", "_tally")

    def __init__(
        self, stream: str, calendar: Calendar, capacity: int, tick: float | None, recent: int = RECENT
    ) -> None:
        """With no capacity, only the recent observations are kept."""
        self.count, self.tick, self.stream = 0, tick, stream
        self._calendar, self._tally = calendar, SeasonTally(calendar, stream)
        self._capacity, self._stride, self._most_recent = capacity, 1, recent
        self._blocks: dict[int, np.ndarray] = {}  # by number
        self._recent = np.empty((0, 5))
        self._new_rows, self._new_phases, self._new_day = bytearray(), bytearray(), 0  # not filed yet

    def add(self, observations: Observations) -> None:
        if observations.day != self._new_day or len(observations.rows) >= _FILED_AT_ONCE:
            self._file_new()
        self.count, self._new_day = self.count + len(observations.rows), observations.day
        if len(observations.rows) >= _FILED_AT_ONCE:
            return self._file(observations.rows, observations.phase)
        self._new_rows += observations.rows.tobytes()
        self._new_phases += observations.phase.tobytes()
        if len(self._new_rows) >= _FILED_AT_ONCE * OBSERVATION.itemsize:
            self._file_new()

    def keep_only_recent(self) -> None:
        self._capacity, self._blocks, self._tally = 0, {}, SeasonTally(self._calendar, self.stream)

    def season(self) -> Season:
        self._file_new()
        return self._tally.estimate()

    def sample(self, season: Season) -> Sample:
        return self._as_sample(self._kept(), season)

    def recent(self, season: Season) -> Sample:
        self._file_new()
        return self._as_sample(self._recent, season)

    def hold_out(self) -> np.ndarray:
        """Forgets the recent observations, or the last quarter if that is less, and gives them for `followed_by`."""
        self._file_new()
        held = self._recent[-max(self.count // 4, 1) :]
        for block in self._blocks.values():
            block[block[:, _STEPS] >= held[0, _STEPS]] = np.nan
        for day in np.unique(held[:, _DAY]):
            own = held[held[:, _DAY] == day]
            self._tally.remove(int(day) * SECOND, own[:, _PHASE], self._amounts(own[:, _VALUE]))
        return held

    def followed_by(self, held: np.ndarray, season: Season) -> Sample:
        return self._as_sample(np.concatenate((self._kept(), held[:, :_DAY])), season)

    def snapshot(self) -> Tree:
        self._file_new()
        return super().snapshot()

    def _amounts(self, values: np.ndarray) -> np.ndarray:
        """A tick change's square, like a duration or a count itself, has a mean proportional to exp(θ)."""
        return values**2 if self.stream == "ticks" else values

    def _file_new(self) -> None:
        if self._new_rows:
            rows, phase = np.frombuffer(self._new_rows, OBSERVATION), np.frombuffer(self._new_phases)
            self._new_rows, self._new_phases = bytearray(), bytearray()
            self._file(rows, phase)

    def _file(self, observed: np.ndarray, phase: np.ndarray) -> None:
        values, day = observed["value"], self._new_day
        steps = observed["steps"].cumsum() + (self._recent[-1, _STEPS] if len(self._recent) else 0)
        of_day = self._calendar.weekday(day), day // SECOND

        def rows(part: slice) -> np.ndarray:
            table = np.empty((len(steps[part]), 5))
            table[:, _VALUE], table[:, _STEPS], table[:, _PHASE] = values[part], steps[part], phase[part]
            table[:, _WEEKDAY:] = of_day
            return table

        latest = rows(slice(-self._most_recent, None))
        self._recent = np.concatenate(
            (self._recent[max(len(self._recent) + len(latest) - self._most_recent, 0) :], latest)
        )
        if not self._capacity:
            return
        self._tally.add(day, phase, self._amounts(values))
        done, size = 0, self._capacity // _BLOCKS
        while done < len(values):
            number, used = divmod(self.count - len(values) + done, size)
            if number == _BLOCKS * self._stride:
                self._stride *= 2
                self._blocks = {n: block for n, block in self._blocks.items() if n % self._stride == 0}
            taken = min(size * (-number % self._stride or 1) - used, len(values) - done)
            if number % self._stride == 0:
                if not used:
                    self._blocks[number] = np.full((size, _DAY), np.nan)
                self._blocks[number][used : used + taken] = rows(slice(done, done + taken))[:, :_DAY]
            done += taken

    def _kept(self) -> np.ndarray:
        self._file_new()
        rows = np.concatenate(list(self._blocks.values()))
        return rows[~np.isnan(rows[:, _VALUE])]

    def _as_sample(self, rows: np.ndarray, season: Season) -> Sample:
        steps = np.diff(rows[:, _STEPS], prepend=rows[0, _STEPS] - 1).astype(np.int64)
        shifts = season.offsets(self._calendar, rows[:, _PHASE], rows[:, _WEEKDAY].astype(int))
        return Sample(rows[:, _VALUE].copy(), steps, shifts)
