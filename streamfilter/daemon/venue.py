"""What a venue adapter provides. It speaks the protocol but owns no socket."""

from collections.abc import Sequence
from typing import Any, ClassVar, Protocol, TypeAlias

Trade: TypeAlias = tuple[str, int, float, float, int]  # symbol, time, price, size, id


class MalformedFrame(Exception):
    """The frame is counted and passed over."""


class Refusal(Exception):
    """The venue answered with an error, so this connection will bring no trades."""


class Venue(Protocol):
    url: ClassVar[str]
    rest_url: ClassVar[str]
    symbols: list[str]  # as the venue spells them in trades

    def __init__(self, symbols: Sequence[str]) -> None:
        """Raises InputError for symbols that the venue cannot have."""

    def subscriptions(self) -> list[str]:
        """Messages to send on each new connection."""

    def parse(self, frame: bytes) -> Sequence[Trade]: ...

    async def tick_sizes(self, http: Any, rest_url: str) -> dict[str, float]:
        """Over REST, with an aiohttp session. Raises InputError for an unknown symbol."""
