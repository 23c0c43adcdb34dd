import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from scipy import signal, stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from helpers import MIDNIGHT, observed, trades_at
from streamfilter.batch.evaluation.forecasts import har
from streamfilter.batch.evaluation.forecasts.garch import Garch, garch
from streamfilter.batch.evaluation.forecasts.kalman import Kalman
from streamfilter.batch.evaluation.forecasts.loss import diebold_mariano, qlike
from streamfilter.batch.evaluation.forecasts.minutes import QUANTITIES, Minutes, Recording
from streamfilter.batch.evaluation.forecasts.past import Past
from streamfilter.batch.evaluation.forecasts.rivals import rival_forecasts
from streamfilter.batch.evaluation.forecasts.scores import scores
from streamfilter.batch.evaluation.forecasts.vwap import tracking_error
from streamfilter.batch.evaluation.forecasts.yardstick import ewma, yardstick
from streamfilter.core.calendar import Calendar
from streamfilter.core.clock import MINUTE, SECOND
from streamfilter.core.settings import CLOSE, Settings
from streamfilter.market.market import Market

SESSION = 390


def recorded(trades, parts=1):
    recording, market = Recording(), Market(Settings())
    bins, kept = observed(market.read_all([trades]), "counts")["time"], Market(Settings()).kept(trades)
    for rows, ends in zip(np.array_split(np.arange(len(kept)), parts), np.array_split(bins, parts), strict=True):
        recording.add_trades(kept.time[rows], kept.price[rows], kept.size[rows])
        recording.add_bins(ends, MINUTE)
    return recording.minutes(trades.calendar)


def walk(seconds, random, calendar=None):
    """Trades on a random walk with a variance of 1 bps² a minute."""
    logs = random.normal(0, np.sqrt(np.diff(seconds, prepend=0) / 60)).cumsum()
    return trades_at(seconds, 100 * np.exp(logs / 1e4), random.integers(1, 9, len(seconds)), calendar=calendar)


def every(steps, minutes):
    return np.full(len(minutes.end), steps)


def autoregression(phi, sd, count, random):
    return signal.lfilter([sd * np.sqrt(1 - phi**2)], [1, -phi], random.normal(size=count))


def sessions(days, random, sd=0.4):
    """Minutes with a U-shaped season and a level that wanders, and the true mean of each."""
    index = np.arange(days * SESSION)
    day, left = index // SESSION, SESSION - 1 - index % SESSION
    phase = 1 - (left + 0.5) / SESSION
    mean = 10 * (1 + 12 * (phase - 0.5) ** 2) * np.exp(autoregression(0.99, sd, len(index), random))
    trades, change = random.poisson(mean).astype(float), random.normal(0, np.sqrt(mean))
    volume, variance = mean * random.gamma(2, 0.5, len(mean)), mean * random.gamma(2, 0.5, len(mean))
    columns = trades, volume, change.cumsum(), change, change**2, variance
    return Minutes((index + 1) * MINUTE, day, phase, left, left, *columns), mean


def test_realised_values_are_those_of_the_definition_however_the_trades_are_cut():
    random = np.random.default_rng(0)
    trades = walk(np.append(0, np.sort(random.uniform(0, 3600, 500))), random)
    minutes = recorded(trades, parts=7)
    frame = pd.DataFrame({"log": 1e4 * np.log(trades.price), "size": trades.size}, pd.to_datetime(trades.time))
    cells = frame["log"].resample("10s")
    lost = (1 - 1 / cells.count().clip(lower=1)) * 10 / 6
    per_second = cells.mean().ffill().diff(6) ** 2 / (60 - lost - lost.shift(6))
    for steps in (1, 5):
        found = {quantity: minutes.realised(quantity, every(steps, minutes)) for quantity in QUANTITIES}
        for origin, start in enumerate(pd.to_datetime(minutes.end[:-steps])):
            stop = start + pd.Timedelta(minutes=steps) - pd.Timedelta(1)
            assert (found["trades"][origin], found["volume"][origin]) == (
                len(own := frame[start:stop]),
                own["size"].sum(),
            )
            changes = per_second[start + pd.Timedelta(seconds=50) : stop]
            assert found["variance"][origin] == pytest.approx(changes.mean() * 60 * steps)
            moved = frame["log"][:stop].iloc[-1] - frame["log"][:start].iloc[-1]
            assert minutes.total(minutes.change, every(steps, minutes))[origin] == pytest.approx(moved, abs=1e-8)
        assert np.isnan([each[-steps:] for each in found.values()]).all()


