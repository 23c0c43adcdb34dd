"""The options that only `run` has. Each is also a key of its configuration file."""

import re
from decimal import Decimal
from typing import Any
from urllib.parse import urlsplit

import click

from streamfilter.cli import options
from streamfilter.core.clock import parse_span, spelt_span
from streamfilter.daemon.config import Upkeep
from streamfilter.feeds.broker.shard import Shard


def url_with(*schemes: str) -> Any:
    def checked(text: str) -> str:
        parts = urlsplit(text)
        if parts.scheme not in schemes or not parts.hostname or parts.port == 0 or parts.fragment:
            shown = re.sub("//.*@", "//", text)  # without a password
            raise ValueError(f"{shown!r} is not a URL that starts with {' or '.join(f'{s}://' for s in schemes)}")
        return text

    return options.parsed_by(checked)


def _size(text: str) -> int:
    if not (match := re.fullmatch(r"\s*(\d{1,18}(?:\.\d+)?)\s*(?:([kmgt])(i?))?b?\s*", text.lower())):
        raise ValueError(f"{text!r} is not a size such as 500MB, 20GB or 1TiB")
    return int(Decimal(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def _span(name: str, description: str) -> Any:
    def parse(text: str) -> int:
        return 0 if text == "never" else parse_span(text)

    default = spelt_span(getattr(Upkeep, name.replace("-", "_")))
    return click.option(
        f"--{name}", type=options.parsed_by(parse), default=default, show_default=True, metavar="SPAN", help=description
    )


BROKER_URL = url_with("nats", "tls")
source = options.together(
    click.option(
        "--feed",
        default="binance",
        show_default=True,
        help="The venue: binance, binance-usdm, coinbase, kraken, bybit, bybit-spot, bybit-inverse, okx, alpaca, "
        "alpaca-sip, stdin for JSON lines, or nats for what collectors publish.",
    ),
    click.option("--symbols", metavar="A,B,...", help="As the venue spells them, such as BTCUSDT,ETHUSDT."),
    click.option(
        "--url",
        type=url_with("ws", "wss", "nats", "tls"),
        metavar="WS",
        help="Websocket or broker to use instead of the venue's.",
    ),
    click.option(
        "--rest-url",
        type=url_with("http", "https"),
        metavar="HTTP",
        help="Where to ask for tick sizes, history and missed trades. With --url, none by default.",
    ),
)
feed = options.together(
    click.option(
        "--config", type=options.PATH, metavar="FILE", help="TOML with these options, and any number of feeds."
    ),
    source,
    click.option(
        "--shard",
        type=options.parsed_by(Shard.parsed),
        metavar="K/N",
        help="For --feed nats: take the symbols that are in the Kth of N shards.  [default: 1/1]",
    ),
    click.option("--rows-to", type=BROKER_URL, metavar="URL", help="Publish all rows to this NATS JetStream broker."),
    _span("mute-after", "A connection that brings no trade for so long is made again."),
)
upkeep = options.together(
    click.option("--state", type=options.PATH, metavar="DIR", help="Keep a journal and checkpoints here, and resume."),
    _span("checkpoint-every", "How often the journal is compacted and a checkpoint made."),
    _span("keep-age", "Older parts of the journal are removed."),
    click.option(
        "--keep-size",
        type=options.parsed_by(_size),
        default=f"{Upkeep.keep_size // 10**9}GB",
        show_default=True,
        metavar="SIZE",
        help="The oldest parts are removed when the state is larger.",
    ),
    _span("refit-every", "How often to refit from the journal; never also stops all warm-up fits but the first."),
    _span("refit-window", "How much of the journal a refit reads."),
    _span("refit-limit", "A fit that takes longer is stopped."),
    click.option(
        "--log-format", type=click.Choice(["text", "json"]), default="text", show_default=True, help="Of stderr."
    ),
)
