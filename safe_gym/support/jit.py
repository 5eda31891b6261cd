"""Numba's compiler, with our settings. Kernels are the same for every plant, so they cache.

`fast_compiler`, `lean_passes`, `kernel_cache` and `references` rest on Numba's private names, and
only save time. A Numba that lacks one of those compiles the same kernels plainly.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

import numba

from .notices import warn_once

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Tuple = TypeVar("_Tuple")

fast_compiler: ModuleType | None
kernel_cache: ModuleType | None
try:
    from . import fast_compiler
except (ImportError, AttributeError) as error:
    fast_compiler = None
    warn_once("safe-gym is slower with this Numba", error)
try:
    from . import kernel_cache
except (ImportError, AttributeError) as error:
    kernel_cache = None
    warn_once("safe-gym cannot keep its compiled kernels with this Numba", error)


def _kernel(
    function: _Function,
    options: dict[str, Any],
    *,
    allocates: bool = False,
    is_part: bool = False,
    is_inlined: bool = False,
) -> _Function:
    options = {"error_model": "numpy"} | options
    if fast_compiler:
        options |= fast_compiler.options(allocates, is_part, is_inlined)
    kernel = numba.njit(**options)(function)
    if fast_compiler:
        fast_compiler.ignore_constants(kernel)
    if kernel_cache and not is_part and kernel is not function:  # NUMBA_DISABLE_JIT leaves it be.
        kernel_cache.attach(kernel)
    return cast(_Function, kernel)


def compiled(function: _Function, **options: Any) -> _Function:
    """A kernel that Python can call. `options` go to `numba.njit`."""
    return _kernel(function, options, allocates=True)


def compiled_inner(function: _Function) -> _Function:
    """For a kernel that allocates nothing. It skips reference counts, which would dominate."""
    return _kernel(function, {})


def compiled_long(function: _Function) -> _Function:
    """`compiled_inner` for a kernel that runs for long. Other threads may run meanwhile."""
    return _kernel(function, {"nogil": True})


def compiled_part(function: _Function) -> _Function:
    """`compiled_inner` for a kernel that Python must never call. It compiles much sooner."""
    return _kernel(function, {}, is_part=True)


def inlined_part(function: _Function) -> _Function:
    """A part that is small or has one caller."""
    return _kernel(function, {}, is_part=True, is_inlined=True)


def _itself(target: _Tuple) -> _Tuple:
    return target


# A kernel's own tuple of arrays, for its parts to read by name until it returns.
by_reference: Callable[[_Tuple], _Tuple] = inlined_part(_itself)
try:
    from . import references
except (ImportError, AttributeError) as error:
    warn_once("safe-gym is slower with this Numba", error)
else:
    by_reference = _itself if numba.config.DISABLE_JIT else references.by_reference
