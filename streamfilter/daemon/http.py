"""The daemon's HTTP routes."""

import os
import socket
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from itertools import chain
from typing import Any, Protocol

import msgspec
from aiohttp import web
from prometheus_client import ProcessCollector
from prometheus_client.exposition import choose_encoder

from streamfilter.daemon.tasks import Pace
from streamfilter.errors import InputError
from streamfilter.monitor.events import EventLog
from streamfilter.monitor.families import encoded
from streamfilter.monitor.health import health_families
from streamfilter.monitor.metrics import market_families

_INDEX = """<!doctype html><title>streamfilter</title><h1>streamfilter</h1>
<p><a href="metrics">metrics</a> · <a href="api/state">state</a> · <a href="api/events">events</a> ·
<a href="healthz">health</a> · <a href="readyz">readiness</a></p>"""


def bind(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, TypeError) as error:
        cause = os.strerror(number) if (number := getattr(error, "errno", None) or 0) > 0 else error
        raise InputError(f"cannot listen on {host}:{port}: {cause}; choose another address with --listen") from None


def address_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


class Served(Protocol):
    async def state(self) -> dict[str, Any]: ...

    async def events(self) -> EventLog: ...

    def is_ready(self) -> bool: ...


async def _joined(pieces: Iterable[bytes]) -> bytes:
    pace, done = Pace(), []
    for piece in pieces:
        done.append(piece)
        await pace.breathe()
    return b"".join(done)


@asynccontextmanager
async def serving(listener: socket.socket, daemon: Served) -> AsyncIterator[None]:
    process = ProcessCollector(namespace="streamfilter", registry=None)

    async def metrics(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        state, events = await daemon.state(), await daemon.events()
        families = chain(health_families(state), market_families(state, dict(events.last_times)))
        return web.Response(
            body=await _joined(encoded(families, process, encode)), headers={"Content-Type": content_type}
        )

    async def api_state(request: web.Request) -> web.Response:
        return web.Response(body=msgspec.json.encode(await daemon.state()), content_type="application/json")

    async def api_events(request: web.Request) -> web.Response:
        return web.Response(body=msgspec.json.encode((await daemon.events()).recent()), content_type="application/json")

    async def health(request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readiness(request: web.Request) -> web.Response:
        return (
            web.Response(text="ready\n")
            if daemon.is_ready()
            else web.Response(status=503, text="starting, a feed is down, or the journal cannot be written\n")
        )

    async def index(request: web.Request) -> web.Response:
        return web.Response(text=_INDEX, content_type="text/html")

    app = web.Application()
    routes = {
        "/metrics": metrics,
        "/api/state": api_state,
        "/api/events": api_events,
        "/healthz": health,
        "/readyz": readiness,
        "/": index,
    }
    app.add_routes(web.get(path, handler) for path, handler in routes.items())
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1.0)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield
    finally:
        await runner.cleanup()
