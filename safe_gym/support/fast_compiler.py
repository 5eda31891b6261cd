"""Makes kernels compile sooner and run faster, through Numba's private names.

No result depends on it. If one of those names fails, that function is compiled plainly.
"""

import gc
import logging
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import numba
from llvmlite import binding, ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.cpu import CPUTargetOptions

from .notices import warn_once

_SLOWER = "safe-gym is slower with this Numba"

_part_symbols: set[str] = set()


def options(allocates: bool, is_part: bool, is_inlined: bool) -> dict[str, Any]:
    """For `numba.njit`, without those that this Numba would refuse."""
    # Left unset, a kernel would take `forceinline` from its first caller, and might take minutes.
    wanted = {"no_cfunc_wrapper": True, "no_cpython_wrapper": is_part, "forceinline": is_inlined}
    if not allocates:
        wanted["_nrt"] = False
    known = {name: value for name, value in wanted.items() if hasattr(CPUTargetOptions, name)}
    if missing := wanted.keys() - known.keys():
        warn_once(_SLOWER, f"it has no option {min(missing)}")
    return known | {"pipeline_class": _PartCompiler if is_part else _KernelCompiler}


def ignore_constants(kernel: Any) -> None:
    """Numba would compile the kernel anew for each constant that a caller passes."""
    template = getattr(kernel, "get_call_template", None)
    unliteral = getattr(numba.types, "unliteral", None)
    if template and unliteral:
        kernel.get_call_template = lambda given, *rest: template(
            tuple(map(unliteral, given)), *rest
        )


class _Whole(JITCodeLibrary):  # type: ignore[misc]
    """A kernel with its own private copy of each part.

    LLVM may then drop the arguments that a part never reads, which are most of an array's header.
    A call becomes cheap, so a part is compiled once and not at each place that calls it.
    """

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.enable_object_caching()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.name in _part_symbols and not function.is_declaration:
                # Under its old name, a plainly compiled kernel could link to this altered copy.
                function.linkage, function.name = "internal", f"{function.name}.private"
        super()._optimize_final_module()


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
                for argument in function.args[2:]:  # Nothing writes to a tuple `by_reference`.
                    if isinstance(getattr(argument.type, "pointee", None), ir.LiteralStructType):
                        argument.add_attribute("noalias")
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
        if self._get_module_for_linking() is not whole:
            raise RuntimeError("it does not keep the module that callers link")
        super()._finalize_final_module()


class _IntoLibrary(Compiler):  # type: ignore[misc]
    """Compiles into a library of our own kind, or failing that into Numba's."""

    library_class: ClassVar[type]

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        self._arguments = arguments, named

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        was_collecting = gc.isenabled()
        gc.disable()  # Compiling makes millions of objects, and frees few.
        try:
            codegen = self.state.targetctx.codegen()
            self.state.library = self.library_class(codegen, function.__qualname__)
            return super().compile_extra(function)
        except numba.TypingError:  # The kernel's own fault, or Numba trying one type of several.
            raise
        except Exception as error:
            arguments, named = self._arguments
            result = Compiler(*arguments, **named).compile_extra(function)
            warn_once(_SLOWER, error)
            return result
        finally:
            if was_collecting:
                gc.enable()


class _KernelCompiler(_IntoLibrary):
    library_class = _Whole


class _PartCompiler(_IntoLibrary):
    library_class = _Unbuilt

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        _say_why_it_waits()  # Only the large kernels have parts.
        return super().compile_extra(function)


@cache
def _say_why_it_waits() -> None:
    logging.getLogger(__name__).warning(
        "safe-gym is compiling, which it does once after an install. It can take up to a minute",
        extra={"is_notice": True},
    )
