"""Where to linearise, how far to suppose that paths go, and how long a substep to take.

`flow` checks what it supposes of the states, so any choice for them is sound. The inputs and the
parameters are linearised at the tube's centre, and do not travel.
"""

import numpy as np

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import copy, fill, weigh
from . import tape
from .lines import curve
from .model import Model
from .series import bound_wander
from .tables import look_up
from .workspace import Workspace

STIFF = 0.7  # A substep times the stiffness, past which the series is not used.
_BULGE_OF_RANGE, _BULGE_OF_RADIUS = 0.06, 1.2  # What a substep may have.
_ESTIMATES = 2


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
    for index in range(len(model.variables), stop):
        step = model.tape[index]
        x, y = forms[step.left].value, forms[step.right].value
        if step.kind == tape.SUM:
            value = step.a * x + step.b * y + step.c
        elif step.kind == tape.PRODUCT:
            value = x * y
        elif step.kind == tape.LARGER:
            value = max(x, y)
        elif step.kind == tape.CLIP:
            value = min(max(x, step.a), step.b)
        elif step.kind == tape.SIN or step.kind == tape.COS:
            value = np.sin(x) if step.kind == tape.SIN else np.cos(x)
        else:
            value = curve(step.kind, step.a, x)[0]
        forms[index].value = value


@compiled_part
def forget(model: Model, work: Workspace) -> None:
    """Guess from nothing that earlier substeps left."""
    tube = work.tubes[0]
    tube.stiffness, tube.next_tightening = 0.0, 0
    for row in (tube.wander, tube.travel, tube.speed, tube.scratch, tube.remainder, tube.bulge):
        fill(row, 0.0, 0, model.carried + 1)
    for index in range(model.first_rate, model.first_rate + model.physical):
        work.forms[index].support = work.forms[index].error = work.forms[index].gross = 0.0
        fill(work.gradients[index], 0.0, 0, model.carried)


@inlined_part
def guess(model: Model, work: Workspace, h: float) -> None:
    """Choose the tube's `point` and `travel`, from the rates here and the last substep's slopes."""
    tube, n, rates = work.tubes[0], model.physical, work.forms[model.first_rate :]
    copy(tube.point, tube.centre, model.carried)
    evaluate(model, work, tube.point, model.first_rate + n)
    is_mild = h * tube.stiffness <= STIFF
    for i in range(n):
        is_mild &= abs(h * rates[i].value) < 4 * model.variables[i].scale
    if not is_mild:
        fill(tube.travel, 0.0, 0, n)
        return
    for i in range(n):
        slopes = work.gradients[model.first_rate + i]
        before = max(rates[i].gross - weigh(slopes, tube.travel, n), 0.0)
        now = 0.0
        for j in range(model.carried):
            now += abs(slopes[j]) * tube.radius[j]
        rates[i].support = min(1.1 * rates[i].support + max(now - before, 0.0), 1.05 * now)
        rates[i].error *= 1.3
        tube.point[i] += h / 2 * rates[i].value
    evaluate(model, work, tube.point, model.first_rate + n)
    for _ in range(_ESTIMATES):
        bound_wander(model, work, h)
        for i in range(n):
            shift = tube.point[i] - tube.centre[i]
            stride = max(abs(shift), abs(tube.motion[i] - shift))
            tube.travel[i] = 1.04 * (stride + tube.wander[i]) + 1e-9 * model.variables[i].scale


@inlined_part
def guess_again(model: Model, work: Workspace, misses: int) -> None:
    """The same, from what the last guess led to."""
    tube = work.tubes[0]
    for i in range(model.physical):
        tube.point[i] = tube.centre[i] + tube.motion[i] / 2
        tube.travel[i] = (0.52 + 0.02 * misses) * abs(tube.motion[i])
        tube.travel[i] += (1.2 + 0.3 * misses) * tube.wander[i] + 1e-9 * model.variables[i].scale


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
