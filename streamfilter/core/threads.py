"""Work on another thread. It pays for kernels and for Arrow, which release Python's lock."""

from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")


def ahead(items: Iterator[T], depth: int) -> Generator[T, None, None]:
    """The same items, of which up to `depth` are made while the caller uses the last. Close it before `items`."""
    if not depth:
        yield from items
        return
    thread = ThreadPoolExecutor(1)
    try:
        coming = deque(thread.submit(next, items, None) for _ in range(depth))  # type: ignore[call-arg]
        while (item := coming.popleft().result()) is not None:
            coming.append(thread.submit(next, items, None))  # type: ignore[call-arg]
            yield item
    finally:
        thread.shutdown(cancel_futures=True)
