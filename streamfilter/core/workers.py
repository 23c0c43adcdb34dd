"""Worker processes that ignore Ctrl-C and never outlive their parent."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from typing import TypeVar

from streamfilter.core.garbage import collect_seldom

T = TypeVar("T")

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _start_worker() -> None:
    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(0)

    collect_seldom()
    threading.Thread(target=follow_parent, daemon=True).start()


class Workers:
    def __init__(self, count: int) -> None:
        self._pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker)

    def submit(self, work: Callable[[], T]) -> Future[T]:
        # A worker inherits the mask. Ctrl-C reaches the whole group, but the parent stops its workers itself.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            return self._pool.submit(work)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def close(self) -> None:
        for worker in multiprocessing.active_children():
            worker.kill()
        self._pool.shutdown()


def run_all(jobs: Sequence[Callable[[], T]], count: int) -> Iterator[tuple[int, T]]:
    """Each job's place and result, as they finish. One worker is this process itself."""
    if min(count, len(jobs)) < 2:
        yield from ((place, job()) for place, job in enumerate(jobs))
        return
    with closing(Workers(min(count, len(jobs)))) as workers:
        try:
            places = {workers.submit(job): place for place, job in enumerate(jobs)}
            yield from ((places[done], done.result()) for done in as_completed(places))
        except BrokenProcessPool:
            raise ChildProcessError("a worker process died; if memory ran out, try fewer --jobs") from None
