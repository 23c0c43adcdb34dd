"""The model of counts per bin."""

import math
from typing import TYPE_CHECKING, Any, ClassVar, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from streamfilter.filters.silence import intensity_after_silence
from streamfilter.models.model import FitOptions, Model
from streamfilter.statespace.arrays import one_of
from streamfilter.statespace.densities.negative_binomial import NegativeBinomial
from streamfilter.statespace.domains import DISPERSION, LEVEL, PHI, SIGMA, Domain
from streamfilter.statespace.process import Autoregressions
from streamfilter.statespace.sample import COUNTS

if TYPE_CHECKING:
    from streamfilter.inference.results.result import Fit


class Counts(Model, frozen=True, tag="counts"):
    """Counts of mean m = exp(θ) and variance m·(1 + dispersion²·m), with θ an AR(1). Dispersion 0 is Poisson.

    >>> step = Counts(level=math.log(4), phi=0.6, sigma=0.0).filter().update(10)
    >>> round(step.mean, 6), round(step.pearson, 6)
    (4.0, 3.0)
    """

    level: float
    phi: float
    sigma: float
    dispersion: float = 0.0

    _DOMAINS: ClassVar[dict[str, Domain]] = {"level": LEVEL, "phi": PHI, "sigma": SIGMA, "dispersion": DISPERSION}
    _SUPPORT = COUNTS

    @classmethod
    def fit(cls, ys: ArrayLike, *, family: str = "negbin", **options: Unpack[FitOptions]) -> "Fit[Self]":
        """Maximum likelihood by NAIS. The "poisson" family holds the dispersion at 0. NaN means missing."""
        return cls._fit(ys, options, family=one_of("family", family, "negbin", "poisson"))

    def _latent(self) -> Autoregressions:
        return Autoregressions([self.level], [self.phi], [self.sigma])

    def _density(self) -> NegativeBinomial:
        return NegativeBinomial.of(self.dispersion)

    _silent_density = _density

    def _intensity_after(self, mean: float, sd: float, offset: float, silence: float) -> float:
        return intensity_after_silence(self, 0.0, max(silence, 1e-9), mean, sd, offset)

    @classmethod
    def _guess(cls, sample: Any, family: str = "negbin") -> Self:
        # Split the variance beyond Poisson's evenly between the state and the dispersion.
        adjusted = sample.values * np.exp(-sample.offsets)
        mean = float(adjusted.mean())
        excess = 0.5 * math.log1p(max((float(adjusted.var()) - mean) / mean**2, 0.02))
        dispersion = math.sqrt(excess) if family == "negbin" else 0.0
        return cls(math.log(mean) - excess / 2, 0.85, math.sqrt(excess * (1 - 0.85**2)), dispersion)
