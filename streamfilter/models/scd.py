"""The stochastic conditional duration model."""

import math
from typing import Any, ClassVar, Self

import numpy as np

from streamfilter.errors import InputError
from streamfilter.models.domains import LEVEL, PHI, SHAPE, SIGMA, Domain
from streamfilter.models.model import Model
from streamfilter.models.process import Autoregressions
from streamfilter.models.support import DURATIONS
from streamfilter.models.weibull import Weibull


class SCD(Model, frozen=True, tag="scd"):
    """Durations x = exp(θ)·ε, with θ an AR(1) and ε Weibull of scale 1. Bauwens and Galli (2007).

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

    _DOMAINS: ClassVar[dict[str, Domain]] = {"level": LEVEL, "phi": PHI, "sigma": SIGMA, "shape": SHAPE}
    _SUPPORT = DURATIONS

    def _latent(self) -> Autoregressions:
        return Autoregressions([self.level], [self.phi], [self.sigma])

    def _density(self) -> Weibull:
        return Weibull.of(self.shape)

    def _silence(self, length: float) -> tuple[Weibull, float, float]:
        """Density, observation and exposure that say: no event for this long."""
        return self._density()._replace(ended=0.0), length, 1.0

    @classmethod
    def _guess(cls, sample: Any) -> Self:
        if zeros := np.count_nonzero(sample.values == 0):
            raise InputError(
                f"{zeros} durations are 0, which has no Weibull likelihood: merge trades that share a "
                "timestamp, or mark these as missing with NaN"
            )
        # Moments of log x = θ + log ε, crediting most of the variance to ε.
        logs = np.log(sample.values) - sample.offsets
        sd = min(max(float(logs.std()), 0.1), 8.0)
        shape = math.pi / math.sqrt(6) / (0.93 * sd)
        return cls(float(logs.mean()) + np.euler_gamma / shape, 0.97, 0.37 * sd * math.sqrt(1 - 0.97**2), shape)
