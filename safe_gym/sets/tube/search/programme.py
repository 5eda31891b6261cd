"""The shortest change w to a plan that meets linear bounds, by a dual active-set method.

Stage k maps (the state's change, w[k]) to the changes of the next state, the input and the
constraints. A bound's row is built only once it is broken, and most never are. Bounds are slightly
soft, so there is always an answer.
"""

import math

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import blend, combine, copy, dot, fill, padded
from ..proof.model import Model
from .records import (
    FORCE,
    IS_ACTIVE,
    LOWER,
    MOST_ACTIVE,
    OUTPUT,
    STAGE,
    TARGET,
    TRIAL,
    UPPER,
    VALUE,
    WEIGHT,
    Desk,
)

_SOFTNESS = 1e-6
_TOLERANCE = 1e-3  # In units of a bound's weight.


@inlined_part
def _simulate(
    model: Model, desk: Desk, count: int, offset: Array, freedom: float
) -> tuple[float, int, int]:
    """Fill each VALUE. Returns the most that an inactive bound is missed by, signed, and where."""
    n, m, argument = model.states, model.inputs, desk.scratch[0]
    worst, place = 0.0, (0, 0)
    fill(argument, 0.0, 0, n + m)
    for k in range(count):
        out = desk.outputs[k]
        for j in range(m):
            argument[n + j] = desk.change[k * m + j] if k else offset[j] + freedom * desk.change[j]
        combine(out[VALUE], argument, desk.transposed[k], n + m, out.shape[1])
        copy(argument, out[VALUE], n)
        for c in range(desk.stages.shape[1]):
            value = out[VALUE, c]
            miss = (min(max(value, out[LOWER, c]), out[UPPER, c]) - value) * out[WEIGHT, c]
            if abs(miss) > abs(worst) and not out[IS_ACTIVE, c]:
                worst, place = miss, (k, c)
    return worst, place[0], place[1]


@inlined_part
def _build_row(
    model: Model, desk: Desk, row: Array, stage: int, output: int, scale: float, freedom: float
) -> None:
    n, m, slope, earlier = model.states, model.inputs, desk.scratch[0], desk.scratch[1]
    width = desk.stages.shape[2]
    blend(slope, scale, desk.stages[stage, output], 0.0, desk.stages[stage, output], width)
    for k in range(stage, -1, -1):
        for j in range(m):
            row[k * m + j] = slope[n + j] * (1.0 if k else freedom)
        if k:
            combine(earlier, slope, desk.stages[k - 1], n, width)
            slope, earlier = earlier, slope


@inlined_part
def _drop(desk: Desk, index: int, size: int, width: int) -> None:
    """Remove an active bound, and rotate the Cholesky factor back into a triangle."""
    factor, active = desk.factor, desk.active
    desk.outputs[int(active[STAGE, index]), IS_ACTIVE, int(active[OUTPUT, index])] = 0
    for i in range(index, size - 1):
        copy(desk.rows[i], desk.rows[i + 1], width)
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
def _balance(desk: Desk, size: int, width: int) -> int:
    """Find the forces of the active bounds, dropping any that would pull. Returns how many stay."""
    factor, force, trial = desk.factor, desk.active[FORCE], desk.active[TRIAL]
    while True:
        for i in range(size):
            rest = desk.active[TARGET, i]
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
        _drop(desk, blocking, size, width)
        size -= 1


@compiled_part
def solve(
    model: Model, desk: Desk, count: int, offset: Array, freedom: float, cap: float, rounds: int
) -> float:
    """Leave the answer in each VALUE. The first change is offset + freedom w[0].

    Returns |w|^2 plus the price of softness. That only rises, so it stops once `cap` is passed.
    """
    width, size, cost = padded(count * model.inputs), 0, 0.0
    active, factor = desk.active, desk.factor
    fill(desk.change, 0.0, 0, width)
    for k in range(count):
        fill(desk.outputs[k, IS_ACTIVE], 0.0, 0, desk.outputs.shape[2])
    for done in range(rounds + 1):
        miss, stage, output = _simulate(model, desk, count, offset, freedom)
        if abs(miss) < _TOLERANCE or size == MOST_ACTIVE or done == rounds or not cost <= cap:
            break
        row, scale = desk.rows[size], math.copysign(desk.outputs[stage, WEIGHT, output], miss)
        fill(row, 0.0, 0, width)
        _build_row(model, desk, row, stage, output, scale, freedom)
        used = padded((stage + 1) * model.inputs)
        left = dot(row, row, used) + _SOFTNESS
        for i in range(size):
            rest = dot(row, desk.rows[i], used)
            for j in range(i):
                rest -= factor[i, j] * factor[size, j]
            factor[size, i] = rest / factor[i, i]
            left -= factor[size, i] ** 2
        factor[size, size] = math.sqrt(max(left, _SOFTNESS))
        active[TARGET, size], active[FORCE, size] = abs(miss) + dot(row, desk.change, used), 0.0
        active[STAGE, size], active[OUTPUT, size] = stage, output
        desk.outputs[stage, IS_ACTIVE, output] = 1
        size, cost = _balance(desk, size + 1, width), 0.0
        fill(desk.change, 0.0, 0, width)
        for i in range(size):
            blend(desk.change, 1.0, desk.change, active[FORCE, i], desk.rows[i], width)
            cost += active[FORCE, i] * active[TARGET, i]
    return cost
