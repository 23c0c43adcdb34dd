"""Priors on parameters as users know them. Each is independent of the others."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from streamfilter.core.errors import InputError
from streamfilter.inference.search.surface import Parameter
from streamfilter.statespace import domains


def _normal(sd: float) -> Callable[[float], float]:
    return lambda x: -0.5 * (x / sd) ** 2


def _lognormal(sd: float) -> Callable[[float], float]:
    return lambda x: -math.log(x) - 0.5 * (math.log(x) / sd) ** 2


# Log densities up to a constant. A parameter between two limits is uniform.
_DEFAULTS = {
    **dict.fromkeys((domains.LEVEL, domains.COEFFICIENT, domains.LOADING, domains.WAVE), _normal(10.0)),
    **dict.fromkeys((domains.SIGMA, domains.DISPERSION), _normal(1.0)),
    **dict.fromkeys((domains.SCALE, domains.RATE, domains.DIFFUSION), _lognormal(5.0)),
    domains.SHAPE: _lognormal(1.0),
}


class Prior:
    def __init__(self, parameters: Sequence[Parameter], given: Any) -> None:
        """`given` maps a name such as "phi", or a label such as "phi[0]", to anything with a `logpdf`."""
        if not isinstance(given := {} if given is None else given, Mapping):
            raise InputError(f"priors must map parameters' names to distributions, not be {given!r}")
        names = dict.fromkeys(each.name for each in parameters)
        for name, law in given.items():
            if name not in names and name not in {each.label for each in parameters}:
                raise InputError(f"there is a prior for {name!r}, but the parameters are {', '.join(names)}")
            if not callable(getattr(law, "logpdf", None)):
                raise InputError(f"the prior of {name} needs a logpdf, as scipy.stats.norm(0, 1) has, but is {law!r}")
        self.laws = [given.get(each.label, given.get(each.name)) for each in parameters]
        self._terms = [
            _DEFAULTS.get(each.domain, lambda x: 0.0) if law is None else law.logpdf
            for each, law in zip(parameters, self.laws, strict=True)
        ]

    def terms(self, values: np.ndarray) -> np.ndarray:
        return np.array([term(value) for term, value in zip(self._terms, values.tolist(), strict=True)], float)
