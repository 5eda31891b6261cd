"""The input that a stage issues, as the tube bounds it. `following.py` computes it for a pilot."""

import math

import numpy as np

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import blend, combine
from . import margins
from .delays import push
from .lines import chord_of_clip
from .model import Model, Variable, gap
from .observer import correct, is_seen, is_tracked, on_the_estimate, predict
from .records import Knot, Plan
from .workspace import Workspace
from .zonotope import add_columns, radius_of


@inlined_part
def _nearest(model: Model, j: int, demand: float) -> int:
    """Which of a finite input's values."""
    values, index = model.values[j], 0
    while index + 1 < model.variables[model.states + j].values:
        if demand < (values[index] + values[index + 1]) / 2:
            break
        index += 1
    return index


@compiled_part
def applied(model: Model, j: int, demand: float) -> float:
    """The nearest listed value, or else the nearest float32 in the input's range."""
    limits = model.variables[model.states + j]
    if limits.values:
        return float(model.values[j, _nearest(model, j, demand)])
    return float(np.float32(min(max(demand, model.values[j, 0]), model.values[j, 1])))


@inlined_part
def most_change(limits: Variable, holds: float) -> float:
    """How far a stage's demand may be from what the last one issued."""
    return limits.pace * holds if limits.ramps else limits.pace


@compiled_part
def _clip(work: Workspace, row: int, least: float, most: float) -> None:
    """Bound the clipped demand by a line along its chord, with a generator for what that misses."""
    tube, centre = work.tubes[0], work.tubes[0].centre[row]
    low, high = centre - tube.radius[row], centre + tube.radius[row]
    if least <= low and high <= most:
        return
    middle, slope, error = chord_of_clip(low, high, centre, least, most)
    column, line = add_columns(work.generators, tube, 1), work.generators[row]
    blend(line, slope, line, 0.0, line, tube.columns)
    tube.loose[row] += margins.ROUNDING * (abs(centre) + tube.radius[row])
    line[column], tube.centre[row] = error, middle
    tube.radius[row] = slope * tube.radius[row] + error


@compiled_part
def _add_row(work: Workspace, row: int, sign: float, other: int) -> None:
    tube, line = work.tubes[0], work.generators[row]
    sizes = abs(tube.centre[row]) + tube.radius[row] + abs(tube.centre[other]) + tube.radius[other]
    blend(line, 1.0, line, sign, work.generators[other], tube.columns)
    tube.centre[row] += sign * tube.centre[other]
    tube.radius[row] = radius_of(line, tube.columns)
    tube.loose[row] += margins.ROUNDING * sizes


@inlined_part
def _round(model: Model, work: Workspace, j: int) -> None:
    """Split the demand into a listed value and a carry, which is new unless the value is sure."""
    tube, row, values = work.tubes[0], model.states + j, model.values[j]
    carry, column = model.variables[row].carry, add_columns(work.generators, tube, 2)
    line, carried, centre = work.generators[row], work.generators[carry], tube.centre[row]
    line[column] = tube.loose[row]
    reach = (tube.radius[row] + tube.loose[row]) * (1 + margins.ROUNDING)
    tube.loose[row] = model.variables[row].blur
    first, last = _nearest(model, j, centre - reach), _nearest(model, j, centre + reach)
    is_one = 1.0 if first == last else 0.0
    blend(carried, is_one, line, 0.0, line, tube.columns)
    blend(line, 1 - is_one, line, 0.0, line, tube.columns)
    if first == last:
        tube.centre[row], tube.radius[row] = values[first], 0.0
        tube.centre[carry], tube.radius[carry] = centre - values[first], reach
        return
    below, above = centre - reach - values[first], centre + reach - values[last]
    for index in range(first, last):
        half = (values[index + 1] - values[index]) / 2
        below, above = min(below, -half), max(above, half)
    size = margins.ROUNDED_INPUT * (above - below) / 2 + tube.loose[row]
    carried[column + 1], line[column + 1] = size, -size
    tube.centre[carry], tube.radius[carry] = (above + below) / 2, size
    tube.centre[row], tube.radius[row] = centre - tube.centre[carry], reach + size


@inlined_part
def has_feedback(model: Model, j: int, stage: int, given: int) -> bool:
    """A plan's first stage has none. A finite input has none in any of the stages `given`."""
    return stage >= (given if model.variables[model.states + j].values else min(given, 1))


