"""Spares a robot's pilot the check of a proposal that would pass a top speed within one step."""

import math

from ....support.arrays import Array
from ....support.jit import compiled_part
from ....support.padded_rows import combine, fill
from ..proof.guesses import evaluate
from ..proof.law import applied
from ..proof.model import Model
from ..proof.workspace import Workspace
from .programme import solve
from .records import LOWER, UPPER, VALUE, WEIGHT, Desk
from .rollout import first_point

_ROOM, _OF_THE_CHANGE = 0.02, 0.05  # Shares of a top speed, and of how far the step moves one.
_MILD = 0.3  # A step, over a joint's time constant.
_CAP, _ROUNDS = 1e3, 40


@compiled_part
def limit_speeds(model: Model, work: Workspace, desk: Desk, wish: Array) -> None:
    """If the wish would pass one, make it the nearest input that should not."""
    n, joints, point, tube = model.states, model.joints, desk.scratch[4], work.tubes[0]
    first_point(model, work, point)
    for u in range(model.inputs):
        point[n + u] = wish[u]
    evaluate(model, work, point, model.first_rate + n)
    stage, out, slopes, is_past = desk.transposed[0], desk.outputs[0], desk.scratch[1], False
    for row in (LOWER, UPPER, WEIGHT):
        fill(out[row], 0.0, 0, out.shape[1])
    for j in range(joints):
        state, change = model.variables[joints + j], model.dt * tube.acceleration[j]
        combine(slopes, work.adjoints[joints + j], work.inverses[0], joints, joints)
        if not model.dt * abs(slopes[j]) < _MILD:
            return
        speed, room = point[joints + j] + change, _ROOM * state.scale
        is_past |= not state.low < speed < state.high
        room += _OF_THE_CHANGE * min(abs(change), state.high - state.low - abs(point[joints + j]))
        out[LOWER, j], out[UPPER, j] = state.low + room - speed, state.high - room - speed
        out[WEIGHT, j] = 1 / state.scale
    if not is_past:
        return
    for row in range(len(stage)):
        fill(stage[row], 0.0, 0, stage.shape[1])
    for u in range(model.inputs):
        limits = model.variables[n + u]
        combine(slopes, work.adjoints[n + u], work.inverses[0], joints, joints)
        for j in range(joints):
            stage[n + u, j] = -model.dt * limits.scale * slopes[j]
        stage[n + u, n + u], out[WEIGHT, n + u] = limits.scale, 1 / limits.scale
        out[LOWER, n + u], out[UPPER, n + u] = limits.low - wish[u], limits.high - wish[u]
    for row in range(desk.stages.shape[1]):
        for column in range(len(stage)):
            desk.stages[0, row, column] = stage[column, row]
    fill(desk.scratch[2], 0.0, 0, model.inputs)
    if solve(model, desk, 1, desk.scratch[2], 1.0, _CAP, _ROUNDS) < math.inf:
        for u in range(model.inputs):
            wish[u] = applied(model, u, wish[u] + out[VALUE, n + u])
