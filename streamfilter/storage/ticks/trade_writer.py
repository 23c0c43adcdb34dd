"""Trades as the plain CSV or Parquet layout."""

from collections.abc import Iterable
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from streamfilter.core.errors import InputError
from streamfilter.core.trades import Trades

_TIME, _NUMBER = pa.timestamp("ns", "UTC"), pa.float64()
_SCHEMA = pa.schema({"time": _TIME, "symbol": pa.string(), "price": _NUMBER, "size": _NUMBER, "id": pa.int64()})


def write_trades(batches: Iterable[Trades], path: Path, name: str) -> None:
    """`name` is the file's final name, whose ending selects the format."""
    if not name.lower().endswith((".parquet", ".csv", ".csv.gz")):
        raise InputError(f"{name}: the name must end in .parquet, .csv or .csv.gz")
    with pa.output_stream(str(path), compression="gzip" if name.lower().endswith(".gz") else None) as sink:
        if name.lower().endswith(".parquet"):
            writer = pyarrow.parquet.ParquetWriter(sink, _SCHEMA, use_dictionary=["symbol"])
        else:
            sink.write(",".join(_SCHEMA.names).encode() + b"\n")
            options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
            writer = pyarrow.csv.CSVWriter(sink, _SCHEMA, write_options=options)
        with writer:
            for batch in batches:
                symbols = pa.array(batch.names).take(batch.symbol)
                writer.write_table(pa.table([batch.time, symbols, batch.price, batch.size, batch.id], schema=_SCHEMA))
