"""Spares a robot's pilot the check of a proposal that would pass a top speed within one step."""

import math

from ....support.arrays import Array
from ....support.jit import compiled_part
from ....support.padded_rows import blend, combine, fill, invert
from ..proof.guesses import evaluate
from ..proof.law import applied
from ..proof.model import Model
from ..proof.workspace import Workspace
from .computed_torque import ACCELERATES, BALANCE, EFFECTS, SCRATCH, linearise_torques
from .programme import solve
from .records import LOWER, UPPER, VALUE, WEIGHT, Desk
from .rollout import first_point

_ROOM, _OF_THE_CHANGE = 0.02, 0.05  # Shares of a top speed, and of how far the step moves one.
_CAP, _ROUNDS = 1e3, 40


@compiled_part
def _bound_speeds(model: Model, desk: Desk, point: Array, accelerations: Array) -> bool:
    """Bound the change of each speed at the step's end. Returns whether one is past its limit."""
    joints, out, is_past = model.joints, desk.outputs[0], False
    for row in (LOWER, UPPER, WEIGHT):
        fill(out[row], 0.0, 0, out.shape[1])
    for j in range(joints):
        state, change = model.variables[joints + j], model.dt * accelerations[j]
        speed, room = point[joints + j] + change, _ROOM * state.scale
        is_past |= not state.low < speed < state.high
        room += _OF_THE_CHANGE * min(abs(change), state.high - state.low - abs(point[joints + j]))
        out[LOWER, j], out[UPPER, j] = state.low + room - speed, state.high - room - speed
        out[WEIGHT, j] = 1 / state.scale
    return is_past


@compiled_part
def limit_speeds(model: Model, work: Workspace, desk: Desk, wish: Array) -> None:
    """If the wish would pass one, make it the nearest input that should not.

    The first estimate overlooks that a stiff servo eases off, and the second that it has a limit.
    """
    n, joints, point, torques = model.states, model.joints, desk.scratch[4], desk.torques
    first_point(model, work, point)
    for u in range(joints):
        point[n + u] = wish[u]
    evaluate(model, work, point, model.first_rate + n)
    if not _bound_speeds(model, desk, point, work.tubes[0].acceleration):
        return
    linearise_torques(model, work, desk, point, model.dt)
    effects, excess, mean = torques[EFFECTS], desk.scratch[7], desk.scratch[8]
    invert(effects, torques[ACCELERATES], torques[SCRATCH], joints)
    for u in range(joints):
        excess[u] = wish[u] - torques[BALANCE, 0, u]
    combine(mean, excess, effects, joints, joints)
    if not _bound_speeds(model, desk, point, mean):
        return
    stage, out = desk.transposed[0], desk.outputs[0]
    for row in range(len(stage)):
        fill(stage[row], 0.0, 0, stage.shape[1])
    for u in range(joints):
        limits = model.variables[n + u]
        blend(stage[n + u], model.dt * limits.scale, effects[u], 0.0, effects[u], joints)
        stage[n + u, n + u], out[WEIGHT, n + u] = limits.scale, 1 / limits.scale
        out[LOWER, n + u], out[UPPER, n + u] = limits.low - wish[u], limits.high - wish[u]
    for row in range(desk.stages.shape[1]):
        for column in range(len(stage)):
            desk.stages[0, row, column] = stage[column, row]
    fill(desk.scratch[2], 0.0, 0, model.inputs)
    if solve(model, desk, 1, desk.scratch[2], 1.0, _CAP, _ROUNDS) < math.inf:
        for u in range(model.inputs):
            wish[u] = applied(model, u, wish[u] + out[VALUE, n + u])
