"""Turns a guide into a finished plan, by following it on the nominal plant."""

import math

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import blend, copy, fill
from ..proof.delays import IN_FLIGHT, shift_slots, source
from ..proof.guesses import evaluate, forget
from ..proof.law import applied, has_feedback, most_change
from ..proof.model import Model, gap
from ..proof.records import Haven, Plan
from ..proof.signals import widen_signals
from ..proof.terminal import nearest_anchor, rests
from ..proof.verify import BROKEN, advance, hold
from ..proof.workspace import TRACED_STEPS, Workspace
from ..proof.zonotope import begin, middle_of
from .records import OF_THE_PACE, Approach, Desk

_WILD_STATE, _WILD_SPEED, _WILD_INPUT = 0.4, 0.1, 0.7  # Shares of half a range.
_MORE_ROOM = 1.05


@compiled_part
def guide_to_rest(model: Model, desk: Desk, haven: Haven, approach: Approach, first: int) -> None:
    """From the stage `first` on, the guide is the brake alone."""
    plan = desk.plans[0]
    for k in range(first, len(plan.holds)):
        plan.holds[k] = approach.holds if k else 1
        for i in range(model.states):
            desk.guide[k, i] = haven.centre[i]
        for j in range(model.inputs):
            desk.guide[k, model.states + j] = math.nan if haven.is_local else haven.action[j]
    for k in range(max(first, 1), len(plan.holds)):
        for j in range(model.inputs):
            usual = approach.room[j] * min(k / 8, 1.0)
            desk.rooms[k, j] = desk.rooms[k - 1, j] if first > 1 else usual


@inlined_part
def room_for(model: Model, radii: Array, j: int, feedback: float) -> float:
    """A finite input's demand may pass its range by what is carried."""
    limits = model.variables[model.states + j]
    return float(_MORE_ROOM * max(feedback - (radii[limits.carry] if limits.values else 0), 0))


@compiled_part
def most_nominal_change(model: Model, plan: Plan, stage: int, j: int) -> float:
    """Infinite for an input with no rate."""
    limits = model.variables[model.states + j]
    if has_feedback(model, j, stage, plan.given):
        return float(OF_THE_PACE * most_change(limits, plan.holds[stage]))
    return float(limits.step if limits.ramps else limits.pace)


@inlined_part
def _carry_point(model: Model, work: Workspace, point: Array, holds: int) -> bool:
    """Follow a point of the carried variables, with its input held."""
    tube, start = work.tubes[0], work.start[0]
    start.count = 0
    begin(model, work, start)
    forget(model, work)
    for i in range(model.carried):
        tube.centre[i] = point[i]
        tube.radius[i] = work.generators[i, i] = 0.0
    return hold(model, work, work.knots[0], 0, holds, holds) != BROKEN


