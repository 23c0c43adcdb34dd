"""Commands on files: replay, inspect and simulate."""

import time
from collections import deque
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from streamfilter.cli import options
from streamfilter.errors import InputError
from streamfilter.settings import Settings


@click.command()
@options.paths
@click.option("--out", type=options.PATH, metavar="DIR", help="Write durations, ticks, counts and events.parquet here.")
@options.params
@options.as_json
@options.aggregation
@options.filtering
@options.false_alarms
def replay(paths: tuple[Path, ...], out: Path | None, params: Path | None, as_json: bool, **chosen: Any) -> None:
    """Run trade files, folders or a daemon's state folder through the filters."""
    started = time.perf_counter()
    from streamfilter.cli import display
    from streamfilter.cli.replays import replay_of
    from streamfilter.events.event import Event
    from streamfilter.files.row_writer import row_writer
    from streamfilter.monitor.events import EventLog
    from streamfilter.monitor.scores import Scores

    run, scores, events, log = replay_of(paths, params, chosen, options.given()), Scores(), list[Event](), EventLog()
    with (
        row_writer(out, run.uses_factors, events) if out else nullcontext(lambda blocks: None) as write,
        display.progress("Replaying") as report,
    ):
        for blocks in run.blocks(report):
            scores.add(blocks)
            write(blocks)
        events += (engine := run.engine).take_events()
    account, settings = run.account(), engine.market.settings
    account["seconds"] = round(time.perf_counter() - started, 3)
    for symbol, entry in account["symbols"].items():
        entry["streams"] = scores.of(symbol, engine)
    log.add(events)
    log.count_in(account)
    if engine.factors:
        account["factors"] = engine.factors.state()
    if params:
        display.warn_of_parameters(params, engine.market.parameters, list(account["symbols"]), settings)
    display.show_account(account, as_json, settings)
    if not as_json:
        display.show_scores(account, out)


@click.command()
@options.paths
@options.as_json
@options.aggregation
def inspect(paths: tuple[Path, ...], as_json: bool, **chosen: Any) -> None:
    """Say what is recognised, read and dropped in trade files."""
    from streamfilter.aggregate.market import Market
    from streamfilter.cli import display
    from streamfilter.files.source import Source

    settings = Settings(**chosen)
    market, source = Market(settings), Source(paths, settings.timezone)
    with display.progress("Reading") as report:
        deque(market.read_all(source.batches(report)), maxlen=0)
    display.show_account(market.account() | source.account(), as_json, settings)


@click.command()
@click.option("--symbols", type=click.IntRange(1, 20_000), default=3, show_default=True, help="How many symbols.")
@click.option(
    "--trades",
    type=click.IntRange(1, 10**9),
    default=100_000,
    show_default=True,
    help="In all symbols together.",
)
@options.seed
@click.option("--out", type=options.PATH, metavar="FILE", required=True, help="Ending in .parquet, .csv or .csv.gz.")
@click.option("--truth", type=options.PATH, metavar="FILE", help="Also write the true parameters, for --params.")
@click.option("--prefix", default="SIM", show_default=True, help="Letters that the symbols' names start with.")
def simulate(symbols: int, trades: int, seed: int, out: Path, truth: Path | None, prefix: str) -> None:
    """Write trades drawn from the models."""
    from streamfilter.cli import display
    from streamfilter.files.atomic import staged
    from streamfilter.files.trade_writer import write_trades
    from streamfilter.simulation import SimulatedMarket

    if not prefix.isalnum():
        raise InputError(f"--prefix must be letters or digits, not {prefix!r}")
    market = SimulatedMarket(symbols, seed, prefix=prefix)
    with staged([out, *filter(None, [truth])]) as drafts, display.progress("Simulating") as report:
        write_trades(market.batches(trades, report), drafts[0], out.name)
        if truth:
            drafts[1].write_bytes(market.truth(Settings()).encode())
    click.echo(f"Wrote {trades:,} trades in {symbols:,} symbol{'s' * (symbols > 1)} to {out}")
