"""Keeping a venue's websocket connected, and passing on its trades."""

import asyncio
import logging
import random
import time
from dataclasses import dataclass
from typing import Protocol

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import WebSocketException
from websockets.frames import CloseCode

from streamfilter.daemon.venue import MalformedFrame, Refusal, Trade, Venue

log = logging.getLogger("streamfilter")

_FIRST_RETRY, _LONGEST_RETRY = 0.5, 30.0  # seconds
_STEADY = 30.0  # a connection that lasted this long resets the backoff
_PING = 10.0  # a ping this often, and this long for its pong, finds a dead socket


class Listener(Protocol):
    def on_trade(self, trade: Trade) -> None: ...

    def on_disconnect(self) -> None: ...


@dataclass
class FeedStatus:
    connected: bool = False
    reconnects: int = 0
    malformed_frames: int = 0


async def follow(venue: Venue, url: str, listener: Listener, status: FeedStatus) -> None:
    """Runs until it is cancelled."""
    delay = _FIRST_RETRY
    while True:
        started = time.monotonic()
        try:
            async with connect(url, ping_interval=_PING, ping_timeout=_PING, close_timeout=1) as socket:
                for message in venue.subscriptions():
                    await socket.send(message)
                status.connected = True
                log.info("connected to the feed")
                try:
                    await _receive(socket, venue, listener, status)
                finally:
                    status.connected = False
                    listener.on_disconnect()
                    await socket.close(CloseCode.GOING_AWAY)  # else being cancelled is sent as an error
        except (OSError, EOFError, WebSocketException, Refusal) as error:
            if time.monotonic() - started > _STEADY:
                delay = _FIRST_RETRY
            wait = delay * random.uniform(0.5, 1.0)  # so that many daemons do not return together
            log.warning("the feed is down (%s); trying again in %.1f s", str(error) or type(error).__name__, wait)
            await asyncio.sleep(wait)
            delay = min(2 * delay, _LONGEST_RETRY)
            status.reconnects += 1


async def _receive(socket: ClientConnection, venue: Venue, listener: Listener, status: FeedStatus) -> None:
    while True:
        frame = await socket.recv(decode=False)
        try:
            trades = venue.parse(frame)
        except MalformedFrame as error:
            status.malformed_frames += 1
            if status.malformed_frames.bit_count() == 1:  # at each doubling, so as not to flood the log
                log.warning("malformed frame number %d: %s: %r", status.malformed_frames, error, frame[:200])
            continue
        for trade in trades:
            listener.on_trade(trade)
