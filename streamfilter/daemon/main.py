"""Starting the daemon's parts, and stopping them on a signal."""

import asyncio
import logging
import os
import signal
import threading
from collections.abc import Coroutine
from concurrent.futures import Future
from contextlib import closing, suppress
from dataclasses import asdict, replace
from socket import socket
from typing import Any

import aiohttp
import msgspec
import numpy as np

from streamfilter.aggregate.calendar import Calendar
from streamfilter.clock import DAY
from streamfilter.daemon.feed import FeedStatus, follow
from streamfilter.daemon.fitter import BackgroundFitter
from streamfilter.daemon.http import serving
from streamfilter.daemon.live import LiveMarket
from streamfilter.daemon.venue import Venue
from streamfilter.engine import Engine
from streamfilter.errors import InputError
from streamfilter.models.parameters import Parameters
from streamfilter.monitor.state import market_state
from streamfilter.settings import DEFAULT_BIN, Settings
from streamfilter.trades import Trades

log = logging.getLogger("streamfilter")

_REST_TIMEOUT = 5.0
_COMPILER = "compiler"


class Daemon:
    def __init__(self, venue: Venue, settings: Settings, parameters: Parameters | None) -> None:
        self._venue, self._settings = venue, settings
        self._parameters = (parameters or Parameters.empty(settings)).checked_against(settings)
        self._status, self._fitter = FeedStatus(), BackgroundFitter()
        self._live = self._new_market({})

    def state(self) -> dict[str, Any]:
        return {"feed": asdict(self._status)} | market_state(self._live.engine, self._live.now)

    async def serve(self, listener: socket, url: str, rest_url: str | None) -> None:
        """Runs until it is cancelled. HTTP answers from the start, while kernels load or compile."""
        with closing(self._fitter):
            async with serving(listener, self.state, lambda: self._status.connected):
                self._live = live = self._new_market(await self._tick_sizes(rest_url))
                await self._load_kernels()
                await together(follow(self._venue, url, live, self._status), live.digest(), live.keep_time())

    def _new_market(self, venue_ticks: dict[str, float]) -> LiveMarket:
        """The venue's tick size yields to the user's, and to the parameter file's."""
        stored = {symbol for symbol, entry in self._parameters.symbols.items() if entry.tick}
        unset = {
            name: tick for name, tick in venue_ticks.items() if not self._settings.tick_of(name) and name not in stored
        }
        settings = replace(self._settings, ticks={**self._settings.ticks, **unset})  # type: ignore[dict-item]
        return LiveMarket(Engine(settings, self._parameters, self._fitter.submit), self._venue.symbols)

    async def _tick_sizes(self, rest_url: str | None) -> dict[str, float]:
        cause = "no --rest-url was given"
        if rest_url:
            try:
                async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_REST_TIMEOUT), trust_env=True) as http:
                    return await self._venue.tick_sizes(http, rest_url.rstrip("/"))
            except InputError:
                raise
            except (aiohttp.ClientError, OSError, ValueError, msgspec.DecodeError) as error:
                cause = str(error) or type(error).__name__
        log.info("running without REST (%s): unknown tick sizes will be inferred from prices", cause)
        return {}

    async def _load_kernels(self) -> None:
        log.info("loading the filters; the first start on a machine compiles them, which takes some seconds")
        done: Future[None] = Future()
        done.set_running_or_notify_cancel()

        def work() -> None:
            try:
                _rehearse(self._settings, self._parameters)
                done.set_result(None)
            except Exception as error:
                done.set_exception(error)

        threading.Thread(target=work, name=_COMPILER, daemon=True).start()
        await asyncio.wrap_future(done)


def _rehearse(settings: Settings, parameters: Parameters) -> None:
    """Use every kernel once, so that none is compiled while trades are waiting."""
    engine = Engine(Settings(ticks={None: 1.0}, method=settings.method, particles=2))
    times = DAY + np.arange(4) * DEFAULT_BIN
    list(engine.process_all([Trades.of_one("", times, np.ones(4), np.ones(4), Calendar())]))
    market_state(engine, lambda symbol: int(times[-1]))
    forms = {entry.ticks.model.shared: entry.ticks.model for entry in parameters.symbols.values() if entry.ticks}
    for model in forms.values():
        model.filter(settings.method, particles=2).update(0)


async def together(*jobs: Coroutine[Any, Any, None]) -> None:
    """Like a task group, but the first failure is raised as itself."""
    try:
        async with asyncio.TaskGroup() as group:
            for job in jobs:
                group.create_task(job)
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


def run_until_signal(job: Coroutine[Any, Any, None]) -> None:
    async def guarded() -> None:
        task = asyncio.ensure_future(job)
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError):
            await task

    asyncio.run(guarded())
    log.info("stopped")
    if any(thread.name == _COMPILER for thread in threading.enumerate()):
        os._exit(0)  # LLVM cannot be interrupted, and may crash if the interpreter is torn down around it
