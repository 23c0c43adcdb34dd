"""A daemon's rows to the broker. A slow broker costs the oldest rows, and never delays a trade."""

from collections import defaultdict, deque
from collections.abc import Iterator
from typing import Any

from streamfilter.daemon.row_queue import RowQueue, as_lines
from streamfilter.feeds.broker.connection import rows_stream
from streamfilter.feeds.broker.messages import rows_subject
from streamfilter.feeds.broker.publisher import Publisher
from streamfilter.monitor.tally import Tally

_MOST_ROWS, _MOST_BLOCKS = 500_000, 128  # that wait, and that are made into text at once
_LARGEST_MESSAGE = 2**18  # bytes


class Sink:
    def __init__(self, url: str, tally: Tally) -> None:
        self._tally, self._queue, self._publisher = (
            tally,
            RowQueue(_MOST_ROWS),
            Publisher(url, rows_stream, self._messages),
        )
        self._texts = defaultdict[str, deque[bytes]](deque)
        tally.listeners.append(self._queue.offer)

    async def run(self) -> None:
        await self._publisher.run()

    def status(self) -> dict[str, Any]:
        return {
            "connected": self._publisher.connected,
            "published": self._publisher.published,
            "dropped": self._queue.dropped,
        }

    def _messages(self) -> Iterator[tuple[str, bytes, int]]:
        self._tally.catch_up()
        for _ in range(0 if self._texts else min(len(self._queue), _MOST_BLOCKS)):
            block = self._queue.take()
            self._texts[rows_subject(block.stream, block.symbol)] += as_lines(block)
        for subject, texts in list(self._texts.items()):
            message = bytearray()
            while texts and len(message) < _LARGEST_MESSAGE:
                message += texts.popleft()
            if not texts:
                del self._texts[subject]
            yield subject, bytes(message), message.count(b"\n")
