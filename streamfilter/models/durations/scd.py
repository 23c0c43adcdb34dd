"""The stochastic conditional duration model, with one component or two."""

import math
from typing import TYPE_CHECKING, Any, ClassVar, Self, Unpack

from numpy.typing import ArrayLike

from streamfilter.models.durations.base import DurationModel, ErrorLaw, log_durations
from streamfilter.models.model import FitOptions
from streamfilter.statespace.arrays import one_of
from streamfilter.statespace.densities.gamma import Gamma
from streamfilter.statespace.densities.weibull import Weibull
from streamfilter.statespace.domains import LEVEL, PHI, SHAPE, SIGMA, Domain
from streamfilter.statespace.process import Autoregressions

if TYPE_CHECKING:
    from streamfilter.inference.results.result import Fit

_ERRORS: dict[str, type[Weibull | Gamma]] = {"weibull": Weibull, "gamma": Gamma}
_TO_SLOW_AND_SUM = ((0.0, 1.0), (1.0, 1.0))


class StochasticDurations(ErrorLaw, DurationModel, frozen=True):
    _DOMAINS: ClassVar[dict[str, Domain]] = {"level": LEVEL, "phi": PHI, "sigma": SIGMA, "shape": SHAPE}
    _METHODS: ClassVar[tuple[str, ...]] = ("eis", "nais", "qml", "smooth-pf", "pmcmc")

    def __post_init__(self) -> None:
        one_of("errors", self.errors, *_ERRORS)
        super().__post_init__()

    @classmethod
    def fit(cls, ys: ArrayLike, *, errors: str = "weibull", **options: Unpack[FitOptions]) -> "Fit[Self]":
        """Maximum likelihood by EIS, started from the QML estimate. NaN means missing.

        The other methods are "qml" itself, "nais", "smooth-pf" and the Bayesian "pmcmc".
        """
        return cls._fit(ys, options, errors=one_of("errors", errors, *_ERRORS))

    def _density(self) -> Weibull | Gamma:
        return _ERRORS[self.errors].of(self.shape)


class SCD(StochasticDurations, frozen=True, tag="scd"):
    """Durations x = exp(θ)·ε, with θ an AR(1) and ε Weibull or gamma of scale 1. Bauwens and Galli (2007).

    >>> model = SCD(level=0.0, phi=0.98, sigma=0.11, shape=0.97)
    >>> f = model.filter()
    >>> busy = f.run([0.1] * 50).intensity[-1]
    >>> bool(f.update(30.0).intensity < 1 < busy)
    True
    """

    level: float
    phi: float
    sigma: float
    shape: float = 1.0
    errors: str = "weibull"

    def _latent(self) -> Autoregressions:
        return Autoregressions([self.level], [self.phi], [self.sigma])

    @classmethod
    def _guess(cls, sample: Any, errors: str = "weibull") -> Self:
        # Moments of log x = θ + log ε, crediting most of the variance to ε.
        logs = log_durations(sample)
        sd = min(max(float(logs.std()), 0.1), 8.0)
        shape = math.pi / math.sqrt(6) / (0.93 * sd)
        if errors == "gamma":  # the variance of log ε is about 1/shape + 0.65/shape²
            shape = min((1 + math.sqrt(1 + 2.6 * (0.93 * sd) ** 2)) / (2 * (0.93 * sd) ** 2), 100.0)
        level = float(logs.mean()) - _ERRORS[errors].of(shape).log_moments()[0]
        return cls(level, 0.97, 0.37 * sd * math.sqrt(1 - 0.97**2), shape, errors)


class TwoComponentSCD(StochasticDurations, frozen=True, tag="scd2"):
    """An SCD whose θ is the level plus two independent AR(1)s: `phi` and `sigma` are pairs, the quick one first.

    >>> model = TwoComponentSCD(level=0.0, phi=(0.9, 0.999), sigma=(0.15, 0.02))
    >>> f = model.filter()
    >>> bool(f.run([0.2] * 500 + [math.nan] * 50).intensity[-1] > 2)  # the slow one remembers
    True
    """

    level: float
    phi: tuple[float, float]
    sigma: tuple[float, float]
    shape: float = 1.0
    errors: str = "weibull"

    _METHODS = ("eis", "nais", "qml", "pmcmc")
    _PAIRS = "phi", "sigma"

    def _latent(self) -> Autoregressions:
        return Autoregressions([0.0, self.level], self.phi, self.sigma, _TO_SLOW_AND_SUM, hidden=1)

    @classmethod
    def _guess(cls, sample: Any, errors: str = "weibull") -> Self:
        one = SCD._guess(sample, errors)
        return cls._sharing(one.level, (0.93, 0.998), one._state_sd(), one.shape, errors)

    def _other_starts(self) -> list[Self]:
        return [self._sharing(self.level, (0.4, 0.985), 1.5 * self._state_sd(), self.shape, self.errors)]

    @classmethod
    def _sharing(cls, level: float, phi: tuple[float, float], sd: float, shape: float, errors: str) -> Self:
        quick, slow = (sd * math.sqrt((1 - each**2) / 2) for each in phi)
        return cls(level, phi, (quick, slow), shape, errors)
