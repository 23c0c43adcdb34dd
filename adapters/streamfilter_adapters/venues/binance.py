"""Binance spot: the `@trade` stream of single fills. Source: binance/binance-spot-api-docs."""

import re
from collections.abc import Sequence
from typing import Annotated, Any

import msgspec

from streamfilter.daemon.venue import MalformedFrame, Refusal, Trade
from streamfilter.errors import InputError
from streamfilter.trades import NO_ID

_MOST_STREAMS = 1024  # on one connection
_UNKNOWN_SYMBOL = -1121
_MOST_NAMED_IN_QUERY = 100  # beyond this the URL grows too long, and the whole list is asked for
_MICROSECONDS_FROM = 10**14  # as milliseconds this would be the year 5138


class _Frame(msgspec.Struct):
    """A trade, the wrapper of a combined stream, or a reply."""

    e: str = ""
    s: str = ""
    t: Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)] = NO_ID
    p: float | None = None
    q: float | None = None
    T: int | None = None
    data: "_Frame | None" = None
    error: "_Frame | None" = None
    code: int | None = None
    msg: str = ""


class _Filter(msgspec.Struct, rename="camel"):
    filter_type: str
    tick_size: float = 0.0


class _Listing(msgspec.Struct):
    symbol: str
    filters: list[_Filter]


class _ExchangeInfo(msgspec.Struct):
    symbols: list[_Listing] = []
    code: int = 0


_decode = msgspec.json.Decoder(_Frame, strict=False).decode  # lax, because prices come as strings


class BinanceSpot:
    url = "wss://stream.binance.com:9443/ws?timeUnit=MICROSECOND"
    rest_url = "https://api.binance.com"

    def __init__(self, symbols: Sequence[str]) -> None:
        self.symbols = list(dict.fromkeys(symbol.upper() for symbol in symbols))
        if odd := [symbol for symbol in self.symbols if not re.fullmatch(r"[\w.-]{1,50}", symbol)]:
            raise InputError(f"{odd[0]!r} is not a Binance symbol; they are written like BTCUSDT")
        if len(self.symbols) > _MOST_STREAMS:
            raise InputError(f"Binance allows {_MOST_STREAMS} symbols on a connection, not {len(self.symbols)}")

    def subscriptions(self) -> list[str]:
        streams = [f"{symbol.lower()}@trade" for symbol in self.symbols]
        return [msgspec.json.encode({"method": "SUBSCRIBE", "params": streams, "id": 1}).decode()]

    def parse(self, frame: bytes) -> Sequence[Trade]:
        try:
            message = _decode(frame)
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            raise MalformedFrame(str(error)) from None
        message = message.data or message.error or message
        if message.code is not None:
            raise Refusal(f"Binance says: {message.msg[:200]!r}, code {message.code}")
        if message.e != "trade":
            return ()
        if message.p is None or message.q is None or message.T is None:
            raise MalformedFrame("a trade without its price, size or time")
        time = message.T * (10**3 if message.T >= _MICROSECONDS_FROM else 10**6)
        return ((message.s, time, message.p, message.q, message.t),)

    async def tick_sizes(self, http: Any, rest_url: str) -> dict[str, float]:
        named = len(self.symbols) <= _MOST_NAMED_IN_QUERY
        query = {"symbols": msgspec.json.encode(self.symbols).decode()} if named else {}
        async with http.get(f"{rest_url}/api/v3/exchangeInfo", params=query) as reply:
            if reply.status != 400:  # whose body says why
                reply.raise_for_status()
            info = msgspec.json.decode(await reply.read(), type=_ExchangeInfo, strict=False)
            if info.code == _UNKNOWN_SYMBOL:
                raise InputError(f"Binance spot does not know at least one of {', '.join(self.symbols)}")
            reply.raise_for_status()
        filters = {listing.symbol: listing.filters for listing in info.symbols}
        if not filters:
            raise ValueError("the reply lists no symbols")
        if not named and (unknown := [symbol for symbol in self.symbols if symbol not in filters]):
            raise InputError(f"Binance spot does not know {', '.join(unknown)}")
        return {
            symbol: rule.tick_size
            for symbol in self.symbols
            for rule in filters.get(symbol, ())
            if rule.filter_type == "PRICE_FILTER" and rule.tick_size > 0
        }
