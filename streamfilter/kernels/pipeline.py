"""numba's compiler, without the work that kernels have no use for.

By default each function that a kernel calls is optimised three times and turned into machine code of its own, before
it is inlined and all that is done again. Here only the kernel is.
"""

import operator
import platform
from functools import cache, update_wrapper
from types import FunctionType
from typing import Any

from numba.core import codegen, compiler, config, lowering, typed_passes, types, untyped_passes
from numba.core.compiler_machinery import register_pass
from numba.core.runtime import rtsys
from numba.extending import intrinsic

# For closures, `with`, array expressions and other things that need an allocator or that kernels do without.
_IDLE_PASSES = (
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    untyped_passes.MakeFunctionToJitFunction,
    untyped_passes.InlineInlinables,
    untyped_passes.FindLiterallyCalls,
    untyped_passes.LiteralPropagationSubPipelinePass,
    typed_passes.NopythonRewrites,
    typed_passes.IRLegalization,  # marks where references are released
    typed_passes.AnnotateTypes,
    typed_passes.DumpParforDiagnostics,
)


class _NearCodegen(codegen.JITCPUCodegen):
    """Lays code and its constants side by side, so that an instruction can name a constant. numba's code takes a
    register and a load for each, and sets them all up before a loop: a sixth of the time of a filter's single row."""

    def _init(self, module: Any) -> None:
        usual, config.USE_LLVMLITE_MEMORY_MANAGER = config.USE_LLVMLITE_MEMORY_MANAGER, True
        try:
            super()._init(module)
        finally:
            config.USE_LLVMLITE_MEMORY_MANAGER = usual

    def _customize_tm_options(self, options: dict[str, Any]) -> None:
        super()._customize_tm_options(options)
        options.update(reloc="pic", codemodel="small")


@cache
def code_generator() -> Any:
    is_tested = (platform.system(), platform.machine()) == ("Linux", "x86_64")
    return (_NearCodegen if is_tested else codegen.JITCPUCodegen)("streamfilter")


class _KernelLibrary(codegen.JITCodeLibrary):
    """numba's earlier rounds of optimisation serve to prune reference counts, and kernels have none."""

    def add_linking_library(self, library: Any) -> None:
        if library is not rtsys.library:
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        builder = self._codegen._pass_builder()
        builder.getModulePassManager().run(self._final_module, builder)


class _StepLibrary(_KernelLibrary):
    """It only notes what it calls, so that a kernel copies each step once, not once for each level between them."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.called: dict[Any, None] = {}

    def add_linking_library(self, library: Any) -> None:
        self.called[library] = None

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _Typing:
    """numba's typing context, with a memory: it tries dozens of overloads for each operator, at each visit."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._calls: dict[Any, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        key = function, tuple(arguments), tuple(dict(keywords).items())
        if self._calls.get(key) is None:
            self._calls[key] = self._context.resolve_function_type(function, arguments, keywords)
        return self._calls[key]


_typing = cache(_Typing)


@cache
def _size_of(kind: Any) -> int:
    """numba asks for each variable, and llvmlite compiles a module for each answer."""
    return kind.get_abi_size(code_generator().target_data)


def _extreme(beats: Any) -> Any:
    """`min` or `max` of numbers, as instructions. numba compiles a function for each combination of types."""

    def choose(typing: Any, *numbers: Any) -> Any:
        kinds = tuple(map(types.unliteral, numbers))
        kind = typing.unify_types(*kinds)

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            compare = context.get_function(beats, types.boolean(kind, kind))
            best, *others = (
                context.cast(builder, builder.extract_value(values[0], i), k, kind) for i, k in enumerate(kinds)
            )
            for other in others:
                best = builder.select(compare(builder, (other, best)), other, best)
            return best

        return kind(types.StarArgTuple.from_types(kinds)), emit

    return intrinsic(choose)


_BUILTINS = {"min": _extreme(operator.lt), "max": _extreme(operator.gt)}


class _Lower(lowering.Lower):
    def lower_binop(self, result: Any, expression: Any, operation: Any) -> Any:
        """numba's own types each operator anew, with and without its constants. Only a power gains by those."""
        if operation in (operator.pow, operator.ipow):
            return super().lower_binop(result, expression, operation)
        typing, kinds = _typing(self.context.typing_context), self.fndesc.calltypes[expression].args
        signature = typing.resolve_function_type(function := typing.resolve_value_type(operation), kinds, {})
        values = list(map(self._cast_var, (expression.lhs, expression.rhs), signature.args))
        value = self.context.get_function(function, signature)(self.builder, values)
        return self.context.cast(self.builder, value, signature.return_type, result)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name, lowering_class = "streamfilter_lowering", _Lower


class KernelCompiler(compiler.Compiler):
    _LIBRARY = _KernelLibrary

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        swapped = {typed_passes.NativeLowering: _Lowering}
        pipeline.passes = [(swapped.get(one, one), name) for one, name in pipeline.passes if one not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self._LIBRARY(code_generator(), function.__qualname__)
        self.state.library.enable_object_caching()
        self.state.typingctx = _typing(self.state.typingctx)
        self.state.targetctx.get_abi_sizeof = _size_of
        names = _BUILTINS | function.__globals__
        twin = FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
        return super().compile_extra(update_wrapper(twin, function))


class StepCompiler(KernelCompiler):
    _LIBRARY = _StepLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        # Callers find a function by its entry point. There is none, so any unique built-in method stands in.
        result = result._replace(entry_point=result.library.__sizeof__)
        result.target_context.insert_user_function(
            result.entry_point, result.fndesc, [result.library, *result.library.called]
        )
        return result
