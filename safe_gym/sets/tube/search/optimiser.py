"""Mends a plan that failed, from the slopes and margins that its tube left behind."""

import math

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import blend, combine, copy, fill
from ..proof.delays import IN_FLIGHT, shift_slot_rows
from ..proof.law import has_feedback
from ..proof.model import Model
from ..proof.records import Haven, Knot
from ..proof.workspace import Workspace
from .records import ENVELOPE, LOWER, UPPER, VALUE, WEIGHT, Approach, Desk
from .rollout import most_nominal_change, rest_at

# The next tube will differ, so ask for room: the approach's, and a share of the tube's radius.
_OF_RADIUS = 0.1
_RAMP = 4  # Stages until all of it is asked: the first states can hardly be moved.
_OF_HAVEN = 0.6  # The share of the room in the haven that a plan may aim to use.


@inlined_part
def _set_slopes(model: Model, work: Workspace, desk: Desk, approach: Approach, k: int) -> None:
    """The rows of the input, which follows the brake, and of the next state."""
    n, m, stage = model.states, model.inputs, desk.stages[k]
    width, moved = stage.shape[1], desk.stages[k + 1]
    for i in range(n + m):
        fill(stage[i], 0.0, 0, width)
        if i < n:
            stage[i, i] = 1.0
        elif k:
            copy(stage[i], desk.brake[i - n], n)
            for j in range(m):
                stage[i, n + j] = approach.metric[i - n, j]
        else:
            stage[i, i] = model.variables[i].scale
    for j in range(m):
        shift_slot_rows(model.variables[n + j], stage, n + j, width)
    for index in range(work.knots[k].first_step, work.knots[k + 1].first_step):
        for j in range(m):
            limits, step = model.variables[n + j], work.steps[index]
            if limits.slots:
                newer, share = limits.slot + max(int(step.slots[j]), 0), step.shares[j]
                blend(
                    stage[n + j], share, stage[newer], 1 - share, stage[newer + (share < 1)], width
                )
                if step.slots[j] == IN_FLIGHT:
                    fill(stage[n + j], 0.0, 0, width)
        for i in range(model.physical):
            combine(moved[i], work.transitions[index, i], stage, n + m, width)
        for i in range(model.physical):
            copy(stage[i], moved[i], width)


@inlined_part
def _set_paces(model: Model, desk: Desk, k: int) -> None:
    """Give the inputs' rows back to what the stage issues, and bound how far that changes."""
    n, stage, out, plan = model.states, desk.stages[k], desk.outputs[k], desk.plans[0]
    for j in range(model.inputs):
        limits, row = model.variables[n + j], n + model.inputs + model.constraints + j
        if limits.slots:
            copy(stage[n + j], stage[limits.slot], stage.shape[1])
        most = most_nominal_change(model, plan, k, j)
        fill(stage[row], 0.0, 0, stage.shape[1])
        out[LOWER, row] = out[UPPER, row] = out[WEIGHT, row] = 0.0
        if most < math.inf:
            blend(stage[row], 1.0, stage[n + j], -1.0, stage[limits.slot + 1], stage.shape[1])
            change = desk.nominal[k, j] - plan.references[k, limits.slot]
            out[LOWER, row], out[UPPER, row] = -most - change, most - change
            out[WEIGHT, row] = 1 / limits.scale


@compiled_part
def _set_constraint(
    model: Model,
    desk: Desk,
    k: int,
    index: int,
    margin: float,
    normal: Array,
    knot: Knot,
    spare: float,
) -> None:
    size, out = model.states + model.inputs, desk.outputs[k]
    row, extent, radius = size + index, 0.0, 0.0
    for i in range(size):
        extent += abs(normal[i]) * model.variables[i].scale
        radius += abs(normal[i]) * knot.radius[i] if i < model.states else 0.0
    combine(desk.stages[k, row], normal, desk.stages[k], size, desk.stages.shape[2])
    room = (_OF_RADIUS * radius + spare * extent) * min((k + 1) / _RAMP, 1.0)
    is_usable = extent > 0 and abs(margin) < math.inf
    out[LOWER, row], out[UPPER, row] = room - margin if is_usable else -math.inf, math.inf
    out[WEIGHT, row] = 1 / extent if is_usable else 0.0


