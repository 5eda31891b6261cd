"""Numba's compiler, with our settings. Kernels are the same for every plant, so they cache."""

import gc
import logging
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding, ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from . import kernel_cache

_Function = TypeVar("_Function", bound=Callable[..., Any])

_part_symbols: set[str] = set()


def _kernel(function: Callable[..., Any], **options: Any) -> Any:
    # Left unset, a kernel would take `forceinline` from its first caller, and might take minutes.
    options = {"error_model": "numpy", "no_cfunc_wrapper": True, "forceinline": False} | options
    kernel: Any = numba.njit(**options)(function)
    if kernel is not function:  # NUMBA_DISABLE_JIT leaves it as it is.
        template = kernel.get_call_template
        # Numba would compile it anew for each constant that a caller passes.
        kernel.get_call_template = lambda given, named: template(
            tuple(map(numba.types.unliteral, given)), named
        )
    return kernel


class _Whole(JITCodeLibrary):  # type: ignore[misc]
    """A kernel with its own private copy of each part.

    LLVM may then drop the arguments that a part never reads, which are most of a table's header.
    A call becomes cheap, so a part is compiled once and not at each place that calls it.
    """

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.name in _part_symbols and not function.is_declaration:
                function.linkage = "internal"
        super()._optimize_final_module()


class _KernelCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Whole(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        was_collecting = gc.isenabled()
        gc.disable()  # Compiling makes millions of objects, and frees few.
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


def compiled(function: _Function, **options: Any) -> _Function:
    kernel = _kernel(function, pipeline_class=_KernelCompiler, **options)
    if kernel is not function:
        kernel_cache.attach(kernel)
    return cast(_Function, kernel)


def compiled_inner(function: _Function) -> _Function:
    """For a kernel that allocates nothing. It skips reference counts, which would dominate."""
    return compiled(function, _nrt=False)


def compiled_long(function: _Function) -> _Function:
    """`compiled_inner` for a kernel that runs for long. Other threads may run meanwhile."""
    return compiled(function, _nrt=False, nogil=True)


class _Unbuilt(JITCodeLibrary):  # type: ignore[misc]
    """A part's code, kept only for its callers to link.

    Each kernel optimises anew all that it calls, so doing that for a part too would be wasted.
    """

    def add_ir_module(self, module: ir.Module) -> None:
        for function in module.functions:
            if not (function.is_declaration or function.linkage):  # Numba's helpers have one.
                _part_symbols.add(function.name)
                if "alwaysinline" not in function.attributes:
                    function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        whole = self._get_module_for_linking()
        stub = self._codegen._create_empty_module(self.name)
        for variable in whole.global_variables:
            if "NumbaEnv" in variable.name:  # Numba writes to this once the part is compiled.
                slot = ir.GlobalVariable(stub, ir.IntType(8).as_pointer(), variable.name)
                slot.linkage, slot.initializer = "common", slot.value_type(None)
        self._final_module = binding.parse_assembly(str(stub))
        super()._finalize_final_module()


@cache
def _say_why_it_waits() -> None:
    logging.getLogger(__name__).warning(
        "safe-gym is compiling, which it does once after an install. It can take half a minute",
        extra={"is_notice": True},
    )


class _PartCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        _say_why_it_waits()  # Only the large kernels have parts.
        self.state.library = _Unbuilt(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def compiled_part(function: _Function, *, is_inlined: bool = False) -> _Function:
    """`compiled_inner` for a kernel that Python must never call. It compiles much sooner."""
    options = {"_nrt": False, "no_cpython_wrapper": True, "pipeline_class": _PartCompiler}
    return cast(_Function, _kernel(function, forceinline=is_inlined, **options))


def inlined_part(function: _Function) -> _Function:
    """A part that is small or has one caller."""
    return compiled_part(function, is_inlined=True)
