"""What a worker does for `replay`, `evaluate` and `fit`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamfilter.batch.evaluation.scorecard import evaluated
from streamfilter.batch.market_fit import Fitted, MarketFit
from streamfilter.engine.engine import Block, Engine
from streamfilter.engine.events.event import Event
from streamfilter.history.cluster.job import Plan
from streamfilter.history.cluster.shards import read_table, write_table
from streamfilter.history.played import Played
from streamfilter.market.market import Market
from streamfilter.market.observe import STREAMS
from streamfilter.storage.places import Place
from streamfilter.storage.row_writer import GROUP_ROWS, coded_table, parquet_writer


class Replayed(NamedTuple):
    account: dict[str, Any]
    events: list[Event]
    models: dict[str, Any]


def _rows_of(plan: Plan, stream: str, stretch: int, shard: int) -> Place:
    return plan.folder / "rows" / f"{stream}-{stretch}-{shard}.arrow"


def part_of(plan: Plan, stream: str, stretch: int) -> Place:
    return plan.folder / stream / f"part-{stretch:06}.parquet"


def replay_shard(plan: Plan, shard: int) -> Replayed:
    """If rows are wanted, each is stored with its place among those of all shards."""
    engine, split, stretch = Engine(plan.settings, plan.parameters), plan.split, 0
    ranks, tables = {name: rank for rank, name in enumerate(sorted(split.names))}, dict[str, list[pa.Table]]()

    def blocks() -> Iterator[list[Block]]:
        nonlocal stretch
        for stretch in range(split.stretches):
            for batch in split.batches(shard, stretch):
                yield from engine.process(batch)
            if stretch < split.stretches - 1:
                store()
        for found in engine.process_all([]):
            for block in found if not engine.factors else ():  # the end of the data reveals them symbol by symbol
                block.columns["trade"][:] = split.trades + ranks[block.symbol]
            yield found
        store()

    def store() -> None:
        while tables:
            stream, own = tables.popitem()
            write_table(_rows_of(plan, stream, stretch, shard), pa.concat_tables(own))

    played = Played(blocks(), lambda: engine, dict, bool(engine.factors))
    for found in played.blocks():
        for stream in STREAMS if plan.options["writes"] else ():
            if own := [block for block in found if block.stream == stream]:
                places = np.sort(np.concatenate([block.columns["trade"] for block in own]))
                tables.setdefault(stream, []).append(coded_table(stream, own).append_column("trade", [places]))
    return Replayed(played.account(), played.events, played.models())


def join_stretch(plan: Plan, stretch: int) -> None:
    """The shards' rows, in the order in which one engine gives them."""
    factors = Market(plan.settings, plan.parameters).parameters.uses_factors(plan.settings)
    for stream in STREAMS:
        places = (_rows_of(plan, stream, stretch, shard) for shard in plan.split.used_shards())
        parts = [read_table(place) for place in places if place.exists()]
        with part_of(plan, stream, stretch).written() as file, parquet_writer(file, stream, factors) as writer:
            if parts:
                rows = pa.concat_tables(parts).unify_dictionaries()
                order = rows["trade"].to_numpy().argsort(kind="stable") if len(parts) > 1 else None
                rows = rows.drop_columns("trade")
                writer.write_table(rows if order is None else rows.take(order), GROUP_ROWS)


def evaluate_shard(plan: Plan, shard: int) -> dict[str, Any]:
    return evaluated(Engine(plan.settings, plan.parameters), plan.split.all_batches(shard))


def fit_shard(plan: Plan, shard: int) -> Fitted:
    fitting = MarketFit(Market(plan.settings, plan.parameters), plan.options["forms"], plan.options["methods"])
    return fitting.read(plan.split.all_batches(shard)).run(1, plan.options["summarise"], lambda share: None)