@pytest.mark.parametrize(("wait", "count"), [(1, 300_000), (60, 40_000)])
def test_realised_variance_is_unbiased_for_a_busy_and_a_thin_symbol(wait, count):
    random = np.random.default_rng(0)
    minutes = recorded(walk(random.exponential(wait, count).cumsum(), random))
    # About two standard errors; without the scaling, averaging the prices would take 5% from the busy one.
    assert np.nanmean(minutes.realised("variance", every(30, minutes))) == pytest.approx(30, rel=0.035)


def test_no_horizon_spans_a_close_or_a_gap_and_no_price_change_a_lunch():
    day = np.r_[5400:14_400:5, 18_000:28_800:5]  # Hong Kong: 150 minutes, lunch, 180 minutes
    seconds = np.r_[day, 86_400 + day[(day < 7200) | (day >= 10_800)]]
    prices = 100.0 + seconds.searchsorted([18_000, 86_400, 97_200]).searchsorted(np.arange(len(seconds)), "right")
    minutes = recorded(trades_at(seconds, prices, calendar=Calendar(exchange="XHKG")))
    assert minutes.end[0] == MIDNIGHT + 91 * MINUTE and np.bincount(minutes.day).tolist() == [330, 29 + 60 + 180]
    assert minutes.to_close[:330].tolist() == list(range(329, -1, -1))
    trades, variance = (minutes.realised(quantity, every(5, minutes)) for quantity in ("trades", "variance"))
    assert np.flatnonzero(np.isnan(trades)).tolist() == [*range(325, 330), *range(354, 359), *range(594, 599)]
    assert set(trades[np.isfinite(trades)]) == {60} and np.isnan(variance[145:150]).all()
    assert np.nanmax(variance) == 0  # the price moves only while nobody looks
    assert minutes.realised("trades", minutes.to_close)[0] == 329 * 12


def test_qlike_is_the_gamma_deviance_and_zeros_leave_its_differences_exact():
    realised, one, other = np.random.default_rng(0).uniform(0.5, 3, (3, 50))
    deviance = stats.expon.logpdf(realised, scale=realised) - stats.expon.logpdf(realised, scale=one)
    assert qlike(realised, one) == pytest.approx(deviance)
    realised[::3] = 0
    gain = stats.expon.logpdf(realised, scale=other) - stats.expon.logpdf(realised, scale=one)
    assert qlike(realised, one) - qlike(realised, other) == pytest.approx(gain)
    assert np.isfinite(qlike(realised, np.zeros(50))).all()


@pytest.mark.parametrize(("count", "overlap"), [(400, 30), (3000, 5)])
def test_diebold_mariano_holds_its_size_when_horizons_overlap(count, overlap):
    noise = np.random.default_rng(0).normal(size=(1000, count + overlap))
    differences = signal.lfilter(np.ones(overlap), [1], noise)[:, overlap:]
    rejected = sum(diebold_mariano(each, overlap)[1] < 0.05 for each in differences)
    assert stats.binomtest(rejected, 1000, 0.05).pvalue > 0.001
    shifted = [diebold_mariano(each + 5 * overlap / np.sqrt(count), overlap) for each in differences[:100]]
    assert np.mean([statistic > 0 and pvalue < 0.05 for statistic, pvalue in shifted]) > 0.85
    assert np.isnan(diebold_mariano(differences[0, : 2 * overlap], overlap)).all()


def test_the_yardstick_is_the_best_of_pandas_ewmas():
    minutes, mean = sessions(4, np.random.default_rng(0))
    minutes.variance[::SESSION] = np.nan
    series, steps = pd.Series(minutes.variance), every(5, minutes)
    assert ewma(minutes.variance, 7)[1:] == pytest.approx(series.ewm(halflife=7).mean()[1:])
    realised = minutes.realised("variance", steps)
    origins = np.flatnonzero(np.isfinite(realised))[600:]
    forecast, which = yardstick(minutes, "variance", steps, origins)
    losses = [
        qlike(realised[origins], 5 * series.ewm(halflife=x).mean().to_numpy()[origins]).mean() for x in range(1, 99)
    ]
    assert qlike(realised[origins], forecast).mean() == pytest.approx(min(losses), rel=0.01)
    assert which["of"] == "variance" and which["half_life"] / 60 == pytest.approx(1 + np.argmin(losses), rel=0.3)
    assert yardstick(minutes._replace(change=np.sqrt(mean)), "variance", steps, origins)[1]["of"] == "squared_returns"


