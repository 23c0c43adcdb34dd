"""The trades as files: one for each shard of the symbols and stretch of time. Each trade keeps its position."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamfilter.core.calendar import Calendar
from streamfilter.core.trades import Trades, batch_size
from streamfilter.storage.places import Place

STRETCH = 2**21  # trades, roughly
_COLUMNS = ("symbol", "time", "price", "size", "id", "kind", "position")


def write_table(place: Place, table: pa.Table) -> None:
    with place.written() as file, pa.ipc.new_stream(file, table.schema) as writer:
        writer.write_table(table)


def read_table(place: Place) -> pa.Table:
    with place.opened() as file:
        return pa.ipc.open_stream(file).read_all()


class Split(NamedTuple):
    folder: Place
    shards: int
    stretches: int
    trades: int
    names: list[str]
    calendars: dict[str, Calendar]
    dropped: dict[str, int]  # by the source

    def used_shards(self) -> range:
        return range(max(min(self.shards, len(self.names)), 1))

    def placed_batches(self, shard: int, stretch: int) -> Iterator[tuple[Trades, np.ndarray]]:
        """Each with its trades' places among those of all shards."""
        if not (place := self.folder / f"{stretch}-{shard}.arrow").exists():
            return
        table, size = read_table(place), batch_size(len(self.names[shard :: self.shards]))
        *columns, kind, position = (table[name].to_numpy() for name in _COLUMNS)
        trades = Trades(self.names, *columns, kind=kind, calendars=self.calendars)  # type: ignore[misc, arg-type]
        yield from ((trades[at : at + size], position[at : at + size]) for at in range(0, len(trades), size))

    def all_batches(self, shard: int) -> Iterator[Trades]:
        return (batch for stretch in range(self.stretches) for batch, _ in self.placed_batches(shard, stretch))


def split(batches: Iterable[Trades], folder: Place, shards: int) -> Split:
    """Symbols are dealt out in the order in which they first trade."""
    folder.remove()
    waiting, dropped, done, stretch, latest = list[Trades](), Counter[str](), 0, 0, Trades.none({})

    def write() -> int:
        columns = {name: np.concatenate([getattr(each, name) for each in waiting]) for name in _COLUMNS[:-1]}
        owners = columns["symbol"] % np.uint16(shards)
        columns["position"], order = np.arange(done, done + len(owners)), owners.argsort(kind="stable")
        for shard, rows in enumerate(np.split(order, np.bincount(owners).cumsum()[:-1])):
            if len(rows):
                write_table(
                    folder / f"{stretch}-{shard}.arrow", pa.table({name: x[rows] for name, x in columns.items()})
                )
        waiting.clear()
        return len(owners)

    for batch in batches:
        dropped.update(batch.dropped)
        if len(batch):
            if sum(map(len, waiting)) >= STRETCH:
                done, stretch = done + write(), stretch + 1
            waiting.append(latest := batch)
    done += write() if waiting else 0
    return Split(folder, shards, stretch + 1, done, list(latest.names), dict(latest.calendars), dict(dropped))
