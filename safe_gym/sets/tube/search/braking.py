"""Plans for a robot with an input for each joint. It brakes, and holds wherever it stops."""

import math

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import blend, combine, copy, fill
from ..proof.guesses import evaluate
from ..proof.local import establish_at
from ..proof.model import Model, gap
from ..proof.records import MAX_STAGES, Haven
from ..proof.terminal import is_within_walls
from ..proof.workspace import Workspace
from .computed_torque import ACCELERATES, BALANCE, BY_POSITION, in_torques, linearise_torques
from .local_havens import propose_haven
from .records import Approach, Desk
from .rollout import first_point, simulate_stage

SETTLING = 24  # The most stages that a tube is given at rest, to shrink into the haven.

_STILL = 0.005  # Of a joint's top speed.
_TURNS = (0.25, 0.4, 0.6, 1.0)  # The share of what is left of an input that a joint may take.


@inlined_part
def _brake(
    model: Model, desk: Desk, approach: Approach, point: Array, low: Array, high: Array, out: Array
) -> None:
    """Joints take turns, so those that are easy to stop do not wait for the others."""
    n, span = model.joints, model.dt * approach.holds
    torques, wanted = desk.torques, desk.scratch[0]
    copy(out, torques[BALANCE, 0], n)
    for j in range(n):
        wanted[j] = min(max(-point[n + j] / span, -approach.caps[j]), approach.caps[j])
        blend(out, 1.0, out, span / 2 * point[n + j], torques[BY_POSITION, j], n)
    for most in _TURNS:
        for j in range(n):
            push, share = torques[ACCELERATES, j], 1.0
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
    balance, share = desk.torques[BALANCE, 0], 1.0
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
    n, accelerations = model.joints, work.tubes[0].acceleration
    middle, torques = desk.scratch[5], desk.scratch[7]
    for u in range(n):
        middle[u] = desk.torques[BALANCE, 0, u] - point[2 * n + u]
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
        linearise_torques(model, work, desk, point, span)
        if not moving:
            in_torques(model, desk, approach.brake, desk.brake)
        in_torques(model, desk, approach.gain, plan.gains[moving])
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
    linearise_torques(model, work, desk, point, span)
    for u in range(model.inputs):
        point[n + u] = desk.torques[BALANCE, 0, u]
    propose_haven(model, work, desk, shape, approach, point)
    evaluate(model, work, point, len(model.tape))
    for index in range(model.constraints):
        is_doomed |= work.forms[len(model.tape) - model.has_goal - 1 - index].value < 0
    in_torques(model, desk, approach.gain, plan.gains[moving])
    for k in range(moving, moving + SETTLING):
        _write_stage(model, desk, k, point)
        for u in range(model.inputs):
            copy(plan.gains[k, u], plan.gains[moving, u], n)
    is_proved = not is_doomed and establish_at(model, work, desk.havens[0], work.start[0])
    plan.stages = plan.length = moving + (SETTLING if is_proved else 1)
    plan.given, plan.is_scheduled = 1, True
    return moving, is_proved