def test_the_season_is_found_under_the_levels_of_days_and_of_a_part_of_one():
    minutes, mean = sessions(9, np.random.default_rng(0), sd=0)
    minutes.trades[:] *= np.array([1, 2, 1, 3, 1, 2, 1, 1, 6])[minutes.day]
    season = Past(minutes, "trades", cut := 8 * SESSION + 100, continuous=False).season
    assert season / season.mean() == pytest.approx(mean / mean.mean(), rel=0.1)
    assert season[:cut].sum() == pytest.approx(minutes.trades[:cut].sum())


def test_har_finds_the_weights_of_a_simulation():
    random, weights = np.random.default_rng(0), np.array([0.2, 0.5, 0.0, 0.3])
    means = np.c_[np.ones(100_000), random.gamma(2, 0.5, (100_000, 3))]
    assert har.fit_weights(means, means @ weights * random.gamma(2, 0.5, 100_000)) == pytest.approx(weights, abs=0.02)


def test_garch_has_the_estimates_and_forecasts_of_arch():
    random, returns, variance = np.random.default_rng(0), np.empty(15 * SESSION), 1.0
    for i, shock in enumerate(random.normal(size=len(returns))):
        returns[i] = np.sqrt(variance) * shock
        variance = 0.03 + 0.07 * returns[i] ** 2 + 0.9 * variance
    theirs = arch_model(returns, mean="Zero")
    level, persistence, alpha = Garch.fit(returns**2)
    ours = [level * (1 - persistence), alpha, persistence - alpha]
    assert ours == pytest.approx(theirs.fit(disp="off").params.to_numpy(), abs=0.003)

    minutes, _ = sessions(15, random, sd=0)
    past = Past(minutes, "variance", len(returns), continuous=False)
    past.minutes, past.values = minutes._replace(square=returns**2 * past.season), past.season  # every day's level is 1
    ahead = theirs.fix(ours).forecast(horizon=30, start=4000).variance.to_numpy()[0]
    assert garch(past)(every(30, minutes))[4000] == pytest.approx(ahead @ past.season[4001:4031], rel=1e-4)


def test_the_kalman_filter_is_that_of_statsmodels_and_finds_the_parameters_of_a_simulation():
    random, days, truth = np.random.default_rng(0), np.arange(400 * 26) // 26, Kalman(0.6, 0.15, 0.7, 0.12, 0.1)
    logs = autoregression(0.6, 0.15**0.5, 400, random)[days] + autoregression(0.7, 0.12**0.5, len(days), random)
    logs += random.normal(0, 0.1**0.5, len(days))
    logs[5::40] = np.nan
    assert Kalman.fit(logs, days, 1) == pytest.approx(truth, rel=0.25)

    loglik, states = truth.filtered(logs := logs[:900], days := days[:900], 3)
    for first in range(3):
        own, overnight = logs[first::3], np.diff(days[first::3], append=0) != 0
        theirs = KalmanFilter(1, 2, design=[[1, 1]], obs_cov=[[0.1]], selection=np.eye(2))
        theirs.bind(own.copy())
        theirs["transition"] = np.stack([np.diag([0.6 if x else 1, 0.7]) for x in overnight], axis=-1)
        theirs["state_cov"] = np.stack([np.diag([0.15 * 0.64 * x, 0.12 * 0.51]) for x in overnight], axis=-1)
        theirs.initialize_known(np.zeros(2), np.diag([0.15, 0.12]))
        result = theirs.filter()
        assert states[:, first::3] == pytest.approx(result.filtered_state)
        loglik -= result.llf + np.isfinite(own).sum() * np.log(2 * np.pi) / 2
    assert loglik == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("quantity", ["variance", "volume"])
