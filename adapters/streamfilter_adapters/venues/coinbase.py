"""Coinbase Exchange: the `matches` channel."""

from collections.abc import Sequence

import msgspec

from streamfilter.core.trades import REGULAR
from streamfilter.feeds.rest import Rest
from streamfilter.feeds.venue import Id, Refusal, Trade, Venue, as_text, decoder
from streamfilter_adapters.venues.times import from_iso


class _Notice(msgspec.Struct):
    type: str
    message: str = ""
    reason: str = ""


class _Match(msgspec.Struct):
    trade_id: Id
    price: float
    size: float
    time: str
    product_id: str = ""

    def trade(self, symbol: str) -> Trade:
        return symbol, from_iso(self.time), self.price, self.size, self.trade_id, REGULAR


class _Product(msgspec.Struct):
    id: str
    quote_increment: float


_notice, _match = decoder(_Notice), decoder(_Match)


class Coinbase(Venue):
    name, example, spelling, most_symbols = "Coinbase", "BTC-USD", r"[A-Z0-9]{1,20}-[A-Z0-9]{1,20}", 1000
    url = "wss://ws-feed.exchange.coinbase.com"
    rest_url = "https://api.exchange.coinbase.com"
    consecutive_ids, rest_pause = True, 0.2

    def requests(self, symbols: Sequence[str], verb: str) -> list[str]:
        return [as_text({"type": verb, "product_ids": symbols, "channels": ["matches", "heartbeat"]})]

    def read(self, frame: bytes) -> Sequence[Trade]:
        notice = _notice(frame)
        if notice.type == "match":  # a `last_match` is from before the subscription
            return ((match := _match(frame)).trade(match.product_id),)
        if notice.type == "error":
            if "not a valid product" in notice.reason or "delisted" in notice.reason:
                raise self.unknown(f"a symbol: {notice.reason!r}")
            raise Refusal(f"Coinbase says: {notice.message[:200]!r}, {notice.reason[:200]!r}")
        return ()

    async def tick_sizes(self, rest: Rest) -> dict[str, float]:
        return self.listed({each.id: each.quote_increment for each in await rest.get("/products", list[_Product])})

    async def page(self, rest: Rest, symbol: str, below: int | None) -> list[Trade]:
        found = await rest.get(f"/products/{symbol}/trades", list[_Match], after=below, limit=1000)
        return [each.trade(symbol) for each in found]
