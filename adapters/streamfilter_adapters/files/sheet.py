"""A table of cells, whatever it is stored as."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from streamfilter.storage.ticks.inputs import Input
from streamfilter.storage.ticks.reader import Reject
from streamfilter_adapters.files.cells import Column
from streamfilter_adapters.files.headings import bare

SAMPLE_ROWS = 50
# For `rows_begin`: numbers as any locale or spreadsheet writes them.
NUMBER, WHOLE = r"-?\d[\d.,'\s]*(e[-+]?\d+)?", r"-?(\d+|\d{1,3}([.,'\s]\d{3})+)([.,]0+)?|\d[.,]\d+e\+\d+"


class Block(NamedTuple):
    columns: dict[str, Column]
    faults: list[Reject]  # rows that could not be split into cells, and are not among them


class Sheet:
    container: str
    header: list[str] | None
    sample: list[list[str]]  # the first rows, as trimmed text

    def __init__(self, source: Input) -> None:
        self.input, self.metadata = source, dict[bytes, bytes]()

    @property
    def width(self) -> int:
        return len(self.header or self.sample[0])

    def first(self, position: int) -> str:
        """The first cell of this column that is not empty."""
        return next((row[position] for row in self.sample if row[position]), "")

    def is_duration(self, position: int) -> bool:
        return False

    def has(self, *names: str) -> bool:
        """Whether it has all these headings, as `bare` writes them."""
        return set(names) <= set(map(bare, self.header or ()))

    def find(self, **names: str) -> dict[str, int]:
        """By role, the positions of those of these headings that it has."""
        header = [bare(name) for name in self.header or ()]
        return {role: header.index(name) for role, name in names.items() if name in header}

    @property
    def index_columns(self) -> int:
        """1 where pandas has numbered the rows, else 0."""
        return int(self.header is not None and self.header[0] in ("", "Unnamed: 0"))

    @property
    def filled_width(self) -> int:
        """Without an index, or columns at the end that are empty."""
        return max((at + 1 for at in range(self.width) if self.first(at)), default=0) - self.index_columns

    def by_place(self, **places: int) -> dict[str, int]:
        return {role: place + self.index_columns for role, place in places.items()}

    def rows_begin(self, *patterns: str) -> bool:
        """Whether its columns have no names, and most of its first rows begin with such cells."""
        rows = [row[self.index_columns :] for row in self.sample if len(row) - self.index_columns >= len(patterns)]
        alike = sum(
            all(re.fullmatch(*pair, re.IGNORECASE) for pair in zip(patterns, row, strict=False)) for row in rows
        )
        return all(name.isdigit() for name in (self.header or ())[self.index_columns :]) and 2 * alike >= len(rows) > 0

    def blocks(self, wanted: Mapping[str, int]) -> Iterator[Block]:
        """The `wanted` columns, by role and position."""
        raise NotImplementedError
