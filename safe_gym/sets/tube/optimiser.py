"""Mends a plan that failed, from the slopes and margins that the checker left behind."""

import math

from ...support.arrays import Array
from ...support.jit import compiled_inner, compiled_long, compiled_part, inlined_part
from .lanes import LANES, blend, combine, copy, fill, padded, weigh
from .model import Model
from .programme import LOWER, UPPER, VALUE, WEIGHT, Programme
from .workspace import Record, Workspace

# The next tube will differ, so ask for room: a share of the tube's radius, and of half a range.
_OF_RADIUS, _OF_RANGE = 0.1, 0.01
_RAMP = 4  # Holds until all of it is asked: the first states can hardly be moved.
_OF_HAVEN = 0.6  # The share of the room in the haven that a plan may aim to use.


@inlined_part
def _half(model: Model, i: int) -> float:
    return float(model.variables[i].high - model.variables[i].low) / 2


@inlined_part
def _set_slopes(model: Model, work: Workspace, qp: Programme, haven: Record, k: int) -> None:
    """The rows of the input, which follows the brake, and of the next state."""
    n, m, stage = model.states, model.inputs, qp.stages[k]
    width, moved = stage.shape[1], qp.stages[k + 1]
    for i in range(n + m):
        fill(stage[i], 0.0, 0, width)
        if i < n:
            stage[i, i] = 1.0
        elif k:
            copy(stage[i], haven.brake[i - n], LANES)
            for j in range(m):
                stage[i, n + j] = haven.metric[i - n, j]
        else:
            stage[i, i] = _half(model, i)
    for index in range(k * model.substeps, (k + 1) * model.substeps):
        for i in range(n):
            combine(moved[i], work.steps[index].transition[i], stage, n + m, width)
        for i in range(n):
            copy(stage[i], moved[i], width)


@compiled_part
def _set_constraint(
    model: Model, qp: Programme, k: int, index: int, margin: float, normal: Array, knot: Record
) -> None:
    n, out, row = model.states, qp.outputs[k], model.states + model.inputs + index
    extent = radius = 0.0
    for i in range(n):
        extent += abs(normal[i]) * _half(model, i)
        radius += abs(normal[i]) * knot.radius[i]
    combine(qp.stages[k, row], normal, qp.stages[k], n, qp.stages.shape[2])
    room = (_OF_RADIUS * radius + _OF_RANGE * extent) * min((k + 1) / _RAMP, 1.0)
    is_usable = extent > 0 and abs(margin) < math.inf
    out[LOWER, row], out[UPPER, row] = room - margin if is_usable else -math.inf, math.inf
    out[WEIGHT, row] = 1 / extent if is_usable else 0.0


@inlined_part
def _set_bounds(model: Model, work: Workspace, qp: Programme, k: int, holds: int) -> None:
    """Each end of a substep counts toward the nearest knot that a change can move."""
    n, out, knot, parts = model.states, qp.outputs[k], work.knots[k + 1], model.substeps
    first = (2 * k + 1) * parts if k else 1
    stop = min((2 * k + 3) * parts, 2 * holds * parts)
    for i in range(n):
        low, high = math.inf, -math.inf
        for end in range(first, stop):
            step = work.steps[end // 2]
            low, high = min(low, step.low[end % 2, i]), max(high, step.high[end % 2, i])
        room = (_OF_RADIUS * knot.radius[i] + _OF_RANGE * _half(model, i)) * min(
            (k + 1) / _RAMP, 1.0
        )
        out[LOWER, i] = model.variables[i].low - low + room
        out[UPPER, i] = model.variables[i].high - high - room
    for i in range(n, n + model.inputs):
        now = work.knots[k]
        out[LOWER, i] = model.variables[i].low - now.centre[i] + now.radius[i]
        out[UPPER, i] = model.variables[i].high - now.centre[i] - now.radius[i]
    for i in range(n + model.inputs):
        out[WEIGHT, i] = 1 / _half(model, i)
        if out[LOWER, i] > out[UPPER, i]:
            out[LOWER, i] = out[UPPER, i] = (out[LOWER, i] + out[UPPER, i]) / 2
    for index in range(model.constraints):
        margin, at = math.inf, first // 2
        for end in range(first, stop):
            if work.steps[end // 2].low[end % 2, n + index] < margin:
                margin, at = work.steps[end // 2].low[end % 2, n + index], end // 2
        _set_constraint(model, qp, k, index, margin, work.steps[at].normals[index], knot)


@inlined_part
def _set_landing(model: Model, work: Workspace, qp: Programme, haven: Record, k: int) -> None:
    """A last stage that only repeats the state, to bound it by the haven."""
    n, out, knot, stage = model.states, qp.outputs[k], work.knots[k], qp.stages[k]
    for i in range(n + model.inputs):
        fill(stage[i], 0.0, 0, stage.shape[1])
        out[LOWER, i] = out[UPPER, i] = out[WEIGHT, i] = 0.0
    slant = 1.0
    for i in range(n):
        slant = max(slant, weigh(haven.frame[i], haven.sides))
    share = _OF_HAVEN / slant**2
    for i in range(n):
        room = share * max(haven.sides[i] - knot.radius[i], 0.0)
        out[LOWER, i] = haven.lowest[i] - room - knot.centre[i]
        out[UPPER, i] = haven.highest[i] + room - knot.centre[i]
        stage[i, i], out[WEIGHT, i] = 1.0, 1 / min(_half(model, i), 10 * haven.sides[i])
    rest, normal = work.steps[len(work.steps) - 1], qp.scratch[0]
    for index in range(model.constraints):
        margin = rest.low[0, n + index]
        for i in range(n):
            normal[i] = rest.normals[index, i] if haven.lowest[i] < haven.highest[i] else 0.0
            anchor = min(max(knot.centre[i], haven.lowest[i]), haven.highest[i])
            margin += normal[i] * (knot.centre[i] - anchor)
        _set_constraint(model, qp, k, index, margin, normal, knot)


@compiled_long
def linearise(
    model: Model, work: Workspace, qp: Programme, haven: Record, holds: int, horizon: int
) -> int:
    """Pose the programme for the `holds` that the checker followed. Returns its stages."""
    count = holds + (holds == horizon)
    for k in range(count):
        if k < holds:
            _set_slopes(model, work, qp, haven, k)
            _set_bounds(model, work, qp, k, holds)
        else:
            _set_landing(model, work, qp, haven, k)
        stage, transposed = qp.stages[k], qp.transposed[k]
        for row in range(len(stage)):
            for column in range(len(transposed)):
                transposed[column, row] = stage[row, column]
    return count


@compiled_inner
def apply_change(model: Model, work: Workspace, qp: Programme, holds: int, share: float) -> None:
    """Make the guide the checked plan plus a share of the programme's answer."""
    n = model.states
    for k in range(holds):
        blend(
            qp.guide[k],
            1.0,
            work.knots[k].centre,
            share,
            qp.outputs[k, VALUE],
            padded(n + model.inputs),
        )
        for i in range(n):
            qp.guide[k, i] = work.knots[k].centre[i] + (
                share * qp.outputs[k - 1, VALUE, i] if k else 0.0
            )


@compiled_inner
def guide_to_rest(model: Model, guide: Array, haven: Record, first: int) -> None:
    """From the hold `first` on, the guide is the brake alone."""
    for k in range(first, len(guide)):
        copy(guide[k], haven.centre, LANES)
        for j in range(model.inputs):
            guide[k, model.states + j] = haven.action[j]
