"""Our cutting of frames, against the library's own writing of them."""

import asyncio
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed
from websockets.extensions.permessage_deflate import ServerPerMessageDeflateFactory
from websockets.server import ServerProtocol

from streamfilter.feeds.websocket import LONGEST_FRAME, Socket


def received(write, piece, compressed=False):
    """The messages and the way that the connection ended, when the handshake and all frames come in such pieces."""

    async def serve(reader, writer):
        protocol = ServerProtocol(extensions=[ServerPerMessageDeflateFactory()] * compressed)
        protocol.receive_data(await reader.readuntil(b"\r\n\r\n"))
        protocol.send_response(protocol.accept(protocol.events_received()[0]))
        tail = write(protocol) or b""
        data = b"".join(protocol.data_to_send()) + tail
        with suppress(ConnectionError):
            for start in range(0, len(data), size := max(piece, len(data) // 300)):
                writer.write(data[start : start + size])
                for _ in range(3):
                    await asyncio.sleep(0)
            writer.write_eof()
            await reader.read()
        writer.close()

    async def run():
        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            url, found = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}", []
            async with connect(url, create_connection=Socket, max_size=LONGEST_FRAME, proxy=None) as socket:
                try:
                    while True:
                        found += await socket.messages()
                except ConnectionClosed as error:
                    return found, error

    return asyncio.run(run())


SIZES = st.sampled_from([0, 1, 125, 126, 127, 300, 65_535, 65_536])


@settings(max_examples=60)
@given(
    st.lists(st.tuples(SIZES, st.sampled_from(["text", "binary", "parts"])), max_size=6),
    st.sampled_from([1, 3, 50, 10**6]),
    st.booleans(),
)
def test_every_message_comes_whole_and_in_order_however_it_is_cut(plan, piece, compressed):
    messages = [bytes([65 + i]) * size for i, (size, _) in enumerate(plan)]

    def write(protocol):
        for message, (_, form) in zip(messages, plan, strict=True):
            if form == "parts":
                protocol.send_text(message[:1], fin=False)
                protocol.send_ping(b"?")
                protocol.send_continuation(message[1:], fin=True)
            else:
                getattr(protocol, f"send_{form}")(message)
        protocol.send_close(1001)

    found, end = received(write, piece, compressed)
    assert (found, end.rcvd.code) == (messages, 1001)


@pytest.mark.parametrize(
    ("tail", "code"),
    [
        (b"\x81\x7f" + (2**40).to_bytes(8), 1009),
        (b"\x81\x81" + bytes(5), 1002),  # masked
        (b"\x01\x01a\x81\x01b", 1002),  # a new message within a fragmented one
        (b"\x83\x00", 1002),
    ],
)
def test_a_frame_that_breaks_the_protocol_ends_the_connection_after_those_before_it(tail, code):
    found, end = received(lambda protocol: protocol.send_text(b"first") or tail, 10**6)
    assert (found, end.sent.code) == ([b"first"], code)
