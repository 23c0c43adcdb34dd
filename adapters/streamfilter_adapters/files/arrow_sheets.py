"""Parquet, Arrow files and streams, and tables in memory."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamfilter.core.errors import InputError
from streamfilter.storage.ticks.inputs import Input
from streamfilter_adapters.files.cells import Column, Places, try_cast
from streamfilter_adapters.files.sheet import SAMPLE_ROWS, Block, Sheet

_BATCH_ROWS = 2**17
_ROWS = np.arange(_BATCH_ROWS)


class ArrowSheet(Sheet):
    container = "arrow"

    def __init__(self, source: Input) -> None:
        super().__init__(source)
        self._done = 0
        with self._checked():
            first = next(self._batches(None, SAMPLE_ROWS))
            self._types = first.schema.types
            self.header, self.metadata = first.schema.names, first.schema.metadata or {}
            self.sample = [list(row) for row in zip(*map(_as_text, first.columns), strict=True)]

    def is_duration(self, position: int) -> bool:
        return bool(pa.types.is_duration(self._types[position]))

    def blocks(self, wanted: Mapping[str, int]) -> Iterator[Block]:
        self._done = 0
        with self._checked():
            for batch in filter(len, self._batches(wanted, _BATCH_ROWS)):
                places = Places(self.input.where, "row", partial(_row_of, batch, self._done))
                cells = zip(wanted, batch.columns, strict=True)
                self._done, rows = self._done + len(batch), _ROWS[: len(batch)]
                yield Block({role: Column(role, _plain(each, role), places, rows) for role, each in cells}, [])

    def _batches(self, wanted: Mapping[str, int] | None, rows: int) -> Iterator[pa.RecordBatch]:
        """At least one, which may be empty."""
        for batch in self._stored():
            for start in range(0, max(len(batch), 1), rows):
                yield (batch.select(list(wanted.values())) if wanted else batch).slice(start, rows)

    def _stored(self) -> Iterator[pa.RecordBatch]:
        if (table := self.input.table) is not None:
            yield from filter(len, table.to_batches())
            yield pa.RecordBatch.from_pylist([], table.schema)
            return
        is_file = self.input.head(6) == b"ARROW1"
        with self.input.opened(seekable=is_file) as stream:
            file = pa.ipc.open_file(stream) if is_file else pa.ipc.open_stream(stream)
            for batch in filter(len, map(file.get_batch, range(file.num_record_batches)) if is_file else file):
                batch.validate(full=True)  # nothing else has checked its offsets
                yield batch
            yield pa.RecordBatch.from_pylist([], file.schema)

    @contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, UnicodeError) as error:
            cause, kind = str(error).partition("\n")[0], self.container.title()
            where = f"{self.input.where}, at or after row {self._done + 1}"
            raise InputError(f"{where}: truncated or damaged {kind} ({cause})") from None


class ParquetSheet(ArrowSheet):
    container = "parquet"

    def _batches(self, wanted: Mapping[str, int] | None, rows: int) -> Iterator[pa.RecordBatch]:
        with self.input.opened(seekable=True) as raw:
            schema, done = pq.read_schema(raw), 0
            names = [schema.names[position] for position in wanted.values()] if wanted else None
            coded = [schema.names[wanted["symbol"]]] if wanted and "symbol" in wanted else None
            # Buffered reads keep memory flat even where one row group is the whole file.
            file = pq.ParquetFile(raw, read_dictionary=coded, pre_buffer=False, buffer_size=2**20)
            self.input.position = lambda: done / max(file.metadata.num_rows, 1)
            for batch in file.iter_batches(rows, columns=names and list(dict.fromkeys(names)), use_threads=False):
                done += len(batch)
                yield batch.select(names) if names else batch.replace_schema_metadata(schema.metadata)
            yield pa.RecordBatch.from_pylist([], schema)


def _as_text(cells: pa.Array) -> list[str]:
    if pa.types.is_timestamp(cells.type):  # its zone may be one that Arrow cannot print
        cells = cells.view(pa.timestamp(cells.type.unit))
    text = try_cast(cells, pa.string())
    texts = [b""] * len(cells) if text is None else text.view(pa.binary()).to_pylist()
    return [(each or b"").decode(errors="replace").strip() for each in texts]


def _row_of(batch: pa.RecordBatch, start: int, row: int) -> tuple[int, str]:
    return start + row + 1, ",".join(_as_text(column.slice(row, 1))[0] for column in batch.columns)


def _plain(cells: pa.Array, role: str) -> pa.Array:
    if pa.types.is_dictionary(cells.type) and (role != "symbol" or cells.type.value_type == pa.string_view()):
        cells = cells.dictionary.cast(_plain(cells.dictionary[:0], "").type).take(cells.indices)
    return cells.cast(pa.string()) if cells.type in (pa.large_string(), pa.string_view()) else cells
