"""The likelihood surface of the factor model.

Here every common factor has variance 1 and all its loadings are free. Holding the first at 1, as results do, would
make the search hang on how much the first series happens to load.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from streamfilter.inference.likelihood.importance import Approximation, Likelihood
from streamfilter.inference.search.surface import COMMON, NUDGE, Parameter, Surface, offset_slopes
from streamfilter.inference.sites import Sites
from streamfilter.inference.smoothers.interface import Posterior
from streamfilter.models.counts.panel import count_densities, fourier, wave_names
from streamfilter.statespace.density import StateSpace
from streamfilter.statespace.domains import (
    COMMON_PHI,
    DISPERSION,
    LEVEL,
    LOADING,
    PHI,
    SIGMA,
    WAVE,
    WIDEST_STATE,
    Domain,
)
from streamfilter.statespace.factors import Factors
from streamfilter.statespace.sample import Sample
from streamfilter.statespace.sectors import sector_names


def _dispersions(free: np.ndarray) -> np.ndarray:
    return np.array([DISPERSION.from_free(x) for x in free.tolist()])


class Form(NamedTuple):
    kind: Any  # the model's class, which imports this module to be fitted
    names: tuple[str, ...]
    sectors: tuple[str | None, ...]
    negbin: bool
    period: float | None = None
    harmonics: int = 0
    shared_season: bool = True

    def members(self) -> np.ndarray:
        """Series × common factor: whether it loads on it."""
        return np.array([[True, *(label == name for name in sector_names(self.sectors))] for label in self.sectors])


class Point(NamedTuple):
    """Free values, or anything else that there is one of for each of them."""

    level: np.ndarray
    loadings: np.ndarray  # in the order of the true entries of Form.members
    phi: np.ndarray
    sigma: np.ndarray
    dispersion: np.ndarray  # empty for Poisson
    season: np.ndarray  # one row, or one for each series
    common_phi: np.ndarray

    def joined(self) -> np.ndarray:
        return np.concatenate([part.ravel() for part in self])


class FactorSurface(Surface[Any]):
    def __init__(self, form: Form, sample: Sample) -> None:
        self.form, self.sample, self._members = form, sample.observed(), form.members()
        self.terms = fourier(self.sample.steps.cumsum(), form.period, form.harmonics)
        series, common = self._members.shape
        self._names = form.names or tuple(map(str, range(series)))
        self._waves = wave_names(form.harmonics)
        seasonal = [COMMON] if form.shared_season else range(series)
        parts = [
            self._by_series("level", LEVEL),
            [
                Parameter("sector_loading" if k else "loading", self._names[j], LOADING, j)
                for j, k in np.argwhere(self._members).tolist()
            ],
            self._by_series("phi", PHI),
            self._by_series("sigma", SIGMA),
            self._by_series("dispersion", DISPERSION) * form.negbin,
            [
                Parameter("season", wave if j == COMMON else f"{self._names[j]}, {wave}", WAVE, j)
                for j in seasonal
                for wave in self._waves
            ],
            self._by_factor("phi", COMMON_PHI),
        ]
        self._boundaries = np.cumsum([len(part) for part in parts[:-1]])
        self._season_shape = len(seasonal), len(self._waves)
        parameters = [each for part in parts for each in part]
        self._places = self.split(np.arange(len(parameters)))
        process = Factors.of(self._members * 1.0, np.zeros(common + series), np.ones(common + series))
        scale = np.array([each.domain.coarseness for each in parameters]) * 2 / math.sqrt(len(self.sample.steps))
        super().__init__(parameters, Likelihood(self.sample, process), scale)

    def _by_series(self, name: str, domain: Domain) -> list[Parameter]:
        return [Parameter(name, label, domain, j) for j, label in enumerate(self._names)]

    def _by_factor(self, name: str, domain: Domain) -> list[Parameter]:
        sectors = [Parameter(f"sector_{name}", label, domain) for label in sector_names(self.form.sectors)]
        return [Parameter(f"market_{name}", None, domain), *sectors]

    def split(self, free: np.ndarray) -> Point:
        point = Point(*np.split(free, self._boundaries))
        return point._replace(season=point.season.reshape(self._season_shape))

    def _table(self, loadings: np.ndarray) -> np.ndarray:
        table = np.zeros(self._members.shape, loadings.dtype)
        table[self._members] = loadings
        return table

    def _natural(self, free: np.ndarray) -> Point:
        """Every point is a valid model: an own factor that would be too wide gets a smaller sigma."""
        at = self.split(free)
        phi, dispersion = np.tanh(at.phi), _dispersions(at.dispersion) if self.form.negbin else np.zeros(len(at.phi))
        sigma = np.minimum(np.exp(at.sigma), 0.999 * WIDEST_STATE * np.sqrt(1 - phi**2))
        return Point(at.level, self._table(at.loadings), phi, sigma, dispersion, at.season, np.tanh(at.common_phi))

    def state_space(self, free: np.ndarray) -> StateSpace:
        at = self._natural(free)
        phi, sigma = np.append(at.common_phi, at.phi), np.append(np.sqrt(1 - at.common_phi**2), at.sigma)
        offsets = self.sample.offsets + at.level + self.terms @ at.season.T
        return StateSpace(count_densities(at.dispersion), Factors.of(at.loadings, phi, sigma), offsets)

    def _firsts(self, loadings: np.ndarray) -> np.ndarray:
        return loadings[self._members.argmax(axis=0), np.arange(loadings.shape[1])]

    def model(self, free: np.ndarray) -> Any:
        at, form = self._natural(free), self.form
        firsts = self._firsts(at.loadings)
        firsts[np.abs(firsts) < 1e-5] = 1e-5
        loadings, sigma = at.loadings / firsts, np.abs(firsts) * np.sqrt(1 - at.common_phi**2)
        fields = {
            "level": at.level,
            "phi": at.phi,
            "sigma": at.sigma,
            "market_phi": at.common_phi[0],
            "market_sigma": sigma[0],
            "loading": loadings[:, 0],
            "dispersion": at.dispersion,
            "sector_loading": loadings[:, 1:].sum(axis=1),
            "sector_phi": at.common_phi[1:],
            "sector_sigma": sigma[1:],
            "season": at.season[0] if form.shared_season else at.season,
        }
        lists = {name: value.tolist() for name, value in fields.items()}
        return form.kind(**lists, sectors=form.sectors, period=form.period, names=form.names)

    def locate(self, model: Any, guess: np.ndarray) -> np.ndarray:
        """`guess`, with what `model` knows of the series and sectors that it shares with this surface."""
        point, (loadings, phi, variance, _) = self.split(guess.copy()), model._process()
        theirs, table = {name: i for i, name in enumerate(model._series())}, self._table(point.loadings)
        factors = {name: k for k, name in enumerate((None, *model.sector_names))}
        shared = [
            (k, factors[name]) for k, name in enumerate((None, *sector_names(self.form.sectors))) if name in factors
        ]
        for j, i in ((j, theirs[name]) for j, name in enumerate(self._names) if name in theirs):
            point.level[j], point.phi[j] = model.level[i], PHI.start(model.phi[i])
            point.sigma[j] = max(SIGMA.start(model.sigma[i]), -5.0)  # further down there is no slope to leave by
            point.dispersion[j : j + 1] = DISPERSION.start(model.dispersion[i])
            for k, other in shared:
                table[j, k] = loadings[i, other] * math.sqrt(variance[other]) or table[j, k]
        for k, other in shared:
            point.common_phi[k] = PHI.start(phi[other])
        return self.inside(point._replace(loadings=table[self._members]).joined())

    def report(self, free: np.ndarray) -> tuple[list[Parameter], np.ndarray, sparse.csr_array]:
        at, places, model = self._natural(free), self._places, self.model(free)
        first_places, factors = self._firsts(self._table(places.loadings)), np.nonzero(self._members)[1]
        firsts, roots = np.where(free[first_places] == 0, 1e-5, free[first_places]), np.sqrt(1 - at.common_phi**2)
        sigmas, loadings = np.array([model.market_sigma, *model.sector_sigma]), free[places.loadings] / firsts[factors]
        dispersion = at.dispersion[: len(places.dispersion)]
        rises = (_dispersions(free[places.dispersion] + 1e-7) - dispersion) / 1e-7
        values = Point(at.level, loadings, at.phi, at.sigma, dispersion, at.season, at.common_phi).joined()
        ones = np.ones_like
        diagonal = Point(ones(at.level), 1 / firsts[factors], 1 - at.phi**2, at.sigma, rises, ones(at.season), roots**2)
        every, extra = np.arange(len(free)), len(free) + np.arange(len(firsts))
        entries = [
            (diagonal.joined(), every, every),
            (-loadings / firsts[factors], places.loadings, first_places[factors]),
            (np.sign(firsts) * roots, extra, first_places),
            (-sigmas * at.common_phi, extra, places.common_phi),
        ]
        slopes, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        jacobian = sparse.csr_array((slopes, (rows, columns)))
        return self.parameters + self._by_factor("sigma", SIGMA), np.append(values, sigmas), jacobian

    def remarks(self, free: np.ndarray, sds: np.ndarray) -> list[str]:
        clear = self._table((np.abs(free) > 3 * sds)[self._places.loadings]).sum(axis=0)
        names = ["the market", *(f"sector {name!r}" for name in sector_names(self.form.sectors))]
        return [
            f"fewer than two series clearly load on {names[k]}, so it is not a common factor"
            for k in np.flatnonzero(clear < 2).tolist()
        ]

    def together(self, free: np.ndarray) -> list[np.ndarray]:
        """A common factor's own mean and size are uncertain, and that moves all its series' levels and loadings."""
        loadings, directions = self._natural(free).loadings, []
        for k, column in enumerate(loadings.T):
            for places in (self._places.level, *self._places.season.T * (not self.form.shared_season)):
                if len(places) == len(column):
                    directions.append(np.bincount(places, column, len(free)))
            for other in {0, k}:  # a sector can also trade places with the market
                for target, source in {(k, other), (other, k)}:
                    amounts = self._members[:, target] * loadings[:, source]
                    directions.append(np.bincount(self._table(self._places.loadings)[:, target], amounts, len(free)))
        return directions

    def _integral_slope(self, free: np.ndarray, sites: Sites, posterior: Posterior) -> np.ndarray:
        at, slopes, by_offset = self._natural(free), posterior.sampler.slopes, offset_slopes(sites, posterior)
        common = len(at.common_phi)
        by_variance = 2 * slopes.log_variance[common:]
        season = by_offset.T @ self.terms
        return Point(
            by_offset.sum(axis=0),
            slopes.loadings[self._members],
            (1 - at.phi**2) * slopes.phi[common:] + at.phi * by_variance,
            by_variance,
            np.zeros(len(self._places.dispersion)),
            season.sum(axis=0) if self.form.shared_season else season,
            (1 - at.common_phi**2) * slopes.phi[:common],
        ).joined()

    def _density_slope(self, free: np.ndarray, at: Approximation) -> np.ndarray:
        gradient, places = np.zeros(len(free)), self._places.dispersion
        if len(places):
            gradient[places] = self.likelihood.rise(at, count_densities(_dispersions(free[places] + NUDGE))) / NUDGE
        return gradient
