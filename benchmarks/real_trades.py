"""How well default replays of real trades are calibrated. Takes Lean and Tsay files or folders."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import stats

STREAMS, FEWEST_DURATIONS = ("durations", "ticks", "counts"), 5000


def replay(*flags: str) -> dict[str, pa.Table]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "streamfilter", "replay", *sys.argv[1:], "--out", folder, *flags]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return {
            name: pq.read_table(Path(folder, f"{name}.parquet"), filters=[("warmup", "=", False)]) for name in STREAMS
        }


def column(table: pa.Table, symbol: str, name: str) -> np.ndarray:
    return table[name].to_numpy()[table["symbol"].to_numpy() == symbol]


def main() -> None:
    default, free = replay(), replay("--max-sigma", "5")
    print("| symbol | PIT distance: durations, ticks, counts | Pearson variance: likewise | intensity / rate |")
    print("|---|---|---|---|")
    for symbol, size in zip(*np.unique(default["durations"]["symbol"], return_counts=True), strict=True):
        if size >= FEWEST_DURATIONS:
            distances = (stats.kstest(column(table, symbol, "pit"), "uniform").statistic for table in default.values())
            variances = (column(table, symbol, "pearson").var() for table in default.values())
            limited, unlimited = (
                np.median(column(rows["durations"], symbol, "intensity"))
                * column(rows["durations"], symbol, "value").mean()
                for rows in (default, free)
            )
            cells = ", ".join(f"{x:.3f}" for x in distances), ", ".join(f"{x:.2f}" for x in variances)
            print(f"| {symbol} | {cells[0]} | {cells[1]} | {limited:.1f} ({unlimited:.1f}) |")


if __name__ == "__main__":
    main()
