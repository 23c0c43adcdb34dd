"""Text in any common encoding and line ending, in blocks."""

import codecs
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamfilter.core.errors import InputError
from streamfilter.storage.ticks.inputs import Input, reading

LONGEST_LINE = 2**20
_FIRST_BLOCK, _BLOCK = 2**16, 2**21  # the first is small because files are sampled before they are read


class Lines(NamedTuple):
    where: str  # the file, and the member of an archive
    first: int  # line number
    data: bytes  # UTF-8, each line ending in \n

    def after(self, count: int) -> "Lines":
        return Lines(self.where, self.first + count, self.data.split(b"\n", count)[-1])


def encoding_of(start: bytes) -> str | None:
    """None for UTF-8, which needs no decoding."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if len(start) >= 16 and start[:16].isascii() and start[:16].count(0) == 8:
        return "utf-16-le" if start[0] else "utf-16-be"
    return None


def as_utf8(source: Input) -> Iterator[tuple[int, bytes]]:
    """Pieces, with \\n for every line ending, and the line that each begins in."""
    line, held, decoder, size = 1, b"", None, _FIRST_BLOCK
    with source.opened() as stream:
        while True:
            with reading(f"{source.where}, at or after line {line}"):
                raw = data = stream.read(size)
                if size == _FIRST_BLOCK:
                    data, size = raw.removeprefix(codecs.BOM_UTF8), _BLOCK
                    decoder = codecs.getincrementaldecoder(encoding)() if (encoding := encoding_of(raw)) else None
                if decoder:
                    data = decoder.decode(data, final=not raw).encode()
            if held or b"\r" in data:
                data, held = held + data, b"\r" if raw and data.endswith(b"\r") else b""  # its \n may come next
                data = data.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            if data:
                yield line, data
            line += int(np.count_nonzero(np.frombuffer(data, np.uint8) == 10))
            if not raw:
                return


def blocks(source: Input) -> Iterator[Lines]:
    rest, line = b"", 1
    for line, data in as_utf8(source):
        end = data.rfind(b"\n") + 1
        if len(rest) + (data.find(b"\n") if end else len(data)) > LONGEST_LINE:
            raise InputError(
                f"{source.where}, line {line}: longer than {LONGEST_LINE >> 20} MB, so not a line of trades"
            )
        if not end:
            rest += data
            continue
        yield Lines(source.where, line, b"".join((rest, memoryview(data)[:end])))
        rest = data[end:]
    if rest:
        yield Lines(source.where, line + data.count(b"\n"), rest + b"\n")
