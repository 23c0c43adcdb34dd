"""A fit's method, and how much work it is given."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self, TypedDict

from streamfilter.core.errors import InputError
from streamfilter.statespace.arrays import whole_number

MOST_DRAWS = 2**16
_RANGES = {
    "particles": (16, MOST_DRAWS),
    "chains": (1, 64),
    "iterations": (8, 10**6),
    "warmup": (0, 10**6),
    "jobs": (1, 1024),
}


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


class Estimator(NamedTuple):
    method: str
    seed: int = 0
    draws: int = 128
    particles: int | None = None
    priors: Any = None
    chains: int = 4
    iterations: int | None = None
    warmup: int | None = None
    jobs: int | None = None

    @classmethod
    def of(cls, method: str, options: Mapping[str, Any]) -> Self:
        given = {name: value for name, value in options.items() if name in cls._fields[1:] and value is not None}
        for name in sorted(given.keys() & SamplingOptions.__optional_keys__):
            if method not in (owners := ("pmcmc", "smooth-pf") if name == "particles" else ("pmcmc",)):
                raise InputError(f"{name} belongs to the method {' or '.join(map(repr, owners))}, not to {method!r}")
            if name in _RANGES:
                given[name] = whole_number(name, given[name], *_RANGES[name])
        return cls(method, **given)
