"""How functions are handed to numba, and where their machine code is cached."""

import fcntl
import hashlib
import inspect
import os
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import types
from numba.extending import overload_method, register_jitable

F = TypeVar("F", bound=Callable[..., Any])
C = TypeVar("C", bound=type)

# No fastmath: reordered sums would make a row depend on where its batch was cut.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_PACKAGE = Path(__file__).parents[1]
_COMPILED_FOLDERS = ("kernels", "models", "filters", "batch", "aggregate", "events")


@cache
def cache_folder() -> str | None:
    """The first writable place for machine code, or None.

    numba checks only a kernel's own file for changes, not the files it calls into, so the folder is named
    after all of their sources.
    """
    digest = hashlib.sha256()
    for folder in _COMPILED_FOLDERS:
        for source in sorted((_PACKAGE / folder).glob("*.py")):
            digest.update(source.read_bytes())
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for parent in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), str(_PACKAGE / "__pycache__"), user_cache)):
        place = Path(parent, "streamfilter", digest.hexdigest()[:16])
        try:
            place.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=place).close()
        except OSError:
            continue
        return str(place)
    return None


def nothing_is_cached() -> bool:
    folder = cache_folder()
    return folder is None or not any(Path(folder).glob("*/*.nbi"))


def kernel(function: F) -> F:
    """Compile an entry point from Python, once for each combination of argument types."""
    folder, previous = cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder or previous
    try:
        compiled = numba.njit(function, cache=folder is not None, nogil=True, **_OPTIONS)
    finally:
        numba.config.CACHE_DIR = previous
    if folder and hasattr(compiled, "_cache"):
        compiled._cache.save_overload = partial(_save_alone, folder, compiled._cache.save_overload)
    return cast(F, compiled)


def entry_point(compiled: Any, *arguments: Any) -> Callable[..., Any]:
    """A kernel's code for the types of these arguments. It checks nothing, so it must be given the same types."""
    return compiled.compile(tuple(map(numba.typeof, arguments)))


def _save_alone(folder: str, save: Callable[..., None], *arguments: Any) -> None:
    """Two processes that save different signatures at once could give both the same file."""
    with ExitStack() as stack:
        with suppress(OSError):  # the folder is gone, or its file system has no locks
            fcntl.flock(stack.enter_context(open(Path(folder, "lock"), "w")), fcntl.LOCK_EX)
        save(*arguments)


def step(function: F) -> F:
    """Let kernels call a function that has loops or branches. It stays callable from Python."""
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


def routine(function: F) -> F:
    """A step that is large and called from many places, where inlining would only slow compilation."""
    return cast(F, register_jitable(**_OPTIONS)(function))


def compiled_methods(protocol: type, *names: str) -> Callable[[C], C]:
    """A class decorator that lets kernels call these methods of a NamedTuple, whose type selects the code."""
    owners: set[type] = set()

    def register(name: str) -> None:
        def select(self: Any, *_: Any) -> Callable[..., Any] | None:
            return getattr(self.instance_class, name) if self.instance_class in owners else None

        select.__signature__ = inspect.signature(getattr(protocol, name))  # type: ignore[attr-defined]
        options = {**_OPTIONS, "forceinline": True}
        overload_method(types.BaseNamedTuple, name, jit_options=options, strict=False)(select)

    def decorate(owner: C) -> C:
        owners.add(owner)
        return owner

    for name in names:
        register(name)
    return decorate
