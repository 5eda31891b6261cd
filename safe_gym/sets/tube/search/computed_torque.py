"""Plans for a robot with an input for each joint. It brakes, and holds wherever it stops."""

import math

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import add_sizes, blend, combine, copy, fill, invert, weigh
from ..proof.guesses import choose_axes, evaluate
from ..proof.local import establish_at
from ..proof.model import Model, gap
from ..proof.records import MAX_STAGES, Haven
from ..proof.terminal import is_within_walls
from ..proof.workspace import Workspace
from .records import ENVELOPE, Approach, Desk
from .rollout import first_point, simulate_stage

SETTLING = 24  # The most stages that a tube is given at rest, to shrink into the haven.

# Of `desk.torques`. Row j has the change of the inputs that raises residual j by 1; that makes up
# for a unit of joint j's position, or of its speed; or that accelerates it by 1. The first row of
# _BALANCE has the inputs under which nothing accelerates.
_RAISES, _BY_POSITION, _BY_SPEED, _ACCELERATES, _BALANCE, _SCRATCH, _FRAME = range(7)
_STILL = 0.005  # Of a joint's top speed.
_TURNS = (0.25, 0.4, 0.6, 1.0)  # The share of what is left of an input that a joint may take.


@compiled_part
def _linearise(model: Model, work: Workspace, desk: Desk, point: Array, span: float) -> None:
    """An acceleration is the mean over a stage that lasts for `span`."""
    n, tube, torques, slopes = model.joints, work.tubes[0], desk.torques, work.adjoints
    tube.has_inverse, balance, raises = False, torques[_BALANCE, 0], torques[_RAISES]
    fill(tube.acceleration, 0.0, 0, n)
    evaluate(model, work, point, model.first_rate + model.physical)
    invert(raises, slopes[model.states :], torques[_SCRATCH], n)
    for j in range(n):
        balance[j] = point[model.states + j]
    for j in range(n):
        masses, push = slopes[len(model.variables) + j], torques[_ACCELERATES, j]
        for row, variable in ((_BY_POSITION, j), (_BY_SPEED, n + j)):
            combine(torques[row, j], slopes[variable], raises, n, n)
            blend(torques[row, j], -1.0, torques[row, j], 0.0, torques[row, j], n)
        combine(push, masses, raises, n, n)
        blend(balance, 1.0, balance, tube.acceleration[j], push, n)
        # A stiff servo spends most of the stage near its last speed, and a motor half.
        damping = span * abs(slopes[n + j, j] / masses[j])
        blend(push, -1.0, push, span * (damping + 3) / (damping + 6), torques[_BY_SPEED, j], n)


@compiled_part
def _in_torques(model: Model, desk: Desk, wanted: Array, gain: Array) -> None:
    """The gain under which each joint accelerates as in the gain `wanted`."""
    n, torques = model.joints, desk.torques
    for u in range(n):
        for j in range(n):
            push = torques[_ACCELERATES, j, u]
            gain[u, j] = torques[_BY_POSITION, j, u] + push * wanted[j, j]
            gain[u, n + j] = torques[_BY_SPEED, j, u] + push * wanted[j, n + j]


@inlined_part
def _brake(
    model: Model, desk: Desk, approach: Approach, point: Array, low: Array, high: Array, out: Array
) -> None:
    """Joints take turns, so those that are easy to stop do not wait for the others."""
    n, span, torques, wanted = (
        model.joints,
        model.dt * approach.holds,
        desk.torques,
        desk.scratch[0],
    )
    copy(out, torques[_BALANCE, 0], n)
    for j in range(n):
        wanted[j] = min(max(-point[n + j] / span, -approach.caps[j]), approach.caps[j])
        blend(out, 1.0, out, span / 2 * point[n + j], torques[_BY_POSITION, j], n)
    for most in _TURNS:
        for j in range(n):
            push, share = torques[_ACCELERATES, j], 1.0
            for u in range(n if wanted[j] else 0):
                change = wanted[j] * push[u]
                room = most * max(high[u] - out[u] if change > 0 else out[u] - low[u], 0.0)
                if abs(change) > room:
                    share = min(share, room / abs(change))
            blend(out, 1.0, out, share * wanted[j], push, n)
            wanted[j] *= 1 - share


