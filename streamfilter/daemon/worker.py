"""A worker process as the event loop uses it, for work that must not hold up the feed."""

import asyncio
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

from streamfilter.core.workers import WorkerProcess

T = TypeVar("T")
_NICENESS = 10
_IDLE = 300.0  # seconds after which the process ends and gives back its memory


class WorkFailed(Exception):
    pass


class Worker:
    def __init__(self) -> None:
        self._own: WorkerProcess | None = None
        self._retirement: asyncio.TimerHandle | None = None

    async def run(self, work: Callable[[], T], limit: float) -> T:
        """Raises WorkFailed, or TimeoutError after killing it. `work` is copied before this waits. One at a time."""
        job = pickle.dumps(work)
        if self._retirement:
            self._retirement.cancel()
        try:
            async with asyncio.timeout(limit):
                return await self._exchange(job)
        except (TimeoutError, asyncio.CancelledError):
            await self.close()
            raise
        finally:
            self._retirement = asyncio.get_running_loop().call_later(_IDLE, self.close)

    async def _exchange(self, job: bytes) -> Any:
        try:
            if not self._own or self._own.process.poll() is not None:
                self._own = WorkerProcess(_NICENESS)
            await asyncio.to_thread((own := self._own).start, job)
            return await asyncio.to_thread(own.result)
        except Exception as error:
            raise WorkFailed(str(error) if isinstance(error, OSError) else repr(error)) from None

    def close(self) -> asyncio.Future[None]:
        own, self._own = self._own, None
        return asyncio.get_running_loop().run_in_executor(None, own.close if own else lambda: None)
