"""The counts of all symbols through one factor filter: is it this symbol, its sector, or the whole market?"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import msgspec
import numpy as np

from streamfilter.batch.panel_history import PanelHistory, PanelParameters, as_sample
from streamfilter.batch.warmup import STARTS, Schedule
from streamfilter.core.calendar import Calendar
from streamfilter.core.clock import DAY, iso
from streamfilter.core.errors import InputError
from streamfilter.core.settings import Settings
from streamfilter.core.snapshots import Tree
from streamfilter.engine.streams import Columns
from streamfilter.filters.factor_filter import FactorFilter
from streamfilter.filters.rows import COLUMNS, PARTS
from streamfilter.kernels.random import make_key
from streamfilter.market.panel import Bins, Panel
from streamfilter.market.tape import Observations
from streamfilter.models.counts.factor import FactorCounts
from streamfilter.models.counts.panel import MOST_SERIES
from streamfilter.models.counts.single import Counts
from streamfilter.models.parameters import Parameters
from streamfilter.statespace.sectors import sector_names

# Until there is a fit, common factors are quick and small, and own factors take the symbol's whole level.
_MARKET, _SECTOR = (0.7, 0.2), (0.7, 0.1)  # phi, sigma
_OWN = {name: value for name, _, value in STARTS["counts"].model._estimates()} | {"loading": 1.0, "sector_loading": 1.0}


def _extended(fitted: FactorCounts | None, symbols: list[str], sectors: Mapping[str, str]) -> FactorCounts:
    """A model of all these symbols, provisional for those that `fitted` lacks."""
    known = {name: fitted._of_series(j) for j, name in enumerate(fitted.names)} if fitted else {}
    entries = [known.get(symbol) or _OWN | {"sector": sectors.get(symbol)} for symbol in symbols]
    labels: Any = tuple(entry["sector"] for entry in entries)
    dynamics = {entry["sector"]: (entry["sector_phi"], entry["sector_sigma"]) for entry in known.values()}
    by_sector = [dynamics.get(name, _SECTOR) for name in sector_names(labels)]
    fields: dict[str, Any] = {name: tuple(entry[name] for entry in entries) for name in _OWN}
    fields["market_phi"], fields["market_sigma"] = (fitted.market_phi, fitted.market_sigma) if fitted else _MARKET
    fields["sector_phi"], fields["sector_sigma"] = ([pair[i] for pair in by_sector] for i in (0, 1))
    return FactorCounts(**fields, sectors=labels, names=tuple(symbols))


def require_room_for(symbols: int) -> None:
    if symbols > MOST_SERIES:
        raise InputError(f"the factor model takes at most {MOST_SERIES:,} symbols: leave out --counts factor")


class FactorStream:
    """With a stored model, its symbols are the members. Without, each symbol joins with its first count."""

    def __init__(self, parameters: Parameters, settings: Settings, ask: Callable[[], None] | None) -> None:
        """With `ask`, a fit that is due is left to the caller."""
        self._latest: dict[str, Any] | None = None
        self._settings, self._bin, self._unit = settings, parameters.bin_ns, parameters.bin
        self._panel, self._calendars = Panel(self._bin), dict[str, Calendar]()
        self.history = PanelHistory(self._calendars, None if settings.finds_sectors else settings.sectors)
        self._places: dict[str, int] = {}
        self._previous: int | None = None
        self.fitted: PanelParameters | None = None
        self._schedule, self._ask = None if parameters.factors else Schedule(STARTS["counts"]), ask
        if stored := parameters.factors:
            streams = {name: parameters.stream(name, "counts") for name in stored.model.names}
            self._calendars |= {name: entry.calendar for name, entry in parameters.symbols.items()}
            self.fitted = PanelParameters(stored.model, {name: each.season for name, each in streams.items() if each})
            self._restart(list(stored.model.names))

    def covers(self, symbol: str) -> bool:
        return self._schedule is not None or symbol in self._places

    def add(self, symbol: str, calendar: Calendar, observations: Observations) -> None:
        self._calendars[symbol] = calendar
        if self._schedule:
            require_room_for(len(self._calendars))
        self._panel.add(symbol, observations)

    def release(self, closed: int | None) -> Iterator[dict[str, Columns]]:
        """Rows by symbol, of the bins that have ended by `closed`, or of all."""
        for bins in self._panel.take(closed):
            while len(bins.numbers):
                count = self._prepare(bins) if self._schedule else len(bins.numbers)
                part, bins = bins.part(None, count).widened(list(self._places)), bins.part(count, None)
                yield self._rows(part)
                if self._schedule:
                    self.history.add(part)

    def is_due(self, closed: int | None) -> bool:
        return self._panel.has_ended(closed)

    def swap(self, fitted: PanelParameters) -> None:
        self.fitted = fitted
        self._restart(list(self._places))

    def snapshot(self) -> Tree:
        return {
            "latest": self._latest,
            "panel": self._panel.snapshot(),
            "history": self.history.snapshot(),
            "schedule": self._schedule and self._schedule.snapshot(),
            "previous": self._previous,
            "fitted": msgspec.to_builtins(self.fitted),
            "calendars": msgspec.to_builtins(self._calendars),
            "symbols": list(self._places),
            "sectors": list(self._filter.model.sectors) if self._places else [],
            "filter": self._filter._snapshot() if self._places else None,
        }

    def restore(self, tree: Tree) -> None:
        self._latest, self._previous = tree["latest"], tree["previous"]
        self._calendars |= msgspec.convert(tree["calendars"], dict[str, Calendar])
        self._panel.restore(tree["panel"])
        self.history.restore(tree["history"])
        if self._schedule:
            self._schedule.restore(tree["schedule"])
            self.fitted = msgspec.convert(tree["fitted"], PanelParameters | None)
        if tree["symbols"]:
            self._restart(tree["symbols"])
            if list(self._filter.model.sectors) == tree["sectors"]:  # else the recent past gives the state
                self._filter._restore(tree["filter"])

    def state(self) -> dict[str, Any] | None:
        """The common factors after the last bin."""
        return self._latest

    def model_of(self, symbol: str) -> dict[str, Any]:
        return {"kind": "factor-counts"} | self._filter.model._of_series(self._places[symbol])

    def intensity_after(self, symbol: str, row: dict[str, float], silence: float) -> float:
        own = self.model_of(symbol)
        model, state = (
            Counts(own["level"], 0.0, 0.0, own["dispersion"]),
            (row["state_mean"], row["state_sd"], row["season"]),
        )
        return model._intensity_after(*state, silence / self._unit) / self._unit

    def _prepare(self, bins: Bins) -> int:
        """Take in a new fit and new symbols. Gives how many of the bins can then be filtered without either."""
        assert self._schedule
        days, seen = (bins.numbers - 1) * self._bin // DAY, ~np.isnan(bins.cells["value"])
        learned, symbols = None, list(self._places)
        if self._schedule.is_due(self.history.count, int(days[0])):
            learned = self._ask() if self._ask else self.history.job(self.fitted.model if self.fitted else None).run()
        joining = [symbol for j, symbol in enumerate(bins.symbols) if seen[0, j] and symbol not in self._places]
        self.fitted = learned or self.fitted
        if learned or joining:
            self._restart(symbols + joining)
        strangers = seen[:, [symbol not in self._places for symbol in bins.symbols]].any(axis=1)
        changes = np.flatnonzero(strangers | (days != days[0]))
        return min(changes[0] if len(changes) else len(days), self._schedule.room(self.history.count))

    def _seasons(self) -> Mapping[str, tuple[float, ...]]:
        return self.fitted.seasons if self.fitted else {}

    def _restart(self, symbols: list[str]) -> None:
        """The old state may mean nothing under the new model, so the recent past is filtered again."""
        self._places, past = {symbol: j for j, symbol in enumerate(symbols)}, self.history.recent()
        model = _extended(self.fitted.model if self.fitted else None, symbols, self._settings.sectors)
        keys = [make_key(self._settings.seed, symbol, "counts") for symbol in symbols]
        self._filter = FactorFilter(model, keys, self.history.count - (len(past.numbers) if past else 0))
        if past:
            self._filter._run(*as_sample(past.widened(symbols), self._seasons(), self._calendars))

    def _rows(self, bins: Bins) -> dict[str, Columns]:
        model, sample = self._filter.model, as_sample(bins, self._seasons(), self._calendars, self._previous)
        rows, self._previous = self._filter._run(*sample), int(bins.numbers[-1])
        # A factor's scale and sign hang on whichever symbol is first; those of its members' mean part do not.
        market = rows.market_factor * math.fsum(model.loading) / len(model.loading)
        sectors = {"": np.zeros(len(market))}
        for k, name in enumerate(model.sector_names):
            loadings = [g for g, label in zip(model.sector_loading, model.sectors, strict=True) if label == name]
            sectors[name] = rows.sector_factors[:, k] * math.fsum(loadings) / len(loadings)
        ends, fitted, found = bins.cells["time"].max(axis=1), set(self.fitted.model.names if self.fitted else ()), {}
        for j, symbol in enumerate(bins.symbols):
            if len(seen := np.flatnonzero(~np.isnan(sample.values[:, j]))):
                sector = model.sectors[j] or ""
                found[symbol] = {name: rows[name][seen, j] for name in (*COLUMNS, *PARTS)} | {
                    "time": ends[seen],
                    "intensity": rows.intensity[seen, j] / self._unit,
                    "market_factor": market[seen],
                    "sector_factor": sectors[sector][seen],
                    "sector_name": np.full(len(seen), sector, object),
                    "warmup": np.full(len(seen), symbol not in fitted),
                    "trade": ends[seen],
                }
        by_sector = {name: float(sectors[name][-1]) for name in model.sector_names}
        self._latest = {
            "time": iso(int(ends[-1])),
            "market": float(market[-1]),
            "sectors": by_sector,
            "warmup": not fitted,
        }
        return found
