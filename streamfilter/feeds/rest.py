"""A venue's REST interface, asked no faster than it allows."""

import asyncio
from typing import Any, TypeVar

import aiohttp
import msgspec

from streamfilter.core import live_clock

T = TypeVar("T")
FAILURES = (aiohttp.ClientError, OSError, ValueError, OverflowError, msgspec.DecodeError)

_TOO_OFTEN = {429: 5.0, 418: 120.0, 403: 600.0}  # by status: seconds to stay away where the reply does not say
_WORTH_WAITING, _LONGEST_BAN = 10.0, 3 * 86400.0
_TRIES = 3
_LONGEST_BODY = 2**27


def retry_after(status: int, asked: str) -> float:
    """Seconds for which a reply with this status and Retry-After asks to be left alone; 0 if it does not."""
    return min(float(asked), _LONGEST_BAN) if asked.isascii() and asked.isdigit() else _TOO_OFTEN.get(status, 0.0)


async def _body(reply: aiohttp.ClientResponse) -> bytearray:
    body = bytearray()
    async for chunk in reply.content.iter_any():
        body += chunk
        if len(body) > _LONGEST_BODY:
            raise ValueError(f"a reply longer than {_LONGEST_BODY >> 20} MB")
    return body


class Rest:
    def __init__(self, http: aiohttp.ClientSession, url: str, pause: float, headers: dict[str, str]) -> None:
        self._http, self._url, self._pause = http, url.rstrip("/"), pause
        self._headers = headers
        self._next = 0.0  # the earliest time of a request
        self._turn = asyncio.Lock()

    async def get(self, path: str, kind: type[T], *, explained: int | None = None, **query: Any) -> T:
        """A reply with the status `explained` is decoded too, since its body says what is wrong."""
        query = {name: value for name, value in query.items() if value is not None}
        async with self._turn:
            for _ in range(_TRIES):
                if (wait := self._next - live_clock.monotonic()) > _WORTH_WAITING:
                    break
                await asyncio.sleep(max(wait, 0.0))
                self._next = live_clock.monotonic() + self._pause
                # A redirect would carry a key in the headers to another host.
                request = self._http.get(self._url + path, params=query, headers=self._headers, allow_redirects=False)
                async with request as reply:
                    if reply.status in _TOO_OFTEN:
                        away = retry_after(reply.status, reply.headers.get("Retry-After", ""))
                        self._next = live_clock.monotonic() + max(away, self._pause)
                        continue
                    if reply.status != explained:
                        reply.raise_for_status()
                    return msgspec.json.decode(await _body(reply), type=kind, strict=False)
        raise ConnectionError(f"the venue wants no requests for {self._next - live_clock.monotonic():.0f} s")
