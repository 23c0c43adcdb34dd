"""Files that cover the same time for a symbol. Ids tell which trades they share; without, the user must."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamfilter.core.clock import iso
from streamfilter.core.errors import InputError
from streamfilter.core.trades import NO_ID
from streamfilter.storage.ticks.order import Chunk, joined
from streamfilter.storage.ticks.reader import Reader
from streamfilter.storage.ticks.selection import Selection

_MOST_TIED = 2**18  # trades of one timestamp that are remembered from batch to batch
_RIVALS = 4  # a symbol's latest files, against which another is checked


@dataclass(slots=True)
class _Span:
    file: int
    first: int
    last: int
    has_ids: bool


class Overlaps:
    def __init__(self, readers: Sequence[Reader], selection: Selection, refuse: bool) -> None:
        self._readers, self._names, self._refuse = readers, selection.names, refuse
        self._dropped = selection.dropped
        self._spans: dict[tuple[int, int], _Span] = {}  # by symbol and file
        self._latest: dict[int, list[_Span]] = {}
        self._sharing: set[tuple[int, int]] = set()  # symbols and files that were seen to share an id with another

    def removed_from(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        tied = None
        for chunk in chunks:
            whole = joined([tied, chunk]) if tied and tied.rows and tied.time[0] == chunk.time[0] else chunk
            pairs, firsts, lasts = _groups(whole, len(self._readers))
            is_new = np.ones(whole.rows, bool)
            if len(np.unique(pairs // len(self._readers))) < len(pairs):
                is_new = self._unrepeated(whole)
            for pair, first, last in zip(pairs.tolist(), firsts.tolist(), lasts.tolist(), strict=True):
                self._extend(pair // len(self._readers), pair % len(self._readers), whole, first, last)
            start = max(whole.time.searchsorted(whole.time[-1]), whole.rows - _MOST_TIED)
            tied, is_new = whole.part(start + np.flatnonzero(is_new[start:])), is_new[whole.rows - chunk.rows :]
            yield chunk if is_new.all() else chunk.part(is_new)

    def _unrepeated(self, chunk: Chunk) -> np.ndarray:
        """However many trades lie between the two copies. Copies with other times are left to the cleaning."""
        order, is_new = np.lexsort((chunk.time, chunk.id, chunk.symbol)), np.ones(chunk.rows, bool)
        ids, symbols, times, files = (column[order] for column in (chunk.id, chunk.symbol, chunk.time, chunk.file))
        shared = (ids[1:] == ids[:-1]) & (symbols[1:] == symbols[:-1]) & (ids[1:] != NO_ID) & (files[1:] != files[:-1])
        is_new[order[1:][shared & (times[1:] == times[:-1])]] = False
        shared &= chunk.price[order[1:]] == chunk.price[order[:-1]]
        for side in (files[1:], files[:-1]):
            self._sharing.update(zip(symbols[1:][shared].tolist(), side[shared].tolist(), strict=True))
        self._dropped["duplicate"] += chunk.rows - int(is_new.sum())
        return is_new

    def _extend(self, symbol: int, file: int, chunk: Chunk, first: int, last: int) -> None:
        span = self._spans.setdefault((symbol, file), _Span(file, chunk.time.item(first), 0, chunk.id[first] != NO_ID))
        span.last, rivals = chunk.time.item(last), [x for x in self._latest.get(symbol, ()) if x is not span]
        self._latest[symbol] = sorted([*rivals, span], key=lambda each: each.last)[-_RIVALS:]
        for rival in (each for each in rivals if self._refuse and each.last > span.first and span.last > each.first):
            readers, why = [self._readers[each.file] for each in (rival, span)], "they have no trade ids to tell"
            if rival.has_ids and span.has_ids:
                if readers[0].series == readers[1].series or {(symbol, file), (symbol, rival.file)} <= self._sharing:
                    continue
                why = f"their ids are of different kinds ({readers[0].series}, {readers[1].series}) and cannot tell"
            raise InputError(
                f"{readers[0].input.where} and {readers[1].input.where} overlap: both have {self._names[symbol]!r} at "
                f"{iso(max(span.first, rival.first))}, and {why} which trades are in both. Leave one out, or give "
                "--overlap keep if none is"
            )


def _groups(chunk: Chunk, files: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pair of a symbol and a file as one number, with its first and last row."""
    keys = chunk.symbol.astype(np.int64) * files + chunk.file
    order = (keys.astype(np.uint16) if keys.max() < 2**16 else keys).argsort(kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    return keys[order[starts]], order[starts], order[np.append(starts[1:], len(keys)) - 1]
