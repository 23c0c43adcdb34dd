"""The noise in a symbol's prices: the spread that makes it, and how much of it the cells' means still hold."""

import math
from typing import Any

import numpy as np

from streamfilter.kernels.jit import step
from streamfilter.market.realised import LAG, SLOW_LAG

# Sums of the bins', which forget slowly.
BOUNCE = np.dtype(
    [(name, "f8") for name in ("minutes", "cells", "fast_variance", "slow_variance", "pairs", "reversal")]
)
_MEMORY = 1500.0  # minutes
_STRAY = 30.0  # a minute with so many times the usual variance has a jump or a stray print, and counts for no more
_DOUBT = 15.0  # minutes. Over those watched, it is the square of a share that chance alone seldom gives
_LARGEST_SHARE = 0.9
_PULL = 1 / SLOW_LAG
# What a random walk's variance in one cell adds to a cell's fast and slow variance.
_WALK_FAST, _WALK_SLOW = 1 - 1 / (3 * LAG), 1 / (_PULL * (2 - _PULL)) - 1 / 6


@step
def follow_bounce(sums: Any, closed: Any, minutes: float, weight: float) -> None:
    """The `weight` of the variances keeps the open from outweighing the day."""
    fast, kept = weight * closed.fast_variance, 1.0 / (1.0 + minutes / _MEMORY)
    most = _STRAY * max(minutes, 1.0) * sums.fast_variance / max(sums.minutes, 1.0)
    share = most / fast if sums.minutes > 10.0 and fast > most > 0.0 else 1.0
    sums.minutes, sums.cells = kept * sums.minutes + minutes, kept * sums.cells + closed.cells
    sums.pairs = kept * sums.pairs + closed.pairs
    sums.fast_variance = kept * sums.fast_variance + share * fast
    sums.slow_variance = kept * sums.slow_variance + share * weight * closed.slow_variance
    sums.reversal = kept * sums.reversal + share * closed.reversal


@step
def spread_of(sums: Any) -> float:
    """The effective spread in basis points, by Roll (1984)."""
    return 2.0 * math.sqrt(max(sums.reversal, 0.0) / max(sums.pairs, 1.0))


@step
def bounce_share(sums: Any) -> float:
    """Of the fast variance. It and the slow one hold the walk and the noise in different proportions: the two scales of
    Zhang, Mykland and Aït-Sahalia (2005). The noise lasts through cells without a trade."""
    if sums.fast_variance < 1e-200:
        return 0.0
    stale = min(max(1.0 - sums.pairs / sums.cells, 0.0), 0.99)
    lasting = (1.0 - _PULL) * stale
    noise_slow = 1.0 + _PULL * ((1.0 + lasting) / (2.0 - _PULL) - 2.0 * stale) / (1.0 - lasting)
    noise_ratio = noise_slow * LAG / (2.0 - 2.0 * stale**LAG)
    share = 1.0 - (sums.slow_variance / sums.fast_variance - noise_ratio) / (_WALK_SLOW - _WALK_FAST * noise_ratio)
    doubt = _DOUBT / sums.minutes / (1.0 - stale**LAG)
    return min(share - doubt / share, _LARGEST_SHARE) if share > math.sqrt(doubt) and stale < 0.99 else 0.0
