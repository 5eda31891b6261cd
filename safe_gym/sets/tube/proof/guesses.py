"""Where to linearise, how far to suppose that paths go, and how long a substep to take.

`flow` checks what it supposes of the states, so any choice for them is sound. The inputs and the
parameters are linearised at the tube's centre, and do not travel.
"""

import numpy as np

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import copy, fill, weigh
from . import robot_guesses, tape
from .lines import curve
from .model import Model
from .series import bound_wander
from .tables import look_up
from .workspace import Workspace
from .zonotope import over_travel

STIFF = 0.7  # A substep times the stiffness, past which the series is not used.
_BULGE_OF_RANGE, _BULGE_OF_RADIUS = 0.06, 1.2  # What a substep may have.
_ESTIMATES = 2
_MORE_LEEWAY = 1.06


@compiled_part
def evaluate(model: Model, work: Workspace, point: Array, stop: int) -> None:
    """The value of each node before `stop`, with what may jump at the middle of its range."""
    forms, first_signal = work.forms, len(model.variables) - model.signals
    for index in range(len(model.variables)):
        form, variable, unknown = forms[index], model.variables[index], index - model.carried
        low, high = variable.low, variable.high
        if unknown < 0:
            low = high = point[index] if abs(point[index]) < 1e100 else low
            if variable.is_closed_below:
                low = high = max(low, variable.low)
        elif unknown < len(model.tables):
            low, high = look_up(model.tables[unknown], model.cells, forms)
        elif index >= first_signal:
            signals = work.tubes[0].signals
            low, high = signals[0, index - first_signal], signals[1, index - first_signal]
        form.value = form.low = form.high = (low + high) / 2
    for joint in range(model.joints):
        forms[len(model.variables) + joint].value = work.tubes[0].acceleration[joint]
    for index in range(len(model.variables) + model.joints, stop):
        step = model.tape[index]
        x, y = forms[step.left].value, forms[step.right].value
        if step.kind <= tape.PRODUCT:
            value = (step.a + step.kind * y) * x + (step.b * y + step.c)
        elif step.kind == tape.LARGER:
            value = max(x, y)
        elif step.kind == tape.CLIP:
            value = x if work.tubes[0].is_unclipped else min(max(x, step.a), step.b)
        elif step.kind == tape.SIN or step.kind == tape.COS:
            value = np.sin(x) if step.kind == tape.SIN else np.cos(x)
        else:
            value = curve(step.kind, step.a, x)[0]
        forms[index].value = value
    if model.joints:
        robot_guesses.correct_accelerations(model, work)


@compiled_part
def forget(model: Model, work: Workspace) -> None:
    """Guess from nothing that earlier substeps left."""
    tube = work.tubes[0]
    tube.stiffness, tube.next_tightening, tube.has_inverse = 0.0, 0, False
    fill(tube.acceleration, 0.0, 0, model.joints)
    fill(tube.leeway, 0.0, 0, model.joints)
    fill(tube.kicks, 0.0, 0, model.joints)
    for row in (tube.wander, tube.travel, tube.speed, tube.scratch, tube.remainder, tube.bulge):
        fill(row, 0.0, 0, model.carried + 1)
    for index in range(model.first_rate, model.first_rate + model.physical):
        work.forms[index].support = work.forms[index].error = work.forms[index].gross = 0.0
        fill(work.gradients[index], 0.0, 0, model.carried)


@inlined_part
def guess(model: Model, work: Workspace, h: float, share: float) -> int:
    """Choose the tube's `point` and `travel`, from the rates here and the last substep's slopes.

    They are for a substep of h divided by the number returned. h is this share of the longest.
    """
    tube, n, rates = work.tubes[0], model.physical, work.forms[model.first_rate :]
    is_foreseen = model.joints > 0 and tube.has_inverse and h * tube.stiffness <= STIFF
    if is_foreseen:
        robot_guesses.extrapolate(model, work)
    copy(tube.point, tube.centre, model.carried)
    if not is_foreseen:
        evaluate(model, work, tube.point, model.first_rate + n)
    parts = robot_guesses.parts_for(model, work, h, share) if h * tube.stiffness <= STIFF else 1
    h /= parts
    is_mild = h * tube.stiffness <= STIFF
    for i in range(n):
        is_mild &= abs(h * rates[i].value) < 4 * model.variables[i].scale
    if not is_mild:
        fill(tube.travel, 0.0, 0, n)
        fill(tube.drift, 0.0, 0, n)
        if not model.joints:
            return parts
    for i in range(n if is_mild else 0):
        slopes = work.gradients[model.first_rate + i]
        before = max(rates[i].gross - weigh(slopes, tube.travel, n), 0.0)
        now = 0.0
        for j in range(model.carried):
            now += abs(slopes[j]) * tube.radius[j]
        rates[i].support = min(1.1 * rates[i].support + max(now - before, 0.0), 1.05 * now)
        rates[i].error *= 1.3
        tube.point[i] += h / 2 * rates[i].value
    tube.has_inverse = False
    evaluate(model, work, tube.point, model.first_rate + n)
    if model.joints:
        robot_guesses.guess_slopes(model, work)
    for _ in range(_ESTIMATES if is_mild else 0):
        bound_wander(model, work, h)
        for i in range(n):
            tube.drift[i] = half = tube.motion[i] / 2
            stride = abs(half) + abs(half - tube.point[i] + tube.centre[i])
            tube.travel[i] = 1.04 * (stride + tube.wander[i]) + 1e-9 * model.variables[i].scale
    for i in range(2 * model.joints):
        tube.stray[i] = tube.travel[i] - abs(tube.drift[i])
    for joint in range(model.joints):
        slopes = work.matrices[0, joint]
        tube.need[joint] += tube.kicks[joint] + over_travel(model, tube, slopes)
    robot_guesses.guess_leeway(model, work, _MORE_LEEWAY)
    return parts


@inlined_part
def guess_again(model: Model, work: Workspace, misses: int) -> None:
    """The same, from what the last guess led to."""
    tube = work.tubes[0]
    for i in range(model.physical):
        tube.drift[i] = tube.motion[i] / 2
        tube.point[i] = tube.centre[i] + tube.drift[i]
        tube.travel[i] = (0.52 + 0.02 * misses) * abs(tube.motion[i])
        tube.travel[i] += (1.2 + 0.3 * misses) * tube.wander[i] + 1e-9 * model.variables[i].scale
    robot_guesses.guess_leeway(model, work, 1.15 + 0.25 * misses)


@inlined_part
def estimate_stiffness(model: Model, work: Workspace) -> float:
    """About the largest eigenvalue of the sizes of the states' slopes."""
    tube, n, slopes = work.tubes[0], model.physical, work.gradients[model.first_rate :]
    for i in range(n):
        tube.scratch[i] = model.variables[i].scale
    for i in range(n):
        tube.speed[i] = weigh(slopes[i], tube.scratch, n)
    largest = 0.0
    for i in range(n):
        largest = max(largest, weigh(slopes[i], tube.speed, n) / tube.scratch[i])
    return float(np.sqrt(largest))


@inlined_part
def excess_bulge(model: Model, work: Workspace) -> float:
    """Over 1 if the substep should be shorter."""
    tube, excess = work.tubes[0], 0.0
    for i in range(model.physical):
        allowed = _BULGE_OF_RANGE / model.substeps**2 * model.variables[i].scale
        excess = max(excess, tube.bulge[i] / (allowed + _BULGE_OF_RADIUS * tube.radius[i]))
    return excess
