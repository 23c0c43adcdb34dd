"""A new fit against the parameters in force, on the latest observations, which the fit does not see."""

from typing import Any, NamedTuple

from streamfilter.batch.history import History
from streamfilter.batch.panel_history import PanelHistory, PanelParameters, as_sample
from streamfilter.batch.warmup import Job
from streamfilter.core.settings import Settings
from streamfilter.market.panel import stacked
from streamfilter.models.parameters import StreamParameters

_SETTLING = 100  # bins, for a factor filter to find its state before it is scored


class Verdict(NamedTuple):
    outcome: str  # "accepted", "worse" or "unfittable"; from a daemon also "crashed" or "timed_out"
    parameters: Any = None  # if accepted
    gain: float | None = None  # in log score, per held-out observation


def _judged(challenger: Any, gain: float | None) -> Verdict:
    """A gain that is NaN loses."""
    return Verdict("accepted", challenger, gain) if gain is None or gain >= 0 else Verdict("worse", None, gain)


def refit_stream(past: History, incumbent: StreamParameters | None, settings: Settings) -> Verdict:
    """It uses up `past`. A first fit has no rival, and sees all of it; nor has one of a model that was named."""
    if incumbent and (named := settings.named(past.stream)) and not named.describes(incumbent.model):
        incumbent = None
    held = past.hold_out() if incumbent else None
    if not (challenger := Job.of(past, incumbent, settings, keep_season=True).run()):
        return Verdict("unfittable")
    if incumbent is None or held is None:
        return _judged(challenger, None)

    def score(parameters: StreamParameters) -> float:
        """Both read the same past first, from which an adaptive model learns."""
        sample = past.followed_by(held, parameters.seasonality())
        return float(parameters.model.filter()._logscores(*sample)[-len(held) :].mean())

    return _judged(challenger, score(challenger) - score(incumbent))


def refit_factors(past: PanelHistory, incumbent: PanelParameters | None) -> Verdict:
    """Likewise, on the symbols that both models have."""
    held = past.hold_out() if incumbent else None
    if not (challenger := past.job(incumbent.model if incumbent else None).run()):
        return Verdict("unfittable")
    if incumbent is None or held is None:
        return _judged(challenger, None)
    shared = [name for name in challenger.model.names if name in incumbent.model.names]
    bins = stacked([past.recent(_SETTLING) or held, held]).widened(shared)

    def score(parameters: PanelParameters) -> float:
        sample = as_sample(bins.widened(list(parameters.model.names)), parameters.seasons, past.calendars)
        return float(parameters.model.filter()._run(*sample).joint_logscore[-len(held.numbers) :].mean())

    return _judged(challenger, score(challenger) - score(incumbent))
