"""What is pushed to viewers and programs. Each waits on its own socket, so a slow one delays nobody else."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from typing import Any

import msgspec
from aiohttp import web

from streamfilter.daemon.tasks import Pace
from streamfilter.engine import Block
from streamfilter.monitor.subject import Subject
from streamfilter.monitor.trace import EVERY, Trace

_MOST_CLIENTS, _MOST_ROWS, _ROWS_AT_ONCE = 64, 50_000, 64
_FLUSH_EVERY = 0.1  # seconds
_INTERNAL = ("trade", "offset")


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
        waiting, held, dropped = deque[Block](), 0, 0

        def offer(blocks: list[Block]) -> None:
            nonlocal held, dropped
            for block in blocks:
                if (not symbols or block.symbol in symbols) and (not streams or block.stream in streams):
                    waiting.append(block)
                    held += max(len(block.columns["time"]), 10)  # a block of one row takes as much memory
            while held > _MOST_ROWS and len(waiting) > 1:
                count = len(waiting.popleft().columns["time"])
                held, dropped = held - max(count, 10), dropped + count

        async def push(reply: web.StreamResponse) -> None:
            nonlocal held, dropped
            while request.transport and not request.transport.is_closing():
                self._subject.tally.catch_up()
                pace = Pace()
                while waiting:
                    block, notice, dropped = waiting.popleft(), b'{"dropped":%d}\n' % dropped if dropped else b"", 0
                    held -= max(len(block.columns["time"]), 10)
                    for lines in _as_lines(block):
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


def _as_lines(block: Block) -> Iterator[bytes]:
    names, encoder = [name for name in block.columns if name not in _INTERNAL], msgspec.json.Encoder()
    for start in range(0, len(block.columns["time"]), _ROWS_AT_ONCE):
        rows = zip(*(block.columns[name][start : start + _ROWS_AT_ONCE].tolist() for name in names), strict=True)
        about = {"symbol": block.symbol, "stream": block.stream}
        yield encoder.encode_lines([about | dict(zip(names, row, strict=True)) for row in rows])
