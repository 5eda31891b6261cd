"""The shortest change w to a plan that meets linear bounds, by a dual active-set method.

Stage k maps (the state's change, w[k]) to the changes of the next state, the input and the
constraints. A bound's row is built only once it is broken, and most never are. Bounds are slightly
soft, so there is always an answer.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...support.arrays import Array
from ...support.jit import compiled_long, inlined_part
from .lanes import LANES, blend, combine, copy, dot, fill, padded
from .model import Model
from .workspace import MAX_HOLDS, aligned

_MOST_ACTIVE = 96
_SOFTNESS = 1e-6
_TOLERANCE = 1e-3  # In units of `weights`.

LOWER, UPPER, WEIGHT, VALUE, IS_ACTIVE = range(5)
_TARGET, _FORCE, _TRIAL, _STAGE, _OUTPUT = range(5)


class Programme(NamedTuple):
    """`stages` has a row for each output, and `transposed` one for each argument."""

    stages: Array
    transposed: Array
    outputs: Array  # For each stage, the rows LOWER to IS_ACTIVE.
    change: Array
    rows: Array
    factor: Array
    active: Array  # The rows _TARGET to _OUTPUT, with a column for each active bound.
    scratch: Array
    guide: Array

    @staticmethod
    def of(model: Model) -> Programme:
        count, arguments = MAX_HOLDS + 1, model.states + model.inputs
        outputs = arguments + model.constraints
        wide, narrow, length = (
            -(-size // LANES) * LANES for size in (outputs, arguments, count * model.inputs)
        )
        return Programme(
            stages=aligned((count, outputs, narrow)),
            transposed=aligned((count, arguments, wide)),
            outputs=aligned((count, 5, wide)),
            change=aligned((length,)),
            rows=aligned((_MOST_ACTIVE, length)),
            factor=np.zeros((_MOST_ACTIVE, _MOST_ACTIVE)),
            active=np.zeros((5, _MOST_ACTIVE)),
            scratch=aligned((4, 4 * LANES)),
            guide=aligned((count, 2 * LANES)),
        )


@inlined_part
def _simulate(
    model: Model, qp: Programme, count: int, offset: Array, freedom: float
) -> tuple[float, int, int]:
    """Fill each VALUE. Returns the most that an inactive bound is missed by, signed, and where."""
    n, m, argument = model.states, model.inputs, qp.scratch[0]
    worst, place = 0.0, (0, 0)
    fill(argument, 0.0, 0, 2 * LANES)
    for k in range(count):
        out = qp.outputs[k]
        for j in range(m):
            argument[n + j] = qp.change[k * m + j] if k else offset[j] + freedom * qp.change[j]
        combine(out[VALUE], argument, qp.transposed[k], n + m, out.shape[1])
        copy(argument, out[VALUE], LANES)
        for c in range(qp.stages.shape[1]):
            value = out[VALUE, c]
            miss = (min(max(value, out[LOWER, c]), out[UPPER, c]) - value) * out[WEIGHT, c]
            if abs(miss) > abs(worst) and not out[IS_ACTIVE, c]:
                worst, place = miss, (k, c)
    return worst, place[0], place[1]


@inlined_part
def _build_row(
    model: Model, qp: Programme, row: Array, stage: int, output: int, scale: float, freedom: float
) -> None:
    n, m, slope, earlier = model.states, model.inputs, qp.scratch[0], qp.scratch[1]
    width = qp.stages.shape[2]
    blend(slope, scale, qp.stages[stage, output], 0.0, qp.stages[stage, output], width)
    for k in range(stage, -1, -1):
        for j in range(m):
            row[k * m + j] = slope[n + j] * (1.0 if k else freedom)
        if k:
            combine(earlier, slope, qp.stages[k - 1], n, width)
            slope, earlier = earlier, slope


@inlined_part
def _drop(qp: Programme, index: int, size: int, width: int) -> None:
    """Remove an active bound, and rotate the Cholesky factor back into a triangle."""
    factor, active = qp.factor, qp.active
    qp.outputs[int(active[_STAGE, index]), IS_ACTIVE, int(active[_OUTPUT, index])] = 0
    for i in range(index, size - 1):
        copy(qp.rows[i], qp.rows[i + 1], width)
        for field in range(len(active)):
            active[field, i] = active[field, i + 1]
        for j in range(i + 2):
            factor[i, j] = factor[i + 1, j]
    for j in range(index, size - 1):
        length = math.sqrt(factor[j, j] ** 2 + factor[j, j + 1] ** 2)
        c, s = factor[j, j] / length, factor[j, j + 1] / length
        for i in range(j, size - 1):
            a, b = factor[i, j], factor[i, j + 1]
            factor[i, j], factor[i, j + 1] = c * a + s * b, c * b - s * a


@inlined_part
def _balance(qp: Programme, size: int, width: int) -> int:
    """Find the forces of the active bounds, dropping any that would pull. Returns how many stay."""
    factor, force, trial = qp.factor, qp.active[_FORCE], qp.active[_TRIAL]
    while True:
        for i in range(size):
            rest = qp.active[_TARGET, i]
            for j in range(i):
                rest -= factor[i, j] * trial[j]
            trial[i] = rest / factor[i, i]
        share, blocking = 1.0, -1
        for i in range(size - 1, -1, -1):
            trial[i] = solved = trial[i] / factor[i, i]
            for j in range(i):
                trial[j] -= factor[i, j] * solved
            if solved < 0 and force[i] / (force[i] - solved) < share:
                share, blocking = force[i] / (force[i] - solved), i
        for i in range(size):
            force[i] += share * (trial[i] - force[i])
        if blocking < 0:
            return size
        _drop(qp, blocking, size, width)
        size -= 1


@compiled_long
def solve(
    model: Model, qp: Programme, count: int, offset: Array, freedom: float, cap: float, rounds: int
) -> float:
    """Leave the answer in each VALUE. The first change is offset + freedom w[0].

    Returns |w|^2 plus the price of softness. That only rises, so it stops once `cap` is passed.
    """
    width, size, cost = padded(count * model.inputs), 0, 0.0
    active, factor = qp.active, qp.factor
    fill(qp.change, 0.0, 0, width)
    for k in range(count):
        fill(qp.outputs[k, IS_ACTIVE], 0.0, 0, qp.outputs.shape[2])
    for done in range(rounds + 1):
        miss, stage, output = _simulate(model, qp, count, offset, freedom)
        if abs(miss) < _TOLERANCE or size == _MOST_ACTIVE or done == rounds or not cost <= cap:
            break
        row, scale = qp.rows[size], math.copysign(qp.outputs[stage, WEIGHT, output], miss)
        fill(row, 0.0, 0, width)
        _build_row(model, qp, row, stage, output, scale, freedom)
        used = padded((stage + 1) * model.inputs)
        left = dot(row, row, used) + _SOFTNESS
        for i in range(size):
            rest = dot(row, qp.rows[i], used)
            for j in range(i):
                rest -= factor[i, j] * factor[size, j]
            factor[size, i] = rest / factor[i, i]
            left -= factor[size, i] ** 2
        factor[size, size] = math.sqrt(max(left, _SOFTNESS))
        active[_TARGET, size], active[_FORCE, size] = abs(miss) + dot(row, qp.change, used), 0.0
        active[_STAGE, size], active[_OUTPUT, size] = stage, output
        qp.outputs[stage, IS_ACTIVE, output] = 1
        size, cost = _balance(qp, size + 1, width), 0.0
        fill(qp.change, 0.0, 0, width)
        for i in range(size):
            blend(qp.change, 1.0, qp.change, active[_FORCE, i], qp.rows[i], width)
            cost += active[_FORCE, i] * active[_TARGET, i]
    return cost
