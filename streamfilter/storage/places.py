"""A file or folder on any of pyarrow's filesystems: a path, or a URI such as s3://bucket/folder."""

import os
import re
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self

import pyarrow as pa
from pyarrow import fs

from streamfilter.core.errors import InputError

_URI = re.compile(r"(s3|gs|gcs|abfss?|hdfs|viewfs|file):/+(.*)", re.DOTALL)


def uri_of(path: Path) -> str | None:
    """A Path has lost one of a URI's slashes."""
    if not (match := _URI.fullmatch(str(path))) or os.path.exists(path):
        return None
    return f"{match[1]}://{'/' * (match[1] == 'file')}{match[2]}"


def shown(path: Path) -> str:
    """Without a URI's credentials and options."""
    return re.sub(r"(?<=//)[^/]*@|\?.*", "", uri) if (uri := uri_of(path)) else str(path)


class Place(NamedTuple):
    system: fs.FileSystem
    path: str

    @classmethod
    def of(cls, path: Path) -> Self:
        if not (uri := uri_of(path)):
            return cls(fs.LocalFileSystem(), os.path.abspath(path))
        try:
            return cls(*fs.FileSystem.from_uri(uri))
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{shown(path)}: {str(error).replace(uri, shown(path))}") from None

    def __truediv__(self, name: str) -> "Place":
        return Place(self.system, f"{self.path.rstrip('/')}/{name}")

    @property
    def parent(self) -> "Place":
        return Place(self.system, self.path.rstrip("/").rpartition("/")[0] or "/")

    def kind(self) -> fs.FileType:
        return self.system.get_file_info(self.path).type

    def exists(self) -> bool:
        return bool(self.kind() != fs.FileType.NotFound)

    def opened(self) -> pa.NativeFile:
        return self.system.open_input_file(self.path)

    def read(self) -> bytes:
        with self.opened() as file:
            return file.read()

    @contextmanager
    def written(self) -> Iterator[pa.NativeFile]:
        """Whole or not at all, also when two write it at once."""
        self.parent.create()
        draft = self.parent / f".{uuid.uuid4().hex}.partial"
        try:
            with self.system.open_output_stream(draft.path, compression=None) as file:
                yield file
            self.system.move(draft.path, self.path)
        except BaseException:
            with suppress(OSError):
                draft.remove()
            raise

    def write(self, content: bytes) -> None:
        with self.written() as file:
            file.write(content)

    def create(self) -> None:
        if not self.exists():
            self.system.create_dir(self.path)

    def remove(self) -> None:
        if (kind := self.kind()) != fs.FileType.NotFound:
            (self.system.delete_dir if kind == fs.FileType.Directory else self.system.delete_file)(self.path)

    def is_empty(self) -> bool:
        return not self.system.get_file_info(fs.FileSelector(self.path, allow_not_found=True))

    def fetch(self, target: Path) -> None:
        """Copy it, with all that it holds."""
        found = fs.FileSelector(self.path, recursive=True)
        entries = self.system.get_file_info(found if self.kind() == fs.FileType.Directory else [self.path])
        for entry in (entry for entry in entries if entry.is_file):
            inside = Path(entry.path).relative_to(self.path)
            if ".." not in inside.parts:  # an object's name is any text
                (target / inside).parent.mkdir(parents=True, exist_ok=True)
                fs.copy_files(entry.path, str(target / inside), self.system, fs.LocalFileSystem())


@contextmanager
def on_disk(path: Path) -> Iterator[Path]:
    """Where to write a file, or a folder of files. For a URI that is a copy, which is sent once all is well."""
    if not uri_of(path):
        yield path
        return
    place = Place.of(path)
    with tempfile.TemporaryDirectory() as folder:
        yield (copy := Path(folder, "out"))
        for file in sorted(copy.iterdir()) if copy.is_dir() else [copy]:
            with (place if file == copy else place / file.name).written() as target, file.open("rb") as source:
                target.upload(source)
