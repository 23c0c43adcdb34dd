"""What a bin realised, and what it does to a state, beside pandas and the exact posterior."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from helpers import MIDNIGHT, trades_at
from streamfilter.core.clock import SECOND
from streamfilter.core.settings import Settings
from streamfilter.forecasts.forecaster import Forecaster
from streamfilter.forecasts.model import LIVES, MODELS, TRADES
from streamfilter.market.market import Market


def bins_of(market, trades):
    return np.concatenate([market.bins.copy() for _ in market.read_all([trades]) if market.bins is not None])


@pytest.mark.parametrize("width", [60, 25])
def test_a_bin_has_its_volume_and_the_variance_of_ten_second_mean_prices(width):
    random = np.random.default_rng(0)
    seconds = np.append(0, random.exponential(8, 500).cumsum())
    trades = trades_at(seconds, 100 + random.normal(0, 0.05, 501).cumsum(), random.integers(1, 99, 501))
    bins = bins_of(Market(Settings(bin=width * SECOND)), trades)
    frame = pd.DataFrame({"price": trades.price, "size": trades.size}, pd.to_datetime(trades.time))
    means = 1e4 * np.log(frame["price"].resample("10s", label="right").mean().ffill())
    squares = (means.diff(6) ** 2 / 6).resample(f"{width}s", closed="right", label="right").sum()
    volumes = frame["size"].resample(f"{width}s", label="right").sum()
    ends = pd.to_datetime(bins["time"])
    np.testing.assert_array_equal(bins["volume"], volumes[ends])
    np.testing.assert_allclose(bins["variance"][3:], squares[ends[3:]], atol=1e-9)
    assert bins["time"][0] == MIDNIGHT + width * SECOND


def log_compound_poisson(y, mean, power, dispersion):
    """A Poisson number of gamma sizes, summed over that number."""
    rate, shape = mean ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
    if not y:
        return -rate
    n, scale = np.arange(1, 300)[:, None], dispersion * (power - 1) * mean ** (power - 1)
    return special.logsumexp(stats.poisson.logpmf(n, rate) + stats.gamma.logpdf(y, n * shape, scale=scale), axis=0)


@pytest.mark.parametrize("count", [0, 3, 20, 150])
def test_a_bin_moves_the_state_to_its_exact_posterior(count):
    """The day has no shapes here, so the log rate is the sum of the state. The first bin only sets the level."""
    model = MODELS[TRADES]._replace(doubts=(0.0,) * 4, usual_day=(0.0,) * 11)
    market, seconds = Market(Settings()), [*np.arange(0, 60, 3.0), *np.linspace(61, 119, count), 121]
    bins, forecaster = bins_of(market, trades_at(seconds)), Forecaster(market, [model, *MODELS[1:]])

    def moments():
        state = forecaster.symbols["states"][0, TRADES]
        return state["mean"][:5].copy(), state["covariance"].reshape(16, 16)[:5, :5].copy(), state["origin"]

    forecaster.learn(bins[:1])
    mean, covariance, origin = moments()
    kept = np.exp(-1 / np.array([*LIVES, 1e6]))
    mean, covariance = kept * mean, np.outer(kept, kept) * covariance + np.diag([*model.variances, 4] * (1 - kept**2))
    usual, grid = origin + mean[3:].sum(), np.linspace(-6, 6, 1201)
    log_weights = stats.norm.logpdf(grid, mean.sum(), np.sqrt(covariance.sum()))
    log_weights += log_compound_poisson(count / np.exp(usual), np.exp(origin + grid - usual), model.power, model.noise)
    weights = special.softmax(log_weights)
    forecaster.learn(bins[1:2])
    mean, covariance, _ = moments()
    assert mean.sum() == pytest.approx(weights @ grid, abs=1e-3)
    assert covariance.sum() == pytest.approx(weights @ (grid - weights @ grid) ** 2, rel=1e-2)
