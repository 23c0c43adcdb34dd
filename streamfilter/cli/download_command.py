"""The download command."""

import json
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import click

from streamfilter.cli import options
from streamfilter.cli.daemon_options import url_with
from streamfilter.core import plugins
from streamfilter.core.clock import parse_date
from streamfilter.core.errors import InputError
from streamfilter.core.options import Option, split_symbols


@click.command()
@click.option("--feed", default="binance", show_default=True, help="binance, binance-usdm, bybit or bybit-spot.")
@click.option("--symbols", required=True, metavar="A,B,...", help="Such as BTCUSDT,ETHUSDT.")
@options.declare(Option("first", parse_date, "The first day, in UTC.", "DATE", flag="from"), required=True)
@options.declare(Option("last", parse_date, "The last day.  [default: the first]", "DATE", flag="to"))
@click.option("--kind", default="trades", show_default=True, help="Or aggTrades, from Binance.")
@click.option("--out", type=options.PATH, default=".", metavar="DIR", help="Files go into DIR/FEED.  [default: here]")
@options.declare(Option("url", url_with("http", "https"), "A mirror of the archive.", "HTTP"))
@options.as_json
def download(
    feed: str, symbols: str, first: date, last: date | None, kind: str, out: Path, url: str | None, as_json: bool
) -> None:
    """Fetch daily files of trades from a venue's public archive. Run it again to resume."""
    import asyncio

    from streamfilter.cli import display
    from streamfilter.feeds.download import Download, session

    archive, today = plugins.archive(feed), datetime.now(UTC).date()
    if kind not in archive.kinds:
        raise InputError(f"--kind: {feed} has {' and '.join(archive.kinds)}, not {kind!r}")
    if not first <= (last := last or first) or first > today:
        raise InputError("--from must not be after --to, or in the future")
    days = [first + timedelta(days=n) for n in range((min(last, today) - first).days + 1)]
    if not (paths := [archive.path_of(x, kind, day) for x in dict.fromkeys(split_symbols(symbols)) for day in days]):
        raise InputError("--symbols names no symbol")
    folder, base = out / feed, (url or archive.url).rstrip("/")  # Binance's markets use the same file names
    outcomes: dict[str, list[str]] = {"fetched": [], "present": [], "missing": [], "unchecked": []}

    async def fetch_all() -> None:
        async with session() as http:
            for done, path in enumerate(paths):
                each = Download(http, f"{base}/{path}", target := folder / Path(path).name, archive.has_checksums)
                outcome = await each.run(lambda share, done=done: report((done + share) / len(paths)))  # type: ignore[misc]
                outcomes[outcome].append(str(target))
                outcomes["unchecked"] += [str(target)] * (outcome != "missing" and not each.is_checked)
                report((done + 1) / len(paths))

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot write here: {error.strerror}") from None
    with display.progress("Downloading") as report:
        asyncio.run(fetch_all())
    if len(missing := [Path(path).name for path in outcomes["missing"]]) == len(paths):
        raise InputError(f"{base} has none of these: {display.some(missing)}. Are the symbols, dates and --feed right?")
    if missing:
        display.warn(f"the archive lacks {display.some(missing)}")
    if as_json:
        return print(json.dumps(outcomes, indent=2))
    unchecked = (
        f" {count:,} had no published checksum, and passed their own." if (count := len(outcomes["unchecked"])) else ""
    )
    display.say(
        f"Fetched {len(outcomes['fetched']):,} files into {folder}; {len(outcomes['present']):,} were there.{unchecked}"
    )
