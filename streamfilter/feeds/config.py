"""What a daemon or a collector is told of one feed."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from streamfilter.core import plugins
from streamfilter.core.errors import InputError
from streamfilter.feeds.shard import Shard

if TYPE_CHECKING:
    from streamfilter.feeds.venue import Venue

BROKER = "nats"


@dataclass(frozen=True)
class FeedConfig:
    venue: str
    symbols: tuple[str, ...]
    url: str | None = None
    rest_url: str | None = None
    name: str = ""  # its label in metrics; the one feed that options give has none
    prefix: str = ""  # to its symbols, where they would be confused with another feed's
    shard: Shard | None = None  # of a broker's symbols

    def is_brokered(self) -> bool:
        return self.venue == BROKER

    def opened(self) -> "Venue":
        if self.url and self.url.startswith("ws") == self.is_brokered():
            schemes = "nats:// or tls://" if self.is_brokered() else "ws:// or wss://"
            raise InputError(f"--url is not a URL that starts with {schemes}, as that of {self.venue} must")
        if not (shard := self.shard):
            return plugins.venue(self.venue)(self.symbols)
        if not self.is_brokered():
            raise InputError(f"--shard belongs to the feed {BROKER}")
        if not (own := [symbol for symbol in self.symbols if Shard.holding(symbol, shard.of) == shard]):
            raise InputError(f"none of the symbols is in shard {shard.number}/{shard.of}")
        return plugins.venue(self.venue)(own)

    def names(self) -> list[str]:
        return [self.prefix + symbol for symbol in self.opened().symbols]
