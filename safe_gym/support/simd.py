"""A vector of 16 numbers for compiled code, which LLVM maps to the machine's own vectors.

Numba's vectoriser spends longer on entering a loop this short than on running it.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.extending import intrinsic, models, register_model

LANES = 16

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ZEROS = ir.Constant(_VECTOR, [0.0] * LANES)


class _Lanes(types.Type):  # type: ignore[misc]
    pass


_LANES = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, mask)


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
    name = f"llvm.{name}.v{LANES}f64"
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, vectors)


def _load(_: Any, array: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8)

    return _LANES(array, types.intp), build


def _store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return types.void(array, types.intp, _LANES), build


def _repeat(_: Any, number: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(_ZEROS, values[0], ir.IntType(32)(0))
        return _pick(builder, first, [0] * LANES)

    return _LANES(types.float64), build


def _multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    return _LANES(a, b, c), lambda _, builder, __, values: _call(builder, "fmuladd", *values)


def _magnitude(_: Any, vector: Any) -> Any:
    return _LANES(vector), lambda _, builder, __, values: _call(builder, "fabs", *values)


def _total(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rest = values[0]
        while half := rest.type.count // 2:
            halves = (_pick(builder, rest, list(range(at, at + half))) for at in (0, half))
            rest = builder.fadd(*halves)
        return builder.extract_element(rest, ir.IntType(32)(0))

    return types.float64(vector), build


def _nonzero_bits(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered("!=", values[0], _ZEROS), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(vector), build


def _lowest_bit(_: Any, bits: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return types.int64(types.int64), build


_COMPILED = (_load, _store, _repeat, _multiply_add, _magnitude, _total, _nonzero_bits, _lowest_bit)
_PLAIN = (  # The same in Python, for NUMBA_DISABLE_JIT.
    lambda array, at: array.ravel()[at : at + LANES].copy(),
    lambda array, at, vector: np.copyto(array.ravel()[at : at + LANES], vector),
    lambda number: np.full(LANES, number),
    lambda a, b, c: a * b + c,
    np.abs,
    np.sum,
    lambda vector: int((vector != 0) @ 2 ** np.arange(LANES)),
    lambda bits: (bits & -bits).bit_length() - 1,
)
_CHOSEN: Any = _PLAIN if config.DISABLE_JIT else tuple(map(intrinsic, _COMPILED))
load, store, repeat, multiply_add, magnitude, total, nonzero_bits, lowest_bit = _CHOSEN
