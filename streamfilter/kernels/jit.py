"""How functions are handed to numba."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import types
from numba.extending import overload_method, register_jitable

from streamfilter.kernels.cache import CodeCache, digests
from streamfilter.kernels.pipeline import KernelCompiler, StepCompiler

F = TypeVar("F", bound=Callable[..., Any])
C = TypeVar("C", bound=type)

# No fastmath: reordered sums would make a row depend on where its batch was cut.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_STEP_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": StepCompiler}


def kernel(function: F) -> F:
    """Compile an entry point from Python, once for each combination of argument types."""
    compiled = numba.njit(function, nogil=True, pipeline_class=KernelCompiler, **_OPTIONS)
    compiled._cache = CodeCache(function)
    return cast(F, compiled)


def monomorphic(compiled: Any) -> Callable[..., Any]:
    """For a kernel that is always given the same types. It checks none: finding them costs more than a trade."""
    code: Any = None

    def run(*arguments: Any) -> Any:
        nonlocal code
        code = code or compiled.compile(tuple(map(numba.typeof, arguments)))
        return code(*arguments)

    return run


def step(function: F) -> F:
    """Let kernels call a function that has loops or branches. It stays callable from Python."""
    return cast(F, register_jitable(forceinline=True, **_STEP_OPTIONS)(function))


def routine(function: F) -> F:
    """A step that is large and called from many places, where inlining would only slow compilation."""
    return cast(F, register_jitable(**_STEP_OPTIONS)(function))


def compiled_methods(protocol: type, *names: str) -> Callable[[C], C]:
    """A class decorator that lets kernels call these methods of a NamedTuple, whose type selects the code."""
    owners: set[type] = set()

    def register(name: str) -> None:
        def select(self: Any, *_: Any) -> Callable[..., Any] | None:
            return getattr(self.instance_class, name) if self.instance_class in owners else None

        select.__signature__ = inspect.signature(getattr(protocol, name))  # type: ignore[attr-defined]
        options = {**_STEP_OPTIONS, "forceinline": True}
        overload_method(types.BaseNamedTuple, name, jit_options=options, strict=False)(select)

    def decorate(owner: C) -> C:
        owners.add(owner)
        digests({owner.__module__})
        return owner

    for name in names:
        register(name)
    return decorate
