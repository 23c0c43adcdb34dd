"""A process for work that must not hold up the feed. It is killed at a time limit, and never outlives the daemon."""

import asyncio
import os
import pickle
import queue
import struct
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from streamfilter.core.garbage import collect_seldom

T = TypeVar("T")
_LENGTH = struct.Struct("<Q")
_IDLE = 300.0  # seconds after which the process ends and gives back its memory


class WorkFailed(Exception):
    pass


class Worker:
    def __init__(self) -> None:
        self._process: asyncio.subprocess.Process | None = None
        self._retirement: asyncio.TimerHandle | None = None

    async def run(self, work: Callable[[], T], limit: float) -> T:
        """Raises WorkFailed or TimeoutError. `work` is copied before this first waits. One at a time."""
        request = pickle.dumps(work)
        if self._retirement:
            self._retirement.cancel()
        try:
            async with asyncio.timeout(limit):
                succeeded, answer = pickle.loads(await self._exchange(request))
        except BaseException as error:
            status = await self.close()
            if isinstance(error, EOFError | OSError) and not isinstance(error, TimeoutError):
                raise WorkFailed(f"its process ended with status {status}" if status else str(error)) from None
            raise
        self._retirement = asyncio.get_running_loop().call_later(_IDLE, self._kill)
        if not succeeded:
            raise WorkFailed(answer)
        return answer

    async def close(self) -> int | None:
        process = self._kill()
        return await process.wait() if process else None

    def _kill(self) -> asyncio.subprocess.Process | None:
        process, self._process = self._process, None
        if process:
            with suppress(ProcessLookupError):
                process.kill()
        return process

    async def _exchange(self, request: bytes) -> bytes:
        if not self._process or self._process.returncode is not None:
            # In a process group of its own, so that Ctrl-C and SIGHUP reach only the daemon.
            pipe, command = asyncio.subprocess.PIPE, (sys.executable, "-P", "-m", __name__)
            self._process = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, process_group=0)
        assert self._process.stdin and self._process.stdout
        self._process.stdin.write(_LENGTH.pack(len(request)) + request)
        await self._process.stdin.drain()
        (length,) = _LENGTH.unpack(await self._process.stdout.readexactly(_LENGTH.size))
        return await self._process.stdout.readexactly(length)


def _listen(requests: queue.SimpleQueue[bytes]) -> None:
    """The pipe closes when the daemon ends, however it ends."""
    while len(head := sys.stdin.buffer.read(_LENGTH.size)) == _LENGTH.size:
        requests.put(sys.stdin.buffer.read(*_LENGTH.unpack(head)))
    os._exit(0)


def _serve() -> None:
    os.nice(10)
    collect_seldom()
    answers, requests = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[bytes]()
    os.dup2(2, 1)  # a stray print must not be taken for an answer
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    while True:
        outcome: tuple[bool, Any]
        try:
            outcome = True, pickle.loads(requests.get())()
        except Exception as error:
            outcome = False, str(error) if isinstance(error, OSError) else repr(error)
        answer = pickle.dumps(outcome)
        try:
            answers.write(_LENGTH.pack(len(answer)) + answer)
            answers.flush()
        except BrokenPipeError:
            os._exit(0)


if __name__ == "__main__":
    _serve()
