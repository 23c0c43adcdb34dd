"""Messages to a stream: in order, and each stored once however often the connection breaks."""

import asyncio
import itertools
import uuid
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any

from streamfilter.feeds.broker.connection import Link, keep_connected

_LOOK_EVERY = 0.1  # seconds


class Publisher:
    def __init__(
        self,
        url: str,
        prepare: Callable[[Link], Awaitable[Any]],
        take: Callable[[], Iterable[tuple[str, bytes, int]]],
    ) -> None:
        """`take` gives the next subjects, messages and how many things each holds. All are in flight together, and the
        broker may refuse any one, so it gives at most one for each subject."""
        self._url, self._prepare, self._take = url, prepare, take
        self.connected, self.published, self.has_news = False, 0, asyncio.Event()
        self._ids = (f"{name}-{number}" for name in [uuid.uuid4().hex] for number in itertools.count())
        self._unconfirmed: dict[str, tuple[str, bytes, int]] = {}

    @property
    def is_idle(self) -> bool:
        return not self._unconfirmed

    async def run(self) -> None:
        await keep_connected(self._url, self._publish, lambda: None)

    async def _publish(self, link: Link) -> None:
        await self._prepare(link)
        self.connected = True
        try:
            while not link.lost.is_set():
                self.has_news.clear()
                self._unconfirmed = self._unconfirmed or {next(self._ids): message for message in self._take()}
                if not self._unconfirmed:
                    with suppress(TimeoutError):
                        async with asyncio.timeout(_LOOK_EVERY):
                            await self.has_news.wait()
                outcomes = await asyncio.gather(
                    *(self._send(link, x) for x in self._unconfirmed), return_exceptions=True
                )
                for failure in filter(None, outcomes):
                    raise failure
            raise ConnectionError("the connection is lost")
        finally:
            self.connected = False

    async def _send(self, link: Link, identity: str) -> Any:
        subject, payload, count = self._unconfirmed[identity]
        await link.jetstream.publish(subject, payload, headers={"Nats-Msg-Id": identity})
        del self._unconfirmed[identity]
        self.published += count
