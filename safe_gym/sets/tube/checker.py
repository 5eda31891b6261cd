"""The two proofs: that a haven returns into itself, and that a plan leads safely into one."""

from ...support.arrays import Array
from ...support.jit import compiled_inner, compiled_long, compiled_part, inlined_part
from .conditions import inputs_fit, is_inside, meets_constraints, rests
from .flow import add_columns, flow
from .guide import choose_input, shy_away, tame
from .lanes import LANES, combine, copy, fill, padded
from .model import ROUNDING, Model
from .workspace import MAX_RETURN, WIDE, Record, Workspace


@compiled_part
def start(model: Model, work: Workspace, centre: Array, size: Array) -> None:
    """The tube of the states within `size` of `centre`, with every value of the parameters."""
    tube, n = work.tube[0], model.states
    tube.columns = 0
    add_columns(work.generators, tube, model.carried)
    fill(tube.guess, 0.0, 0, LANES)
    fill(tube.loose, 0.0, 0, WIDE)
    for i in range(model.carried):
        low, high = model.variables[i].low, model.variables[i].high
        tube.centre[i] = centre[i] if i < n else (low + high) / 2
        reach = size[i] if i < n else max(high - tube.centre[i], tube.centre[i] - low)
        is_input = n <= i < n + model.inputs
        tube.radius[i] = work.generators[i, i] = 0.0 if is_input else reach * (1 + ROUNDING)
        tube.loose[i] = model.variables[i].blur if is_input else 0.0


@compiled_part
def feed_back(model: Model, work: Workspace, gain: Array) -> None:
    """Give the inputs the deviations gain (observation - centre)."""
    tube, n, generators = work.tube[0], model.states, work.generators
    width = padded(int(tube.columns))
    for j in range(model.inputs):
        tube.radius[n + j] = combine(generators[n + j], gain[j], generators, n, width)
        tube.loose[n + j] = model.variables[n + j].blur
    for i in range(n):
        state = model.variables[i]
        column = add_columns(generators, tube, 1) if state.sensor else 0
        for j in range(model.inputs):
            tube.loose[n + j] += abs(gain[j, i]) * state.blur
            if state.sensor:
                generators[n + j, column] = gain[j, i] * state.sensor
                tube.radius[n + j] += abs(gain[j, i]) * state.sensor


@inlined_part
def _note(knot: Record, tube: Record) -> None:
    copy(knot.centre, tube.centre, 2 * LANES)
    copy(knot.radius, tube.radius, 2 * LANES)


@compiled_inner
def returns(model: Model, work: Workspace, haven: Record, holds: int, may_stop: bool) -> int:
    """Follow the haven under its feedback, and widen its envelope to hold the tube.

    Returns the holds after which it is back inside itself, or else minus the holds followed before
    the inputs ran out or the tube broke. The knots trace it. Unless it `may_stop`, it only traces.
    """
    tube, step, n = work.tube[0], work.steps[0], model.states
    start(model, work, haven.centre[:n], haven.slack[:n])
    first = add_columns(work.generators, tube, n)
    for i in range(n):
        for j in range(n):
            work.generators[i, first + j] = haven.spokes[i, j]
            tube.radius[i] += abs(haven.spokes[i, j]) * (1 + ROUNDING)
    for hold in range(min(holds, MAX_RETURN)):
        feed_back(model, work, haven.gain)
        for j in range(model.inputs):
            tube.centre[n + j] = haven.action[j]
            for i in range(n):
                tube.centre[n + j] += haven.gain[j, i] * (tube.centre[i] - haven.centre[i])
        _note(work.knots[min(hold, len(work.knots) - 1)], tube)
        if not inputs_fit(model, tube, True):
            return -hold
        for _ in range(model.substeps):
            if not flow(model, work, step):
                return -hold
            for i in range(n):
                low, high = (
                    min(step.low[0, i], step.low[1, i]),
                    max(step.high[0, i], step.high[1, i]),
                )
                reach = max(high - haven.centre[i], haven.centre[i] - low) * (1 + ROUNDING)
                haven.envelope[i] = max(haven.envelope[i], reach)
        if may_stop and is_inside(model, work, haven, haven.centre[:n]):
            return hold + 1
    return -min(holds, MAX_RETURN)


@inlined_part
def _lands(model: Model, work: Workspace, haven: Record, is_safe: bool, is_last: bool) -> bool:
    """Whether a safe tube is in the haven at a safe anchor, which it leaves in the tube."""
    tube, anchor = work.tube[0], work.tube[0].anchor[: model.states]
    copy(tube.anchor, tube.centre, LANES)
    for _ in range(2):
        for i in range(model.states):
            anchor[i] = min(max(anchor[i], haven.lowest[i]), haven.highest[i])
        is_in = is_safe and is_inside(model, work, haven, anchor)
        if not (is_in or is_last):
            break
        if rests(model, work, haven, anchor) and is_in:
            return True
        shy_away(model, tube, haven, work.steps[len(work.steps) - 1])
    return False


@compiled_long
def prove(
    model: Model, work: Workspace, haven: Record, state: Array, guide: Array, horizon: int
) -> tuple[bool, int]:
    """Whether the plan that `guide` suggests is safe from this observation, and the holds followed.

    The knots hold the plan. After a proof, the one past its last hold is the haven at its anchor.
    A plan that has failed is followed on, to show the optimiser what to mend.
    """
    tube, n = work.tube[0], model.states
    error = work.moved[0]
    for i in range(n):
        error[i] = model.variables[i].sensor + model.variables[i].blur
    start(model, work, state, error)
    is_safe = True
    for hold in range(horizon):
        if hold:
            feed_back(model, work, haven.gain)
        choose_input(model, tube, haven, guide[hold], hold == 0)
        _note(work.knots[hold], tube)
        is_safe &= inputs_fit(model, tube, hold > 0)
        for index in range(hold * model.substeps, (hold + 1) * model.substeps):
            if not flow(model, work, work.steps[index]):
                return False, hold
            is_safe &= meets_constraints(model, work.steps[index])
        last = work.knots[hold + 1]
        _note(last, tube)
        if _lands(model, work, haven, is_safe, hold == horizon - 1):
            for i in range(n):
                last.centre[i], last.radius[i] = tube.anchor[i], haven.envelope[i]
            for j in range(model.inputs):
                last.centre[n + j] = haven.action[j]
            return True, hold + 1
        if not is_safe:
            tame(model, tube, work.generators)
    return False, horizon
