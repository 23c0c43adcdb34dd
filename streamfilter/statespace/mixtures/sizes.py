"""A law of whole sizes n ≥ 0, of any magnitude: the clock's steps in a duration, or the ticks in a price change.

Five components scale with the state: four negative binomials and a Waring law, whose tail falls as n⁻⁸, so that no
outlier drags the state along. The others are uniform: one about the last size, and ten on fixed ranges of small sizes,
which hold what the state does not govern: bursts, the venue's rhythms, bid-ask bounce.

Everything here is traced. `weights` have a lane for each component and need not sum to 1.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import accumulate
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from streamfilter.kernels.elementary import exp, expm1
from streamfilter.kernels.lanes import at_least, at_most, total, where
from streamfilter.kernels.trace import Lanes
from streamfilter.kernels.value import I64, WIDTH
from streamfilter.statespace.mixtures import weights as gate
from streamfilter.statespace.mixtures.weights import row, within

RANGES = 10
ROWS = 2
_LOW, _HIGH = gate.OWN_ROWS, gate.OWN_ROWS + WIDTH  # each uniform component covers low ≤ n < high
_SCALED, _ECHO = 5, 5
# Each rung's rate is three times the one before, so its powers come from cubing.
_FIRST_RATE, _RUNGS = 2 / 3, 3
_POWER, _TAIL_MEAN, _ECHO_REACH = 8, 3.0, 0.15
_FAVOURED = 0.03  # a share of all sizes


class Ladder(NamedTuple):
    """The four negative binomials."""

    steps: tuple[tuple[int, int], ...]  # each one's rung and size
    log_weights: tuple[float, ...]  # before any learning

    def prior(self) -> np.ndarray:
        return np.array([-5.5, *self.log_weights, -3.0, *[-2.5] * RANGES])


def choose_edges(sizes: np.ndarray) -> tuple[int, ...]:
    """Where the ranges end. They cover the smallest size and the smaller half of the others, spaced partly by share
    and partly by ratio."""
    ordered = np.sort(sizes + 1)
    low, top = np.quantile(ordered, (0.02, min(0.5 + 0.5 * np.mean(ordered == ordered[0]), 0.9)))
    ends = np.unique(np.geomspace(min(low, top / RANGES + 0.9), max(top, RANGES), 400).round())
    shares = ordered.searchsorted(ends, "right")
    progress = 0.6 * shares / shares[-1] + 0.4 * np.log(2 * ends / ends[0]) / np.log(2 * ends[-1] / ends[0])
    chosen, reached = [-1], 0.0
    for left in range(RANGES, 0, -1):
        wanted = int(progress.searchsorted(reached + (1 - reached) / left - 1e-9))
        chosen.append(min(max(wanted, chosen[-1] + 1), len(ends) - left))
        reached = progress[chosen[-1]]
    return _around_favourites(ends[chosen[1:]], sizes)


def _around_favourites(edges: np.ndarray, sizes: np.ndarray) -> tuple[int, ...]:
    """A size that keeps coming, such as one venue's coarser clock step, takes the nearest edges to itself."""
    values, counts = np.unique(sizes[sizes < edges[-1]], return_counts=True)
    favourites = values[(counts > _FAVOURED * len(sizes)) & (counts > 2 * np.append(counts[1:], 0))]
    kept, free = set(favourites[favourites > 0]) | set(favourites + 1), list(edges)
    wanted = sorted(kept, key=lambda edge: (edge not in edges, edge))[:RANGES]
    for edge in wanted:
        free.remove(min(free, key=lambda other: abs(np.log(other / edge))))
    return tuple(sorted(int(edge) for edge in (*wanted, *free)))


def first_weights(ladder: Ladder, edges: tuple[int, ...], sizes: np.ndarray) -> tuple[float, ...]:
    """In logs. A range that is all but empty starts so: learning would take long to empty it."""
    unseen = 0.1 * np.minimum((sizes.max() + 1) / np.array(edges), 1.0) ** 3  # or they would inflate a tiny variance
    shares = (np.histogram(sizes, np.array((0, *edges)) - 0.5)[0] + unseen) / len(sizes)
    return tuple(np.minimum(ladder.prior(), np.log(np.append(np.ones(WIDTH - RANGES), shares))).round(3).tolist())


def start_memory(ladder: Ladder, more_rows: int, edges: tuple[int, ...], typical_size: float) -> np.ndarray:
    memory = gate.start_memory(ROWS + more_rows, ladder.prior(), typical_size)
    memory[_LOW + _ECHO + 1 : _LOW + WIDTH] = 0, *edges[:-1]
    memory[_HIGH : _HIGH + WIDTH] = *[1] * (_ECHO + 1), *edges
    return memory


