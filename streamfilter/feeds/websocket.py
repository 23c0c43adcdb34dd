"""A websocket that gives all its waiting messages at once.

Nine tenths of a small frame's cost is the library's parser and its queue. So a plain frame, which is a whole message
with neither mask nor compression, is cut from the stream here. The library gets the handshake and every other frame.
"""

import asyncio
from typing import Any

from websockets.asyncio.client import ClientConnection
from websockets.frames import DATA_OPCODES, Frame
from websockets.protocol import State

LONGEST_FRAME = 2**20  # bytes
_LONGEST_HEADERS = 2**16
_PLAIN = (0x81, 0x82)  # the first byte of a whole text or binary message
_END_OF_HEADERS = b"\r\n\r\n"


class Socket(ClientConnection):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._messages, self._fragments, self._unread = list[bytes](), list[bytes](), b""
        self._has_headers, self._has_news = False, asyncio.Event()

    async def messages(self) -> list[bytes]:
        """At least one. After the last it raises ConnectionClosed."""
        while not self._messages:
            if self.protocol.state is State.CLOSED:
                await self.recv()
            self._has_news.clear()
            await self._has_news.wait()
        messages, self._messages = self._messages, []
        return messages

    def data_received(self, data: bytes) -> None:
        data, start = self._unread + data, 0
        if not self._has_headers:
            if _END_OF_HEADERS not in data and len(data) < _LONGEST_HEADERS:
                self._unread = data
                return
            self._has_headers, start = True, len(data.partition(_END_OF_HEADERS)[0]) + len(_END_OF_HEADERS)
            super().data_received(data[:start])
        self._unread = data[self._take_frames(data, start) :]
        self._has_news.set()

    def _take_frames(self, data: bytes, start: int) -> int:
        """Gives where the last, unfinished frame starts."""
        size, keep, is_open = len(data), self._messages.append, self.protocol.state is State.OPEN
        while is_open and start + 2 <= size:
            length, body = data[start + 1], start + 2
            if length > 125:  # it says how many bytes hold the length, or that there is a mask
                body += 2 if length == 126 else 8
                if length <= 127 and body > size:
                    return start
                if length > 127 or (length := int.from_bytes(data[start + 2 : body])) > LONGEST_FRAME:
                    is_open = False  # the library ends the connection for either
                    break
            if (end := body + length) > size:
                return start
            if data[start] in _PLAIN and not self._fragments:
                keep(data[body:end])
            else:
                super().data_received(data[start:end])
                is_open = self.protocol.state is State.OPEN
            start = end
        if not is_open and start < size:
            super().data_received(data[start:])
        return start if is_open else size

    def process_event(self, event: Any) -> None:
        if not (isinstance(event, Frame) and event.opcode in DATA_OPCODES):
            return super().process_event(event)
        self._fragments.append(bytes(event.data))
        if event.fin:
            self._messages.append(b"".join(self._fragments))
            self._fragments.clear()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._has_news.set()
