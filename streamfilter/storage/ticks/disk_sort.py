"""Sorting more trades than memory holds: sorted runs go to a temporary file, and are merged from there."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from streamfilter.storage.ticks.order import Chunk, backwardness, gathered, is_unsorted, merged

RUN = 2**19  # trades that are sorted at once
_LEAST_READ = 2**10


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
