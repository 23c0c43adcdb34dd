"""Alpaca's stream of US stock trades. Ids repeat across exchanges, so they are not used."""

import os
import time
from collections.abc import Sequence
from typing import Any

import msgspec

from streamfilter.core.calendar import NEW_YORK_STOCKS
from streamfilter.core.clock import DAY, iso
from streamfilter.core.errors import InputError
from streamfilter.core.trades import NO_ID
from streamfilter.feeds.rest import Rest
from streamfilter.feeds.venue import Refusal, Trade, Venue, as_text, decoder
from streamfilter_adapters.files.conditions import kind_of_letters
from streamfilter_adapters.venues.times import from_iso

_KEY, _SECRET = "APCA_API_KEY_ID", "APCA_API_SECRET_KEY"
_LONGEST_CLOSURE = 5 * DAY
_LASTING = {
    402: f"the key in {_KEY} and {_SECRET} is refused",
    405: "too many symbols for the plan",
    409: "the plan lacks this feed",
}


class _Message(msgspec.Struct):
    T: str = ""
    S: str = ""
    p: float | None = None
    s: float | None = None
    t: str = ""
    c: list[str] = []
    msg: str = ""
    code: int = 0

    def trade(self, symbol: str) -> Trade:
        if self.p is None or self.s is None:
            raise ValueError("a trade without its price or size")
        kind = kind_of_letters("".join(self.c).replace(" ", "").encode())
        return symbol, from_iso(self.t), self.p, self.s, NO_ID, kind


class _Past(msgspec.Struct):
    trades: dict[str, list[_Message]] | None = None


_decode = decoder(list[_Message])


class AlpacaIex(Venue):
    name, example, spelling, most_symbols = "Alpaca", "IBM", r"[A-Z0-9.]{1,12}", 20_000
    url = "wss://stream.data.alpaca.markets/v2/iex"
    rest_url, rest_pause = "https://data.alpaca.markets", 0.35  # 200 requests a minute
    calendar = NEW_YORK_STOCKS

    def __init__(self, symbols: Sequence[str]) -> None:
        super().__init__(symbols)
        if not (os.environ.get(_KEY) and os.environ.get(_SECRET)):
            raise InputError(f"Alpaca needs a key in the environment, as {_KEY} and {_SECRET}")

    def subscriptions(self) -> list[str]:
        return [as_text({"action": "auth", "key": os.environ[_KEY], "secret": os.environ[_SECRET]})]

    def requests(self, symbols: Sequence[str], verb: str) -> list[str]:
        return [as_text({"action": verb, "trades": symbols})]

    def rest_headers(self) -> dict[str, str]:
        return {"APCA-API-KEY-ID": os.environ[_KEY], "APCA-API-SECRET-KEY": os.environ[_SECRET]}

    async def page(self, rest: Rest, symbol: str, below: int | None) -> list[Trade]:
        query: dict[str, Any] = {"start": iso(time.time_ns() - _LONGEST_CLOSURE), "sort": "desc", "limit": 10_000}
        reply = await rest.get("/v2/stocks/trades", _Past, symbols=symbol, feed=self.url.rpartition("/")[2], **query)
        return [each.trade(symbol) for each in reversed((reply.trades or {}).get(symbol, []))]

    def read(self, frame: bytes) -> Sequence[Trade]:
        trades = []
        for message in _decode(frame):  # corrections and cancellations come too late to matter
            if message.T == "t":
                trades.append(message.trade(message.S))
            elif message.T == "success" and message.msg == "authenticated":
                self.replies += self.requests(self.symbols, "subscribe")
            elif message.T == "error" and message.code in _LASTING:
                raise InputError(f"Alpaca: {_LASTING[message.code]} (code {message.code})")
            elif message.T == "error":
                raise Refusal(f"Alpaca says: {message.msg[:200]!r}, code {message.code}")
        return trades


class AlpacaSip(AlpacaIex):
    url = "wss://stream.data.alpaca.markets/v2/sip"
