"""How functions are handed to numba."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import types
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr
from numba.extending import lower_builtin, register_jitable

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


_METHODS: dict[tuple[type, str], Any] = {}  # their templates, by class and name


@infer_getattr
class _Methods(AttributeTemplate):
    key = types.BaseNamedTuple

    def generic_resolve(self, owner: Any, name: str) -> Any:
        template = _METHODS.get((owner.instance_class, name))
        return template and types.BoundFunction(template, owner)


@cache
def _template(method: Callable[..., Any]) -> type:
    """Types and emits a call of the method as one of a function."""

    def resolve(typing: Any, kinds: Any) -> tuple[Any, Any]:
        function = typing.resolve_value_type(method)
        return function, function.get_call_type(typing, kinds, {})

    class Template(AbstractTemplate):
        key = method, "method"

        def generic(self, kinds: Any, _: Any) -> Any:
            return resolve(self.context, (self.this, *kinds))[1].replace(pysig=inspect.signature(method)).as_method()

    @lower_builtin(Template.key, types.VarArg(types.Any))
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_function(*resolve(context.typing_context, signature.args))(builder, values)

    if not hasattr(method, "is_traced"):
        step(method)
    return Template


def compiled_methods(protocol: type, *names: str) -> Callable[[C], C]:
    """A class decorator that lets kernels call these methods of a NamedTuple, whose type selects the code.

    Each is a step unless it is traced, and is the protocol's if the class has none.
    """

    def decorate(owner: C) -> C:
        for name in names:
            _METHODS[owner, name] = _template(getattr(owner, name, None) or getattr(protocol, name))
        digests({owner.__module__})
        return owner

    return decorate
