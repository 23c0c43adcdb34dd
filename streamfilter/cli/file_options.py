"""The options of every command that reads trade files."""

import re
from dataclasses import fields
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamfilter.cli import options
from streamfilter.core.clock import DAY, LATEST, SECOND, zone
from streamfilter.core.errors import InputError

if TYPE_CHECKING:
    from streamfilter.storage.ticks.reader import Reading

_ROLES = ("time", "date", "symbol", "price", "size", "id", "side", "condition")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def _columns(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    columns = {}
    for part in (part for text in texts for part in re.split(r",(?=\s*\w+\s*=)", text)):
        role, _, name = (each.strip() for each in part.partition("="))
        if role.lower() not in _ROLES or not name:
            raise click.BadParameter(
                f"{part!r} is not a pair such as price=px or time=1, for one of {', '.join(_ROLES)}"
            )
        columns[role.lower()] = name
    return columns


def day(text: str) -> date:
    try:
        if 1970 <= (found := date.fromisoformat(text)).year < 2200:
            return found
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not a date such as 2024-03-28")


def _instant(flag: str, text: str, timezone: str | None) -> int:
    """A date alone is its beginning for --from, and its end for --to."""
    fraction = re.search(r"(?<=:\d\d)[.,](\d{1,9})\d*", text)  # Python's stops at microseconds
    try:
        moment = datetime.fromisoformat(text.replace(fraction[0], "") if fraction else text)
        moment += timedelta(days=flag == "--to" and not re.search("[T :]", text))
        since = (moment if moment.tzinfo else moment.replace(tzinfo=zone(timezone or "UTC"))) - _EPOCH
    except (ValueError, OverflowError):
        raise InputError(f"{flag}: {text!r} is not a date or time such as 2024-03-28 or 2024-03-28T14:30Z") from None
    return min(
        max(since // timedelta(seconds=1) * SECOND + int(fraction[1].ljust(9, "0") if fraction else 0), 0), LATEST
    )


def take_reading(chosen: dict[str, Any], out: Path | None = None, sides: bool = False) -> "Reading":
    """Removes these options from `chosen`, which leaves those of `Settings`."""
    from streamfilter.storage.places import uri_of
    from streamfilter.storage.ticks.reader import Reading

    own = {x.name: chosen.pop(x.name) for x in fields(Reading) if x.name not in ("timezone", "sides")}
    for name, flag in (("start", "--from"), ("end", "--to")):
        own[name] = None if own[name] is None else _instant(flag, own[name], chosen["timezone"])
    if None not in (own["start"], own["end"]) and own["start"] >= own["end"]:
        raise InputError("--from must be before --to")
    if chosen.pop("on_error") == "skip":
        own["rejects"] = own["rejects"] or (out if out and not uri_of(out) else Path()) / "rejects.csv"
    elif own["rejects"]:
        raise InputError("--rejects is for the rows that --on-error skip leaves out, so it needs that")
    own["date"] = own["date"] and (own["date"] - _EPOCH.date()).days * DAY
    own["symbols"] = options.split_symbols(own["symbols"] or "")
    return Reading(chosen["timezone"], sides=sides, **own)


def _choice(flag: str, choices: list[str], description: str, default: str | None = None) -> Any:
    return click.option(flag, type=click.Choice(choices), default=default, show_default=bool(default), help=description)


reading = options.together(
    click.option("--symbols", metavar="A,B,...", help="Only these."),
    click.option(
        "--from", "start", metavar="TIME", help="Only trades from this date or time on, in --timezone or UTC."
    ),
    click.option("--to", "end", metavar="TIME", help="Only trades before this time, or up to the end of this date."),
    click.option(
        "--format",
        metavar="NAME",
        help="If it is not recognised: binance, bybit, databento, freqtrade, kraken, lean, lobster, taq, tardis, "
        "tsay, or csv for any table by its headings.",
    ),
    click.option(
        "--columns",
        multiple=True,
        callback=_columns,
        metavar="ROLE=COLUMN,...",
        help=f"By heading, by position from 1, or none. The roles are {', '.join(_ROLES)}.",
    ),
    click.option("--name", metavar="SYMBOL", help="Of files without a symbol column.  [default: from the file's name]"),
    click.option(
        "--date",
        type=options.parsed_by(day),
        metavar="DATE",
        help="Of files with only the time of day.  [default: from the file's name]",
    ),
    _choice("--date-order", ["dmy", "mdy"], "Of dates such as 01/02/2024."),
    _choice("--decimal", [".", ","], "The decimal mark, where numbers such as 1,234 do not show it."),
    _choice(
        "--repeated-hour",
        ["first", "second", "in-order"],
        "Which is meant by a local time that occurs twice; in-order goes by where the rows step back.",
    ),
    _choice("--overlap", ["refuse", "keep"], "Files that cover the same time, where ids cannot tell copies.", "refuse"),
    _choice("--on-error", ["stop", "skip"], "At a bad row. Skip counts it, and writes it to --rejects.", "stop"),
    click.option(
        "--rejects", type=options.PATH, metavar="FILE", help="[default: rejects.csv, in replay's --out or here]"
    ),
)
