"""How closely an order that follows a volume forecast tracks the VWAP."""

import math

import numpy as np

from streamfilter.batch.evaluation.forecasts.minutes import Minutes


def tracking_error(minutes: Minutes, orders: list[np.ndarray], rate: np.ndarray, rest: np.ndarray) -> dict[str, float]:
    """An order is the origins of one session, and is worked from the first of them to the close.

    At each it is given the volume expected in a minute, and in the rest of the session. It trades that share of what
    is left in each minute until the next origin, at the minute's own VWAP.
    """
    misses, variances = [], []
    for origins in orders:
        span = slice(origins[0] + 1, end := origins[0] + 1 + minutes.to_close[origins[0]])
        lengths = np.diff(origins, append=end - 1)
        shares = np.minimum(rate[origins] * lengths / np.maximum(rest[origins], 1e-300), 1)
        left = np.cumprod(np.append(1 - shares[:-1], 0))
        done = np.repeat(-np.diff(left, prepend=1) / lengths, lengths).cumsum()
        lead = (done - minutes.volume[span].cumsum() / minutes.volume[span].sum())[:-1]
        misses.append(np.nansum(lead * np.diff(minutes.vwap[span])))  # the difference of the two mean prices, by parts
        variances.append(np.nansum(lead**2 * minutes.variance[span][1:]))
    return {"realised_bps": math.sqrt(np.mean(np.square(misses))), "expected_bps": math.sqrt(np.mean(variances))}
