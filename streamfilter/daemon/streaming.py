"""What is pushed to viewers and programs. Each waits on its own socket, so a slow one delays nobody else."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import msgspec
from aiohttp import web

from streamfilter.daemon.row_queue import RowQueue, as_lines
from streamfilter.engine.engine import Block
from streamfilter.feeds.tasks import Pace
from streamfilter.monitor.subject import Subject
from streamfilter.monitor.trace import EVERY, Trace

_MOST_CLIENTS, _MOST_ROWS = 64, 50_000
_FLUSH_EVERY = 0.1  # seconds


class Streams:
    def __init__(self, subject: Subject) -> None:
        self._subject, self._trace, self._next_point, self._clients = subject, Trace(subject), asyncio.Event(), 0

    async def keep_tracing(self) -> None:
        await self._subject.has_figures()
        while True:
            pace = Pace()
            self._subject.tally.catch_up()
            for symbol in self._subject.symbols():
                self._trace.look_at(symbol)
                await pace.breathe()
            self._trace.close_point()
            self._next_point.set()
            self._next_point = asyncio.Event()
            await asyncio.sleep(EVERY)

    async def live(self, request: web.Request) -> web.StreamResponse:
        async def push(reply: web.StreamResponse) -> None:
            trace, symbol, sent = self._trace, request.query.get("symbol", ""), None
            while True:
                # One that has missed a point starts over.
                is_first = len(trace.points) < 2 or trace.points[-2] is not sent
                sent, following = trace.points[-1] if trace.points else None, self._next_point
                message: dict[str, Any] = trace.overview | {"detail": trace.detail(symbol, is_first)}
                pace = Pace()
                for line in message["symbols"] if is_first else ():
                    message.setdefault("sparks", []).append(trace.spark(line["symbol"]))
                    await pace.breathe()
                await reply.write(b"data: " + msgspec.json.encode(message) + b"\n\n")
                await following.wait()

        return await self._stream(request, "text/event-stream", push)

    async def rows(self, request: web.Request) -> web.StreamResponse:
        symbols, streams = (set(request.query.getall(key, ())) for key in ("symbol", "stream"))
        waiting = RowQueue(_MOST_ROWS)

        def offer(blocks: list[Block]) -> None:
            waiting.offer(
                x for x in blocks if x.symbol in (symbols or [x.symbol]) and x.stream in (streams or [x.stream])
            )

        async def push(reply: web.StreamResponse) -> None:
            while request.transport and not request.transport.is_closing():
                self._subject.tally.catch_up()
                pace = Pace()
                while waiting:
                    notice, waiting.dropped = b'{"dropped":%d}\n' % waiting.dropped if waiting.dropped else b"", 0
                    for lines in as_lines(waiting.take()):
                        await reply.write(notice + lines)
                        await pace.breathe()
                        notice = b""
                await asyncio.sleep(_FLUSH_EVERY)

        self._subject.tally.catch_up()
        self._subject.tally.listeners.append(offer)
        try:
            return await self._stream(request, "application/x-ndjson", push)
        finally:
            self._subject.tally.listeners.remove(offer)

    async def _stream(
        self, request: web.Request, content_type: str, push: Callable[[web.StreamResponse], Awaitable[None]]
    ) -> web.StreamResponse:
        if self._clients >= _MOST_CLIENTS:
            return web.Response(status=503, text=f"{_MOST_CLIENTS} streams are open already\n")
        reply = web.StreamResponse(headers={"Content-Type": content_type, "Cache-Control": "no-store"})
        self._clients += 1
        try:
            with suppress(ConnectionError):
                await reply.prepare(request)
                await push(reply)
        finally:
            self._clients -= 1
        return reply
