import json
import signal
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from click.testing import CliRunner

from streamfilter.cli import main
from streamfilter.core.calendar import Calendar
from streamfilter.core.clock import SECOND
from streamfilter.core.trades import NO_ID, Trades
from streamfilter.market.tape import OBSERVATION, STREAMS

COMMAND = str(Path(sys.executable).with_name("streamfilter"))
REPLAY_DATA = Path(__file__).parents[1] / "replay_data"
MIDNIGHT = 1_704_153_600 * SECOND  # Tuesday 2024-01-02, UTC


def cli(*arguments):
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def cli_json(*arguments):
    result = cli(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    account = json.loads(result.stdout)
    assert account["read"] == account["trades"] + sum(account["dropped"].values())
    return account


def refusal(*arguments):
    result = cli(*arguments)
    assert (result.exit_code, result.stdout) == (2, ""), result.output
    return result.stderr


def read_rows(folder, names=STREAMS):
    return {name: pq.read_table(folder / f"{name}.parquet") for name in names}


def trades_at(seconds, prices=100.0, sizes=1.0, ids=NO_ID, calendar=None):
    """Trades of the symbol X, at seconds after MIDNIGHT."""
    times = MIDNIGHT + np.rint(np.array(seconds, float) * 1e6).astype(np.int64) * 1000
    columns = (
        np.broadcast_to(np.array(x, kind), times.shape).copy()
        for x, kind in ((prices, float), (sizes, float), (ids, np.int64))
    )
    return Trades(["X"], np.zeros(len(times), np.int32), times, *columns, calendar or Calendar())


def feed(engine, trades):
    """Gives the rows."""
    return list(engine.feed(engine.market.inputs(trades)))


def observed(parts, stream=None):
    """A market's observations in one array, of one stream or all."""
    found = np.concatenate([np.empty(0, OBSERVATION), *(part.copy() for part in parts)])
    return found[found["stream"] == STREAMS.index(stream) if stream else found["stream"] >= 0]
