"""The three row tables and the events as Parquet."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamfilter.core.atomic import staged
from streamfilter.engine.engine import Block
from streamfilter.engine.events.event import Event
from streamfilter.filters.rows import COLUMNS, FACTOR_COLUMNS
from streamfilter.market.observe import STREAMS

ROWS_VERSION = EVENTS_VERSION = "1"
MODELS_KEY = b"streamfilter.models"
GROUP_ROWS = 100_000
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
    table = coded_table(stream, blocks)
    return table.set_column(1, pa.field("symbol", pa.string(), nullable=False), table["symbol"].cast(pa.string()))


def coded_table(stream: str, blocks: list[Block]) -> pa.Table:
    """With the symbols as a dictionary, as Parquet stores them."""
    schema = schema_of(stream, "market" in blocks[0].columns)
    order = _in_order(trades := np.concatenate([block.columns["trade"] for block in blocks]))
    codes = {symbol: code for code, symbol in enumerate(dict.fromkeys(block.symbol for block in blocks))}
    owners = np.array([codes[block.symbol] for block in blocks], np.int32)
    owners = owners.repeat([len(block.columns["trade"]) for block in blocks]).take(order)

    def column(field: pa.Field) -> pa.Array:
        if field.name == "symbol":
            return pa.DictionaryArray.from_arrays(owners, list(codes), safe=False)
        parts = [block.columns[field.name] for block in blocks]
        joined = np.concatenate(parts, out=trades.view(parts[0].dtype) if parts[0].dtype == float else None)
        return pa.array(joined.take(order, mode="clip"), field.type)

    return pa.table([column(field) for field in schema], _coded(schema))


def _coded(schema: pa.Schema) -> pa.Schema:
    return schema.set(1, pa.field("symbol", pa.dictionary(pa.int32(), pa.string()), nullable=False))


def _in_order(trades: np.ndarray) -> np.ndarray:
    """A stable argsort. numpy sorts values several times as fast as it sorts their places."""
    if trades.max() >= 2**31:
        return trades.argsort(kind="stable")
    (keys := trades << 32 | np.arange(len(trades))).sort()
    return keys & (2**32 - 1)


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
        writers = {
            stream: stack.enter_context(
                parquet_writer(stack.enter_context(pa.OSFile(str(draft), "wb")), stream, factors)
            )
            for stream, draft in zip(STREAMS, drafts, strict=True)
        }
        waiting: dict[str, list[pa.Table]] = {stream: [] for stream in STREAMS}

        def write(blocks: list[Block], fewest: int = GROUP_ROWS) -> None:
            for stream, tables in waiting.items():
                if own := [block for block in blocks if block.stream == stream]:
                    tables.append(coded_table(stream, own))
                if sum(map(len, tables)) >= fewest:
                    writers[stream].write_table(pa.concat_tables(tables).unify_dictionaries())
                    tables.clear()

        yield write
        write([], fewest=1)
        write_events(stack.enter_context(pa.OSFile(str(events_draft), "wb")), events, models())


def parquet_writer(file: pa.NativeFile, stream: str, factors: bool) -> pq.ParquetWriter:
    """It takes symbols as a dictionary, and they are read back as text."""
    # The floats are as good as random: compressing them or keeping statistics only costs time.
    options = {"compression": "none", "use_dictionary": ["symbol"], "write_statistics": ["time", "symbol"]}
    schema = schema_of(stream, factors)
    writer = pq.ParquetWriter(file, _coded(schema), store_schema=False, write_batch_size=2**14, **options)
    writer.add_key_value_metadata(schema.metadata)
    return writer


def write_events(file: pa.NativeFile, events: list[Event], models: Any) -> None:
    with pq.ParquetWriter(file, (table := events_table(events)).schema) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({MODELS_KEY: json.dumps(models)})
