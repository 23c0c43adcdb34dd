"""What every model offers: simulate, filter and fit."""

from typing import TYPE_CHECKING, Any, ClassVar, Self

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from streamfilter.errors import InputError
from streamfilter.filters.online import Filter
from streamfilter.kernels.random import make_key
from streamfilter.models.density import Density
from streamfilter.models.domains import WIDEST_STATE, Domain
from streamfilter.models.process import Autoregressions, Process
from streamfilter.models.support import Support

if TYPE_CHECKING:
    from streamfilter.batch.fit import Fit


class Model(msgspec.Struct, frozen=True, tag_field="kind", forbid_unknown_fields=True):
    """Immutable parameters. Members with a leading underscore serve the package's algorithms."""

    _DOMAINS: ClassVar[dict[str, Domain]]
    _SUPPORT: ClassVar[Support]
    _GAUGES: ClassVar[tuple[str, ...]] = ("intensity",)

    def __post_init__(self) -> None:
        for name in self._DOMAINS:
            msgspec.structs.force_setattr(self, name, self._checked(name, getattr(self, name)))
        if max(self._latent().stationary_sd()) > WIDEST_STATE:
            raise InputError(f"the state's sd, sigma / √(1 − phi²), must be at most {WIDEST_STATE:g}")

    def simulate(self, size: int, seed: int = 0) -> np.ndarray:
        """Observations of one path that starts from the stationary law."""
        if size < 0:
            raise InputError(f"size must not be negative, not {size}")
        rng = np.random.default_rng(seed)
        return self._density().draw(rng, self._latent().draw(rng, size)[0])

    def filter(self, method: str = "eis", particles: int = 1024, seed: int = 0) -> Filter:
        """A new filter, "eis" or "particle". The seed drives the particles and the PIT of discrete values."""
        return Filter(self, method, particles, make_key(seed))

    @classmethod
    def fit(cls, ys: ArrayLike, *, draws: int = 128, seed: int = 0) -> "Fit[Self]":
        """Maximum likelihood by EIS, with `draws` importance-sampled paths. NaN means missing."""
        return cls._fit(ys, draws, seed)

    @classmethod
    def _fit(cls, ys: ArrayLike, draws: int, seed: int, **form: Any) -> "Fit[Self]":
        from streamfilter.batch.fit import fit_model
        from streamfilter.batch.sample import Sample

        sample = Sample.of_series(cls._SUPPORT.checked(ys))
        return fit_model(cls._guess(sample.estimable(), **form), sample, draws=draws, seed=seed)

    def _checked(self, name: str, value: Any) -> Any:
        return self._DOMAINS[name].checked(name, value)

    def _latent(self) -> Autoregressions:
        raise NotImplementedError

    def _process(self) -> Process:
        return self._latent().process()

    def _density(self) -> Density:
        raise NotImplementedError

    @classmethod
    def _guess(cls, sample: Any) -> Self:
        """Starting values for a fit."""
        raise NotImplementedError

    def _estimates(self) -> list[tuple[str, Domain, float]]:
        """The numbers that a fit estimates."""
        return [(name, domain, getattr(self, name)) for name, domain in self._DOMAINS.items()]

    def _with_estimates(self, values: list[float]) -> Self:
        return type(self)(*values)
