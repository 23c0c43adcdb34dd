"""Commands on a daemon's parameter history: parameters and rollback."""

import json
import time
from pathlib import Path

import click

from streamfilter.cli import options
from streamfilter.core.clock import iso
from streamfilter.core.errors import InputError
from streamfilter.core.options import split_symbols

_folder = click.argument("folder", metavar="DIR", type=options.PATH)
_MOST_SHOWN = 40
_PATIENCE = 60.0  # seconds for a running daemon to take a request


@click.command()
@_folder
@click.option("--out", type=options.PATH, metavar="FILE", help="Write a parameter file, for --params.")
@click.option("--at", "version", type=int, metavar="VERSION", help="Of the file.  [default: the latest]")
@options.as_json
def parameters(folder: Path, out: Path | None, version: int | None, as_json: bool) -> None:
    """List a daemon's fits and what came of them, or write out its parameters."""
    from streamfilter.cli import display
    from streamfilter.core.atomic import staged
    from streamfilter.storage.journal.folder import StateFolder
    from streamfilter.storage.journal.versions import Versions

    if version is not None and not out:
        raise InputError("--at chooses what --out writes, so it needs --out")
    versions = Versions(StateFolder(folder).checked())
    if out:
        content = versions.as_file(version := versions.latest if version is None else version).encode()
        with staged([out]) as (draft,):
            draft.write_bytes(content)
    if as_json:
        names = ("cause", "symbol", "stream", "outcome", "gain")
        fits = [
            {"version": fit.version or None, "time": iso(fit.time)} | {name: getattr(fit, name) for name in names}
            for fit in versions.fits
        ]
        print(json.dumps({"version": versions.latest, "fits": fits}, indent=2))
    elif out:
        display.say(f"Wrote version {version} to {out}")
    else:
        rows: list[list[object]] = [
            [
                fit.version or "-",
                iso(fit.time)[:19].replace("T", " "),
                fit.cause,
                fit.symbol,
                fit.stream,
                fit.outcome,
                display.number(fit.gain, "+.4f"),
            ]
            for fit in versions.fits[-_MOST_SHOWN:]
        ]
        display.table(("version", "time (UTC)", "cause", "symbol", "stream", "outcome", "gain"), range(1, 6), rows)
        more = f" These are the last {len(rows)} of {len(versions.fits):,} fits; --json has all."
        display.say(f"The parameters are at version {versions.latest}.{more * (len(rows) < len(versions.fits))}")


@click.command()
@_folder
@click.option("--to", "version", type=int, metavar="VERSION", help="From `parameters`.  [default: the one before]")
@click.option("--symbols", default="", metavar="A,B,...", help="Only these.")
def rollback(folder: Path, version: int | None, symbols: str) -> None:
    """Put a daemon's earlier parameters back in force, whether it is running or not."""
    from streamfilter.cli import display
    from streamfilter.storage.journal.folder import StateFolder
    from streamfilter.storage.journal.versions import Versions

    versions = Versions(state := StateFolder(folder).checked())
    version = versions.latest - 1 if version is None else version
    request, streams = versions.request_rollback(version, split_symbols(symbols))
    if not request:
        return display.say(f"Nothing to do: no stream had other parameters at version {version} than it has now.")
    deadline = time.monotonic() + _PATIENCE
    while request.exists() and state.is_in_use() and time.monotonic() < deadline:
        time.sleep(0.1)
    what = f"The parameters of version {version}, for {streams:,} stream{'s' * (streams > 1)},"
    display.say(f"{what} {'take effect when the daemon is next ready' if request.exists() else 'are in force'}.")
