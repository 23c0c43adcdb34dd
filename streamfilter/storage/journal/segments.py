"""A stretch of the journal as tables with a row for each trade, mark and note, and its compaction to Parquet."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamfilter.core.atomic import staged
from streamfilter.core.errors import require_version
from streamfilter.core.trades import NO_ID, Trades
from streamfilter.storage.journal.entries import Damage, Entry, Faults, Fills, Mark, Note
from streamfilter.storage.journal.records import VERSION, read_log

_VERSION_KEY = b"streamfilter.journal.version"
_ROWS = 2**16  # of a table
_TIME = pa.timestamp("ns", "UTC")
_SCHEMA = pa.schema(
    {
        "symbol": pa.string(),
        "time": _TIME,
        "price": pa.float64(),
        "size": pa.float64(),
        "id": pa.int64(),
        "kind": pa.uint8(),
        "heard_until": _TIME,  # only a mark has it
        "note": pa.string(),
    },
    metadata={_VERSION_KEY: str(VERSION)},
)
_decode_note = msgspec.json.Decoder(Note).decode


class Segment(NamedTuple):
    number: int
    started: int  # by the daemon's clock
    path: Path  # ends in .log or .parquet

    def tables(self, faults: Faults, columns: list[str] | None = None) -> Iterator[pa.Table]:
        """It may be compacted, or removed, by a daemon that is running."""
        try:
            try:
                data = self.path.with_suffix(".log").read_bytes()
            except FileNotFoundError:
                yield from _read_parquet(self.path.with_suffix(".parquet"), columns)
            else:
                yield from tabulated(read_log(self.path, data, faults))
        except (OSError, pa.ArrowException) as error:
            cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
            yield from tabulated([Damage(f"{self.path}: cannot be read: {cause}")])

    def rows(self) -> int:
        """Roughly."""
        try:
            return pq.read_metadata(self.path).num_rows if self.path.suffix == ".parquet" else _ROWS
        except (OSError, pa.ArrowException):
            return 0

    def compact(self) -> None:
        """The log goes once its Parquet is on disk. One with damaged records is kept, under another name."""
        is_damaged = False  # a torn tail is no damage, and was counted at the start that followed it
        with (
            staged([self.path.with_suffix(".parquet")], durable=True) as (draft,),
            pa.OSFile(str(draft), "wb") as file,
            pq.ParquetWriter(
                file,
                _SCHEMA,
                compression="zstd",
                use_dictionary=["symbol", "price", "size", "kind"],
                column_encoding=dict.fromkeys(("time", "id"), "DELTA_BINARY_PACKED"),
                write_statistics=["time"],
                write_page_checksum=True,
            ) as writer,
        ):
            for table in tabulated(read_log(self.path, self.path.read_bytes(), Faults.none())):
                writer.write_table(table)
                is_damaged |= any(isinstance(note, Damage) for _, note in notes_in(table))
        if is_damaged:
            self.path.replace(self.path.with_suffix(".damaged"))
        self.path.unlink(missing_ok=True)


def _read_parquet(path: Path, columns: list[str] | None) -> Iterator[pa.Table]:
    with pa.OSFile(str(path)) as source:
        file = pq.ParquetFile(source, page_checksum_verification=True, read_dictionary=["symbol"])
        version = (file.schema_arrow.metadata or {}).get(_VERSION_KEY, b"")
        if not version.isdigit():
            raise pa.ArrowInvalid("it is not part of a journal")
        require_version(path, int(version), VERSION)
        for group in range(file.num_row_groups):
            yield file.read_row_group(group, columns, use_threads=False)


def tabulated(entries: Iterable[Entry]) -> Iterator[pa.Table]:
    rows: list[tuple[Any, ...]] = []
    heard: dict[int, int] = {}
    notes: dict[int, bytes] = {}

    def table() -> pa.Table:
        sparse = (list(map(found.get, range(len(rows)))) for found in (heard, notes))
        columns = [*([row[i] for row in rows] for i in range(6)), *sparse]
        for collected in (rows, heard, notes):
            collected.clear()
        return pa.table([pa.array(column, field.type) for column, field in zip(columns, _SCHEMA, strict=True)], _SCHEMA)

    for entry in entries:
        if isinstance(entry, Fills):
            rows += entry.trades
        elif isinstance(entry, Mark):
            heard[len(rows)] = entry.heard_until
            rows.append((entry.symbol, entry.time, None, None, None, None))
        else:
            notes[len(rows)] = msgspec.json.encode(entry)
            rows.append((None,) * 6)
        if len(rows) >= _ROWS:
            yield table()
    if rows:
        yield table()


def notes_in(table: pa.Table) -> list[tuple[int, Note]]:
    """With their rows."""
    places = np.flatnonzero(table["note"].is_valid().to_numpy())
    return list(zip(places.tolist(), map(_decode_note, table["note"].take(places).to_pylist()), strict=True))


class Columns(NamedTuple):
    """Every row of a table as if it were a trade, and which of them are."""

    trades: Trades
    is_trade: np.ndarray
    is_mark: np.ndarray
    heard_until: np.ndarray


def columns_of(table: pa.Table) -> Columns:
    def filled(name: str, blank: float) -> np.ndarray:
        column = table[name].cast(pa.int64()) if table[name].type == _TIME else table[name]
        return column.fill_null(blank).to_numpy()

    symbols = table["symbol"].combine_chunks().dictionary_encode()
    numbers = filled("time", 0), filled("price", np.nan), filled("size", np.nan), filled("id", NO_ID)
    codes = symbols.indices.fill_null(0).to_numpy()
    trades = Trades(symbols.dictionary.to_pylist(), codes, *numbers, kind=filled("kind", 0))
    is_trade, is_mark = (table[name].is_valid().to_numpy() for name in ("kind", "heard_until"))
    return Columns(trades, is_trade, is_mark, filled("heard_until", 0))
