"""Counts of many series, driven by a market factor, sector factors and own factors."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, Self, Unpack

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from streamfilter.core.errors import InputError
from streamfilter.inference.estimable import Estimable, SamplingOptions, Setting, require_known
from streamfilter.kernels.random import make_key
from streamfilter.statespace.arrays import as_offsets, as_table, in_order, one_of, whole_number
from streamfilter.statespace.densities.negative_binomial import NegativeBinomial, size_of
from streamfilter.statespace.density import Densities
from streamfilter.statespace.domains import COEFFICIENT, DISPERSION, LEVEL, PHI, SIGMA, WIDEST_STATE, Domain
from streamfilter.statespace.factors import Factors
from streamfilter.statespace.process import accumulate
from streamfilter.statespace.sectors import sector_labels, sector_names
from streamfilter.statespace.support import COUNTS

if TYPE_CHECKING:
    from streamfilter.filters.factor_filter import FactorFilter
    from streamfilter.inference.results.result import Fit
    from streamfilter.statespace.sample import Sample

MOST_SERIES, MOST_HARMONICS = 5000, 24


def fourier(times: np.ndarray, period: float | None, harmonics: int) -> np.ndarray:
    """Time × (cos and sin of the first harmonic, of the second, …)."""
    angles = 2 * np.pi * (times % (period or 1) / (period or 1))[:, None] * np.arange(1, harmonics + 1)
    return np.stack((np.cos(angles), np.sin(angles)), axis=2).reshape(len(times), 2 * harmonics)


def season_at(times: np.ndarray, period: float | None, season: tuple[Any, ...]) -> np.ndarray:
    """By time, and by series if each has its own."""
    coefficients = np.atleast_2d(season)
    terms, shifts = fourier(times, period, coefficients.shape[1] // 2), np.zeros((len(times), len(coefficients)))
    for term, column in zip(terms.T, coefficients.T, strict=True):  # BLAS would round a row by how many come with it
        shifts += term[:, None] * column
    return shifts


def checked_harmonics(given: Any, period: Any, rows: int) -> int:
    harmonics = whole_number("harmonics", 2 * (period is not None) if given is None else given, 0, MOST_HARMONICS)
    checked_season([0.0] * 2 * harmonics, period, 1)
    if period is not None and harmonics and period > rows:
        raise InputError(f"a season needs a whole period of {period:g} rows, but there are {rows}")
    return harmonics


def check_panel_size(series: int) -> None:
    if series < 2:
        raise InputError("a factor model needs at least 2 series side by side; for one there is Counts")
    if series > MOST_SERIES:
        raise InputError(f"there can be at most {MOST_SERIES:,} series, not {series:,}: are rows and columns swapped?")


def panel_sample(ys: ArrayLike, offsets: ArrayLike | None, names: tuple[str, ...], series: int) -> "Sample":
    from streamfilter.statespace.sample import Sample

    values = in_order(*as_table(ys, "counts"), names, "counts")
    if values.shape[1] != series:
        raise InputError(f"the model has {series} series, but the counts have {values.shape[1]} columns")
    return Sample.of_series(COUNTS.confirmed(values, names), as_offsets(offsets, values, names))


def count_densities(dispersion: ArrayLike) -> Densities:
    return Densities(NegativeBinomial(1.0), size_of(dispersion)[:, None])


class FactorCounts(Estimable, frozen=True, tag="factor-counts"):
    """Counts of mean m and variance m·(1 + dispersion²·m). Jung, Liesenfeld and Richard (2008).

    log m of series j = level[j] + season + loading[j]·market + sector_loading[j]·its sector's factor + its own factor,
    all factors being independent zero-mean AR(1)s. `phi` and `sigma` are those of the own factors. One number
    serves for all series.

    >>> model = FactorCounts(level=[3.0, 3.0, 3.0], phi=0.8, sigma=0.1, market_phi=0.8, market_sigma=0.1)
    >>> together, alone = model.filter().update([40, 40, 40]), model.filter().update([40, 20, 20])
    >>> bool(together.market[0] > together.own[0] and alone.own[0] > alone.market[0])
    True
    """

    level: tuple[float, ...]
    phi: tuple[float, ...]
    sigma: tuple[float, ...]
    market_phi: float
    market_sigma: float
    loading: tuple[float, ...] = (1.0,)
    dispersion: tuple[float, ...] = (0.0,)
    sectors: tuple[str | None, ...] = ()  # of each series
    sector_loading: tuple[float, ...] = (1.0,)
    sector_phi: tuple[float, ...] = ()  # in the order of `sector_names`
    sector_sigma: tuple[float, ...] = ()
    period: float | None = None  # in bins, of which the first is t = 1
    season: tuple[Any, ...] = ()  # Fourier coefficients: cos, sin, cos, sin, …; or such a row for each series
    names: tuple[str, ...] = ()

    _SUPPORT = COUNTS
    _BY_SERIES: ClassVar[dict[str, Domain]] = {
        "level": LEVEL,
        "phi": PHI,
        "sigma": SIGMA,
        "loading": COEFFICIENT,
        "dispersion": DISPERSION,
        "sector_loading": COEFFICIENT,
    }

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            msgspec.structs.force_setattr(self, name, value)

        series = whole_number("the number of levels", np.size(self.level), 1, MOST_SERIES)
        put("names", tuple(map(str, self.names)))
        if self.names and not len(set(self.names)) == len(self.names) == series:
            raise InputError(f"names must be {series} different ones, one for each level")
        for name, domain in self._BY_SERIES.items():
            put(name, each_checked(name, domain, getattr(self, name), series))
        put("sectors", sector_labels(self.sectors, self._series()))
        put(
            "sector_loading",
            tuple(g * (s is not None) + 0.0 for g, s in zip(self.sector_loading, self.sectors, strict=True)),
        )
        for name, domain in (("phi", PHI), ("sigma", SIGMA)):
            put(f"market_{name}", domain.checked(f"market_{name}", getattr(self, f"market_{name}")))
            put(
                f"sector_{name}",
                each_checked(f"sector_{name}", domain, getattr(self, f"sector_{name}"), len(self.sector_names)),
            )
        put("season", checked_season(self.season, self.period, series))
        put("period", self.period and float(self.period))
        if max(part.max() for part in self._variances().values()) > WIDEST_STATE**2:
            raise InputError(f"each part of a log intensity must have an sd of at most {WIDEST_STATE:g}")

    @property
    def sector_names(self) -> tuple[str, ...]:
        return sector_names(self.sectors)

    def simulate(self, size: int, seed: int = 0, offsets: ArrayLike | None = None) -> np.ndarray:
        """Counts by time and series, of one path that starts from the stationary law."""
        rng, factors = np.random.default_rng(seed), self._process()
        shocks = rng.standard_normal((len(factors.phi), whole_number("size", size, 0, 2**40) + 1))
        shocks *= np.sqrt(factors.variance)[:, None]
        shocks[:, 1:] *= np.sqrt(1 - factors.phi**2)[:, None]
        common, own = np.split(accumulate(factors.phi.tolist(), shocks)[:, 1:], [factors.loadings.shape[1]])
        signals = (factors.loadings @ common + own).T + self.level + self._season(np.arange(1, size + 1))
        signals += as_offsets(offsets, signals)
        columns = zip(self.dispersion, signals.T, strict=True)
        return np.column_stack([NegativeBinomial.of(each).draw(rng, signal[None]) for each, signal in columns])

    def filter(self, method: str = "eis", seed: int = 0) -> "FactorFilter":
        """A new filter. The seed drives the PITs."""
        from streamfilter.filters.factor_filter import FactorFilter

        one_of("method", method, "eis")
        return FactorFilter(self, [make_key(seed, name) for name in self._series()])

    @classmethod
    def fit(
        cls,
        counts: ArrayLike,
        family: str = "poisson",
        *,
        sectors: Any = None,
        period: float | None = None,
        harmonics: int | None = None,
        shared_season: bool = True,
        offsets: ArrayLike | None = None,
        method: str = "nais",
        draws: int = 64,
        seed: int = 0,
        start: "FactorCounts | None" = None,
        **sampling: Unpack[SamplingOptions],
    ) -> "Fit[Self]":
        """Maximum likelihood from counts by time and series, "poisson" or "negbin". NaN means missing.

        `sectors` is a label or None for each series, or maps labels to lists of series, or is "auto" for those that
        `EigenFactors` suggests. A `period` gives a season of `harmonics` (2) Fourier pairs. The first loading of each
        factor is 1.
        """
        from streamfilter.inference.tuning import Tuning
        from streamfilter.models.counts.factor_fit import fit_factors, found_sectors
        from streamfilter.models.counts.factor_surface import Form
        from streamfilter.statespace.sample import Sample

        require_known("FactorCounts", sampling, SamplingOptions)
        values, names = as_table(counts, "counts")
        sample = Sample.of_series(COUNTS.confirmed(values, names), as_offsets(offsets, values, names))
        harmonics = checked_harmonics(harmonics, period, len(values))
        if isinstance(sectors, str) and sectors == "auto":
            sectors = found_sectors(sample, names, period, harmonics)
        labels = sector_labels(sectors, names or tuple(map(str, range(values.shape[1]))))
        negbin = one_of("family", family, "poisson", "negbin") == "negbin"
        form = Form(names, labels, negbin, period, harmonics, bool(shared_season))
        tuning = Tuning.of(one_of("method", method, "nais", "eis", "pmcmc"), {"draws": draws, "seed": seed, **sampling})
        return fit_factors(form, sample, tuning, start)  # type: ignore[return-value]

    def variance_shares(self) -> dict[str, np.ndarray]:
        """Each series' shares of the variance of its log intensity: "season", "own", "sector" and "market"."""
        parts = self._variances()
        return {name: part / sum(parts.values()) for name, part in parts.items()}

    def means(self) -> np.ndarray:
        """Of the counts, over a whole period."""
        return self._mean_cycle().mean(axis=0)

    def covariances(self) -> np.ndarray:
        """Of the counts, over a whole period."""
        (loadings, _, variance, _), cycle = self._process(), self._mean_cycle()
        common, own = np.split(variance, [loadings.shape[1]])
        logs = loadings * common @ loadings.T + np.diag(own + np.log1p(np.square(self.dispersion)))
        return (
            cycle.T @ cycle / len(cycle) * np.exp(logs) - np.outer(self.means(), self.means()) + np.diag(self.means())
        )

    def _mean_cycle(self) -> np.ndarray:
        latent = sum(part for name, part in self._variances().items() if name != "season")
        return np.exp(self._season(np.arange(256) * (self.period or 1) / 256) + self.level + latent / 2)

    def _variances(self) -> dict[str, np.ndarray]:
        loadings, _, variance, _ = self._process()
        common, own = np.split(variance, [loadings.shape[1]])
        season = np.square(self.season).sum(axis=-1) / 2 + np.zeros(len(own))
        shared = loadings**2 * common
        return {"season": season, "own": own, "sector": shared[:, 1:].sum(axis=1), "market": shared[:, 0]}

    def _series(self) -> tuple[str, ...]:
        return self.names or tuple(map(str, range(len(self.level))))

    def _of_series(self, j: int) -> dict[str, Any]:
        """The parameters that bear on one series."""
        sector = self.sectors[j]
        k = None if sector is None else self.sector_names.index(sector)
        common = {"market_phi": self.market_phi, "market_sigma": self.market_sigma, "sector": sector}
        common["sector_phi"], common["sector_sigma"] = (
            (None, None) if k is None else (self.sector_phi[k], self.sector_sigma[k])
        )
        return {name: getattr(self, name)[j] for name in self._BY_SERIES} | common

    def _season(self, times: np.ndarray) -> np.ndarray:
        return season_at(times, self.period, self.season)

    def _process(self) -> Factors:
        members = np.array(self.sectors, object)[:, None] == np.array(self.sector_names, object)
        loadings = np.column_stack((self.loading, members * np.array(self.sector_loading)[:, None]))
        phi, sigma = (
            [self.market_phi, *self.sector_phi, *self.phi],
            [self.market_sigma, *self.sector_sigma, *self.sigma],
        )
        return Factors.of(loadings, np.array(phi), np.array(sigma))

    def _densities(self) -> Densities:
        return count_densities(self.dispersion)

    def _sample(self, ys: ArrayLike, offsets: ArrayLike | None) -> "Sample":
        return panel_sample(ys, offsets, self.names, len(self.level))

    def _setting(self, sample: "Sample") -> Setting:
        return Setting(
            self._densities(), self._process(), sample.offsets + self._season(sample.steps.cumsum()) + self.level
        )

    def _split(self, state: np.ndarray, means: np.ndarray, sds: np.ndarray) -> dict[str, np.ndarray]:
        """The parts of each state, and the common factors with their sds."""
        places = {name: k for k, name in enumerate((None, *self.sector_names))}
        market = means[:, :1] * self.loading
        sector = means[:, [places[label] for label in self.sectors]] * self.sector_loading + 0.0
        return {
            "market": market,
            "sector": sector,
            "own": state - self.level - market - sector,
            "market_factor": means[:, 0],
            "market_factor_sd": sds[:, 0],
            "sector_factors": means[:, 1:],
            "sector_factors_sd": sds[:, 1:],
        }

    def _parts(self, sample: "Sample", sampler: Any, state: np.ndarray) -> dict[str, np.ndarray]:
        common = 1 + len(self.sector_names)
        return self._split(state, sampler.mean[:, :common].copy(), np.sqrt(sampler.variance[:, :common]))


def each_checked(name: str, domain: Domain, given: Any, count: int) -> tuple[float, ...]:
    values: Sequence[Any] = list(given) if hasattr(given, "__len__") and not isinstance(given, str) else [given]
    if len(values) not in (1, count):
        raise InputError(f"{name} must be one number or {count} of them, not {len(values)}")
    return tuple(domain.checked(name, value) for value in values) * (count if len(values) == 1 else 1)


def checked_season(given: Any, period: Any, series: int) -> tuple[Any, ...]:
    if period is not None and not (isinstance(period, Real) and 2 < float(period) < math.inf):
        raise InputError(f"period must be a number above 2, not {period!r}")
    table = as_table(given, "season")[0]
    by_series = np.ndim(given) == 2
    rows = tuple(
        tuple(COEFFICIENT.checked("season", x) for x in row) for row in (table if by_series else table.T).tolist()
    )
    terms = len(rows[0]) if rows else 0
    if terms % 2 or (by_series and len(rows) != series):
        raise InputError("season must hold pairs of cos and sin coefficients: one row, or one for each series")
    if terms and terms >= float(period or 0):
        raise InputError(f"{terms // 2} harmonics need a period above {terms}, not {period}")
    return rows if by_series else rows[0]
