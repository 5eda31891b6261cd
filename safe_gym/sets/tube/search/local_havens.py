"""Sizes and shapes a robot's haven for the place where a plan stops."""

from ....support.arrays import Array
from ....support.jit import inlined_part
from ....support.padded_rows import add_sizes, blend, combine, copy, fill, invert, weigh
from ..proof.model import Model
from ..proof.records import Haven
from ..proof.robot_guesses import choose_axes
from ..proof.workspace import Workspace
from .computed_torque import ACCELERATES, EFFECTS, FRAME, RAISES, SCRATCH, in_torques
from .records import ENVELOPE, Approach, Desk

# The share of a parameter's effect for which a haven has room, besides leaning with it.
_OF_A_PARAMETER = 0.3


@inlined_part
def _errors_at_rest(
    model: Model, work: Workspace, desk: Desk, approach: Approach, errors: Array, shifts: Array
) -> None:
    """Of the accelerations, along each axis. `shifts` gets the parameters' whole part."""
    n, first, slopes = model.joints, model.states + model.inputs, work.adjoints
    torques, along = desk.scratch[8], desk.scratch[1]
    fill(shifts, 0.0, 0, n)
    for i in range(n):
        errors[i] = weigh(desk.torques[FRAME, i], approach.floor, n)
    for index in range(first, len(model.variables) - model.signals):
        half = (model.variables[index].high - model.variables[index].low) / 2
        blend(torques, half, slopes[index], 0.0, slopes[index], n)
        if index < first + len(model.spokes):
            fill(torques, 0.0, 0, n)
            for p in range(len(model.spokes)):
                blend(torques, 1.0, torques, model.spokes[p, index - first], slopes[first + p], n)
        combine(along, torques, desk.torques[EFFECTS], n, n)
        add_sizes(errors, errors, _OF_A_PARAMETER if index < model.carried else 1.0, along, n)
        add_sizes(shifts, shifts, 1.0 if index < model.carried else 0.0, along, n)


@inlined_part
def _choose_frame(model: Model, work: Workspace, desk: Desk, approach: Approach) -> None:
    """Stiff servos hold each joint by itself, so their axes are the joints."""
    n, torques = model.joints, desk.torques
    choose_axes(model, work)
    invert(torques[FRAME], torques[ACCELERATES], torques[SCRATCH], n)
    for j in range(n):
        copy(torques[EFFECTS, j], work.axes[j], n)
        if approach.is_stiff:
            combine(torques[EFFECTS, j], torques[RAISES, j], torques[FRAME], n, n)
            copy(work.axes[j], work.inverses[1, j], n)
    invert(torques[FRAME], work.axes, torques[SCRATCH], n)


@inlined_part
def propose_haven(
    model: Model, work: Workspace, desk: Desk, shape: Haven, approach: Approach, point: Array
) -> None:
    """A haven at this rest. Along each axis it bounds the position and the law's fast mode."""
    n, span = model.joints, model.dt * shape.holds
    haven, frame = desk.havens[0], desk.torques[FRAME]
    in_torques(model, desk, shape.gain, haven.gain)
    _choose_frame(model, work, desk, approach)
    errors, shifts = desk.scratch[7], desk.scratch[0]
    _errors_at_rest(model, work, desk, approach, errors, shifts)
    stiffness = (1 - approach.slow) * (1 - approach.fast) / span**2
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
        for p in range(3 * n, model.carried):  # Each moves the place where the robot settles.
            sag = 0.0
            for j in range(n):
                sag += work.adjoints[p, j] * desk.torques[EFFECTS, j, i] / stiffness
            haven.faces[i, p], haven.faces[n + i, p] = sag / slow, tilt * sag / fast
    for i in range(2 * n):
        haven.centre[i] = point[i]
        haven.sides[i] = 1.001 * weigh(work.axes[i], shifts, n) / stiffness if i < n else 0.0
        for k in range(2 * n):
            haven.sides[i] += 1.001 * abs(haven.spokes[i, k])
        room = ENVELOPE * haven.sides[i] * (i < n and not model.variables[i].turn)
        haven.lowest[i], haven.highest[i] = shape.lowest[i] + room, shape.highest[i] - room
    for u in range(n):
        haven.action[u] = haven.below[2 * n + u] = haven.above[2 * n + u] = point[2 * n + u]
    haven.face_count, haven.holds, haven.is_local = 2 * n, shape.holds, True
