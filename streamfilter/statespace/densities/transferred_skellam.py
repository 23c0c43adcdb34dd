"""Tick changes with probability moved between ±1 and 0, before any inflation of the zeros.

A positive `transfer` is the share of P(1) and P(−1) that goes to 0. A negative one takes from 0, as bid-ask bounce
does: each neighbour gains that share of √(P(1)·P(−1)), which is never more than P(0).
"""

import math
from typing import NamedTuple, Self

import numpy as np

from streamfilter.kernels.elementary import exp, log, log1p
from streamfilter.kernels.jit import step
from streamfilter.kernels.lanes import filled
from streamfilter.kernels.trace import Lanes, Matrix, Points
from streamfilter.statespace.densities.poisson_difference import log_probability
from streamfilter.statespace.densities.zero_inflated_skellam import ZeroInflatedSkellam, log_rates, skellam_gauges
from streamfilter.statespace.density import density


@step
def _base(law: "TransferredSkellam") -> ZeroInflatedSkellam:
    return ZeroInflatedSkellam(law.zero, law.log_moving)


@step
def _moved(law: "TransferredSkellam", theta: Points) -> tuple[Lanes, Lanes]:
    """The probability that 0 gains from +1 and from −1."""
    log_up, log_down = log_rates(theta)
    drift = 0.5 * (log_up - log_down)
    log_middle = law.log_moving + log_probability(1.0, 0.0, log_up, log_down) - drift
    lean = drift if law.transfer > 0 else filled(drift, 0.0)
    return law.transfer * exp(log_middle + lean), law.transfer * exp(log_middle - lean)


@density
class TransferredSkellam(NamedTuple):
    zero: float
    log_moving: float
    transfer: float

    @classmethod
    def of(cls, zero: float, transfer: float) -> Self:
        return cls(*ZeroInflatedSkellam.of(zero), transfer)

    def prepare(self, y: float) -> tuple[float, float]:
        return _base(self).prepare(y)

    def log_density(self, seen: tuple[float, float], theta: Points) -> Lanes:
        y, before = seen[0], _base(self).log_density(seen, theta)
        if y == 0:
            from_up, from_down = _moved(self, theta)
            return log(exp(before) + from_up + from_down)
        if abs(y) > 1:
            return before
        if self.transfer > 0:
            return before + math.log1p(-self.transfer)
        log_up, log_down = log_rates(theta)
        return before + log1p(-self.transfer * exp(0.5 * y * (log_down - log_up)))

    def below(self, seen: tuple[float, float], theta: Points) -> Lanes:
        y, before = seen[0], _base(self).below(seen, theta)
        if y < 0 or y > 1:
            return before
        from_up, from_down = _moved(self, theta)
        return before + from_up if y else before - from_down

    def moments(self, theta: Points) -> tuple[Lanes, Lanes]:
        (mean, variance), (from_up, from_down) = _base(self).moments(theta), _moved(self, theta)
        shift = from_down - from_up
        return mean + shift, variance - from_up - from_down - shift * (2.0 * mean + shift)

    def gauges(self, theta: Points) -> Matrix:
        return skellam_gauges(theta, self.moments(theta)[1])

    def grain(self) -> float:
        return 1.0

    def draw(self, rng: np.random.Generator, theta: np.ndarray) -> np.ndarray:
        from scipy.special import i0e, i1e

        change, luck = ZeroInflatedSkellam.of(0.0).draw(rng, theta), rng.random(theta.shape[1])
        if self.transfer > 0:
            change[(np.abs(change) == 1) & (luck < self.transfer)] = 0
        else:
            each_way = -self.transfer * i1e(2 * np.exp(theta[-1])) / i0e(2 * np.exp(theta[-1]))
            change += (change == 0) * ((luck < each_way).astype(int) - (luck > 1 - each_way))
        return np.where(rng.random(len(change)) < self.zero, 0, change)
