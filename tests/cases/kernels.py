"""Calls compiled parts from tests."""

import numba

from safe_gym.support.jit import _KernelCompiler


def from_python(part):
    """Python cannot call a part, but it can call a kernel that does.

    Numba's own compiler would link to another kernel's private copy, which has fewer arguments.
    """
    return numba.njit(lambda *arguments: part(*arguments), pipeline_class=_KernelCompiler)
