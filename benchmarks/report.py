"""The report of 100 million rows: one replay's, repeated in time. Needs Linux and 8 GB of disk."""

import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from commands import COMMAND, measure

_USED = ["time", "symbol", "value", "mean", "surprise", "intensity", "state_sd", "pearson", "pit", "logscore", "warmup"]

with tempfile.TemporaryDirectory() as folder:
    trades, rows, page = (Path(folder, name) for name in ("trades.parquet", "rows", "report.html"))
    measure(COMMAND, "simulate", "--symbols", 20, "--trades", 500_000, "--out", trades)
    measure(COMMAND, "replay", trades, "--out", rows)
    table = pq.read_table(rows / "durations.parquet", columns=_USED)
    span = pc.max(table["time"]).value - pc.min(table["time"]).value
    with pq.ParquetWriter(
        rows / "durations.parquet", table.schema, compression="none", use_dictionary=["symbol"]
    ) as file:
        for turn in range(turns := -(-(10**8) // len(table))):
            file.write_table(
                table.set_column(0, table.field(0), pc.add(table["time"], pa.scalar(turn * span, pa.duration("ns"))))
            )
    seconds, peak = measure(COMMAND, "report", rows, "--out", page)
    print(f"{turns * len(table):,} rows: {page.stat().st_size / 1e3:.0f} kB, in {seconds:.0f} s and {peak:.0f} MB")
