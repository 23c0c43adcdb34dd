"""The latent process of many series: signal j is offset + loadings[j] · common factors + own factor j.

All factors are independent zero-mean AR(1)s. Arrays over factors list the common ones first.
"""

from typing import NamedTuple, Self

import numpy as np

from streamfilter.kernels.wide import padded
from streamfilter.statespace.process import LEAST_SIGMA


class Factors(NamedTuple):
    loadings: np.ndarray  # series × common factors
    phi: np.ndarray
    variance: np.ndarray  # stationary
    carried: int  # directions of uncertainty that the factors share; see filters/factor_update.py

    @classmethod
    def of(cls, loadings: np.ndarray, phi: np.ndarray, sigma: np.ndarray) -> Self:
        variance = np.maximum(sigma, LEAST_SIGMA) ** 2 / (1 - phi**2)
        return cls(np.ascontiguousarray(loadings), phi, variance, carried_directions(*loadings.shape))


def carried_directions(series: int, common: int) -> int:
    """As many as there are factors, which is exact, or else at least four for each common one."""
    return min(common + series, padded(5 * common) - common)