@inlined_part
def _middle_end(work: Workspace, k: int, stages: int) -> int:
    """The first end of a substep that is nearer to the close of this stage than to its start."""
    index: int = work.knots[k].first_step
    if k in (0, stages):
        return 2 * index + (k == 0)
    while work.steps[index].progress < 0.5:
        index += 1
    return 2 * index + 1


@inlined_part
def _set_bounds(
    model: Model, work: Workspace, desk: Desk, k: int, stages: int, spare: float
) -> None:
    """Each end of a substep counts toward the nearest knot that a change can move."""
    n, out, knot = model.states, desk.outputs[k], work.knots[k + 1]
    first, stop = _middle_end(work, k, stages), _middle_end(work, k + 1, stages)
    for i in range(model.physical, n):
        out[LOWER, i], out[UPPER, i] = -math.inf, math.inf
    for i in range(model.physical):
        low, high, state = math.inf, -math.inf, model.variables[i]
        for end in range(first, stop):
            step = work.steps[end // 2]
            low, high = min(low, step.low[end % 2, i]), max(high, step.high[end % 2, i])
        room = (_OF_RADIUS * knot.radius[i] + spare * state.scale) * min((k + 1) / _RAMP, 1.0)
        is_free = state.turn > 0
        out[LOWER, i] = -math.inf if is_free or state.is_closed_below else state.low - low + room
        out[UPPER, i] = math.inf if is_free or state.is_closed_above else state.high - high - room
    for j in range(model.inputs):
        limits, action = model.variables[n + j], desk.nominal[k, j]
        room = desk.rooms[k, j] if has_feedback(model, j, k, desk.plans[0].given) else 0.0
        out[LOWER, n + j], out[UPPER, n + j] = (
            limits.low - action + room,
            limits.high - action - room,
        )
    for i in range(n + model.inputs):
        out[WEIGHT, i] = 1 / model.variables[i].scale
        if out[LOWER, i] > out[UPPER, i]:
            out[LOWER, i] = out[UPPER, i] = (out[LOWER, i] + out[UPPER, i]) / 2
    for index in range(model.constraints):
        begin, end = first, stop
        for j in range(model.inputs):
            if work.clearances[first // 2, index].normal[n + j]:  # Only this stage has its input.
                begin, end = 2 * work.knots[k].first_step, 2 * knot.first_step
        margin, at = math.inf, begin // 2
        for each in range(begin, end):
            clearance = work.clearances[each // 2, index]
            if (clearance.last if each % 2 else clearance.first) < margin:
                margin, at = clearance.last if each % 2 else clearance.first, each // 2
        _set_constraint(
            model, desk, k, index, margin, work.clearances[at, index].normal, knot, spare
        )


@inlined_part
def _clear(desk: Desk, k: int) -> None:
    for row in range(desk.stages.shape[1]):
        fill(desk.stages[k, row], 0.0, 0, desk.stages.shape[2])
        desk.outputs[k, LOWER, row] = desk.outputs[k, UPPER, row] = desk.outputs[k, WEIGHT, row] = 0


@inlined_part
def _set_landing(
    model: Model, work: Workspace, desk: Desk, haven: Haven, k: int, spare: float
) -> None:
    """A stage that only repeats the state, to bound it by the haven's sides and constraints."""
    n, out, knot, anchor = model.states, desk.outputs[k], work.knots[k], work.tubes[0].anchor
    _clear(desk, k)
    rest_at(model, work, haven, knot.centre)
    for i in range(model.steered):
        state, room = model.variables[i], _OF_HAVEN * max(haven.sides[i] - knot.radius[i], 0.0)
        desk.stages[k, i, i] = 1.0
        if state.turn:
            reach = (haven.highest[i] - haven.lowest[i]) / 2
            low, high = anchor[i] - reach, anchor[i] + reach
        else:
            low, high = haven.lowest[i], haven.highest[i]
        out[LOWER, i], out[UPPER, i] = low - room - knot.centre[i], high + room - knot.centre[i]
        if haven.sides[i] > 0.5 * state.scale:  # A wide side is for states that plans cannot move.
            out[LOWER, i] -= room * (1 / _OF_HAVEN - 1)
            out[UPPER, i] += room * (1 / _OF_HAVEN - 1)
        if haven.sides[i] < state.scale:
            out[WEIGHT, i] = 1 / min(state.scale, 10 * haven.sides[i])
    normal = desk.scratch[0]
    fill(normal, 0.0, 0, n + model.inputs)
    for index in range(model.constraints):
        clearance = work.clearances[len(work.clearances) - 1, index]
        margin = clearance.first
        for i in range(n):
            normal[i] = clearance.normal[i] if haven.lowest[i] < haven.highest[i] else 0.0
            lean = desk.plans[0].lean[i] * max(haven.sides[i] - knot.radius[i], 0.0)
            margin += normal[i] * (knot.centre[i] + _OF_HAVEN * lean - anchor[i])
        if haven.is_local:
            margin -= ENVELOPE * combine(desk.scratch[1], normal, haven.spokes, n, n)
            for p in range(n + model.inputs, model.carried):  # The tube leans as the haven does.
                lean = 0.0
                for i in range(n):
                    lean += normal[i] * work.generators[i, p]
                margin -= abs(lean)
        _set_constraint(model, desk, k, index, margin, normal, knot, spare)


@inlined_part
def _set_faces(model: Model, work: Workspace, desk: Desk, haven: Haven, k: int) -> None:
    """One more, for the haven's slanted faces. The anchor follows along the axes that slide."""
    n, out, tube = model.states, desk.outputs[k], work.tubes[0]
    _clear(desk, k)
    for row in range(haven.face_count):
        face, offset = haven.faces[row], 0.0
        for i in range(model.steered):
            if haven.lowest[i] == haven.highest[i]:
                desk.stages[k, row, i] = face[i]
                offset += face[i] * (tube.centre[i] - tube.anchor[i])
        weighed = model.carried if haven.is_local else n
        support = combine(work.moved[0], face, work.generators, weighed, tube.columns)
        room = _OF_HAVEN * max(1 - support, 0.0)
        out[LOWER, row], out[UPPER, row], out[WEIGHT, row] = -room - offset, room - offset, 0.1


@compiled_part
def linearise(
    model: Model, work: Workspace, desk: Desk, haven: Haven, approach: Approach, stages: int
) -> int:
    """Pose the programme for the stages that were followed. Returns how many it has."""
    count = stages
    haven = desk.havens[0] if haven.is_local else haven
    for k in range(stages):
        _set_slopes(model, work, desk, approach, k)
        _set_bounds(model, work, desk, k, stages, approach.spare)
        if model.history:
            _set_paces(model, desk, k)
    if stages == desk.plans[0].stages and (haven.is_proved or haven.is_local):
        _set_landing(model, work, desk, haven, stages, approach.spare)
        _set_faces(model, work, desk, haven, stages + 1)
        count += 1 + (haven.face_count > 0)
    for k in range(count):
        stage, transposed = desk.stages[k], desk.transposed[k]
        for row in range(len(stage)):
            for column in range(len(transposed)):
                transposed[column, row] = stage[row, column]
    return count


@compiled_part
def apply_change(model: Model, desk: Desk, stages: int, share: float) -> None:
    """Make the guide the plan plus a share of the programme's answer."""
    n, plan = model.states, desk.plans[0]
    for k in range(stages):
        for i in range(n):
            change = desk.outputs[k - 1, VALUE, i] if k else 0.0
            desk.guide[k, i] = plan.references[k, i] + share * change
        for j in range(model.inputs):
            desk.guide[k, n + j] = desk.nominal[k, j] + share * desk.outputs[k, VALUE, n + j]
