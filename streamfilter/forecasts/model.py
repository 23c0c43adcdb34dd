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
LIVES = (1.64, 17.0, 195.0, 451.0)  # in which each component fades to 1/e
NIGHT = 180.0  # that a close counts for
_LEVEL_VARIANCE, _LEVEL_LIFE, _SHAPE_LIFE = 4.0, 1e6, 5e4


class Model(NamedTuple):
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
        variances=(0.0734, 0.0712, 0.0194, 0.0353),
        loadings=(0.0, 0.0, 0.0, 0.0, 0.0),
        usual_day=(0.526, 0.0819, 0.256, 0.733, 0.765, 0.5, -0.341, 0.376, 0.0155, 0.0939, 0.253),
        doubts=(0.0589, 0.00257, 0.0132, 0.018),
        power=1.35,
        noise=0.153,
        noise_memory=222.0,
        noise_target=0.531,
        restlessness=0.306,
        outlier=17.6,
        exposure=0.0,
        convexity=0.574,
        scale=1.02,
        scale_memory=2430.0,
        band=(0.882, 0.932, 0.0, 0.247, 0.501),
    ),
    Model(
        variances=(0.0102, 0.0185, 0.0051, 0.00847),
        loadings=(0.87, 0.952, 1.02, 0.753, 0.833),
        usual_day=(0.436, 0.226, -0.301, 0.32, 0.202, -0.0763, -0.234, 0.271, -0.0389, -0.0307, 0.0449),
        doubts=(0.0177, 0.00249, 0.00197, 0.0089),
        power=1.1,
        noise=0.495,
        noise_memory=145.0,
        noise_target=0.185,
        restlessness=0.552,
        outlier=44.7,
        exposure=0.598,
        convexity=0.593,
        scale=1.18,
        scale_memory=4170.0,
        band=(2.96, 0.72, 0.193, 0.541, 0.619),
    ),
    Model(
        variances=(0.448, 0.0891, 0.0163, 0.0139),
        loadings=(0.723, 0.873, 0.62, 0.672, 0.704),
        usual_day=(0.595, 0.628, 0.286, -0.375, -0.199, -0.704, -0.364, 0.15, -0.243, 0.079, 0.0846),
        doubts=(0.194, 0.00982, 0.00927, 0.0285),
        power=1.33,
        noise=3.79,
        noise_memory=252.0,
        noise_target=0.317,
        restlessness=0.142,
        outlier=32.2,
        exposure=0.125,
        convexity=0.756,
        scale=0.905,
        scale_memory=998.0,
        band=(1.0, 1.0, 0.8, 0.25, 0.5),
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
    rates = 1 / np.array([*LIVES, _LEVEL_LIFE] + [_SHAPE_LIFE] * 11)
    *components, season = model.loadings
    return (
        rates,
        [*model.variances, _LEVEL_VARIANCE, *doubts, clock, clock],
        [*components, components[SLOWEST]] + [season] * 11,
        [0.0] * (LEVEL + 1) + list(np.append(known, (1, 1)) * model.usual_day),
        *(getattr(model, name) for name in _NUMBERS),
        model.band,
    )
