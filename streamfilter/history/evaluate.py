"""A replay whose rows are scored out of sample."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from streamfilter.batch.evaluation.baselines import BASELINES
from streamfilter.batch.evaluation.scorecard import StreamScorecard
from streamfilter.core.trades import Trades
from streamfilter.engine.engine import Engine
from streamfilter.engine.rows import FIELDS
from streamfilter.kernels.random import make_key
from streamfilter.market.market import by_stream
from streamfilter.market.tape import STREAMS


def evaluated(engine: Engine, batches: Iterable[Trades]) -> dict[str, Any]:
    """The market's account, with each symbol's `streams`."""

    @cache
    def scorecard(symbol: str, stream: str) -> StreamScorecard:
        random = np.random.default_rng(make_key(engine.market.settings.seed, symbol, stream, "baselines"))
        return StreamScorecard(stream, BASELINES[stream], random)

    for rows in engine.run(batches):
        for slot, column, records in by_stream(rows.records):
            changes = np.flatnonzero((np.diff(records["grain"]) != 0) | np.diff(records["warmup"])) + 1
            for part in np.split(records, changes) if (stream := STREAMS[column]) in BASELINES else ():
                columns = {name: part[field].copy() for name, field in FIELDS[stream].items()}
                scorecard(rows.symbols[slot], stream).add(columns | {"time": part["time"], "warmup": part["warmup"]})
    account, models = engine.market.account(), engine.models()
    for symbol, entry in account["symbols"].items():
        entry["streams"] = {x: scorecard(symbol, x).summary(models.get(symbol, {}).get(x)) for x in BASELINES}
    return account
