"""Options that several commands share. Most become fields of `Settings`."""

import math
from collections import Counter
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar

import click

from streamfilter.core.catalogue import JOINT, MODELS
from streamfilter.core.clock import parse_span, zone
from streamfilter.core.settings import DEFAULT_FALSE_ALARMS, DEFAULT_MAX_SIGMA, FILTERS, MOST_SECTORS, WARM_UP_ROWS

F = TypeVar("F", bound=Callable[..., Any])
PATH = click.Path(path_type=Path)
SEED = click.IntRange(0, 2**63 - 1)


def parsed_by(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """An option's type. Some releases of click would drop the message of a ValueError."""

    def convert(text: str) -> Any:
        try:
            return parse(text)
        except ValueError as error:
            raise click.BadParameter(str(error)) from None

    return convert


def together(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    def apply(command: F) -> F:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def given() -> set[str]:
    """The running command's arguments that the user gave."""
    context, default = click.get_current_context(), click.core.ParameterSource.DEFAULT
    return {name for name in context.params if context.get_parameter_source(name) is not default}


def take_cluster(chosen: dict[str, Any]) -> tuple[str, Path | None] | None:
    address, work = chosen.pop("cluster"), chosen.pop("work")
    if work and not address:
        raise click.UsageError("--work needs --cluster")
    return (address, work) if address else None


def key_of(option: click.Parameter) -> str:
    """Its name in a configuration file, and as a keyword."""
    return option.opts[0][2:].replace("-", "_")


def parse_value(option: click.Parameter, value: Any) -> Any:
    """From text, a number, or a table for an option that repeats, in which "*" stands for all. Raises ValueError."""
    context, texts = click.Context(click.Command("")), [value]
    if isinstance(value, dict) and option.multiple:
        pairs = ((name, ",".join(map(str, x)) if isinstance(x, list | tuple) else x) for name, x in value.items())
        texts = [f"{name}={each}".removeprefix("*=") for name, each in pairs]
    elif isinstance(value, list | tuple) and option.name == "model":
        texts = list(value)
    elif isinstance(value, bool) or not isinstance(value, str | Real):
        raise ValueError(f"must be {'a table, ' * option.multiple}text or a number, not {value!r}")
    try:
        found = option.type_cast_value(context, tuple(map(str, texts)) if option.multiple else str(value))
        return option.callback(context, option, found) if option.callback else found
    except click.BadParameter as error:
        raise ValueError(error.message) from None


def split_symbols(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(",") if name.strip())


def _ticks(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> dict[str | None, float]:
    ticks: dict[str | None, float] = {}
    for text in texts:
        symbol, _, size = text.rpartition("=")
        top, _, bottom = size.partition("/")
        try:
            tick = float(top) / float(bottom or 1)
        except (ValueError, ZeroDivisionError):
            tick = math.nan
        if not 1e-30 < tick < 1e30:
            raise click.BadParameter(f"{text!r} is not a tick size such as 0.01, 1/32 or IBM=0.01")
        ticks[symbol or None] = tick
    return ticks


def _sectors(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    sectors: dict[str, str] = {}
    for text in texts:
        name, _, members = (part.strip() for part in text.partition("="))
        if not name or not (symbols := [symbol.strip() for symbol in members.split(",") if symbol.strip()]):
            raise click.BadParameter(f"{text!r} is not a sector such as banks=BAC,JPM")
        for symbol in symbols:
            if sectors.setdefault(symbol, name) != name:
                raise click.BadParameter(f"{symbol} is in two sectors, {sectors[symbol]!r} and {name!r}")
    sizes = Counter(sectors.values())
    if len(sizes) > MOST_SECTORS:
        raise click.BadParameter(f"there can be at most {MOST_SECTORS} sectors, not {len(sizes)}")
    if lone := [name for name, size in sizes.items() if size < 2]:
        raise click.BadParameter(f"sector {lone[0]!r} needs at least two symbols")
    return sectors


def _session(text: str) -> str:
    from streamfilter.core.calendar import EXTENDED, Calendar

    try:
        return text if text == EXTENDED else Calendar(session=text).session
    except ValueError:
        raise ValueError(f"{text!r} is not a session such as 09:30-16:00, 24h or {EXTENDED}") from None


def _exchange(text: str) -> str:
    from streamfilter.core.calendar import NO_EXCHANGE
    from streamfilter.core.exchanges import find_exchange

    return NO_EXCHANGE if text.lower() == NO_EXCHANGE else find_exchange(text).code


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit()) or int(port) > 65535:
        raise ValueError(f"{text!r} is not an address such as 127.0.0.1:9713")
    return host.strip("[]") or "127.0.0.1", int(port)


def model_names(argument: str, known: list[str], purpose: str) -> Callable[[F], F]:
    def parse(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> tuple[str, ...]:
        names = tuple(dict.fromkeys(name.lower() for text in texts for name in split_symbols(text)))
        if unknown := [name for name in names if name not in known]:
            raise click.BadParameter(f"{unknown[0]!r} is not one of {', '.join(known)}")
        return names

    text = f"Of {', '.join(known)}. Repeatable, or with commas. {purpose}"
    return click.option("--model", argument, multiple=True, callback=parse, metavar="NAME", help=text)


jobs = click.option("--jobs", type=click.IntRange(1, 1024), help="Cores to work on.  [default: all]")
cluster = together(
    click.option("--cluster", metavar="ADDRESS", help="Spread the symbols over this Dask scheduler's workers."),
    click.option(
        "--work",
        type=PATH,
        metavar="DIR",
        help="For --cluster: a folder or URI that all machines share.  [default: a hidden one by the output]",
    ),
)
paths = click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=PATH)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of tables.")
params = click.option("--params", type=PATH, help="Parameter file from `fit`. Without it, models warm up on the data.")
seed = click.option("--seed", type=SEED, default=0, show_default=True, help="Seed of all random numbers.")
max_sigma = click.option(
    "--max-sigma",
    type=float,
    default=DEFAULT_MAX_SIGMA,
    show_default=True,
    help="Limit on the fitted sigma of durations, so that intensity does not chase bursts.",
)
false_alarms = click.option(
    "--false-alarms",
    type=float,
    default=DEFAULT_FALSE_ALARMS,
    show_default=True,
    metavar="N",
    help="Events that chance alone may raise, for each symbol in 24 hours of trading.",
)
listen = click.option(
    "--listen",
    type=parsed_by(_address),
    default="127.0.0.1:9713",
    show_default=True,
    metavar="HOST:PORT",
    help="Where to serve HTTP. Port 0 takes a free one.",
)
aggregation = together(
    click.option(
        "--tick",
        "ticks",
        multiple=True,
        callback=_ticks,
        metavar="[SYMBOL=]SIZE",
        help="Tick size, if not to be inferred. Repeatable.",
    ),
    click.option("--bin", type=parsed_by(parse_span), metavar="SPAN", help="Width of a count's bin.  [default: 60s]"),
    click.option(
        "--tick-bin", type=parsed_by(parse_span), metavar="SPAN", help="Width of a tick change's bin.  [default: 1s]"
    ),
    click.option(
        "--timezone",
        type=parsed_by(lambda name: zone(name).key),
        metavar="ZONE",
        help="Zone of --session, and of times written without an offset.",
    ),
    click.option(
        "--session",
        type=parsed_by(_session),
        metavar="HH:MM-HH:MM|24h|extended",
        help="Trading hours; other trades are dropped. Extended is US stocks with pre- and post-market.",
    ),
    click.option(
        "--calendar",
        "exchange",
        type=parsed_by(_exchange),
        metavar="NAME|none",
        help="Exchange whose hours, holidays and half days apply, such as XNYS, XLON or XTKS.",
    ),
    click.option(
        "--conditions",
        type=click.Choice(["regular", "all"]),
        default="regular",
        show_default=True,
        help="Sale conditions to keep. Regular leaves out auctions and prints away from the current market.",
    ),
    click.option(
        "--merge",
        type=parsed_by(parse_span),
        metavar="SPAN",
        help="Trades this soon after an event's first join it, such as 50us.  [default: only equal timestamps]",
    ),
    click.option(
        "--max-gap",
        type=parsed_by(parse_span),
        metavar="SPAN",
        help="A longer silence is missing data.  [default: adapts, 30m to 6h]",
    ),
)
factors = together(
    click.option(
        "--counts",
        type=click.Choice(["own", "factor"]),
        help="A model of counts for each symbol, or one of all that splits intensity into market, sector and own "
        "parts.  [default: factor if --params has one or --sector is given]",
    ),
    click.option(
        "--sector",
        "sectors",
        multiple=True,
        callback=_sectors,
        metavar="NAME=A,B,...",
        help="Symbols that share a sector factor. Repeatable.",
    ),
)
models = together(
    click.option(
        "--models",
        type=click.Choice(["auto", "adaptive", "plain"]),
        default="auto",
        show_default=True,
        help="The models to fit: adaptive mixtures, the papers' plain ones, or for each stream whichever forecasts "
        "better.",
    ),
    model_names("model", [*MODELS, *JOINT], "It takes the place of --models for its stream."),
)
filtering = together(
    models,
    click.option(
        "--method",
        type=click.Choice(FILTERS),
        default="eis",
        show_default=True,
        help="The filter.",
    ),
    click.option(
        "--particles",
        type=click.IntRange(2, 2**22),
        default=1024,
        show_default=True,
        help="For --method particle or guided.",
    ),
    click.option(
        "--warm-up-rows",
        type=click.Choice(WARM_UP_ROWS),
        help="Observations of each stream that are kept for warm-up fits.  [default: 4096; in a daemon with over "
        "1,024 symbols, fewer]",
    ),
    factors,
    max_sigma,
    seed,
)
