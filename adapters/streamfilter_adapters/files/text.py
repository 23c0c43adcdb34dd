"""Text as people save it (compressed or not, in any common encoding and line ending), in blocks of whole lines."""

import codecs
import gzip
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from streamfilter.errors import InputError

LONGEST_LINE = 2**20
_FIRST_BLOCK, _BLOCK = 2**16, 2**22  # the first is small because files are sampled before they are read


class Lines(NamedTuple):
    where: str  # the file, and the member of an archive
    first: int  # line number
    data: bytes  # UTF-8, each line ending in \n

    def after(self, count: int) -> "Lines":
        return Lines(self.where, self.first + count, self.data.split(b"\n", count)[-1])


class Member(NamedTuple):
    name: str
    blocks: Iterator[Lines]


def members(path: Path, progress: Callable[[float], None] = lambda share: None) -> Iterator[Member]:
    """The file itself, or each file in a zip archive. A member must be read before the next is asked for."""
    with ExitStack() as stack, _reading(str(path)):
        file = stack.enter_context(path.open("rb"))
        size, magic = max(path.stat().st_size, 1), file.read(4)
        file.seek(0)

        def member(name: str, where: str, stream: Any) -> Member:
            return Member(name, _blocks(stream, where, lambda: progress(file.tell() / size)))

        if magic.startswith(b"\x1f\x8b"):
            yield member(path.name.removesuffix(".gz"), str(path), gzip.GzipFile(fileobj=file))
        elif magic in (b"PK\x03\x04", b"PK\x05\x06"):
            archive = stack.enter_context(zipfile.ZipFile(file))
            for entry in sorted(archive.infolist(), key=lambda entry: entry.filename):
                name = PurePosixPath(entry.filename).name
                if not entry.is_dir() and not name.startswith("."):
                    yield member(name, f"{path} ({entry.filename})", archive.open(entry))
        else:
            yield member(path.name, str(path), file)


def sample(path: Path) -> tuple[str, bytes]:
    """The name and the first lines of the first member."""
    for name, blocks in members(path):
        return name, next((lines.data for lines in blocks), b"")
    return path.name, b""


@contextmanager
def _reading(where: str) -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, zipfile.BadZipFile, gzip.BadGzipFile) as error:
        raise InputError(f"{where}: the archive is truncated or damaged ({error or 'it ends early'})") from None
    except (OSError, UnicodeError, RuntimeError) as error:  # RuntimeError: a zip's password or method
        raise InputError(f"{where}: cannot be read: {getattr(error, 'strerror', None) or error}") from None


def _encoding(start: bytes) -> str | None:
    """None for UTF-8, which needs no decoding."""
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if len(start) >= 16 and start[:16].isascii() and start[:16].count(0) == 8:
        return "utf-16-le" if start[0] else "utf-16-be"
    return None


def _blocks(stream: IO[bytes], where: str, report: Callable[[], None]) -> Iterator[Lines]:
    line, rest, decoder, size = 1, b"", None, _FIRST_BLOCK
    while True:
        with _reading(f"{where}, at or after line {line}"):
            raw = data = stream.read(size)
            if size == _FIRST_BLOCK:
                data, size = raw.removeprefix(codecs.BOM_UTF8), _BLOCK
                decoder = codecs.getincrementaldecoder(encoding)() if (encoding := _encoding(raw)) else None
            if decoder:
                data = decoder.decode(data, final=not raw).encode()
        data = rest + data
        held = b"\r" if raw and data.endswith(b"\r") else b""  # its \n may be in the next block
        if b"\r" in data:
            data = data.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not raw and not data.endswith(b"\n") and data:
            data += b"\n"
        end = data.rfind(b"\n") + 1
        rest = data[end:] + held
        report()
        if end:
            yield Lines(where, line, data[:end])
            line += data.count(b"\n")
        if len(rest) > LONGEST_LINE:
            raise InputError(f"{where}, line {line}: longer than {LONGEST_LINE >> 20} MB, so not a line of trades")
        if not raw:
            return
