"""Reading a Binance CSV beside `pyarrow.csv` alone, and memory by the file's size. Needs Linux and 20 GB of disk."""

import argparse
import os
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from commands import COMMAND, measure
from streamfilter.storage.ticks.reader import Reading
from streamfilter.storage.ticks.source import Source
from tables import heading, row

_PIECE = 10**6


def write_spot_trades(path: Path, rows: int, newest_first: bool = False) -> None:
    def eight_decimals(units: np.ndarray) -> pa.Array:
        whole, fraction = (pa.array(part).cast(pa.string()) for part in np.divmod(units, 10**8))
        return pc.binary_join_element_wise(whole, pc.ascii_lpad(fraction, 8, "0"), ".")

    rng, way = np.random.default_rng(0), -1 if newest_first else 1
    with path.open("wb") as file:
        for start in range(0, rows, _PIECE)[::way]:
            numbers = np.arange(start, start + _PIECE)
            cents, lots = 8_700_000 + rng.integers(-2, 3, _PIECE).cumsum(), rng.integers(1, 10_000, _PIECE)
            times = 1_767_225_600_000_000 + start * 20_000 + np.sort(rng.integers(0, 20_000 * _PIECE, _PIECE))
            truths = [pa.array(["False", "True"]).take(x) for x in (rng.integers(0, 2, _PIECE), np.ones(_PIECE, int))]
            amounts = map(eight_decimals, (cents * 10**6, lots * 1000, cents * lots * 10))
            table = pa.table([5_700_000_000 + numbers, *amounts, times, *truths], list("abcdefg"))
            options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
            pyarrow.csv.write_csv(table.take(np.arange(_PIECE)[::way]), file, options)


def speed(path: Path, rounds: int = 7) -> None:
    def peer(threads: bool) -> int:
        options = pyarrow.csv.ReadOptions(autogenerate_column_names=True, use_threads=threads)
        return len(pyarrow.csv.read_csv(path, options))

    def ours() -> int:
        return Source([path], Reading()).run(lambda batches: sum(map(len, batches)))

    heading("cores", "rows", "pyarrow.csv, s", "ours, s", "ratio")
    allowed = os.sched_getaffinity(0)
    for cores in (allowed, {min(allowed)}):
        os.sched_setaffinity(0, cores)
        seconds: list[list[float]] = [[], []]
        for _ in range(rounds):
            for read, taken in zip((lambda cores=cores: peer(len(cores) > 1), ours), seconds, strict=True):
                started, rows = time.perf_counter(), read()
                taken.append(time.perf_counter() - started)
        theirs, own = map(statistics.median, seconds)
        row(len(cores), f"{rows:,}", f"{theirs:.2f}", f"{own:.2f}", f"{own / theirs:.2f}")
    os.sched_setaffinity(0, allowed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, nargs="*", default=[1, 10, 100])
    sizes = parser.parse_args().millions
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "BTCUSDT-trades-2026-01.csv")
        # First, since a child's peak counts this process's memory at the moment that it is started.
        heading("rows", "order", "`inspect`, s", "peak MB")
        for millions, backwards in ((size, way) for way in (False, True) for size in sizes):
            if not os.fork():
                write_spot_trades(file, millions * _PIECE, backwards)
                os._exit(0)
            os.wait()
            took, peak = measure(COMMAND, "inspect", file)
            row(f"{millions * _PIECE:,}", "newest first" if backwards else "oldest first", f"{took:.1f}", f"{peak:.0f}")
        write_spot_trades(file, 10 * _PIECE)
        speed(file)
