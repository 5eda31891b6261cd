"""Numba's compiler, with our settings. Kernels are the same for every plant, so they cache."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    return cast(_Function, numba.njit(cache=True, error_model="numpy")(function))


def compiled_inner(function: _Function) -> _Function:
    """For a kernel that allocates nothing. It skips reference counts, which would dominate."""
    return cast(_Function, numba.njit(cache=True, error_model="numpy", _nrt=False)(function))