def test_no_rival_looks_ahead(quantity):
    (minutes, _), (other, _) = (sessions(3, np.random.default_rng(seed)) for seed in (0, 1))
    horizons, known = {30 * MINUTE: every(30, minutes), CLOSE: minutes.to_close}, 570 + 1  # the second fit is at 570
    changed = Minutes(*(np.r_[own[:known], theirs[known:]] for own, theirs in zip(minutes, other, strict=True)))
    before, after = (rival_forecasts(each, quantity, horizons, 370, continuous=False) for each in (minutes, changed))
    for horizon in horizons:
        for name, forecasts in before[horizon].items():
            np.testing.assert_array_equal(forecasts[:known], after[horizon][name][:known])
            assert np.isfinite(forecasts[390:740]).all() and not np.allclose(forecasts[800], after[horizon][name][800])


def test_the_tracking_error_is_the_gap_between_the_mean_prices():
    minutes, _ = sessions(2, np.random.default_rng(0))
    orders, rest = [np.arange(4, 389, 5), np.arange(390, 779)], minutes.total(minutes.volume, minutes.to_close)
    even = tracking_error(minutes, orders, np.ones(780), minutes.to_close)
    spans = slice(5, 390), slice(391, 780)
    gaps = [minutes.vwap[x].mean() - np.average(minutes.vwap[x], weights=minutes.volume[x]) for x in spans]
    assert even["realised_bps"] == pytest.approx(np.sqrt(np.mean(np.square(gaps))))
    knowing = tracking_error(minutes, orders[1:], np.roll(minutes.volume, -1), rest)
    assert list(knowing.values()) == pytest.approx([0, 0], abs=1e-9)
    changes = np.random.default_rng(1).normal(0, np.sqrt(minutes.variance), (1000, 780))
    paths = (minutes._replace(vwap=each.cumsum()) for each in changes)
    squares = [tracking_error(each, orders, np.ones(780), minutes.to_close)["realised_bps"] ** 2 for each in paths]
    assert np.mean(squares) == pytest.approx(even["expected_bps"] ** 2, abs=4 * stats.sem(squares))


def test_a_forecast_that_knows_the_truth_beats_every_rival_and_its_bands_cover():
    minutes, mean = sessions(12, np.random.default_rng(0))
    rows = {}
    for name, steps in {5 * MINUTE: every(5, minutes), CLOSE: minutes.to_close}.items():
        total = np.nan_to_num(minutes.total(mean, steps), nan=1.0)
        low, high = stats.poisson.interval(0.9, total)
        rows[name] = {"time": minutes.end, "trades": total, "volume": 1.1 * total, "sd_bps": (sd := np.sqrt(total))}
        rows[name] |= {"trades_low": low, "trades_high": high, "volume_low": 0 * total, "volume_high": 0 * total}
        rows[name] |= {"return_low_bps": -2.326 * sd, "return_high_bps": 2.326 * sd}
    found = scores(minutes, False, rows | {90 * SECOND: rows[CLOSE]})
    variance, volume, trades = (found["horizons"]["5m"][quantity] for quantity in QUANTITIES)
    assert trades["origins"] == 0.6 * len(mean) - 8 * 5  # the last five origins of each session reach past its close
    for contest in (variance, trades):
        assert contest["model"]["mean_ratio"] == pytest.approx(1, abs=0.05)
        for rival in contest["rivals"].values():
            assert rival["loss_ratio"] > contest["model"]["loss_ratio"]
            assert rival["diebold_mariano"] > 0 and rival["pvalue"] < 0.05
        assert contest["rivals"]["har"]["loss_ratio"] < 1 < contest["rivals"]["time_of_day"]["loss_ratio"]
    assert trades["rivals"]["kalman"]["loss_ratio"] < 1
    assert (volume["model"]["mean_ratio"], volume["model"]["above_band"]) == pytest.approx((1.1, 1), abs=0.05)
    for side in ("below_band", "above_band"):
        assert trades["model"][side] == pytest.approx(0.045, abs=0.02)
        assert variance["model"][side] == pytest.approx(0.01, abs=0.008)
    errors = {name: each["expected_bps"] for name, each in found["vwap"]["rivals"].items()}
    assert found["vwap"]["sessions"] == 8 and found["vwap"]["model"]["expected_bps"] < min(errors.values())
    assert found["horizons"]["90s"] == dict.fromkeys(QUANTITIES)