@inlined_part
def _simulate(
    model: Model, work: Workspace, desk: Desk, approach: Approach, point: Array, holds: int
) -> None:
    """By the midpoint rule, or else by the tube's own integrator."""
    n, rates, middle = model.physical, work.forms[model.first_rate :], desk.scratch[5]
    if model.dt and not approach.rollout_steps:
        if _carry_point(model, work, point, holds):
            copy(point, work.tubes[0].centre, model.carried)
        return
    steps = -(-approach.rollout_steps * holds // approach.holds) if model.dt else holds
    h = model.dt * holds / steps if model.dt else 1.0
    copy(middle, point, model.carried)
    for _ in range(steps):
        evaluate(model, work, point, model.first_rate + n)
        if model.dt:
            for i in range(n):
                middle[i] = point[i] + h / 2 * rates[i].value
            evaluate(model, work, middle, model.first_rate + n)
        for i in range(n):
            point[i] += h * rates[i].value if abs(rates[i].value) < 1e100 else 0.0


@compiled_part
def simulate_stage(
    model: Model, work: Workspace, desk: Desk, approach: Approach, point: Array, stage: int
) -> None:
    """The point's inputs are those that the stage issues."""
    plan, n, done = desk.plans[0], model.states, 0
    for j in range(model.inputs):
        shift_slots(model.variables[n + j], point, point[n + j])
    while done < plan.holds[stage]:
        holds = int(plan.holds[stage]) - done
        for j in range(model.inputs):
            limits = model.variables[n + j]
            if limits.slots:
                slot, share, lasts = source(model, work.start[0], plan, stage, done, j)
                newer, holds = limits.slot + min(slot, limits.slots - 1), min(holds, lasts)
                value = share * point[newer] + (1 - share) * point[newer + (share < 1)]
                point[n + j] = share if slot == IN_FLIGHT else value
        _simulate(model, work, desk, approach, point, holds)
        done += holds


@compiled_part
def rest_at(model: Model, work: Workspace, haven: Haven, state: Array) -> None:
    """Bound the constraints at the anchor nearest to this state, and leave that in the tube."""
    anchor = work.tubes[0].anchor
    for i in range(model.states):
        anchor[i] = nearest_anchor(model.variables[i], haven, i, state[i])
    rests(model, work, haven, anchor)


@inlined_part
def _lean_away(model: Model, work: Workspace, plan: Plan, haven: Haven) -> None:
    """From the constraint that is nearest to the anchor."""
    n, least = model.states, math.inf
    fill(plan.lean, 0.0, 0, n)
    for clearance in work.clearances[len(work.clearances) - 1][: model.constraints]:
        steepest = 0.0
        for i in range(n):
            if haven.lowest[i] < haven.highest[i]:
                steepest = max(steepest, abs(clearance.normal[i]) * haven.sides[i])
        if steepest > 0 and clearance.first / steepest < least:
            least = clearance.first / steepest
            for i in range(n):
                way = 2 * clearance.normal[i] * haven.sides[i] / steepest
                plan.lean[i] = 0.9 * min(max(way, -1.0), 1.0)


@compiled_part
def first_point(model: Model, work: Workspace, point: Array) -> None:
    """The centre of the workspace's initial set."""
    start = work.start[0]
    forget(model, work)
    widen_signals(model, start, work.tubes[0], 0.0)
    for i in range(model.carried):
        point[i] = start.centre[i] if i < model.states else middle_of(model, i)


@compiled_part
def roll_out(
    model: Model,
    work: Workspace,
    desk: Desk,
    haven: Haven,
    approach: Approach,
    stages: int,
) -> None:
    """Each input is the guide's, steered back to its path, with room for the feedback."""
    n, plan, point, carries = model.states, desk.plans[0], desk.scratch[4], desk.scratch[8]
    plan.stages, plan.length, plan.given = stages, stages, approach.given
    plan.is_scheduled = False
    first_point(model, work, point)
    for k in range(stages):
        work.tubes[0].has_inverse = False
        for j in range(model.inputs):
            limits, value, room = model.variables[n + j], desk.guide[k, n + j], 0.0
            if has_feedback(model, j, k, approach.given):
                room = min(desk.rooms[k, j], 0.9 * limits.scale)
            if k:
                for i in range(model.steered):
                    offset = gap(model.variables[i], point[i], desk.guide[k, i])
                    value += approach.brake[j, i] * offset
            value = min(max(value, limits.low + room), limits.high - room)
            last, most = point[limits.slot], most_nominal_change(model, plan, k, j)
            value = desk.nominal[k, j] = min(max(value, last - most), last + most)
            if limits.values and k < approach.given:
                # With no feedback the plan itself lists values, and carries what they miss.
                wanted = min(max(value + carries[j] * (k > 0), last - most), last + most)
                value = applied(model, j, wanted)
                carries[j] = wanted - value
            plan.actions[k, j] = point[n + j] = value
        for i in range(n):
            plan.references[k, i] = point[i]
        simulate_stage(model, work, desk, approach, point, k)
    for i in range(n):
        plan.references[stages, i] = point[i]
    for j in range(model.inputs):
        copy(plan.gain[j], approach.gain[j], n)
        copy(desk.brake[j], approach.brake[j], n)
    rest_at(model, work, haven, point)
    _lean_away(model, work, plan, haven)


@inlined_part
def _tame(model: Model, work: Workspace, stage: int) -> None:
    """Shrink the tube if it grows too wide to follow. It is then no bound."""
    tube, knot, is_wild = work.tubes[0], work.knots[stage - 1], False
    for i in range(model.states + model.inputs):
        variable = model.variables[i]
        is_held = variable.turn or (variable.is_closed_below and variable.is_closed_above)
        if i < model.physical and not is_held:
            share = _WILD_SPEED if model.joints <= i < 2 * model.joints else _WILD_STATE
            is_wild |= tube.radius[i] > share * variable.scale
        elif i >= model.states and not variable.values:
            is_wild |= knot.radius[i] > _WILD_INPUT * variable.scale
    if is_wild:
        for i in range(model.states):
            blend(
                work.generators[i], 0.7, work.generators[i], 0.0, work.generators[i], tube.columns
            )
            tube.radius[i] *= 0.7


@compiled_part
def follow_on(
    model: Model, work: Workspace, desk: Desk, haven: Haven, verdict: int, stages: int
) -> int:
    """Go on along a plan that failed, to show the optimiser what to mend. Returns the stages."""
    plan, n = desk.plans[0], model.states
    while verdict != BROKEN and stages < plan.stages:
        _tame(model, work, stages)
        verdict = advance(model, work, work.start[0], plan, haven, stages)
        stages += verdict != BROKEN
    while work.knots[stages].first_step > TRACED_STEPS:
        stages -= 1
    for k in range(1, plan.stages):
        knot = work.knots[min(k, stages - 1)] if stages else work.knots[0]
        for j in range(model.inputs if stages > 1 else 0):
            desk.rooms[k, j] = room_for(model, knot.radius, j, knot.radius[n + j])
    return stages
