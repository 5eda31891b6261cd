"""The input that a stage holds: as a pilot computes it, and as the tube bounds it."""

import math

import numpy as np

from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import blend, combine
from . import margins
from .lines import chord_of_clip
from .model import Model, Variable
from .records import Knot, Plan
from .workspace import Workspace
from .zonotope import add_columns


@inlined_part
def gap(state: Variable, value: float, reference: float) -> float:
    """value - reference, the short way round for an angle."""
    difference = value - reference
    return difference - state.turn * np.rint(difference / state.turn) if state.turn else difference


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
    return float(np.float32(min(max(demand, limits.low), limits.high)))


@inlined_part
def _clip(model: Model, work: Workspace, j: int) -> None:
    """Bound the clipped demand by a line along its chord, with a generator for what that misses."""
    tube, row = work.tubes[0], model.states + j
    limits, centre = model.variables[row], tube.centre[row]
    low, high = centre - tube.radius[row], centre + tube.radius[row]
    if limits.low <= low and high <= limits.high:
        return
    middle, slope, error = chord_of_clip(low, high, centre, limits.low, limits.high)
    column, line = add_columns(work.generators, tube, 1), work.generators[row]
    blend(line, slope, line, 0.0, line, tube.columns)
    tube.loose[row] += margins.ROUNDING * (abs(centre) + tube.radius[row])
    line[column], tube.centre[row] = error, middle
    tube.radius[row] = slope * tube.radius[row] + error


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


@compiled_part
def apply_law(model: Model, work: Workspace, plan: Plan, stage: int, knot: Knot) -> bool:
    """Give the tube the inputs of one stage, and note it in `knot`. Their rows must come as 0.

    A carry is read exactly. Returns False if an angle's reading may be taken the other way round.
    """
    tube, n, generators, gain = work.tubes[0], model.states, work.generators, plan.gain
    reference = plan.references[min(stage, plan.stages - 1)]
    for j in range(model.inputs):
        tube.centre[n + j] = plan.actions[min(stage, plan.stages - 1), j]
        tube.radius[n + j], tube.loose[n + j] = 0.0, model.variables[n + j].blur
        if has_feedback(model, j, stage, plan.given):
            tube.radius[n + j] = combine(generators[n + j], gain[j], generators, n, tube.columns)
    for i in range(n):
        state, column = model.variables[i], -1
        offset = gap(state, tube.centre[i], reference[i])
        reach = abs(offset) + tube.radius[i] + state.sensor + state.blur
        blur = state.blur + margins.ROUNDING * (abs(tube.centre[i]) + abs(reference[i]) + reach)
        if not reach < math.inf:
            return False
        for j in range(model.inputs):
            if not (gain[j, i] and has_feedback(model, j, stage, plan.given)):
                continue
            if state.turn and not reach + blur < state.turn / 2 and margins.HALF_TURN_IS_CHECKED:
                return False
            tube.centre[n + j] += gain[j, i] * offset
            tube.loose[n + j] += margins.ROUNDED_READING * abs(gain[j, i]) * blur
            if state.sensor:
                column = add_columns(generators, tube, 1) if column < 0 else column
                generators[n + j, column] = (
                    margins.SENSOR_IN_THE_FEEDBACK * gain[j, i] * state.sensor
                )
                tube.radius[n + j] += abs(gain[j, i]) * state.sensor
    for i in range(n + model.inputs):
        tube.radius[i] *= 1 + margins.ROUNDING
        knot.centre[i], knot.radius[i] = tube.centre[i], tube.radius[i]
    for j in range(model.inputs):
        limits = model.variables[n + j]
        if not abs(tube.centre[n + j]) + tube.radius[n + j] < math.inf:
            return False
        if limits.values:
            _round(model, work, j)
        else:
            _clip(model, work, j)
        reach = (tube.radius[n + j] + tube.loose[n + j]) * (1 + margins.ROUNDING)
        tube.least[n + j] = min(tube.least[n + j], max(tube.centre[n + j] - reach, limits.low))
        tube.most[n + j] = max(tube.most[n + j], min(tube.centre[n + j] + reach, limits.high))
    return True
