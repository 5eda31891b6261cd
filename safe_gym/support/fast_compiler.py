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

from . import lean_passes
from .notices import warn_once
from .simd import LANES

_SLOWER = "safe-gym is slower with this Numba"
_CAN_CHOOSE_PASSES = binding.llvm_version_info >= (20,)
_OF_VECTORS = f".v{LANES}f64"  # Ends the names of LLVM's operations on those of `simd`.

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


def _pass_builder(codegen: Any) -> Any:
    """For code whose long loops use `simd`, so that its other loops are short.

    Unrolled and vectorised, those take twice as long to compile, and run slower.
    """
    tuning = binding.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
    return binding.create_pass_builder(codegen._tm, tuning)


class _Whole(JITCodeLibrary):  # type: ignore[misc]
    """A kernel with its own private copy of each part.

    LLVM may then drop the arguments that a part never reads, which are most of an array's header.
    A call becomes cheap, so a part is compiled once and not at each place that calls it.
    """

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.enable_object_caching()

    def _optimize_final_module(self) -> None:
        for part in _parts_in(self._final_module):
            # Under its old name, a plainly compiled kernel could link to this altered copy.
            part.linkage, part.name = "internal", f"{part.name}.private"
        uses_simd = any(each.name.endswith(_OF_VECTORS) for each in self._final_module.functions)
        if uses_simd and _CAN_CHOOSE_PASSES:
            builder = _pass_builder(self._codegen)
            builder.getModulePassManager().run(self._final_module, builder)
        else:
            super()._optimize_final_module()


class _Unbuilt(JITCodeLibrary):  # type: ignore[misc]
    """A part's code, kept only for kernels to link.

    Each kernel optimises anew all that it calls, so doing that for a part too would be wasted.
    """

    _final_module: Any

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

    def _optimize_functions(self, module: Any) -> None:
        """Only what makes it small, since it will be copied."""
        if not _CAN_CHOOSE_PASSES:
            return super()._optimize_functions(module)  # type: ignore[no-any-return]
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.run(module, _pass_builder(self._codegen))

    def finalize(self) -> None:
        self._code, called = self._final_module, dict.fromkeys(self._linking_libraries)
        self._parts = [each for each in called if isinstance(each, _Unbuilt)]
        self._others = [
            each._get_module_for_linking() for each in called if each not in self._parts
        ]
        stub = self._codegen._create_empty_module(self.name)
        for variable in self._code.global_variables:
            if "NumbaEnv" in variable.name:  # Numba writes to this once the part is compiled.
                slot = ir.GlobalVariable(stub, ir.IntType(8).as_pointer(), variable.name)
                slot.linkage, slot.initializer = "common", slot.value_type(None)
        self._final_module = binding.parse_assembly(str(stub))
        self._finalize_final_module()

    def _get_module_for_linking(self) -> Any:
        """With all that it calls. Only kernels ask, so parts are not copied into each other."""
        module, reached = self._code.clone(), [self]
        for caller in reached:  # The list grows meanwhile.
            reached += [each for each in caller._parts if each not in reached]
        for each in reached[1:]:
            module.link_in(each._code, preserve=True)
        # These come last, since the linker takes from them only what is called by then.
        for other in dict.fromkeys(other for each in reached for other in each._others):
            module.link_in(other, preserve=True)
        for part in _parts_in(module):
            part.linkage = "linkonce_odr"  # Another of the kernel's parts may bring it too.
        return module


def _parts_in(module: Any) -> list[Any]:
    defined = (each for each in module.functions if not each.is_declaration)
    return [each for each in defined if each.name in _part_symbols]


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
            gc.collect(0)  # The next function then reuses this one's memory.


class _KernelCompiler(_IntoLibrary):
    library_class = _Whole


class _PartCompiler(_IntoLibrary):
    library_class = _Unbuilt

    def define_pipelines(self) -> list[Any]:
        return [lean_passes.pipeline(self.state)]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        _say_why_it_waits()  # Only the large kernels have parts.
        return super().compile_extra(function)


@cache
def _say_why_it_waits() -> None:
    logging.getLogger(__name__).warning(
        "safe-gym is compiling, which it does once after an install. It can take up to a minute",
        extra={"is_notice": True},
    )
