"""The three row tables and the events as Parquet."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamfilter.aggregate.observe import STREAMS
from streamfilter.engine import Block
from streamfilter.events.event import Event
from streamfilter.files.atomic import staged
from streamfilter.filters.rows import COLUMNS, FACTOR_COLUMNS

ROWS_VERSION = EVENTS_VERSION = "1"
MODELS_KEY = b"streamfilter.models"
_GROUP_ROWS = 100_000
TIME = pa.timestamp("ns", "UTC")


def schema_of(stream: str, factors: bool) -> pa.Schema:
    numbers = [
        *COLUMNS,
        "intensity",
        *(("volatility", "volatility_bps", "tick") if stream == "ticks" else ()),
        *(("resolution",) if stream == "durations" else ()),
        "surprise",
    ]
    kinds = {"time": TIME, "symbol": pa.string(), **dict.fromkeys(numbers, pa.float64())}
    if factors and stream == "counts":
        kinds |= dict.fromkeys(FACTOR_COLUMNS, pa.float64()) | {"sector_name": pa.string()}
    fields = [pa.field(name, kind, nullable=False) for name, kind in (kinds | {"warmup": pa.bool_()}).items()]
    return pa.schema(fields, metadata={"streamfilter.rows.version": ROWS_VERSION})


def as_table(stream: str, blocks: list[Block]) -> pa.Table:
    """Rows in the order of the trades that revealed them, which batching does not change."""

    def joined(name: str) -> np.ndarray:
        return np.concatenate([block.columns[name] for block in blocks])

    schema, order = schema_of(stream, "market" in blocks[0].columns), joined("trade").argsort(kind="stable")
    owners = np.repeat(np.arange(len(blocks)), [len(block.columns["trade"]) for block in blocks])[order]
    symbols = pa.array([block.symbol for block in blocks]).take(owners)
    columns = [
        symbols if field.name == "symbol" else pa.array(joined(field.name).take(order), field.type) for field in schema
    ]
    return pa.table(columns, schema)


def events_table(events: list[Event]) -> pa.Table:
    kinds = {"time": TIME, "began": TIME, "surprise": pa.float64()}
    fields = [pa.field(name, kinds.get(name, pa.string()), nullable=False) for name in Event._fields]
    schema = pa.schema(fields, metadata={"streamfilter.events.version": EVENTS_VERSION})
    return pa.Table.from_pylist([event._asdict() for event in sorted(events)], schema)


@contextmanager
def row_writer(
    folder: Path, factors: bool, events: list[Event], models: Callable[[], Any]
) -> Iterator[Callable[[list[Block]], None]]:
    """`events` are written as the list stands at the end, with the `models` in their metadata."""
    paths = [folder / f"{name}.parquet" for name in (*STREAMS, "events")]
    with staged(paths) as (*drafts, events_draft), ExitStack() as stack:
        # The floats are as good as random: compressing them or keeping statistics only costs time.
        options = {
            "compression": "none",
            "use_dictionary": ["symbol"],
            "write_statistics": ["time", "symbol"],
        }
        writers = {
            stream: stack.enter_context(
                pq.ParquetWriter(
                    stack.enter_context(pa.OSFile(str(draft), "wb")), schema_of(stream, factors), **options
                )
            )
            for stream, draft in zip(STREAMS, drafts, strict=True)
        }
        waiting: dict[str, list[pa.Table]] = {stream: [] for stream in STREAMS}

        def write(blocks: list[Block], fewest: int = _GROUP_ROWS) -> None:
            for stream, tables in waiting.items():
                if own := [block for block in blocks if block.stream == stream]:
                    tables.append(as_table(stream, own))
                if sum(map(len, tables)) >= fewest:
                    writers[stream].write_table(pa.concat_tables(tables))
                    tables.clear()

        yield write
        write([], fewest=1)
        table, file = events_table(events), stack.enter_context(pa.OSFile(str(events_draft), "wb"))
        with pq.ParquetWriter(file, table.schema) as writer:
            writer.write_table(table)
            writer.add_key_value_metadata({MODELS_KEY: json.dumps(models())})
