"""A simulated market behind a real websocket, speaking Binance's spot trade stream in real time."""

import asyncio
from socket import socket

import msgspec
from websockets.asyncio.server import ServerConnection, broadcast, serve

from streamfilter.core import live_clock
from streamfilter.core.clock import SECOND
from streamfilter.feeds.venue import as_text
from streamfilter.market.simulation import SimulatedMarket


async def _acknowledge(client: ServerConnection) -> None:
    async for request in client:
        await client.send(as_text({"result": None, "id": msgspec.json.decode(request)["id"]}))


async def play(market: SimulatedMarket, listener: socket) -> None:
    async with serve(_acknowledge, sock=listener, close_timeout=1) as server:
        while True:
            trades = market.next_seconds(1)
            columns = (trades.symbol, trades.time, trades.price, trades.size, trades.id)
            for code, moment, price, size, number in zip(*(column.tolist() for column in columns), strict=True):
                await asyncio.sleep((moment - live_clock.time_ns()) / SECOND)
                fields = {"s": market.names[code], "t": number, "p": str(price), "q": str(size), "T": moment // 1000}
                broadcast(server.connections, as_text({"e": "trade", **fields}))
