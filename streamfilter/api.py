"""`read` and `replay`: the commands of those names, with Arrow tables in place of files."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np
import pyarrow as pa

from streamfilter.core import options
from streamfilter.core.errors import InputError
from streamfilter.core.settings import Settings
from streamfilter.core.trades import CALENDARS_KEY, NO_ID, Trades
from streamfilter.engine.engine import Block
from streamfilter.history.played import Played
from streamfilter.history.replay import replay_of
from streamfilter.market.market import Market
from streamfilter.market.observe import STREAMS
from streamfilter.storage.row_writer import TIME, as_table, events_table, schema_of
from streamfilter.storage.ticks.doubts import doubts
from streamfilter.storage.ticks.reader import take_reading
from streamfilter.storage.ticks.source import Source

_TRADES = pa.schema(
    {
        "time": TIME,
        "symbol": pa.string(),
        "price": pa.float64(),
        "size": pa.float64(),
        "side": pa.string(),
        "id": pa.int64(),
    }
)
_SIDES = pa.array([None, "buy", "sell"], pa.string())


class Replayed(tuple[pa.Table, pa.Table, pa.Table]):
    """The three row tables, by position, by attribute or by name. It also has `events`, and the `summary` of --json."""

    durations: pa.Table
    ticks: pa.Table
    counts: pa.Table
    events: pa.Table
    summary: dict[str, Any]

    @classmethod
    def _of(cls, tables: dict[str, pa.Table], events: pa.Table, summary: dict[str, Any]) -> Self:
        replayed = cls(tables[stream] for stream in STREAMS)
        vars(replayed).update(tables, events=events, summary=summary)
        return replayed

    def __getitem__(self, key: Any) -> Any:
        return vars(self)[key] if isinstance(key, str) else super().__getitem__(key)

    def __repr__(self) -> str:
        return f"Replayed({', '.join(f'{len(self[name]):,} {name}' for name in (*STREAMS, 'events'))})"


def read(source: Any, **choices: Any) -> pa.Table:
    """The trades that `replay` would keep, in time order: time, symbol, price, size, side and id.

    `source` is a path, a folder, a pattern, a list of those, or a table or DataFrame. The keywords are the options of
    `streamfilter inspect`, with `start` and `end` for --from and --to.
    """
    chosen = options.parse_keywords(choices, options.READ)
    files, settings = Source(_paths_or_table(source), take_reading(chosen, sides=True)), Settings(**chosen)

    def collect(batches: Iterator[Trades]) -> pa.Table:
        market = Market(settings)
        table = pa.Table.from_batches([_as_batch(kept) for batch in batches for kept in market.kept(batch)], _TRADES)
        calendars = {symbol: tape.calendar for symbol, tape in market.tapes.items()}
        _warn(market.account() | files.account())
        return table.replace_schema_metadata({CALENDARS_KEY: msgspec.json.encode(calendars)})

    return files.run(collect)


def replay(source: Any, **choices: Any) -> Replayed:
    """The rows of durations, ticks and counts. `source` is as for `read`, or a daemon's state folder, and the keywords
    are the options of `streamfilter replay`."""
    given = set(chosen := options.parse_keywords(choices, options.REPLAY))
    params, reading = chosen.pop("params", None), take_reading(chosen)

    def collect(played: Played) -> Replayed:
        parts = {stream: [schema_of(stream, played.uses_factors).empty_table()] for stream in STREAMS}
        for blocks in played.blocks():
            for stream, tables in parts.items():
                own: list[Block] = [block for block in blocks if block.stream == stream]
                tables += [as_table(stream, own)] if own else []
        _warn(summary := played.account())
        return Replayed._of(
            {name: pa.concat_tables(x) for name, x in parts.items()}, events_table(played.events), summary
        )

    return replay_of(_paths_or_table(source), params, chosen, given, reading, warnings.warn).run(collect)


def _paths_or_table(source: Any) -> list[Path] | pa.Table:
    named = [source] if isinstance(source, str | os.PathLike) else source
    if isinstance(named, Iterator | list | tuple):
        return [Path(each).expanduser() for each in named]
    try:
        return pa.table(source)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"neither a path nor a table that Arrow can hold: {error}") from None


def _as_batch(trades: Trades) -> pa.RecordBatch:
    sides = np.zeros(len(trades), np.uint8) if trades.side is None else trades.side
    symbols, ids = pa.array(trades.names, pa.string()).take(trades.symbol), pa.array(trades.id, mask=trades.id == NO_ID)
    return pa.record_batch(
        [pa.array(trades.time, TIME), symbols, trades.price, trades.size, _SIDES.take(sides), ids], schema=_TRADES
    )


def _warn(account: dict[str, Any]) -> None:
    for doubt in doubts(account):
        warnings.warn(doubt, stacklevel=5)
