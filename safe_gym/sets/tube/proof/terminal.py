"""Where a plan may end: in a haven, at the goal, or when the episode's time is up."""

import math

from ....support.arrays import Array
from ....support.jit import by_reference, compiled_inner, compiled_part, inlined_part
from ....support.padded_rows import combine, copy
from . import guesses, margins
from .affine import enclose
from .flow import enclose_here
from .model import Model, Variable, gap
from .records import Haven, Plan, Start
from .signals import widen_signals
from .workspace import Workspace


@inlined_part
def is_within_walls(state: Variable, low: float, high: float) -> bool:
    if state.turn or not margins.WALLS_ARE_CHECKED:
        return high - low < math.inf
    return (state.low < low or state.is_closed_below) and (
        high < state.high or state.is_closed_above
    )


@compiled_part
def nearest_anchor(state: Variable, haven: Haven, axis: int, value: float) -> float:
    """Along one axis. For an angle it is the one that lies in the same turn as the value."""
    lowest, highest = haven.lowest[axis], haven.highest[axis]
    if state.turn:
        middle = (lowest + highest) / 2
        turns = value - middle - gap(state, value, middle)
        lowest, highest = lowest + turns, highest + turns
    return float(min(max(value, lowest), highest))


@inlined_part
def _is_inside(model: Model, work: Workspace, haven: Haven, anchor: Array) -> bool:
    """Whether the whole of a safe tube is in the haven at this anchor."""
    tube, n = work.tubes[0], model.states
    for i in range(n):
        state, centre = model.variables[i], tube.centre[i]
        radius = tube.radius[i] + margins.ROUNDING * (abs(centre) + tube.radius[i] + state.turn)
        low, high = centre - radius, centre + radius
        if state.turn:
            reach = min(max(high - anchor[i], anchor[i] - low), state.turn / 2)
        elif i >= model.steered:
            reach = max(high - anchor[i], anchor[i] - low)
        else:
            reach = max(min(high, state.high) - anchor[i], anchor[i] - max(low, state.low))
        if not reach * (1 + margins.ROUNDING) <= haven.sides[i] and margins.SIDES_ARE_CHECKED:
            return False
    weighed = model.carried if haven.is_local else n
    for row in range(haven.face_count):
        face, offset, size = haven.faces[row], 0.0, 0.0
        for i in range(n):
            offset += face[i] * (tube.centre[i] - anchor[i])
            size += abs(face[i]) * (abs(tube.centre[i]) + abs(anchor[i]) + tube.radius[i])
        for i in range(n, weighed):
            size += abs(face[i]) * tube.radius[i]
        support = combine(work.moved[0], face, work.generators, weighed, tube.columns)
        if not abs(offset) + support + margins.ROUNDING * size <= 1 and margins.FACES_ARE_CHECKED:
            return False
    return True


@compiled_part
def rests(model: Model, work: Workspace, haven: Haven, anchor: Array) -> bool:
    """Whether the haven's envelope is safe at this anchor. The last clearances get the bounds."""
    box, n, is_safe = work.tubes[1], model.states, True
    for i in range(model.carried):
        low, high = model.variables[i].low, model.variables[i].high
        if i < n:
            low = anchor[i] + margins.ENVELOPE_AT_THE_ANCHOR * haven.below[i]
            high = anchor[i] + margins.ENVELOPE_AT_THE_ANCHOR * haven.above[i]
        elif i < n + model.inputs:
            low, high = haven.below[i], haven.above[i]
        box.point[i] = (low + high) / 2
        reach = (high - low) / 2 + margins.ROUNDING * (abs(low) + abs(high))
        box.travel[i] = reach * (margins.INPUTS_AT_THE_ANCHOR if i >= n else 1.0)
        if i < model.physical:
            is_safe &= is_within_walls(
                model.variables[i], box.point[i] - reach, box.point[i] + reach
            )
    if not model.constraints:
        return is_safe
    is_defined = enclose(model, work, box)
    first = len(model.tape) - model.has_goal - model.constraints
    for each in range(model.constraints):
        out = work.clearances[len(work.clearances) - 1, each]
        out.first = out.last = work.forms[first + each].low if is_defined else math.nan
        copy(out.normal, work.gradients[first + each], n + model.inputs)
        is_safe &= out.first >= 0
    guesses.forget(model, work)
    return is_safe


@compiled_inner
def is_safe_anchor(
    model: Model, work: Workspace, start: Start, haven: Haven, anchor: Array
) -> bool:
    """`rests`, for Python, with the signals of this start."""
    widen_signals(by_reference(model), start, work.tubes[1], float(model.horizon - start.age))
    return rests(by_reference(model), by_reference(work), haven, anchor)


@compiled_part
def bears_signals(model: Model, work: Workspace, haven: Haven) -> bool:
    """Whether the haven was proved for all that they can be from now on."""
    future, is_borne = work.tubes[1].signals, True
    for k in range(model.signals if margins.SIGNALS_ARE_THE_HAVENS else 0):
        is_borne &= haven.signals[0, k] <= future[0, k] and future[1, k] <= haven.signals[1, k]
    return is_borne


@compiled_part
def lands(model: Model, work: Workspace, plan: Plan, haven: Haven) -> bool:
    """Whether a safe tube is in the haven at a safe anchor, which it leaves in the tube."""
    tube = work.tubes[0]
    for lean in (0.0, 1.0):
        for i in range(model.states):
            room = max(haven.sides[i] - tube.radius[i], 0.0) if plan.lean[i] else 0.0
            wish = tube.centre[i] + lean * plan.lean[i] * room
            tube.anchor[i] = nearest_anchor(model.variables[i], haven, i, wish)
        if not (haven.is_proved and _is_inside(model, work, haven, tube.anchor)):
            break
        if bears_signals(model, work, haven) and (
            haven.is_local or rests(model, work, haven, tube.anchor)
        ):
            return True
    return False


@inlined_part
def is_over(model: Model, work: Workspace) -> bool:
    """Whether the episode must end here, in a state that is safe."""
    tube, last = work.tubes[0], len(model.tape) - 1
    is_late = tube.age >= model.horizon * margins.WHOLE_HORIZON
    if not is_late:
        if not model.has_goal:
            return False
        guesses.evaluate(model, work, tube.centre, last + 1)
        if not work.forms[last].value >= 0:
            return False
    is_over = enclose_here(model, work)
    for each in range(model.constraints):
        is_over &= work.forms[last - model.has_goal - each].low >= 0
    return is_over and (
        is_late or work.forms[last].low >= 0 or not margins.WHOLE_TUBE_IS_AT_THE_GOAL
    )
