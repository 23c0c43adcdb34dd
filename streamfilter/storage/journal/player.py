"""Entries into an engine. The daemon, its recovery and `replay` all go through here, and so give the same rows."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from streamfilter.batch.panel_history import PanelParameters
from streamfilter.core.settings import Settings
from streamfilter.core.snapshots import Tree
from streamfilter.core.trades import Trades
from streamfilter.engine.engine import Block, Engine
from streamfilter.engine.events.event import Event
from streamfilter.engine.events.log import EventLog
from streamfilter.models.parameters import FACTORS, stream_parameters
from streamfilter.storage.journal.entries import (
    Damage,
    Dropped,
    Entry,
    Faults,
    Fills,
    Fit,
    Listing,
    Mark,
    Outage,
    Position,
    Release,
    Setup,
)
from streamfilter.storage.journal.folder import StateFolder
from streamfilter.storage.journal.segments import Columns, columns_of, notes_in

_MOST_BLOCKS = 20_000  # held at once


def parameters_in(fit: Fit) -> Any:
    if (fit.symbol, fit.stream) == FACTORS:
        return msgspec.convert(fit.parameters, PanelParameters)
    return stream_parameters(fit.stream, fit.parameters)


class Player:
    def __init__(self, checkpoint: Tree | None = None) -> None:
        self.engine, self.events = Engine(Settings(), fits=False), EventLog()
        self.setup: Setup | None = None
        self.version = 0  # of the parameters
        self.last_refit, self.fitted_at = 0, dict[tuple[str, str], int]()
        self.positions: dict[str, tuple[str, int]] = {}  # by feed: a broker's stream, and its last message
        if checkpoint and checkpoint["setup"]:
            self.positions = {
                feed: (stream, number) for feed, (stream, number) in checkpoint.get("positions", {}).items()
            }
            self._set_up(msgspec.convert(checkpoint["setup"], Setup))
            self.engine.restore(checkpoint["engine"])
            self.events.restore(checkpoint["events"])
            self.version, self.last_refit = checkpoint["version"], checkpoint["last_refit"]
            self.fitted_at = {(symbol, stream): time for symbol, stream, time in checkpoint.get("fitted_at", ())}

    def snapshot(self) -> Tree:
        self.new_events()
        parts: Tree = {"setup": self.setup, "engine": self.engine.snapshot(), "events": self.events.snapshot()}
        parts["fitted_at"] = [[*key, time] for key, time in self.fitted_at.items()]
        return parts | {"version": self.version, "last_refit": self.last_refit, "positions": self.positions}

    def new_events(self) -> list[Event]:
        self.events.add(events := self.engine.take_events())
        return events

    def apply(self, entry: Entry) -> Iterator[list[Block]]:
        """An entry about an unknown symbol is passed over, since damage may have cost its listing."""
        engine, tapes = self.engine, self.engine.market.tapes
        match entry:
            case Fills():
                yield from engine.process(Trades.of_tuples(entry.trades))
            case Mark() if entry.symbol in tapes:
                yield engine.advance(entry.symbol, entry.time, entry.heard_until)
            case Dropped():
                engine.market.count_dropped(entry.counts)
            case Outage():
                yield engine.interrupt(entry.symbols)
            case Damage():
                yield engine.interrupt()
            case Release():
                yield from engine.release()
            case Position():
                self.positions[entry.feed] = entry.stream, entry.message
            case Setup():
                self._set_up(entry)
            case Listing() if entry.symbol not in tapes:
                engine.market.open_tape(entry.symbol, entry.calendar, entry.tick)
            case Listing() if entry.tick:
                tapes[entry.symbol].fix_tick(entry.tick)
            case Fit() if entry.symbol in tapes or (entry.symbol, entry.stream) == FACTORS:
                self._settle(entry)

    def play(self, table: pa.Table, faults: Faults) -> Iterator[list[Block]]:
        """The same rows as `apply` gives, from far larger batches."""
        blocks: list[Block] = []
        for found in self._play(table, faults):
            blocks += found
            if len(blocks) >= _MOST_BLOCKS:
                yield _by_time(blocks)
                blocks = []
        yield _by_time(blocks)

    def _play(self, table: pa.Table, faults: Faults) -> Iterator[list[Block]]:
        columns, start = columns_of(table), 0
        for row, note in notes_in(table):
            if not isinstance(note, Dropped | Position):
                yield from self._play_rows(columns, np.arange(start, row))
                start = row
            if isinstance(note, Damage):
                faults.damaged_records.append(note.cause)
            yield from self.apply(note)
        yield from self._play_rows(columns, np.arange(start, len(table)))

    def _play_rows(self, columns: Columns, rows: np.ndarray) -> Iterator[list[Block]]:
        """Symbols do not interact. So all trades before their symbol's first mark go together, then all first
        marks, and so on."""
        trades, rows = columns.trades, rows[(columns.is_trade[rows] | columns.is_mark[rows])]
        if not len(rows):
            return
        order = trades.symbol[rows].argsort(kind="stable")
        codes, marks = trades.symbol[rows[order]], columns.is_mark[rows[order]]
        earlier, turns = marks.cumsum() - marks, np.empty(len(rows), np.int64)
        turns[order] = 2 * (earlier - earlier[codes.searchsorted(codes)]) + marks
        rows, turns = rows[turns.argsort(kind="stable")], np.sort(turns)
        for start, stop in pairwise([*np.flatnonzero(np.diff(turns, prepend=-1)).tolist(), len(rows)]):
            if turns[start] % 2 == 0:
                yield from self.engine.process(trades[rows[start:stop]])
                continue
            for row in rows[start:stop]:
                times = trades.time.item(row), columns.heard_until.item(row)
                yield from self.apply(Mark(trades.names[trades.symbol[row]], *times))

    def _set_up(self, setup: Setup) -> None:
        earlier, self.engine = self.engine, Engine(*setup.opened(), fits=False)
        if self.setup:
            self.engine.take_over(earlier)
        self.setup = setup

    def _settle(self, fit: Fit) -> None:
        if fit.cause == "warm-up":
            self.engine.wanted.pop((fit.symbol, fit.stream), None)
        if fit.cause == "refit" or not self.last_refit:
            self.last_refit = fit.time
        if fit.parameters:
            ends_warm_up = fit.ends_warm_up or fit.cause in ("file", "refit")
            self.engine.swap(fit.symbol, fit.stream, fit.tick, parameters_in(fit), ends_warm_up)
            self.version, self.fitted_at[fit.symbol, fit.stream] = fit.version, fit.time


def _by_time(blocks: list[Block]) -> list[Block]:
    for block in blocks:
        block.columns["trade"] = block.columns["time"]
    return blocks


def recover(folder: StateFolder, faults: Faults, stop: int | None = None) -> Player:
    """The state at the end of the journal, or before segment `stop`."""
    first, checkpoint = folder.start(faults, latest=True, stop=stop)
    player = Player(checkpoint)
    for _, table in folder.tables(first, faults, stop):
        for _ in player.play(table, faults):
            player.new_events()
    return player
