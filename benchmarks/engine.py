"""The engine on real trades with the default models: `engine.py [replay] [start] [push] [trade]`.

`replay` and `start` run beside an earlier commit of this repository, in turns. Needs Linux, git and the real trades.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import real_files
import streamfilter as sf
from streamfilter.core.calendar import Calendar
from streamfilter.core.settings import Settings
from streamfilter.market.tape import STREAMS
from streamfilter.models.parameters import Parameters, SymbolParameters
from tables import heading, row, timed

CHECKOUT, CORES = Path(__file__).parents[1], sorted(os.sched_getaffinity(0))
WEEK = 7 * 86_400 * 10**9
PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)
FIRST_ROW = "import streamfilter as sf; sf.replay('replay_data/two_symbols.csv', end='2024-01-01T00:01Z')"


@cache
def stocks() -> pa.Table:
    return sf.read(real_files.DATA / "lean/equity/usa/tick").select(["time", "symbol", "price", "size"])


def write_repeated(path: Path, names: int, weeks: int) -> int:
    """The stocks under so many names each, in so many weeks."""
    table = stocks().replace_schema_metadata()
    copies = (
        table.set_column(1, "symbol", pc.binary_join_element_wise(table["symbol"], str(n), "")) for n in range(names)
    )
    week = pa.concat_tables(copies).sort_by("time")
    with pq.ParquetWriter(path, week.schema) as writer:
        for n in range(weeks):
            writer.write_table(week.set_column(0, "time", pc.add(week["time"], pa.scalar(n * WEEK, pa.duration("ns")))))
    return len(week) * weeks


def run(tree: Path, cache: Path, cores: int, *arguments: object) -> tuple[float, float]:
    """The seconds and the peak MB of Python with this source tree."""
    env = os.environ | {"PYTHONPATH": f"{tree}:{tree / 'adapters'}", "NUMBA_CACHE_DIR": str(cache)}
    command = ["taskset", "-c", ",".join(map(str, CORES[:cores])), sys.executable, *map(str, arguments)]
    started = time.perf_counter()
    # Through a small parent, since a process starts with its parent's peak.
    done = subprocess.run([sys.executable, "-Sc", PEAK, *command], cwd=tree, env=env, capture_output=True, check=True)
    return time.perf_counter() - started, int(done.stdout.split()[-1]) * 1024 / 1e6


def replay(trees: dict[str, Path], scratch: Path, rounds: int, weeks: int) -> None:
    count, out = write_repeated(source := scratch / "trades.parquet", 2, weeks), scratch / "rows"
    command = "-m", "streamfilter", "replay", source, "--calendar", "XNYS", "--out", out
    runs, sizes = {(name, cores): [] for cores in (1, 2) for name in trees}, {}
    for tree in trees.values():
        run(tree, scratch / "cache", 2, *command, "--to", "2013-10-08")
    for name, cores in list(runs) * rounds:
        shutil.rmtree(out)
        runs[name, cores].append(run(trees[name], scratch / "cache", cores, *command))
        sizes[name] = sum(path.stat().st_size for path in out.iterdir())
    heading(f"{count:,} trades", "cores", "trades/s", "times the peer on one core", "peak MB", "bytes written a trade")
    rates = {key: count / statistics.median(seconds for seconds, _ in found) for key, found in runs.items()}
    for (name, cores), rate in rates.items():
        peak = max(megabytes for _, megabytes in runs[name, cores])
        row(
            name,
            cores,
            f"{rate:,.0f}",
            f"{rate / next(iter(rates.values())):.2f}",
            f"{peak:.0f}",
            f"{sizes[name] / count:.0f}",
        )


def start(trees: dict[str, Path], scratch: Path, rounds: int, weeks: int) -> None:
    whole = "-m", "streamfilter", "replay", "replay_data/two_symbols.csv"
    heading("with nothing compiled", *(f"{name}, s" for name in trees), "ratio")
    for label, command in (("the first rows", ("-c", FIRST_ROW)), ("3,000 trades, with their fits", whole)):
        turns = [
            [run(tree, Path(tempfile.mkdtemp(dir=scratch)), 2, *command)[0] for tree in trees.values()]
            for _ in range(rounds)
        ]
        peer, ours = np.median(turns, axis=0)
        row(label, f"{peer:.1f}", f"{ours:.1f}", f"{ours / peer:.2f}")


def market_of(symbols: int, each: int) -> pa.Table:
    """Every symbol has a stretch of one stock's trades, moved to begin at 10:00 on the first day."""
    own = [stocks().filter(pc.field("symbol") == name) for name in ("AIG", "BAC", "IBM", "SPY")]
    days = [
        {name: table[name].to_numpy() for name in ("price", "size")} | {"time": table["time"].cast("int64").to_numpy()}
        for table in own
    ]
    random, parts, opening = np.random.default_rng(0), [], int(np.datetime64("2013-10-07T14:00", "ns").astype(int))
    for symbol in range(symbols):
        day = days[symbol % 4]
        first = random.integers(0, len(day["time"]))
        part = {name: column.take(first + np.arange(each), mode="wrap") for name, column in day.items()}
        waits = np.diff(part["time"], prepend=part["time"][0]).clip(0, 60 * 10**9)  # without the nights
        parts.append(part | {"time": opening + waits.cumsum(), "symbol": np.full(each, symbol)})
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    names = pa.array([f"S{n}" for n in range(symbols)])
    return pa.table(columns | {"symbol": names.take(columns["symbol"])}).sort_by("time").combine_chunks()


