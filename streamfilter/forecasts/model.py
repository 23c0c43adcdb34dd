"""The model of a symbol's trades, volume and variance. docs/forecasts.md has its equations.

Each of the three has a state of 16 numbers, whose weighted sum is the log of its rate: four components that fade, from
minutes to days; a level; and the sizes of eleven shapes of the day. Volume and variance also lean on the trades' state.
benchmarks/tune_forecasts.py finds the numbers here. Time is in minutes.
"""

from typing import NamedTuple

import numpy as np

from streamfilter.kernels.value import WIDTH

QUANTITIES = ("trades", "volume", "variance")
TRADES, VOLUME, VARIANCE = range(len(QUANTITIES))
SLOWEST, LEVEL, SHAPES = 3, 4, slice(5, WIDTH)  # places in a state
NIGHT = 180.0  # that a close counts for
_LEVEL_VARIANCE, _LEVEL_LIFE, _SHAPE_LIFE = 4.0, 1e6, 5e4


class Model(NamedTuple):
    lives: tuple[float, ...]  # in which each component fades to 1/e
    variances: tuple[float, ...]  # of the components
    loadings: tuple[float, ...]  # on the trades' components, and last on their season
    usual_day: tuple[float, ...]  # sizes of a session's shapes, before any has been seen
    doubts: tuple[float, ...]  # their variances: of the rushes, the smooth shapes, the clock's and a 24-hour day's
    power: float  # of the Tweedie law
    noise: float  # its dispersion in a minute at the usual level, before any has been seen
    noise_memory: float
    noise_target: float  # the mean square that the dispersion gives the standardised surprises
    restlessness: float  # the components' variances grow with this power of the dispersion
    outlier: float  # a surprise with this square moves the state 0.7 times as far as the law says
    exposure: float  # a bin's mean grows with this power of its own trades
    convexity: float  # the share of the components' coming variance that raises a mean
    scale: float  # from what the state predicts to the mean, which outliers raise; before any has been seen
    scale_memory: float
    band: tuple[float, ...]  # weights of the state's, the noise's and the trades' variance; the skew; and the centre


MODELS = (
    Model(
        (1.9, 13, 157, 420),
        (0.078, 0.06, 0.022, 0.034),
        (0, 0, 0, 0, 0),
        (0.51, 0.12, 0.43, 0.73, 0.7, 0.53, -0.34, 0.35, 0.02, 0.1, 0.3),
        (0.057, 0.003, 0.013, 0.044),
        1.35,
        0.2,
        200,
        1,
        0.4,
        20,
        0,
        0.68,
        1.07,
        2000,
        (1, 1, 0, 0.25, 0.5),
    ),
    Model(
        (1.9, 13, 157, 420),
        (0.012, 0.02, 0.005, 0.009),
        (0.8, 0.93, 0.94, 0.75, 0.96),
        (0.37, 0.15, -0.16, 0.32, 0.16, -0.07, -0.2, 0.21, 0, 0, 0),
        (0.025, 0.003, 0.002, 0.009),
        1.15,
        0.5,
        300,
        0.7,
        0.6,
        70,
        0.66,
        0.7,
        1.18,
        2000,
        (1, 1, 0.8, 0.25, 0.5),
    ),
    Model(
        (1.9, 13, 157, 420),
        (0.12, 0.13, 0.022, 0.023),
        (0.65, 0.85, 0.63, 0.82, 0.75),
        (0.52, 0.5, 0.41, -0.33, -0.26, -0.62, -0.31, 0.06, -0.19, 0, 0.1),
        (0.13, 0.012, 0.009, 0.02),
        1.36,
        3,
        500,
        0.3,
        0.4,
        23,
        0.32,
        0.87,
        0.96,
        1200,
        (1, 1, 0.8, 0.25, 0.5),
    ),
)

_NUMBERS = [name for name, kind in Model.__annotations__.items() if kind is float]
CONSTANTS = np.dtype(
    [(name, "f8", WIDTH) for name in ("rates", "variances", "loadings", "prior")]
    + [(name, "f8") for name in _NUMBERS]
    + [("band", "f8", 5)]
)


def constants_of(model: Model, rushes: tuple[bool, bool] | None) -> tuple[object, ...]:
    """For a session that may have a rush at its open and at its close, or for a day without ends."""
    rush, smooth, clock, wave = model.doubts
    if rushes:
        doubts, known = [rush] * 6 + [smooth] * 3, np.repeat([*rushes, all(rushes)], 3)
    else:
        doubts, known = [wave / 2 ** min(n // 2, 2) for n in range(8)] + [clock], np.zeros(9)
    rates = 1 / np.array([*model.lives, _LEVEL_LIFE] + [_SHAPE_LIFE] * 11)
    *components, season = model.loadings
    return (
        rates,
        [*model.variances, _LEVEL_VARIANCE, *doubts, clock, clock],
        [*components, components[SLOWEST]] + [season] * 11,
        [0.0] * (LEVEL + 1) + list(np.append(known, (1, 1)) * model.usual_day),
        *(getattr(model, name) for name in _NUMBERS),
        model.band,
    )
