"""Work on several threads. It pays for kernels and for Arrow, which release Python's lock."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")

_MOST_ROUNDS_AHEAD = 3


class Rounds:
    """Rounds of jobs, each job with a key. Jobs of one key run one after another, and those of others side by side,
    so that a slow job holds up only its own key while later rounds go ahead."""

    def __init__(self, threads: int = 1) -> None:
        self._pool = ThreadPoolExecutor(threads) if threads > 1 else None
        self._rounds: deque[tuple[float, list[Future[Any]]]] = deque()
        self._queues: dict[str, deque[tuple[Callable[[], Any], Future[Any]]]] = {}
        self._lock, self._closed = threading.Lock(), False

    def add(self, jobs: Iterable[tuple[str, Callable[[], T]]], share: float) -> Iterator[list[T]]:
        """The results of the oldest rounds, until the rest fit in memory, of which this one takes this `share`."""
        if not self._pool:
            yield [job() for _, job in jobs]
            return
        self._rounds.append((max(share, 1 / _MOST_ROUNDS_AHEAD), [self._submit(*each) for each in jobs]))
        while sum(share for share, _ in self._rounds) > 1:
            yield self._oldest()

    def finish(self) -> Iterator[list[Any]]:
        while self._rounds:
            yield self._oldest()

    def close(self) -> None:
        """Waits only for the jobs that have begun."""
        self._closed = True
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def _oldest(self) -> list[Any]:
        return [each.result() for each in self._rounds.popleft()[1]]

    def _submit(self, key: str, job: Callable[[], T]) -> Future[T]:
        assert self._pool
        result: Future[T] = Future()
        with self._lock:
            (queue := self._queues.setdefault(key, deque())).append((job, result))
            if len(queue) == 1:
                self._pool.submit(self._work_off, key)
        return result

    def _work_off(self, key: str) -> None:
        queue = self._queues[key]
        while not self._closed:
            job, result = queue[0]
            try:
                result.set_result(job())
            except BaseException as error:  # it stays in the queue, so that nothing more of this key runs
                return result.set_exception(error)
            with self._lock:
                queue.popleft()
                if not queue:
                    del self._queues[key]
                    return


@contextmanager
def behind(work: Callable[[T], None], in_thread: bool) -> Iterator[Callable[[T], None]]:
    """`work`, done while the caller makes its next argument."""
    last: list[Future[None]] = []

    def hand_over(argument: T) -> None:
        if last:
            last.pop().result()
        last.append(thread.submit(work, argument))

    with ThreadPoolExecutor(1) as thread:
        yield hand_over if in_thread else work
        if last:
            last.pop().result()
