"""Trades from many files in the order of time, in bounded memory."""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np

_MOSTLY = 0.25  # a file with this share of backward steps is not merely a little out of order
RUN = 2**19  # trades that are sorted at once
_LEAST_READ = 2**10


class OutOfOrder(Exception):
    """The files cannot be merged as they are read, so they must be sorted first."""


class Chunk(NamedTuple):
    """Trades as columns. They are ordered by `time`, and then by `rank`."""

    time: np.ndarray
    rank: np.ndarray
    symbol: np.ndarray
    file: np.ndarray
    price: np.ndarray
    size: np.ndarray
    id: np.ndarray
    kind: np.ndarray
    side: np.ndarray

    @property
    def rows(self) -> int:
        return len(self.time)

    def part(self, rows: slice | np.ndarray) -> Self:
        return type(self)(*(column[rows] for column in self))

    def sorted(self) -> Self:
        order = self.time.argsort(kind="stable")  # quick on the sorted stretches that most chunks consist of
        times, ranks = self.time[order], self.rank[order]
        if np.any((times[1:] == times[:-1]) & (ranks[1:] < ranks[:-1])):
            order = order[np.lexsort((ranks, times))]
        return self.part(order)

    def count_up_to(self, time: int, rank: int) -> int:
        start, stop = self.time.searchsorted(time), self.time.searchsorted(time, "right")
        return int(start + self.rank[start:stop].searchsorted(rank, "right"))


def joined(chunks: Sequence[Chunk]) -> Chunk:
    return chunks[0] if len(chunks) == 1 else Chunk._make(map(np.concatenate, zip(*chunks, strict=True)))


def backwardness(chunk: Chunk) -> float:
    """The share of steps within a symbol that go back in time, of those that move."""
    order = chunk.symbol.argsort(kind="stable")
    steps = np.diff(chunk.time[order])[np.diff(chunk.symbol[order]) == 0]
    return int(np.count_nonzero(steps < 0)) / max(int(np.count_nonzero(steps)), 1)


def is_unsorted(share: float) -> bool:
    return share > _MOSTLY


def settled(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """One file's, in order. A trade may be as much as a chunk late, as where they are in the order of arrival."""
    held, given = None, 0
    for chunk in chunks:
        if (held is None or chunk.time[0] >= held.time[-1]) and not np.any(chunk.time[1:] < chunk.time[:-1]):
            ready, held = held, chunk
        else:
            if is_unsorted(backwardness(chunk)) or chunk.time.min() < given:
                raise OutOfOrder
            both, count = joined([held, chunk] if held else [chunk]).sorted(), held.rows if held else 0
            ready, held = both.part(slice(count)) if count else None, both.part(slice(count, None))
        if ready:
            given = ready.time[-1]
            yield ready
    if held:
        yield held


def merged(streams: Sequence[tuple[int, Callable[[], Iterator[Chunk]]]], most_open: int) -> Iterator[Chunk]:
    """Each stream is in order, and is opened only when the time that it starts at is reached."""
    unopened, heads, given = sorted(streams, key=lambda pair: pair[0])[::-1], dict[Iterator[Chunk], Chunk](), 0

    def refill(stream: Iterator[Chunk]) -> None:
        heads.pop(stream, None)
        if chunk := next(stream, None):
            heads[stream] = chunk
            if chunk.time[0] < given or len(heads) > most_open:
                raise OutOfOrder

    while unopened or heads:
        bound = min(((head.time.item(-1), head.rank.item(-1)) for head in heads.values()), default=None)
        if unopened and (bound is None or unopened[-1][0] <= bound[0]):
            if bound is None or all(head.time[0] >= unopened[-1][0] for head in heads.values()):
                refill(unopened.pop()[1]())
                continue
            bound = unopened[-1][0] - 1, 2**63 - 1
        assert bound
        parts, spent = [], []
        for stream, head in heads.items():
            if count := head.count_up_to(*bound):
                parts.append(head.part(slice(count)))
                heads[stream] = head.part(slice(count, None))
                spent += [stream] * (count == head.rows)
        yield (chunk := parts[0] if len(parts) == 1 else joined(parts).sorted())
        given = chunk.time.item(-1)
        for stream in spent:
            refill(stream)


def gathered(chunks: Iterable[Chunk], rows: Callable[[], int]) -> Iterator[Chunk]:
    """Of at least so many rows, but for the last."""
    waiting, count = [], 0
    for chunk in chunks:
        waiting.append(chunk)
        if (count := count + chunk.rows) >= rows():
            whole, waiting, count = joined(waiting), [], 0
            yield whole
    if waiting:
        yield joined(waiting)


def reranked(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """One file's, so that equal times come as they happened: backwards if it is newest first, or by id if shuffled."""
    share, first_rank = None, 0
    for chunk in gathered(chunks, lambda: 2**16):
        if share is None:
            share, first_rank = backwardness(chunk), chunk.rank.item(0)
        if not is_unsorted(share):
            yield chunk
        elif not is_unsorted(1 - share):
            yield chunk._replace(rank=2 * first_rank + 2**40 - 1 - chunk.rank)
        else:
            yield chunk._replace(rank=np.where(chunk.id >= 0, chunk.id, chunk.rank))


def sorted_on_disk(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """For more trades than memory holds: sorted runs go to a temporary file, and are merged from there."""
    runs: list[tuple[int, int, int]] = []  # first time, offset, rows
    with tempfile.TemporaryFile() as file:

        def read(offset: int, rows: int) -> Iterator[Chunk]:
            size = max(RUN // len(runs), _LEAST_READ)
            for start in range(0, rows, size):
                length = min(size, rows - start) * layout.itemsize
                data = os.pread(file.fileno(), length, offset + start * layout.itemsize)
                yield Chunk._make(np.frombuffer(data, layout)[name].copy() for name in Chunk._fields)

        for run in map(Chunk.sorted, gathered(chunks, lambda: RUN)):
            if not runs and run.rows < RUN:  # that was all
                yield from (run.part(slice(start, start + RUN // 8)) for start in range(0, run.rows, RUN // 8))
                return
            layout = np.dtype([(name, column.dtype) for name, column in run._asdict().items()])
            records = np.rec.fromarrays(run, layout)
            runs.append((run.time.item(0), file.tell(), run.rows))
            try:
                file.write(records.tobytes())
                file.flush()
            except OSError as error:
                cause = f"cannot sort the trades in {tempfile.gettempdir()}: {error.strerror}"
                raise OSError(f"{cause}; TMPDIR names another folder") from None
        yield from merged([(time, partial(read, offset, rows)) for time, offset, rows in runs], len(runs))
