"""JSON: a value on each line, or one array of them, which is read a piece at a time. Rows are objects or arrays."""

import codecs
import json
import re
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from streamfilter.core.errors import InputError
from streamfilter.storage.ticks.inputs import Input
from streamfilter.storage.ticks.reader import NotTrades, Reject
from streamfilter_adapters.files import text
from streamfilter_adapters.files.cells import Column, Places
from streamfilter_adapters.files.sheet import SAMPLE_ROWS, Block, Sheet

_Row: TypeAlias = tuple[int, Any, str]  # number, value or the fault, text
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)  # numbers keep their digits
_ENVELOPES = ("hd", "data")  # Databento's header, and a stream's wrapper
_ONE_ARRAY, _BETWEEN = re.compile(rb"\s*\[\s*[\[{\]]"), re.compile(r"[\s,]*")
_FIRST_ROWS, _ROWS = 2**10, 2**14


class JsonSheet(Sheet):
    container = "json"

    def __init__(self, source: Input) -> None:
        super().__init__(source)
        self._is_array = bool(_ONE_ARRAY.match(next(text.as_utf8(source))[1]))
        first = [value for _, value, _ in islice(self._rows(), SAMPLE_ROWS)]
        rows = [_opened(value) for value in first if isinstance(value, dict | list)]
        if not rows:
            raise NotTrades(f"{source.where}: neither JSON lines nor an array of trades")
        self._kind = type(rows[0])
        rows = [row for row in rows if isinstance(row, self._kind)]
        self.header = list(dict.fromkeys(key for row in rows for key in row)) if self._kind is dict else None
        self._keys: list[Any] = self.header or list(range(len(rows[0])))
        self.sample = [[_cell(row, key) or "" for key in self._keys] for row in rows]

    def blocks(self, wanted: Mapping[str, int]) -> Iterator[Block]:
        found, size, where = self._rows(), _FIRST_ROWS, self.input.where
        while rows := list(islice(found, size)):
            faults = [
                Reject(where, number, cause, line) for number, value, line in rows if (cause := self._fault(value))
            ]
            rows = [row for row in rows if not self._fault(row[1])] if faults else rows
            places = Places(where, "row" if self._is_array else "line", lambda row, rows=rows: rows[row][::2])  # type: ignore[misc]
            values, columns, size = [_opened(value) for _, value, _ in rows], {}, _ROWS
            for role, key in ((role, self._keys[position]) for role, position in wanted.items()):
                cells = [None if (x := _cell(row, key)) is None else x.encode(errors="surrogatepass") for row in values]
                columns[role] = Column(
                    role, pa.array(cells, pa.binary()).view(pa.string()), places, np.arange(len(rows))
                )
            yield Block(columns, faults)

    def _fault(self, value: Any) -> str | None:
        if isinstance(value, Exception):
            return _why(value)
        if not isinstance(value, self._kind):
            return f"expected a JSON {'object' if self._kind is dict else 'array'} like the first"
        is_short = self._kind is list and len(value) != len(self._keys)
        return f"expected {len(self._keys)} fields, found {len(value)}" if is_short else None

    def _rows(self) -> Iterator[_Row]:
        return self._elements() if self._is_array else self._lines()

    def _lines(self) -> Iterator[_Row]:
        for lines in text.blocks(self.input):
            for number, line in enumerate(lines.data.decode(errors="surrogateescape").split("\n"), lines.first):
                if line := line.strip(" \t\ufeff\x1a"):
                    try:
                        yield number, _DECODER.decode(line), line
                    except (ValueError, RecursionError) as error:
                        yield number, error, line

    def _elements(self) -> Iterator[_Row]:
        pieces = codecs.iterdecode((data for _, data in text.as_utf8(self.input)), "utf-8", "surrogateescape")
        buffer, position, number = next(pieces).partition("[")[2], 0, 1
        while True:
            position = _BETWEEN.match(buffer, position).end()  # type: ignore[union-attr]
            if buffer.startswith("]", position):
                if buffer[position + 1 :].strip(" \t\n\x1a") or any(piece.strip() for piece in pieces):
                    raise InputError(f"{self.input.where}, after row {number - 1}: there is more after the JSON array")
                return
            try:
                value, end = _DECODER.raw_decode(buffer, position)
            except (ValueError, RecursionError) as error:
                if len(buffer) - position > text.LONGEST_LINE or (more := next(pieces, None)) is None:
                    raise InputError(f"{self.input.where}, row {number}: truncated, or {_why(error)}") from None
                buffer, position = buffer[position:] + more, 0
            else:
                yield number, value, buffer[position:end]
                position, number = end, number + 1


def _why(error: Exception) -> str:
    return f"not valid JSON: {getattr(error, 'msg', 'nested too deeply')}"


def _opened(value: Any) -> Any:
    for key in _ENVELOPES if isinstance(value, dict) else ():
        if isinstance(inner := value.get(key), dict):
            value = inner | value
    return value


def _cell(row: Any, key: Any) -> str | None:
    value = row.get(key) if isinstance(row, dict) else row[key] if key < len(row) else None
    return value if value is None or isinstance(value, str) else str(value)
