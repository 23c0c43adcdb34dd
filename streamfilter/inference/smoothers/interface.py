"""What the importance sampler asks of a latent Gaussian process."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from streamfilter.inference.sites import Marginals, Sites
from streamfilter.kernels.jit import compiled_methods
from streamfilter.kernels.trace import Lanes


class Sampler(Protocol):
    """A NamedTuple, decorated with `@sampler`, that draws paths backwards in time as deviations from their mean."""

    def heights(self) -> tuple[int, int]:
        """Rows of a path's state, which start as standard normals, and of its shocks at each step. Not compiled."""

    def memory(self) -> int:
        """Steps over which a signal's correlation falls to about e⁻². Not compiled."""

    def step_back(self, t: int, shocks: np.ndarray, state: np.ndarray, signals: np.ndarray, start: int) -> Lanes:
        """Take the paths in columns from `start` on to time t. Gives the log weight of any error in doing so."""


sampler = compiled_methods(Sampler, "step_back")


class Posterior(NamedTuple):
    """The process times the sites."""

    log_integral: float  # not finite if the sites outweigh the process
    marginals: Marginals
    sampler: Any  # good until the smoother's next call


class Smoother(Protocol):
    def flat_sites(self) -> Sites: ...

    def smooth(self, process: Any, offsets: np.ndarray, sites: Sites, nearby: bool) -> Posterior:
        """`offsets` shift each signal's last coordinate. If the last call was `nearby`, results and paths must
        follow smoothly from its own."""
