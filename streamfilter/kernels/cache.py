"""Machine code on disk: a file for each kernel and set of argument types, named after all that went into it.

numba's own cache looks only at a kernel's file, and misses the functions and constants that it imports.
"""

import hashlib
import logging
import os
import pickle
import re
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from streamfilter.core.cache import cache_folder
from streamfilter.kernels.pipeline import code_generator

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (streamfilter[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


@cache
def _read(source: Path) -> tuple[bytes, list[Path]]:
    """Its digest, and the package's files that it imports at its top."""
    text = source.read_text(encoding="utf-8")
    imported = []
    for module, names in _IMPORT.findall(text):
        place = _ROOT.joinpath(*module.split("."))
        members = [place / name for name in re.findall(r"\w+", names)] if place.is_dir() else [place]
        imported += [path for member in members if (path := member.with_suffix(".py")).is_file()]
    return hashlib.sha256(text.encode()).digest(), imported


def digests(modules: set[str]) -> list[bytes]:
    """Of these modules and all that they import from the package. Each file is read once, and that must be when it is
    imported: an upgrade may replace it while a process runs."""
    waiting = [Path(file) for name in modules if (file := getattr(sys.modules[name], "__file__", None))]
    found: dict[Path, bytes] = {}
    for source in waiting:
        if source not in found:
            found[source], imported = _read(source)
            waiting += imported
    return sorted(found.values())


def _homes(kind: Any) -> Iterator[str]:
    """The modules of the NamedTuples within a numba type, whose methods become part of a kernel."""
    if hasattr(kind, "instance_class"):
        yield kind.instance_class.__module__
    for part in getattr(kind, "types", ()):
        yield from _homes(part)


def is_first_run() -> bool:
    return (folder := cache_folder()) is None or not any(Path(folder).glob("*.code"))


@cache
def _announce_compiling() -> None:
    """Once. A program that has not set up logging shows a warning on stderr."""
    if is_first_run():
        logging.getLogger("streamfilter").warning("Compiling the filters, which takes some seconds on a first run.")


class CodeCache(NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        digests({function.__module__})

    def load_overload(self, signature: Any, context: Any) -> Any:
        """None where the file is missing or damaged, and the kernel is then compiled."""
        with suppress(OSError, zlib.error):
            if path := self._path(signature, context.codegen()):
                stored = zlib.decompress(path.read_bytes())
                if b"NRT_" in stored:  # it may call numba's runtime; all else that a compile loads is not needed
                    rtsys.initialize(context)
                return CompileResult._rebuild(
                    context.subtarget(_internal_codegen=code_generator()), *pickle.loads(stored)
                )
        _announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            if (path := self._path(signature, compiled.codegen)) and not compiled.library.has_dynamic_globals:
                with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
                    draft.write(zlib.compress(serialize.dumps(compiled._reduce()), 1))
                os.chmod(draft.name, 0o644)
                os.replace(draft.name, path)

    def _path(self, signature: Any, codegen: Any) -> Path | None:
        if (folder := cache_folder()) is None:
            return None
        function = self._function
        sources = digests({function.__module__, *(home for kind in signature for home in _homes(kind))})
        key = function.__module__, signature, sources, codegen.magic_tuple(), numba.__version__, sys.version
        return Path(folder, f"{function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.code")
