"""A model of one sample, as likelihoods and smoothers see it."""

from typing import Any, NamedTuple

import numpy as np

from streamfilter.statespace.density import Densities


class StateSpace(NamedTuple):
    densities: Densities
    process: Any  # a Process, Factors or Strengths
    offsets: np.ndarray
