"""numba's compiler, without the work that kernels have no use for.

By default each function that a kernel calls is optimised three times and turned into machine code of its own, before
it is inlined and all that is done again. Here only the kernel is.
"""

import platform
from functools import cache
from typing import Any

from numba.core import codegen, compiler, config, typed_passes, untyped_passes

# For closures, `with`, array expressions and other things that need an allocator or that kernels do without.
_IDLE_PASSES = (
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    untyped_passes.MakeFunctionToJitFunction,
    untyped_passes.InlineInlinables,
    untyped_passes.FindLiterallyCalls,
    untyped_passes.LiteralPropagationSubPipelinePass,
    typed_passes.NopythonRewrites,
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

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        builder = self._codegen._pass_builder()
        builder.getModulePassManager().run(self._final_module, builder)


class _StepLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class KernelCompiler(compiler.Compiler):
    _LIBRARY = _KernelLibrary

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0] not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self._LIBRARY(code_generator(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class StepCompiler(KernelCompiler):
    _LIBRARY = _StepLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        # Callers find a function by its entry point. There is none, so any unique built-in method stands in.
        result = result._replace(entry_point=result.library.__sizeof__)
        result.target_context.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result
