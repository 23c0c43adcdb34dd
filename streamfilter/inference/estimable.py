"""What the batch algorithms ask of a model, whether of one series or of many."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypedDict

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from streamfilter.statespace.arrays import one_of, whole_number
from streamfilter.statespace.density import Densities
from streamfilter.statespace.support import Support

if TYPE_CHECKING:
    from streamfilter.inference.likelihood.weights import Loglik
    from streamfilter.statespace.sample import Sample

MOST_DRAWS = 2**16


class SamplingOptions(TypedDict, total=False):
    particles: int  # of "smooth-pf" or "pmcmc"; the rest belong to "pmcmc" alone
    priors: Any  # by parameter: anything with a `logpdf`, such as a distribution from scipy.stats
    chains: int
    iterations: int  # kept by each chain; by default as many as give 1,000 effective draws
    warmup: int
    jobs: int  # chains that run at once


def require_known(model: str, options: Mapping[str, Any], kind: Any) -> None:
    if unknown := options.keys() - kind.__optional_keys__:
        raise TypeError(f"{model}.fit() got an unexpected keyword argument {min(unknown)!r}")


class Setting(NamedTuple):
    """A model as the likelihood sees it."""

    densities: Densities
    process: Any
    offsets: np.ndarray


class Estimable(msgspec.Struct, frozen=True, tag_field="kind", forbid_unknown_fields=True):
    """Immutable parameters. Members with a leading underscore serve the package's algorithms."""

    _SUPPORT: ClassVar[Support]

    def loglik(
        self,
        ys: ArrayLike,
        draws: int = 128,
        seed: int = 0,
        *,
        method: str = "nais",
        weights: str = "blocks",
        offsets: ArrayLike | None = None,
    ) -> "Loglik":
        """The simulated log-likelihood: a float with `stderr`, `ess`, `tail_shape` and `reliable`.

        `method` fits the importance sampler: "nais" at quadrature nodes, "eis" on simulated paths. `weights` are
        averaged in overlapping "blocks", or "resampled" along the way (particle EIS), or "plain" over whole paths.
        "smooth-pf" is the smooth particle filter instead, with `draws` particles.
        """
        from streamfilter.inference.likelihood.importance import Likelihood
        from streamfilter.inference.likelihood.weights import Loglik

        one_of("method", method, "nais", "eis", "smooth-pf")
        one_of("weights", weights, "blocks", "resampled", "plain")
        draws = whole_number("draws", draws, 4, MOST_DRAWS)
        sample = self._pieces(self._sample(ys, offsets))[0].observed()
        if not sample.observations:
            return Loglik.exact(0.0)
        if method == "smooth-pf":
            from streamfilter.inference.likelihood.smooth_particles import smooth_loglik

            return smooth_loglik(self._setting(sample), sample, draws, seed)
        likelihood, settled = Likelihood.of(self, sample)
        plan = likelihood.plan(settled, draws, seed)
        return likelihood.loglik(settled.setting, likelihood.sites(settled, method, plan), plan, weights)

    def filter(self) -> Any:
        raise NotImplementedError

    def _sample(self, ys: ArrayLike, offsets: ArrayLike | None) -> "Sample":
        raise NotImplementedError

    def _setting(self, sample: "Sample") -> Setting:
        raise NotImplementedError

    def _pieces(self, sample: "Sample") -> tuple["Sample", Any]:
        """The rows that the density sees, and which of them ends each row of `sample`."""
        return sample, slice(None)

    def _futures(self, sample: "Sample", offsets: np.ndarray, paths: int, seed: int) -> dict[str, np.ndarray] | None:
        """Draws by path and step of the next "value", "state" and gauges, if the state depends on the values."""
        return None

    def _gauges(self) -> tuple[str, ...]:
        """The row columns that the density's `gauges` fill."""
        return ("intensity",)

    def _series(self) -> tuple[str, ...]:
        """The names of several series; none for one."""
        return ()

    def _parts(self, sample: "Sample", sampler: Any, state: np.ndarray) -> dict[str, np.ndarray]:
        """Columns that split a smoothed `state` further."""
        return {}