@inlined_part
def _scale_back(model: Model, desk: Desk, low: Array, high: Array, inputs: Array) -> None:
    """Clipping one input would fling other joints, so all accelerations give way together."""
    balance, share = desk.torques[_BALANCE, 0], 1.0
    for u in range(model.inputs):
        allowed = min(max(inputs[u], low[u]), high[u])
        if allowed != inputs[u] and low[u] < balance[u] < high[u]:
            share = min(share, (allowed - balance[u]) / (inputs[u] - balance[u]))
    for u in range(model.inputs):
        inputs[u] = min(max(balance[u] + share * (inputs[u] - balance[u]), low[u]), high[u])


@inlined_part
def _choose(model: Model, desk: Desk, approach: Approach, point: Array, k: int) -> None:
    """Give the point the guide's inputs, steered back to its speeds, or else the brake's."""
    n, guide = model.states, desk.guide[k]
    low, high, inputs = desk.scratch[7], desk.scratch[8], desk.scratch[1]
    for u in range(model.inputs):
        limits = model.variables[n + u]
        room = min(desk.rooms[k, u], 0.9 * limits.scale) if k else 0.0
        low[u], high[u], inputs[u] = limits.low + room, limits.high - room, guide[n + u]
        for i in range(n if k else 0):
            inputs[u] += desk.brake[u, i] * gap(model.variables[i], point[i], guide[i])
    if math.isnan(guide[n]):
        _brake(model, desk, approach, point, low, high, inputs)
    elif k:
        _scale_back(model, desk, low, high, inputs)
    for u in range(model.inputs):
        point[n + u] = min(max(inputs[u], low[u]), high[u])


@inlined_part
def _take_midpoint_step(model: Model, work: Workspace, desk: Desk, point: Array, h: float) -> None:
    """`simulate_stage` for a point that was linearised with other inputs, in half the time."""
    n, accelerations, middle, torques = (
        model.joints,
        work.tubes[0].acceleration,
        desk.scratch[5],
        desk.scratch[7],
    )
    for u in range(n):
        middle[u] = desk.torques[_BALANCE, 0, u] - point[2 * n + u]
    combine(torques, middle, work.adjoints[2 * n :], n, n)
    combine(accelerations, torques, work.inverses[0], n, n)
    copy(middle, point, model.carried)
    for j in range(n):
        middle[j] += h / 2 * point[n + j]
        middle[n + j] += h / 2 * accelerations[j]
    evaluate(model, work, middle, model.first_rate + 2 * n)
    for j in range(n):
        point[j] += h * (point[n + j] + h / 2 * accelerations[j])
        point[n + j] += h * accelerations[j]


@inlined_part
def _is_still(model: Model, point: Array) -> bool:
    is_still = True
    for i in range(model.joints, model.physical):
        is_still &= abs(point[i]) < _STILL * model.variables[i].scale
    return is_still


@inlined_part
def _is_past_a_wall(model: Model, point: Array) -> bool:
    is_past = False
    for i in range(model.physical):
        is_past |= not is_within_walls(model.variables[i], point[i], point[i])
    return is_past


@inlined_part
def _write_stage(model: Model, desk: Desk, k: int, point: Array) -> None:
    plan, n = desk.plans[0], model.states
    for i in range(n):
        plan.references[k, i] = point[i]
    for u in range(model.inputs):
        plan.actions[k, u] = desk.nominal[k, u] = point[n + u]


@inlined_part
def _errors_at_rest(
    model: Model, work: Workspace, desk: Desk, approach: Approach, errors: Array
) -> None:
    """Of the accelerations, along each axis."""
    n, first, slopes = model.joints, model.states + model.inputs, work.adjoints
    torques, along = desk.scratch[8], desk.scratch[1]
    for i in range(n):
        errors[i] = weigh(desk.torques[_FRAME, i], approach.floor, n)
    for index in range(first, len(model.variables) - model.signals):
        half = (model.variables[index].high - model.variables[index].low) / 2
        blend(torques, half, slopes[index], 0.0, slopes[index], n)
        if index < first + len(model.spokes):
            fill(torques, 0.0, 0, n)
            for p in range(len(model.spokes)):
                blend(torques, 1.0, torques, model.spokes[p, index - first], slopes[first + p], n)
        combine(along, torques, work.axes, n, n)
        add_sizes(errors, errors, 1.0, along, n)


