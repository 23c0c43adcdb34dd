"""A journal as plain trades and outages, for fits and for replays with other options."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from streamfilter.core.trades import Trades
from streamfilter.storage.journal.entries import Damage, Dropped, Faults, Outage
from streamfilter.storage.journal.folder import StateFolder
from streamfilter.storage.journal.segments import columns_of, notes_in


def journal_trades(
    folder: StateFolder, first: int, symbols: Collection[str], faults: Faults
) -> Iterator[tuple[float, Trades]]:
    """Of these symbols, from segment `first` on, each with the share that is done."""
    broken: list[str] = []
    for share, table in folder.tables(first, faults):
        trades, is_trade, *_ = columns_of(table)
        wanted = is_trade & np.array([*(name in symbols for name in trades.names), False])[trades.symbol]
        start, notes = 0, notes_in(table)
        yield from ((share, Trades.none(note.counts)) for _, note in notes if isinstance(note, Dropped))
        breaks = [(row, note) for row, note in notes if isinstance(note, Outage | Damage)]
        for stop, note in [*breaks, (len(table), None)]:
            if len(rows := start + np.flatnonzero(wanted[start:stop])):
                yield share, replace(trades[rows], after_outage=broken)
                broken = []
            if isinstance(note, Outage):
                broken += note.symbols
            elif isinstance(note, Damage):
                faults.damaged_records.append(note.cause)
                broken += symbols
            start = stop
