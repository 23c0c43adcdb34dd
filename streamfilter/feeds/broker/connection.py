"""Connections to the broker, and the two streams on it."""

import asyncio
import logging
import re
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, NamedTuple

import nats
from nats.js.errors import NotFoundError

from streamfilter.core.backoff import Backoff
from streamfilter.core.errors import InputError
from streamfilter.feeds.broker.messages import ROWS, TRADES, VERSION

log = logging.getLogger("streamfilter")

TRADES_STREAM, ROWS_STREAM = "STREAMFILTER_TRADES", "STREAMFILTER_ROWS"
_KEPT, _REMEMBERED = 86_400, 600  # seconds: of messages, and of their ids
_FIRST_RETRY, _LONGEST_RETRY = 0.2, 3.0
_DESCRIPTION = re.compile(r"version (\d+), (\d+) shards, id (\w+)")


class Reconnect(Exception):
    """A new connection will mend it."""


class Link(NamedTuple):
    client: Any
    jetstream: Any
    lost: asyncio.Event


class TradesStream(NamedTuple):
    identity: str  # new if the stream has been made again, and so counts from 1 again
    first: int
    last: int


@asynccontextmanager
async def _connected(url: str) -> AsyncIterator[Link]:
    async def on_loss(*_: object) -> None:
        lost.set()

    async def on_error(error: Exception) -> None:
        errors.append(error)
        lost.set()

    lost, errors, client = asyncio.Event(), list[Exception](), nats.NATS()
    # The library's own reconnection would resume a subscription without what was on its way.
    options: Any = {"allow_reconnect": False, "ping_interval": 3, "max_outstanding_pings": 3, "connect_timeout": 5}
    try:
        await client.connect(
            url, error_cb=on_error, closed_cb=on_loss, max_reconnect_attempts=1, reconnect_time_wait=0, **options
        )
        lost.clear()
        yield Link(client, client.jetstream(timeout=5), lost)
    except nats.errors.NoServersError as error:
        raise errors[-1] if errors else error from None
    finally:
        with suppress(Exception):
            async with asyncio.timeout(1):
                await client.close()


async def keep_connected(url: str, work: Callable[[Link], Awaitable[None]], on_retry: Callable[[], None]) -> None:
    """Runs `work` on one connection after another, until it returns."""
    backoff = Backoff(_FIRST_RETRY, _LONGEST_RETRY)
    while True:
        try:
            async with _connected(url) as link:
                backoff.reset(_LONGEST_RETRY / 2)
                return await work(link)
        except (OSError, nats.errors.Error, Reconnect) as error:
            if "authorization" in (cause := str(error) or type(error).__name__).lower():
                raise InputError("the broker refuses the user, password or token in its URL") from None
            log.warning("the broker is down (%s); trying again", cause, extra={"event": "broker_down"})
        await asyncio.sleep(backoff.pause())
        on_retry()


async def _stream(link: Link, name: str, subjects: str, description: str) -> Any:
    """It is made if it is not there. Its limits are then the operator's to change."""
    try:
        return await link.jetstream.stream_info(name)
    except NotFoundError:
        options = {"subjects": [subjects], "max_age": _KEPT, "duplicate_window": _REMEMBERED, "storage": "file"}
        return await link.jetstream.add_stream(name=name, description=description, **options)


async def trades_stream(link: Link, shards: int) -> TradesStream:
    info = await _stream(
        link, TRADES_STREAM, f"{TRADES}.*", f"version {VERSION}, {shards} shards, id {uuid.uuid4().hex}"
    )
    if not (match := _DESCRIPTION.search(info.config.description or "")) or int(match[1]) > VERSION:
        raise InputError(f"the broker's stream {TRADES_STREAM} was not made by this release or an earlier one")
    if int(match[2]) != shards:
        raise InputError(f"the broker's trades are in {match[2]} shards, not {shards}")
    return TradesStream(match[3], info.state.first_seq, info.state.last_seq)


async def rows_stream(link: Link) -> None:
    await _stream(link, ROWS_STREAM, f"{ROWS}.>", f"version {VERSION}")
