"""The range of each kind of parameter, and the scale on which an optimiser moves it."""

import math
from collections.abc import Callable
from numbers import Real
from typing import NamedTuple

from streamfilter.errors import InputError


class Domain(NamedTuple):
    rule: str
    allows: Callable[[float], bool]
    to_free: Callable[[float], float]
    from_free: Callable[[float], float]
    search: tuple[float, float]  # bounds of the free value in a fit
    prior_sd: float  # of the free value about its start, where a short sample needs steadying
    coarseness: float  # typical standard error × √observations, which only scales the optimiser's steps

    def checked(self, name: str, value: object) -> float:
        if not isinstance(value, float | Real) or not self.allows(float(value)):
            raise InputError(f"{name} must be {self.rule}, not {value!r}")
        return float(value)


LEVEL = Domain("a number between -40 and 40", lambda x: abs(x) <= 40, float, float, (-35.0, 35.0), 3.0, 6.0)
PHI = Domain("strictly between -1 and 1", lambda x: abs(x) < 1, math.atanh, math.tanh, (-3.0, 7.0), 0.7, 8.0)
SIGMA = Domain("between 0 and 10", lambda x: 0 <= x <= 10, math.log, math.exp, (-9.0, 1.6), 0.7, 6.0)
SHAPE = Domain("between 0.05 and 100", lambda x: 0.05 <= x <= 100, math.log, math.exp, (-2.9, 3.0), 1.0, 1.0)
# These two are even functions of the free value, so that 0 is an ordinary optimum and not a boundary.
DISPERSION = Domain("between 0 and 30", lambda x: 0 <= x <= 30, float, abs, (-10.0, 10.0), 1.0, 1.5)
PROBABILITY = Domain(
    "at least 0 and below 1",
    lambda x: 0 <= x < 1,
    lambda x: math.sqrt(-math.log1p(-x)),
    lambda x: -math.expm1(-x * x),
    (-3.0, 3.0),
    1.0,
    1.0,
)
WIDEST_STATE = 10.0  # stationary sd of a log scale; exp of six of them still fits a float32
