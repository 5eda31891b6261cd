"""Arithmetic on rows, a vector at a time. Each row is contiguous, and `padded` in length.

Every function is told its width, and may touch the columns up to that width's padding.
"""

from .arrays import Array
from .jit import compiled_part, inlined_part
from .simd import (
    LANES,
    load,
    lowest_bit,
    magnitude,
    multiply_add,
    nonzero_bits,
    repeat,
    store,
    total,
)

_GROUP = 48 // LANES * LANES  # Weights whose flags fit in one integer.
_PIECE = 8 * LANES


def padded_size(count: int) -> int:
    """`padded`, for Python."""
    return (count + LANES - 1) // LANES * LANES


padded = inlined_part(padded_size)


@compiled_part
def combine(out: Array, weights: Array, rows: Array, count: int, width: int) -> float:
    """out = weights[:count] @ rows[:count], on `width` columns. Returns the sum of its sizes."""
    sizes, stride = repeat(0.0), rows.shape[1]
    for first in range(0, count, _GROUP):
        used, size, sizes = 0, min(count - first, _GROUP), repeat(0.0)
        for at in range(0, size, LANES):
            used |= nonzero_bits(load(weights, first + at)) << at
        used &= (1 << size) - 1
        pairs = 0 if first else (width + LANES - 1) // (2 * LANES) * (2 * LANES)
        for at in range(0, pairs, 2 * LANES):  # Two sums at once hide each other's latency.
            result, other, left = repeat(0.0), repeat(0.0), used
            while left:
                row = lowest_bit(left)
                left, weight = left & (left - 1), repeat(weights[row])
                result = multiply_add(weight, load(rows, row * stride + at), result)
                other = multiply_add(weight, load(rows, row * stride + at + LANES), other)
            store(out, at, result)
            store(out, at + LANES, other)
            sizes = multiply_add(repeat(1.0), magnitude(result), sizes)
            sizes = multiply_add(repeat(1.0), magnitude(other), sizes)
        for at in range(pairs, width, LANES):
            result, left = load(out, at) if first else repeat(0.0), used
            while left:
                row = first + lowest_bit(left)
                left &= left - 1
                result = multiply_add(repeat(weights[row]), load(rows, row * stride + at), result)
            store(out, at, result)
            sizes = multiply_add(repeat(1.0), magnitude(result), sizes)
    return float(total(sizes))


@compiled_part
def multiply(
    out: Array, sizes: Array, weights: Array, rows: Array, shape: tuple[int, int, int, int]
) -> None:
    """`combine` for several rows of weights, a piece of `rows` at a time so that it stays cached.

    `shape` has the number of results, `count`, `width`, and the first of `rows` that is 0 past its
    first `count` columns.
    """
    (results, count, width, short), stride = shape, rows.shape[1]
    for i in range(results):
        sizes[i] = combine(out[i], weights[i], rows, count, width) if count > _GROUP else 0.0
    for first in range(0, width if count <= _GROUP else 0, _PIECE):
        for i in range(0, results, 2):
            j, used, ours, theirs = min(i + 1, results - 1), 0, repeat(0.0), repeat(0.0)
            upper, lower = weights[i], weights[j]
            for at in range(0, count, LANES):
                used |= (nonzero_bits(load(upper, at)) | nonzero_bits(load(lower, at))) << at
            for at in range(first, min(first + _PIECE, width), LANES):
                result, other = repeat(0.0), repeat(0.0)
                left = used & (1 << (count if at < count else short)) - 1
                while left:
                    row = lowest_bit(left)
                    left, line = left & (left - 1), load(rows, row * stride + at)
                    result = multiply_add(repeat(upper[row]), line, result)
                    other = multiply_add(repeat(lower[row]), line, other)
                store(out[i], at, result)
                store(out[j], at, other)
                ours = multiply_add(repeat(1.0), magnitude(result), ours)
                theirs = multiply_add(repeat(1.0), magnitude(other), theirs)
            sizes[i] += total(ours)
            sizes[j] += total(theirs) * (j > i)


@inlined_part
def blend(out: Array, a: float, left: Array, b: float, right: Array, width: int) -> None:
    """out = a left + b right."""
    for at in range(0, width, LANES):
        part = multiply_add(repeat(a), load(left, at), repeat(0.0))
        store(out, at, multiply_add(repeat(b), load(right, at), part))


@inlined_part
def add_sizes(out: Array, base: Array, scale: float, row: Array, width: int) -> None:
    """out = base + scale |row|."""
    for at in range(0, width, LANES):
        store(out, at, multiply_add(repeat(scale), magnitude(load(row, at)), load(base, at)))


@inlined_part
def fill(out: Array, number: float, first: int, stop: int) -> None:
    for at in range(first, stop, LANES):
        store(out, at, repeat(number))


@inlined_part
def copy(out: Array, row: Array, width: int) -> None:
    for at in range(0, width, LANES):
        store(out, at, load(row, at))


@inlined_part
def dot(left: Array, right: Array, width: int) -> float:
    result = repeat(0.0)
    for at in range(0, width, LANES):
        result = multiply_add(load(left, at), load(right, at), result)
    return float(total(result))


@inlined_part
def weigh(row: Array, sizes: Array, width: int) -> float:
    """|row| . sizes. Between `width` and its padding, `sizes` must be 0."""
    result = repeat(0.0)
    for at in range(0, width, LANES):
        result = multiply_add(magnitude(load(row, at)), load(sizes, at), result)
    return float(total(result))


@compiled_part
def invert(out: Array, rows: Array, scratch: Array, count: int) -> None:
    """By Gauss and Jordan's method, with pivots. A singular matrix gives what is not finite."""
    for i in range(count):
        copy(scratch[i], rows[i], count)
        fill(out[i], 0.0, 0, count)
        out[i, i] = 1.0
    for i in range(count):
        best = i
        for other in range(i + 1, count):
            best = other if abs(scratch[other, i]) > abs(scratch[best, i]) else best
        # Adding the best row serves as well as swapping it in.
        share = 0.0 if best == i else 1.0 if scratch[best, i] * scratch[i, i] >= 0 else -1.0
        unit = 1 / (scratch[i, i] + share * scratch[best, i])
        blend(out[i], unit, out[i], unit * share, out[best], count)
        blend(scratch[i], unit, scratch[i], unit * share, scratch[best], count)
        for other in range(count):
            if other != i:
                blend(out[other], 1.0, out[other], -scratch[other, i], out[i], count)
                blend(scratch[other], 1.0, scratch[other], -scratch[other, i], scratch[i], count)
