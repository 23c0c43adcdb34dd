"""Learning a stream's parameters from its own past, when no parameter file gives them."""

from typing import Any, NamedTuple, Self

from streamfilter.batch.adaptive_fit import fit_adaptive
from streamfilter.batch.choice import has_fine_clock, is_calibrated, lead
from streamfilter.batch.history import History
from streamfilter.core.catalogue import PLAIN, Entry
from streamfilter.core.errors import InputError
from streamfilter.core.settings import Settings
from streamfilter.core.snapshots import Saved
from streamfilter.models.adaptive import Adaptive
from streamfilter.models.counts.single import Counts
from streamfilter.models.durations.scd import SCD
from streamfilter.models.model import Model
from streamfilter.models.parameters import StreamParameters
from streamfilter.models.ticks.skellam import Skellam
from streamfilter.statespace.sample import Sample
from streamfilter.statespace.season import Season


class Start(NamedTuple):
    model: Model  # a slow and very wide state, which finds any market's scale within a few observations
    first_fit: int  # observations
    growth: int  # the next fit comes when the past is this many times as long


STARTS = {
    "durations": Start(SCD(level=0.0, phi=0.9995, sigma=0.08, shape=0.7), 500, 4),
    "ticks": Start(Skellam(2.0, (0.9995, 0.9995), (0.1, 0.1), zero=0.1, shared=True), 300, 4),
    "counts": Start(Counts(level=3.0, phi=0.995, sigma=0.25, dispersion=0.3), 60, 2),
}
_TRIALS = range(1500, 10_000)  # the lengths of past at which a plain model is tried


class Job(NamedTuple):
    stream: str
    sample: Sample
    season: Season
    trial: bool  # of a plain model
    previous: Model | Adaptive | None
    max_sigma: float | None
    models: str
    method: str
    plain: Entry

    @classmethod
    def of(
        cls, past: History, previous: StreamParameters | None, settings: Settings, keep_season: bool = False
    ) -> Self:
        season, plain = past.season(), settings.named(past.stream) or PLAIN[past.stream]
        choices = settings.sigma_limit(past.stream), settings.models_of(past.stream), settings.method, plain
        start = previous.model if previous else None
        if previous and keep_season:  # a past too short to show a season is no evidence against one
            season = Season(season.curve or previous.season, season.weekdays or previous.weekdays)
        return cls(past.stream, past.sample(season), season, past.count in _TRIALS, start, *choices)

    def run(self) -> StreamParameters | None:
        """None where the past cannot be fitted, such as a price that never moved under a plain model."""
        model = self._plain(self.sample) if self.models == "plain" else self._chosen()
        if not model:
            return None
        model.filter(self.method, particles=2).update(1)  # a daemon then loads this kernel instead of compiling it
        return StreamParameters.of(model, self.season)

    def _chosen(self) -> Model | Adaptive:
        """The plain SCD is three times as fast, so it serves where it forecasts as well. The plain models of tick
        changes and counts get no trial: a short past can favour them, and their thin tails then raise false alarms."""
        sample, rows = self.sample, None
        if self.models == "auto" and self.stream == "durations" and has_fine_clock(sample.values):
            if isinstance(self.previous, SCD) and is_calibrated(self.previous.filter()._run(*sample)):
                return self._plain(sample) or self.previous
            if self.trial and (rival := self._plain(sample.part(slice(len(sample.values) // 2)))):
                rows = rival.filter()._run(*sample)
        tuned = fit_adaptive(self.stream, sample, self.max_sigma, self.previous)
        if rows and is_calibrated(rows) and lead(rows.logscore, tuned.logscores) > 0:
            return self._plain(sample) or tuned.model
        return tuned.model

    def _plain(self, sample: Sample) -> Model | None:
        from streamfilter.inference.search.exact import surface_of
        from streamfilter.inference.search.maximise import steadied  # scipy's optimisers are slow to import

        try:
            guess = self.plain.guess(sample.estimable())
            surface = surface_of(guess, sample, self.max_sigma)
            is_alike = type(self.previous) is type(guess) and _labels(self.previous) == _labels(guess)
            start: Any = self.previous if is_alike else guess
            return surface.model(steadied(surface, surface.locate(guess), surface.locate(start)))
        except InputError:
            return None


def _labels(model: Any) -> list[str]:
    return [label for label, *_ in model._estimates()]


class Schedule(Saved):
    """Fits come at fixed counts of observations and at the start of each day, so never by how batches were cut."""

    _SAVED = ("_next_fit", "_last_fit", "_day")

    def __init__(self, start: Start) -> None:
        self._start = start
        self._next_fit, self._last_fit, self._day = start.first_fit, 0, 0

    def room(self, count: int) -> int:
        """How many observations may follow the first `count` before `is_due` is asked again."""
        return self._next_fit - count

    def is_due(self, count: int, day: int) -> bool:
        """Whether to fit now, before the observations that come next, on this day."""
        grown = count == self._next_fit
        due = grown or (day != self._day and count - self._last_fit >= self._start.first_fit)
        self._day, self._last_fit = day, count if due else self._last_fit
        if grown:
            self._next_fit *= self._start.growth
        return due
