"""Columns of cells that know where they came from, so that any fault can name its line."""

import csv
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from streamfilter.errors import InputError
from streamfilter_adapters.files.text import Lines


class Column(NamedTuple):
    name: str
    cells: pa.Array
    locate: Callable[[int], str]  # a row's file and line

    def refuse(self, row: int, cause: str) -> NoReturn:
        cell = self.cells[row]
        shown = cell.as_buffer().to_pybytes().decode(errors="replace") if self.is_text and cell.is_valid else None
        shown = str(cell.value if pa.types.is_timestamp(cell.type) else cell) if shown is None else shown
        raise InputError(f"{self.locate(row)}: {self.name} {shown[:60]!r} {cause}")

    @property
    def is_text(self) -> bool:
        return bool(pa.types.is_string(self.cells.type))

    def require(self, holds: Any, cause: str) -> None:
        """Refuse the first cell that is present and for which `holds` is false."""
        holds = holds if isinstance(holds, np.ndarray) else flags(holds)
        if not holds.all() and len(wrong := np.flatnonzero(~holds & flags(self.cells.is_valid()))):
            self.refuse(int(wrong[0]), cause)

    def cast(self, cells: pa.Array, kind: pa.DataType, cause: str) -> pa.Array:
        """Cast `cells`, which are this column's or derived from them. Arrow does not say which one failed."""
        if (result := try_cast(cells, kind)) is not None:
            return result
        low, high = 0, len(cells)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if try_cast(cells[low:middle], kind) is None else (middle, high)
        self.refuse(low, cause)

    def trimmed(self) -> pa.Array:
        """Without surrounding blanks, and null where nothing or a common word for "missing" is left."""
        self.cast(self.cells.view(pa.binary()), pa.string(), "is not UTF-8 text")
        cells = pc.utf8_trim_whitespace(self.cells)
        return pc.if_else(pc.is_in(pc.ascii_lower(cells), _MISSING), None, cells)


_MISSING = pa.array(["", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "\\n"])


def try_cast(cells: pa.Array, kind: pa.DataType) -> pa.Array | None:
    try:
        return cells.cast(kind)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def flags(cells: pa.Array) -> np.ndarray:
    return np.asarray(cells.fill_null(False).to_numpy(zero_copy_only=False))


def split(lines: Lines, separator: str, width: int, wanted: Mapping[str, int]) -> dict[str, Column]:
    """The `wanted` columns, by name and position, of lines that have `width` fields. Blank rows are passed over."""
    if not lines.data.strip(b"\n"):
        return {name: Column(name, pa.array([], pa.string()), str) for name in wanted}
    if b'"' in lines.data and b' "' in lines.data:  # Arrow would keep a quote that follows a blank
        lines = lines._replace(data=re.sub(rb'(?m)(^|%s) +"' % re.escape(separator.encode()), rb'\1"', lines.data))
    table = _parse(lines.data, separator, width, wanted)
    if table is None or all(column.null_count for column in table.columns):
        # Empty the blank rows rather than remove them, which keeps the line numbers.
        blank = re.compile(rb'^[ \t"\x1a' + re.escape(separator.encode()) + rb"]+$", re.MULTILINE)
        if (cleaned := blank.sub(b"", lines.data)) != lines.data:
            return split(lines._replace(data=cleaned), separator, width, wanted)

    def filled_lines() -> list[tuple[int, bytes]]:
        return [pair for pair in enumerate(lines.data.split(b"\n"), lines.first) if pair[1]]

    # An unclosed quote would silently swallow the lines after it.
    if table is None or (b'"' in lines.data and len(table) != len(filled_lines())):
        for number, line in filled_lines():
            if cause := _fault(line, separator, width):
                raise InputError(f"{lines.where}, line {number}: {cause}")
        raise InputError(f"{lines.where}, at or after line {lines.first}: the lines cannot be split into fields")

    def locate(row: int) -> str:
        return f"{lines.where}, line {filled_lines()[row][0]}"

    return {name: Column(name, table[str(position)].combine_chunks(), locate) for name, position in wanted.items()}


def _parse(data: bytes, separator: str, width: int, wanted: Mapping[str, int]) -> pa.Table | None:
    names = [str(position) for position in wanted.values()]
    try:
        return pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(
                column_names=list(map(str, range(width))), use_threads=False, block_size=len(data) + 1
            ),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=names,
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,  # only the cells that are used need to be text
            ),
        )
    except pa.ArrowInvalid:
        return None


def _fault(line: bytes, separator: str, width: int) -> str | None:
    try:
        found = len(next(csv.reader([line.decode(errors="replace")], delimiter=separator, strict=True)))
    except csv.Error as error:
        return f"a quoted field must end on its own line ({error})"
    return None if found == width else f"expected {width} fields, found {found}"
