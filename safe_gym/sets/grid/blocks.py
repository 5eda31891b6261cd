"""Blocks of cells, and counting the marked cells in one.

A block is a (3, 2) array of first and last indices.
"""

import numpy as np

from ...support.arrays import Array
from ...support.jit import compiled, compiled_inner, inlined_part


def summed_area(marked: Array) -> Array:
    sums = np.zeros([side + 1 for side in marked.shape], np.int32)  # Numba compiles this slowly.
    _sum_areas(marked, sums)
    return sums


@compiled_inner
def _sum_areas(marked: Array, sums: Array) -> None:
    layers, rows, columns = marked.shape
    for i in range(layers):
        for j in range(rows):
            run = 0
            for k in range(columns):
                run += marked[i, j, k]
                beside = sums[i, j + 1, k + 1] + sums[i + 1, j, k + 1] - sums[i, j, k + 1]
                sums[i + 1, j + 1, k + 1] = run + beside


@inlined_part
def count_marked(sums: Array, block: Array) -> int:
    i, j, k = block[0, 0], block[1, 0], block[2, 0]
    p, q, r = block[0, 1] + 1, block[1, 1] + 1, block[2, 1] + 1
    far = sums[p, q, r] - sums[p, j, r] - sums[p, q, k] + sums[p, j, k]
    near = sums[i, q, r] - sums[i, j, r] - sums[i, q, k] + sums[i, j, k]
    return int(far - near)


@inlined_part
def any_marked(sums: Array, block: Array) -> bool:
    return count_marked(sums, block) != 0


@compiled
def count_marked_each(sums: Array, blocks: Array) -> Array:
    return np.array([count_marked(sums, block) for block in blocks])


@inlined_part
def copy_block(source: Array, target: Array) -> None:
    for axis in range(3):
        target[axis, 0], target[axis, 1] = source[axis, 0], source[axis, 1]


@inlined_part
def enlarge(block: Array, other: Array) -> None:
    for axis in range(3):
        block[axis, 0] = min(block[axis, 0], other[axis, 0])
        block[axis, 1] = max(block[axis, 1], other[axis, 1])
