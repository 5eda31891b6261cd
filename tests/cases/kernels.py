"""Calls compiled parts from tests."""

import numba


def from_python(part):
    """Python cannot call a part, but it can call a kernel that does."""
    return numba.njit(lambda *arguments: part(*arguments))