def _rising(x: Lanes, unit: Lanes) -> Lanes:
    """x·(x + 1)···(x + _POWER − 1), each factor in a `unit` that keeps it in range, and two at a time."""
    outer, square = (x * unit) * ((x + (_POWER - 1)) * unit), unit * unit
    return reduce(mul, (outer + square * (k * (_POWER - 1 - k)) for k in range(1, _POWER // 2)), outer)


class Scale(NamedTuple):
    """The state's part: `scale` is the mean of the middle component, roughly. Probabilities need float64 lanes;
    float32 is enough for moments."""

    scale: Lanes
    rate: Lanes
    ladder: Ladder

    @classmethod
    def of(cls, ladder: Ladder, log_scale: Lanes) -> "Scale":
        scale = exp(within(log_scale, 38.0))
        return cls(scale, _FIRST_RATE / scale, ladder)

    def stops(self) -> list[Lanes]:
        """For each rung, the chance that a geometric size goes no further."""
        stops = [-expm1(-self.rate)]
        for _ in range(_RUNGS - 1):
            stops.append(stops[-1] * (3.0 + stops[-1] * (stops[-1] - 3.0)))
        return stops

    def laws(self, n: float) -> Iterator[tuple[Lanes, Lanes]]:
        """P(N = n) and P(N ≥ n) under each scaled component."""
        a = self.scale * ((_POWER - 1) * _TAIL_MEAN)
        unit = 1.0 / (a + (n + _POWER))
        beyond = _rising(a, unit) / _rising(a + n, unit)
        yield _POWER * beyond * unit, beyond
        stops, reaches = self.stops(), [exp(-self.rate * n)]
        for _ in stops[1:]:
            floored = at_least(reaches[-1], 1e-70)  # keeps slow denormal numbers out
            reaches.append(floored * floored * floored)
        for rung, size in self.ladder.steps:
            stop, reach = stops[rung], reaches[rung]
            # N ≥ n if n steps go on before `size` have stopped.
            terms = list(accumulate((stop * ((n + k) * (1 / (k + 1))) for k in range(size - 1)), mul, initial=reach))
            exactly = reduce(mul, (stop * (n * (1 / k) + 1.0) for k in range(1, size)), reach * stop)
            yield exactly, sum(terms)

    def moments(self) -> Iterator[tuple[Lanes, Lanes]]:
        """E N and E N² under each scaled component."""
        mean = self.scale * _TAIL_MEAN
        yield mean, mean * (mean * (2 * (_POWER - 1) / (_POWER - 2)) + _POWER / (_POWER - 2))
        odds = [at_least(1.0 / stop - 1.0, 0.0) for stop in self.stops()]
        for rung, size in self.ladder.steps:
            yield size * odds[rung], size * odds[rung] * (1.0 + (size + 1) * odds[rung])


class Parts(NamedTuple):
    """Some figure for each component: in `fixed` lanes for the uniform ones, and at each point for the scaled."""

    fixed: Lanes
    scaled: list[Lanes]

    def mixed(self, weights: Lanes) -> Lanes:
        return total(weights * self.fixed) + sum(weights.lane(j) * part for j, part in enumerate(self.scaled))


def _uniform_only(figure: Lanes) -> Lanes:
    return figure * figure.constants(1.0 * (np.arange(WIDTH) >= _SCALED))


def _uniform_mass(memory: Any, n: float) -> Lanes:
    low, high = row(memory, _LOW), row(memory, _HIGH)
    return _uniform_only(where((low <= n) & (high > n), 1.0 / (high - low), 0.0))


def mass(memory: Any, scale: Scale, n: float, weights: Lanes) -> Lanes:
    """P(N = n)."""
    scaled = [exactly for exactly, _ in scale.laws(n)]
    whole = Parts(_uniform_mass(memory, n), scaled).mixed(weights) + 1e-300
    gate.keep_parts(memory, [whole, *scaled])
    return whole


def blame(memory: Any, n: float, weights: Lanes, posterior: Lanes) -> Lanes:
    """Each component's posterior chance, after `mass`."""
    scaled, inverse = gate.blame(memory, _SCALED, posterior)
    return weights * (scaled + _uniform_mass(memory, n) * inverse)


def tail(memory: Any, scale: Scale, n: float) -> Parts:
    """P(N ≥ n)."""
    low, high = row(memory, _LOW), row(memory, _HIGH)
    fixed = at_most(at_least((high - n) / (high - low), 0.0), 1.0)
    return Parts(_uniform_only(fixed), [beyond for _, beyond in scale.laws(n)])


def moments(memory: Any, scale: Scale) -> tuple[Parts, Parts]:
    """E N and E N²."""
    low, high = row(memory, _LOW), row(memory, _HIGH)
    mean, variance = 0.5 * (low + high - 1.0), ((high - low) * (high - low) - 1.0) * (1 / 12)
    means, squares = zip(*scale.moments(), strict=True)
    return Parts(_uniform_only(mean), list(means)), Parts(_uniform_only(variance + mean * mean), list(squares))


def remember(memory: Any, pace: gate.Pace, n: Any) -> None:
    gate.remember(memory, pace, n, n < memory.read(_HIGH + _ECHO + 1))
    reach = (_ECHO_REACH * (n + 1.0)).to(I64)
    memory.write(_LOW + _ECHO, n - reach)
    memory.write(_HIGH + _ECHO, n + reach + 1.0)
