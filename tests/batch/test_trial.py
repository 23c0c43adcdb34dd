import numpy as np
import pytest

from helpers import feed, observed, trades_at
from streamfilter import SCD
from streamfilter.batch.history import History
from streamfilter.batch.trial import refit_stream
from streamfilter.core.calendar import Calendar
from streamfilter.core.settings import Settings
from streamfilter.engine.engine import Engine
from streamfilter.market.market import Market
from streamfilter.models.parameters import StreamParameters

TRUTH = SCD(level=-1.0, phi=0.95, sigma=0.15, shape=0.9)
WRONG = StreamParameters(SCD(level=1.0, phi=0.5, sigma=0.05, shape=2.0))
PLAIN = Settings(models="plain")


def past_of(waits):
    past = History("durations", Calendar(), 4096, None)
    past.add(observed(Market(Settings()).read_all([trades_at(np.cumsum([0, *waits]))]), "durations"))
    return past


@pytest.fixture(scope="module")
def waits():
    return np.maximum(TRUTH.simulate(3000, seed=1), 2e-6).round(6)


def test_the_gain_is_the_lead_in_log_score_on_the_held_out_observations(waits):
    verdict = refit_stream(past_of(waits), WRONG, PLAIN)
    scores = [model.filter().run(waits).logscore[-500:].mean() for model in (verdict.parameters.model, WRONG.model)]
    assert (verdict.outcome, verdict.gain) == ("accepted", pytest.approx(scores[0] - scores[1], rel=1e-6))


@pytest.mark.parametrize("settings", [PLAIN, Settings()])
def test_the_fit_does_not_see_them(waits, settings):
    slow = 100 * waits  # over a day, so that there is a season to estimate
    found = [refit_stream(past_of([*slow[:-500], *(slow[-500:] * k)]), WRONG, settings) for k in (1, 1.5)]
    assert found[0].gain != found[1].gain
    assert found[0].parameters == found[1].parameters


def test_a_fit_to_a_spell_that_has_passed_is_worse_and_gives_no_parameters(waits):
    spell = SCD(level=2.0, phi=0.3, sigma=0.05, shape=4.0).simulate(2500, seed=2)
    verdict = refit_stream(past_of([*spell, *waits[:500]]), StreamParameters(TRUTH), PLAIN)
    assert (verdict.outcome, verdict.parameters, verdict.gain < 0) == ("worse", None, True)


def test_a_swap_goes_on_as_if_the_new_model_had_always_run(waits):
    engine, trades = Engine.of(Settings(), fits=False), trades_at(np.cumsum([0, *waits]))
    feed(engine, trades[:-1])
    engine.swap("X", "durations", None, StreamParameters(TRUTH), ends_warm_up=True)
    feed(engine, trades[-1:])
    row, always = engine.latest("X", "durations"), TRUTH.filter().run(waits)
    for name in ("mean", "state_mean", "state_sd"):
        assert row[name] == pytest.approx(always[name][-1], rel=1e-6)
