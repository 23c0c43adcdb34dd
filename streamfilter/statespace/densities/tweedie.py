"""Sums of a random number of random sizes: Tweedie's laws, with the variance dispersion·mean^power. Jørgensen (1987).

Between the powers 1 and 2 they are gamma sizes in Poisson numbers, so 0 has a chance of its own.
"""

from typing import NamedTuple

from streamfilter.kernels.elementary import exp
from streamfilter.kernels.lanes import within
from streamfilter.kernels.matrix import last
from streamfilter.kernels.trace import Lanes, Points, traced
from streamfilter.statespace.density import density


@density
class Tweedie(NamedTuple):
    """The mean is exp(θ). A term without θ is left out of the log density, which so serves to update a state only."""

    power: float
    dispersion: float

    @traced
    def log_density(self, y: float, theta: Points) -> Lanes:
        below, above, log_mean = 1.0 - self.power, 2.0 - self.power, within(last(theta), 100.0)
        return (exp(log_mean * below) * (y / below) - exp(log_mean * above) * (1.0 / above)) * (1.0 / self.dispersion)
