"""What a trade costs on a Dask cluster and on its way through NATS. Needs Linux and nats-server."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from commands import COMMAND, measure
from soak import Running, cpu_seconds
from tables import heading, row

_TRADES_A_SECOND_AND_SYMBOL = 0.43  # 100 million in 6.5 hours, over 10,000 symbols


@contextmanager
def started(*command: object, **pipes: int) -> Iterator[subprocess.Popen[str]]:
    with subprocess.Popen([str(part) for part in command], text=True, **pipes) as process:  # type: ignore[call-overload]
        try:
            yield process
        finally:
            process.kill()


def history(folder: Path, size: int = 10_000_000) -> None:
    from distributed import LocalCluster

    trades, out = folder / "trades.parquet", folder / "rows"
    measure(COMMAND, "simulate", "--trades", size, "--symbols", 40, "--seed", 1, "--out", trades)
    measure(COMMAND, "replay", trades, "--out", out)  # compiles the fits
    heading("replay of 10 million trades in 40 symbols", "trades/s")
    for jobs in (1, 2):
        row(f"`--jobs {jobs}`", f"{size / measure(COMMAND, 'replay', trades, '--jobs', jobs, '--out', out)[0]:,.0f}")
    for workers in (1, 2):
        with LocalCluster(n_workers=workers, threads_per_worker=1, dashboard_address=None, silence_logs=50) as cluster:
            seconds = measure(COMMAND, "replay", trades, "--cluster", cluster.scheduler_address, "--out", out)[0]
        row(f"`--cluster`, {workers} worker{'s' * (workers > 1)}", f"{size / seconds:,.0f}")


def _lines(symbols: int, count: int) -> list[str]:
    """The k-th busiest symbol has a share of 1/k."""
    rng, shares = np.random.default_rng(0), 1 / np.arange(1, symbols + 1)
    owners, prices = rng.choice(symbols, count, p=shares / shares.sum()), [100_000] * symbols
    waits = rng.exponential(1e9 / (_TRADES_A_SECOND_AND_SYMBOL * symbols), count).astype(int)
    moves, lines = rng.integers(-2, 3, count).tolist(), []
    for owner, stamp, move in zip(owners.tolist(), (17 * 10**17 + waits.cumsum()).tolist(), moves, strict=True):
        prices[owner] += move
        lines.append(f'{{"symbol":"S{owner}","time":{stamp},"price":{prices[owner] / 100},"size":1}}\n')
    return lines


def live(folder: Path, symbols: int, count: int = 1_000_000) -> None:
    """A burst: the trades are sent as fast as the collector takes them."""
    names, lines = ",".join(f"S{i}" for i in range(symbols)), _lines(symbols, count)
    server = shutil.which("nats-server", path=f"{os.environ['PATH']}:/usr/sbin") or sys.exit("needs nats-server")
    with ExitStack() as stack:
        flags = "--jetstream", "--store_dir", folder / "broker", "--addr", "127.0.0.1", "--port", -1
        broker = stack.enter_context(started(server, *flags, stderr=subprocess.PIPE))
        port = next(int(line.rpartition(":")[2]) for line in broker.stderr if "client connections" in line)
        url, quiet = f"nats://127.0.0.1:{port}", {"stderr": subprocess.DEVNULL}
        flags = "--url", url, "--symbols", names, "--state", folder / "state", "--listen", "127.0.0.1:0"
        process = stack.enter_context(
            started(COMMAND, "run", "--feed", "nats", *flags, stdout=subprocess.PIPE, **quiet)
        )
        daemon, flags = Running(process), ("--feed", "stdin", "--symbols", names, "--to", url)
        collector = stack.enter_context(started(COMMAND, "collect", *flags, stdin=subprocess.PIPE, **quiet))
        time.sleep(15)  # for both to start
        before = [cpu_seconds(each.pid) for each in (collector, broker, process)]
        collector.stdin.writelines(lines)
        collector.stdin.flush()
        daemon.wait_for(count, every=3)
        spent = np.array([cpu_seconds(each.pid) for each in (collector, broker, process)]) - before
        rates = (f"{count / seconds:,.0f}" for seconds in (*spent[:, 0], spent[2, 1]))
        row(f"{symbols:,}", *rates, f"{daemon.megabytes():.0f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        history(Path(scratch))
    heading("symbols", "trades per CPU-second: collector", "broker", "daemon", "with its workers", "the daemon's MB")
    for width in (100, 500, 2500):
        with tempfile.TemporaryDirectory() as scratch:
            live(Path(scratch), width)
