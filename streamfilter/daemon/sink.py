"""A daemon's rows to the broker. A slow broker costs the oldest rows, and never delays a trade."""

from collections import defaultdict, deque
from collections.abc import Iterator
from typing import Any

from streamfilter.feeds.broker.connection import rows_stream
from streamfilter.feeds.broker.messages import rows_subject
from streamfilter.feeds.broker.publisher import Publisher
from streamfilter.monitor.row_lines import RowLines
from streamfilter.monitor.subject import Subject

_MOST_ROWS, _MOST_PARTS = 500_000, 8  # that wait, and the few rows each that are made into text at once
_LARGEST_MESSAGE = 2**18  # bytes


class Sink:
    def __init__(self, url: str, subject: Subject) -> None:
        self._queue, self._publisher = RowLines(subject, _MOST_ROWS), Publisher(url, rows_stream, self._messages)
        self._texts = defaultdict[str, deque[bytes]](deque)
        subject.listeners.append(self._queue.offer)

    async def run(self) -> None:
        await self._publisher.run()

    def status(self) -> dict[str, Any]:
        return {
            "connected": self._publisher.connected,
            "published": self._publisher.published,
            "dropped": self._queue.lost,
        }

    def _messages(self) -> Iterator[tuple[str, bytes, int]]:
        for _ in range(0 if self._texts else _MOST_PARTS):
            for symbol, stream, line in self._queue.some() if self._queue.held else ():
                self._texts[rows_subject(stream, symbol)].append(line)
        for subject, texts in list(self._texts.items()):
            message = bytearray()
            while texts and len(message) < _LARGEST_MESSAGE:
                message += texts.popleft()
            if not texts:
                del self._texts[subject]
            yield subject, bytes(message), message.count(b"\n")
