"""Every symbol's tape, and the account of what was read, kept and dropped."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np

from streamfilter.core.calendar import Calendar
from streamfilter.core.clock import iso
from streamfilter.core.errors import InputError
from streamfilter.core.settings import Settings
from streamfilter.core.snapshots import Saved, Tree
from streamfilter.core.trades import REGULAR, Trades
from streamfilter.market.observe import LONGEST_GAP
from streamfilter.market.tape import Observations, Tape
from streamfilter.models.parameters import Parameters

MOST_SYMBOLS = 20_000
_MOST_BINS = 250_000  # that one piece of a batch may close


class Market(Saved):
    _SAVED = ("_dropped_by_sources",)

    def __init__(self, settings: Settings, parameters: Parameters | None = None) -> None:
        self.settings = settings
        self.parameters = (parameters or Parameters.empty(settings)).checked_against(settings)
        self.tapes: dict[str, Tape] = {}
        self._dropped_by_sources: Counter[str] = Counter()

    def count_dropped(self, counts: dict[str, int]) -> None:
        self._dropped_by_sources.update(counts)

    def pieces(self, trades: Trades) -> Iterator[Trades]:
        """Cut a batch so that the empty bins between sparse trades take bounded memory."""
        if trades.dropped:
            self.count_dropped(trades.dropped)
        if len(trades.names) > MOST_SYMBOLS:
            raise too_many_symbols()
        reach = len(trades.names) * (int(trades.time.max()) - int(trades.time.min())) if len(trades) > 1 else 0
        if reach < _MOST_BINS * self.parameters.bin_ns:
            yield trades
            return
        order, starts = _grouped(trades)
        waits = np.diff(trades.time[order], prepend=0).clip(0, self.settings.max_gap or LONGEST_GAP)
        waits[starts] = 0
        if waits.sum(dtype=float) < _MOST_BINS * self.parameters.bin_ns:
            yield trades
            return
        bins = np.empty(len(trades))
        bins[order] = waits / self.parameters.bin_ns
        cuts = [0, *(np.flatnonzero(np.diff(bins.cumsum() // _MOST_BINS)) + 1).tolist(), len(trades)]
        yield from (trades[start:stop] for start, stop in pairwise(cuts))

    def split(self, piece: Trades) -> list[tuple[str, Iterator[Observations]]]:
        """Each symbol's observations, from one of `pieces`. Their `trade` is a position in the piece. They are made
        as they are asked for, and different symbols' can be asked for in different threads."""
        return [
            (symbol, _observed(tape, columns, rows, piece.position))
            for symbol, tape, columns, rows in self._parts(piece)
        ]

    def kept(self, trades: Trades) -> Iterator[Trades]:
        """Those that the cleaning leaves."""
        for piece in self.pieces(trades):
            found = [np.empty(0, np.int64)]
            for _, tape, columns, rows in self._parts(piece):
                places: list[np.ndarray] = []
                deque(tape.take(tuple(column[rows] for column in columns), places), maxlen=0)
                found += (rows[each] for each in places)
            yield piece[np.sort(np.concatenate(found))]

    def _parts(self, piece: Trades) -> Iterator[tuple[str, Tape, tuple[np.ndarray, ...], np.ndarray]]:
        order, starts = _grouped(piece)
        kinds = piece.kind
        if kinds is None or self.settings.conditions == "all":
            kinds = np.full(len(piece), REGULAR, np.uint8)
        columns, codes = (piece.time, piece.price, piece.size, piece.id, kinds), piece.symbol[order[starts]].tolist()
        for code, (start, stop) in zip(codes, pairwise([*starts.tolist(), len(piece)]), strict=True):
            symbol = piece.names[code]
            tape = self.tapes.get(symbol) or self.open_tape(symbol, *self.terms_of(symbol, piece.calendar_of(symbol)))
            yield symbol, tape, columns, order[start:stop]

    def interrupt(self, symbols: Iterable[str]) -> Iterator[tuple[str, list[Observations]]]:
        return ((symbol, self.tapes[symbol].interrupt()) for symbol in symbols if symbol in self.tapes)

    def finish(self) -> Iterator[tuple[str, list[Observations]]]:
        return ((symbol, self.tapes[symbol].finish()) for symbol in sorted(self.tapes))

    def read_all(self, batches: Iterable[Trades]) -> Iterator[tuple[str, Observations]]:
        def by_symbol() -> Iterator[tuple[str, Iterable[Observations]]]:
            for batch in batches:
                yield from self.interrupt(batch.after_outage)
                for piece in self.pieces(batch):
                    yield from self.split(piece)
            yield from self.finish()

        return ((symbol, each) for symbol, found in by_symbol() for each in found)

    def terms_of(self, symbol: str, calendar: Calendar) -> tuple[Calendar, float | None]:
        """The calendar and tick size that the settings and parameters give, where the source has this calendar."""
        settings, stored = self.settings, self.parameters.symbols.get(symbol)
        if stored:
            calendar = stored.calendar_under(settings, calendar)
        else:
            calendar = calendar.overridden(settings.timezone, settings.session, settings.exchange)
        return calendar, settings.tick_of(symbol) or (stored and stored.tick) or None

    def open_tape(self, symbol: str, calendar: Calendar, tick: float | None) -> Tape:
        if len(self.tapes) >= MOST_SYMBOLS:
            raise too_many_symbols()
        widths = self.parameters.bin_ns, self.parameters.tick_bin_ns
        self.tapes[symbol] = Tape(calendar, tick, *widths, self.settings.max_gap, self.parameters.merge_ns)
        return self.tapes[symbol]

    def account(self, entries: dict[str, dict[str, Any]] | None = None) -> dict[str, Any]:
        """Of all symbols, or of these, as `describe` gave them."""
        if entries is None:
            entries = {symbol: self.describe(symbol) for symbol in sorted(self.tapes)}
        dropped, trades = self._dropped_by_sources.copy(), sum(entry["trades"] for entry in entries.values())
        for entry in entries.values():
            dropped.update(entry["dropped"])
        reasons = dict((+dropped).most_common())
        return {"read": trades + dropped.total(), "trades": trades, "dropped": reasons, "symbols": entries}

    def describe(self, symbol: str) -> dict[str, Any]:
        tape = self.tapes[symbol]
        return {
            "trades": tape.trades,
            "first": iso(tape.first) if tape.trades else None,
            "last": iso(tape.last) if tape.trades else None,
            "tick": tape.tick,
            "session": str(tape.calendar),
            "exchange": tape.calendar.exchange,
            "beyond_calendar": tape.guessed_trades,
            "dropped": {reason: count for reason, count in tape.dropped.items() if count},
            "late_after": iso(tape.late_after) if tape.late_after else None,
            "gaps": tape.gaps,
            "observations": dict(tape.observations),
        }

    def restart_account(self) -> None:
        self._dropped_by_sources.clear()
        for tape in self.tapes.values():
            tape.restart_account()

    def snapshot(self) -> Tree:
        tapes = {
            s: tape.snapshot() | {"calendar": msgspec.to_builtins(tape.calendar)} for s, tape in self.tapes.items()
        }
        return super().snapshot() | {"tapes": tapes}

    def restore(self, tree: Tree) -> None:
        super().restore(tree)
        for symbol, stored in tree["tapes"].items():
            self.open_tape(symbol, msgspec.convert(stored["calendar"], Calendar), None).restore(stored)


def _observed(
    tape: Tape, columns: tuple[np.ndarray, ...], rows: np.ndarray, positions: np.ndarray | None
) -> Iterator[Observations]:
    own = rows if positions is None else positions.take(rows)
    for observations in tape.take(tuple([column.take(rows) for column in columns])):
        places = observations.rows["trade"]
        places[:] = own.take(places)
        yield observations


def _grouped(trades: Trades) -> tuple[np.ndarray, np.ndarray]:
    """Positions of the trades symbol by symbol, and where each symbol starts among them."""
    codes = trades.symbol.astype(np.uint16)  # numpy sorts short integers by radix
    sizes = np.bincount(codes)
    return codes.argsort(kind="stable"), (sizes.cumsum() - sizes)[sizes > 0]


def too_many_symbols() -> InputError:
    return InputError(f"more than {MOST_SYMBOLS:,} symbols: is the symbol column the right one?")