@inlined_part
def _propose(
    model: Model, work: Workspace, desk: Desk, shape: Haven, approach: Approach, point: Array
) -> None:
    """A haven at this rest. Along each axis it bounds the position and the law's fast mode."""
    n, haven, span, frame = (
        model.joints,
        desk.havens[0],
        model.dt * shape.holds,
        desk.torques[_FRAME],
    )
    _in_torques(model, desk, shape.gain, haven.gain)
    choose_axes(model, work)
    invert(frame, work.axes, desk.torques[_SCRATCH], n)
    errors = desk.scratch[7]
    _errors_at_rest(model, work, desk, approach, errors)
    tilt = 2 * (1 - approach.slow) / (1 + approach.slow) / span
    for i in range(n):
        fast = approach.amplitude * span * errors[i] / (1 - approach.fast)
        slow = span * fast / (1 - approach.slow)
        for j in range(n):
            haven.faces[i, j], haven.faces[n + i, n + j] = frame[i, j] / slow, frame[i, j] / fast
            haven.faces[n + i, j] = tilt * frame[i, j] / fast
            haven.spokes[j, i] = work.axes[j, i] * slow
            haven.spokes[n + j, i] = -tilt * work.axes[j, i] * slow
            haven.spokes[n + j, n + i] = work.axes[j, i] * fast
    for i in range(2 * n):
        haven.centre[i], haven.sides[i] = point[i], 0.0
        for k in range(2 * n):
            haven.sides[i] += 1.001 * abs(haven.spokes[i, k])
        room = ENVELOPE * haven.sides[i] * (i < n and not model.variables[i].turn)
        haven.lowest[i], haven.highest[i] = shape.lowest[i] + room, shape.highest[i] - room
    for u in range(n):
        haven.action[u] = haven.below[2 * n + u] = haven.above[2 * n + u] = point[2 * n + u]
    haven.face_count, haven.holds, haven.is_local = 2 * n, shape.holds, True


@compiled_part
def roll_to_rest(
    model: Model, work: Workspace, desk: Desk, shape: Haven, approach: Approach, stages: int
) -> tuple[int, bool]:
    """Follow the guide and then brake, and try to prove the workspace's haven at the stop.

    Returns the stages until then, and whether it did. If so the plan waits for `SETTLING` more.
    """
    n, plan, point, span = model.states, desk.plans[0], desk.scratch[4], model.dt * approach.holds
    first_point(model, work, point)
    moving, is_doomed = 0, False
    while moving < min(stages, MAX_STAGES - SETTLING):
        if moving and math.isnan(desk.guide[moving, n]) and _is_still(model, point):
            break
        _linearise(model, work, desk, point, span)
        if not moving:
            _in_torques(model, desk, approach.brake, desk.brake)
        _in_torques(model, desk, approach.gain, plan.gains[moving])
        _choose(model, desk, approach, point, moving)
        _write_stage(model, desk, moving, point)
        if approach.rollout_steps == 1:
            _take_midpoint_step(model, work, desk, point, model.dt * plan.holds[moving])
        else:
            simulate_stage(model, work, desk, approach, point, moving)
        is_doomed |= _is_past_a_wall(model, point)
        moving += 1
    fill(plan.lean, 0.0, 0, n)
    for i in range(model.joints, n):
        point[i] = 0.0
    _linearise(model, work, desk, point, span)
    for u in range(model.inputs):
        point[n + u] = desk.torques[_BALANCE, 0, u]
    _propose(model, work, desk, shape, approach, point)
    evaluate(model, work, point, len(model.tape))
    for index in range(model.constraints):
        is_doomed |= work.forms[len(model.tape) - model.has_goal - 1 - index].value < 0
    _in_torques(model, desk, approach.gain, plan.gains[moving])
    for k in range(moving, moving + SETTLING):
        _write_stage(model, desk, k, point)
        for u in range(model.inputs):
            copy(plan.gains[k, u], plan.gains[moving, u], n)
    is_proved = not is_doomed and establish_at(model, work, desk.havens[0], work.start[0])
    plan.stages = plan.length = moving + (SETTLING if is_proved else 1)
    plan.given, plan.is_scheduled = 1, True
    return moving, is_proved