@inlined_part
def _is_used(model: Model, plan: Plan, gain: Array, observer: Array, stage: int, i: int) -> bool:
    is_used = False
    for j in range(model.inputs):
        is_used |= gain[j, i] != 0 and has_feedback(model, j, stage, plan.given)
    for r in range(model.physical if model.has_observer else 0):
        is_used |= observer[model.physical + r, i] != 0 and is_tracked(model, observer, r)
    return is_used and is_seen(model, observer, i)


@inlined_part
def _demand(model: Model, work: Workspace, plan: Plan, observer: Array, stage: int) -> bool:
    """Make the inputs' rows the demands. `work.law` gets each deviation's centre and rounding."""
    tube, n, generators = work.tubes[0], model.states, work.generators
    row, first = min(stage, plan.stages - 1), n - model.physical * model.has_observer
    gain = plan.gains[row][:] if plan.is_scheduled else plan.gain[:]
    for j in range(model.inputs):
        tube.centre[n + j], weights = plan.actions[row, j], gain[j]
        tube.radius[n + j], tube.loose[n + j] = 0.0, model.variables[n + j].blur
        if model.has_observer:
            weights = work.law[0]
            on_the_estimate(model, observer, gain[j], weights)
        if has_feedback(model, j, stage, plan.given):
            tube.radius[n + j] = combine(generators[n + j], weights, generators, n, tube.columns)
    for i in range(first):
        state, column, reference = model.variables[i], -1, plan.references[row, i]
        centre, radius, sensor, blur = tube.centre[i], tube.radius[i], state.sensor, state.blur
        if model.has_observer and i < model.physical:  # The estimate's error has the sensor's.
            centre, radius = centre + tube.centre[first + i], radius + tube.radius[first + i]
            sensor, blur = 0.0, tube.loose[first + i]
        offset = gap(state, centre, reference)
        reach = abs(offset) + radius + sensor + blur
        blur += margins.ROUNDING * (abs(centre) + abs(reference) + reach)
        work.law[1, i], work.law[2, i] = offset, blur
        is_short = reach + blur < state.turn / 2 or not margins.HALF_TURN_IS_CHECKED
        if not reach < math.inf or (
            state.turn and not is_short and _is_used(model, plan, gain, observer, stage, i)
        ):
            return False
        for j in range(model.inputs if is_seen(model, observer, i) else 0):
            if not (gain[j, i] and has_feedback(model, j, stage, plan.given)):
                continue
            tube.centre[n + j] += gain[j, i] * offset
            tube.loose[n + j] += margins.ROUNDED_READING * abs(gain[j, i]) * blur
            if sensor:
                column = add_columns(generators, tube, 1) if column < 0 else column
                generators[n + j, column] = margins.SENSOR_IN_THE_FEEDBACK * gain[j, i] * sensor
                tube.radius[n + j] += abs(gain[j, i]) * sensor
    return True


@compiled_part
def apply_law(
    model: Model, work: Workspace, plan: Plan, observer: Array, stage: int, knot: Knot
) -> bool:
    """Give the tube what one stage issues, and note it in `knot`. The inputs' rows must come as 0.

    The law's own states are read exactly. Returns False if an angle's reading may be taken the
    other way round.
    """
    tube, n, row = work.tubes[0], model.states, min(stage, plan.stages - 1)
    if model.has_observer and not correct(model, work, observer, stage >= min(plan.given, 1)):
        return False
    if not _demand(model, work, plan, observer, stage):
        return False
    for i in range(n + model.inputs):
        tube.radius[i] *= 1 + margins.ROUNDING
        if i >= n:
            knot.centre[i], knot.radius[i] = tube.centre[i], tube.radius[i]
    for j in range(model.inputs):
        limits = model.variables[n + j]
        if not abs(tube.centre[n + j]) + tube.radius[n + j] < math.inf:
            return False
        if limits.step < math.inf and margins.RATE:
            most = most_change(limits, plan.holds[row])
            _add_row(work, n + j, -1.0, limits.slot)
            knot.changes[j] = tube.radius[n + j]
            _clip(work, n + j, -most, most)
            _add_row(work, n + j, 1.0, limits.slot)
        if limits.values:
            _round(model, work, j)
        else:
            _clip(work, n + j, limits.low, limits.high)
        size = abs(tube.centre[n + j]) + tube.radius[n + j] + abs(plan.actions[row, j])
        work.law[1, n + j] = tube.centre[n + j] - plan.actions[row, j]
        work.law[2, n + j] = tube.loose[n + j] + margins.ROUNDING * size
    if model.has_observer:
        predict(model, work, observer, plan.references[row + 1])
    for j in range(model.inputs):
        if model.variables[n + j].slots:
            push(model, work, j)
    return True