def push(trees: dict[str, Path], scratch: Path, rounds: int, weeks: int) -> None:
    """From a cold start, with its warm-up fits; and with each stock's fitted models, once all symbols have traded."""
    (teacher := sf.Engine(calendar="XNYS")).push(stocks())
    tables = {symbols: market_of(symbols, 3_000_000 // symbols) for symbols in (10, 5000)}
    heading("`push` of 1,000 trades", "10 symbols, trades/s", "5,000 symbols", "ratio")
    for label, params in (("fitted", parameters_of(teacher, 5000, scratch)), ("from a cold start", None)):
        engines, spent = {symbols: sf.Engine(params=params) for symbols in tables}, dict.fromkeys(tables, 0.0)
        for start in range(0, 3_000_000, 100_000):  # in turns, so that both meet the same machine
            for symbols, engine in engines.items():
                batches = tables[symbols].slice(start, 100_000).to_batches(1000)
                seconds = timed(lambda: [*map(engine.push, batches), engine.take()])[0]  # noqa: B023
                spent[symbols] += seconds * (not params or start >= 1_000_000)
        few, many = ((2_000_000 if params else 3_000_000) / seconds for seconds in spent.values())
        row(label, f"{few:,.0f}", f"{many:,.0f}", f"{many / few:.2f}")


def parameters_of(teacher: sf.Engine, symbols: int, scratch: Path) -> Path:
    parameters = Parameters.empty(Settings())
    for n in range(symbols):
        fits = (teacher.parameters_of(teacher.symbols[n % 4], stream) for stream in STREAMS)
        parameters.symbols[f"S{n}"] = SymbolParameters(Calendar(), 0.01, *fits)
    (path := scratch / "params.json").write_bytes(msgspec.json.encode(parameters))
    return path


def trade(trees: dict[str, Path], scratch: Path, rounds: int, weeks: int) -> None:
    table = stocks().filter(pc.field("symbol") == "IBM")
    engine, rows = (
        sf.Engine(calendar="XNYS"),
        zip(
            table["time"].cast("int64").to_pylist(), table["price"].to_pylist(), table["size"].to_pylist(), strict=True
        ),
    )
    spent = []
    for moment, price, size in rows:
        started = time.perf_counter_ns()
        engine.trade(moment, "IBM", price, size)
        engine["IBM"].intensity  # noqa: B018
        spent.append((time.perf_counter_ns() - started) / 1000)
    print(f"\n`trade` and then the intensity, {len(spent):,} times: median {np.median(spent):.1f} µs,", end=" ")
    print(
        f"p99 {np.quantile(spent, 0.99):.1f}; mean {np.mean(spent[20_000:]):.1f} after the first 20,000, with the fits"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (replay, start, push, trade)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--peer", default="9631315", help="the commit to run beside")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--weeks", type=int, default=6)
    chosen = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        (peer := Path(folder, "peer")).mkdir()
        subprocess.run(
            ["tar", "-xC", peer],
            input=subprocess.check_output(["git", "archive", chosen.peer], cwd=CHECKOUT),
            check=True,
        )
        for name in chosen.parts:
            parts[name]({chosen.peer: peer, "this": CHECKOUT}, Path(folder), chosen.rounds, chosen.weeks)
