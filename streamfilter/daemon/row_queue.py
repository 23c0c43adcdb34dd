"""Rows on their way to a reader that may be slow."""

from collections import deque
from collections.abc import Iterable, Iterator

import msgspec

from streamfilter.engine.engine import Block

_ROWS_AT_ONCE = 64
_INTERNAL = ("trade", "offset")
_SMALLEST_BLOCK = 10  # rows: a block of one takes as much memory


class RowQueue:
    """Beyond its bound the oldest are dropped, and counted."""

    def __init__(self, most_rows: int) -> None:
        self._blocks, self._most, self._held, self.dropped = deque[Block](), most_rows, 0, 0

    def __len__(self) -> int:
        return len(self._blocks)

    def offer(self, blocks: Iterable[Block]) -> None:
        for block in blocks:
            self._blocks.append(block)
            self._held += max(len(block.columns["time"]), _SMALLEST_BLOCK)
        while self._held > self._most and len(self._blocks) > 1:
            self.dropped += len(self.take().columns["time"])

    def take(self) -> Block:
        self._held -= max(len(self._blocks[0].columns["time"]), _SMALLEST_BLOCK)
        return self._blocks.popleft()


def as_lines(block: Block) -> Iterator[bytes]:
    """JSON, a few rows at a time."""
    names, encoder = [name for name in block.columns if name not in _INTERNAL], msgspec.json.Encoder()
    for start in range(0, len(block.columns["time"]), _ROWS_AT_ONCE):
        rows = zip(*(block.columns[name][start : start + _ROWS_AT_ONCE].tolist() for name in names), strict=True)
        about = {"symbol": block.symbol, "stream": block.stream}
        yield encoder.encode_lines([about | dict(zip(names, row, strict=True)) for row in rows])
