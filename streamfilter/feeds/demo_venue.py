"""A simulated market behind a real websocket, speaking Binance's spot trade stream in real time."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from socket import socket

import msgspec
from websockets.asyncio.server import Server, ServerConnection, broadcast, serve

from streamfilter.core import live_clock
from streamfilter.core.clock import SECOND
from streamfilter.market.simulation import SimulatedMarket


async def _acknowledge(client: ServerConnection) -> None:
    async for request in client:
        await client.send(msgspec.json.encode({"result": None, "id": msgspec.json.decode(request)["id"]}), text=True)


@asynccontextmanager
async def demo_server(listener: socket) -> AsyncIterator[Server]:
    async with serve(_acknowledge, sock=listener, close_timeout=1) as server:
        yield server


async def play(market: SimulatedMarket, server: Server) -> None:
    while True:
        trades = market.next_seconds(1)
        columns = (trades.symbol, trades.time, trades.price, trades.size, trades.id)
        for code, moment, price, size, number in zip(*(column.tolist() for column in columns), strict=True):
            await asyncio.sleep((moment - live_clock.time_ns()) / SECOND)
            frame = {
                "e": "trade",
                "s": market.names[code],
                "t": number,
                "p": str(price),
                "q": str(size),
                "T": moment // 1000,
            }
            broadcast(server.connections, msgspec.json.encode(frame).decode())
