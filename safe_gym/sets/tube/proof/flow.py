"""Carries the tube through one substep, with its input held, and bounds all that it passes."""

import math

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import combine, copy, fill, weigh
from . import exponential, guesses, margins, series
from .accelerations import add_kicks, solve_accelerations, take_out_kicks
from .affine import enclose
from .cancellation import tighten
from .model import Model
from .workspace import TRACED_STEPS, Workspace
from .zonotope import add_columns, make_room, map_generators

TICKS = 2**32  # In the longest substep. Time is counted in whole numbers, so none is lost.

_ATTEMPTS, _MISSES = 24, 4
_WORTHWHILE, _PAUSE = 0.95, 4  # Where cancelling leaves more of each error, substeps go without.


@compiled_part
def enclose_here(model: Model, work: Workspace) -> bool:
    """Bound every node on the tube as it stands."""
    tube = work.tubes[0]
    copy(tube.point, tube.centre, model.carried)
    fill(tube.travel, 0.0, 0, model.physical)
    fill(tube.drift, 0.0, 0, model.physical)
    return enclose(model, work, tube)


@compiled_part
def _finish_rates(model: Model, work: Workspace) -> None:
    """A jump of `model_error` at the end of a step is spread evenly over that step."""
    tube = work.tubes[0]
    if model.joints:
        solve_accelerations(model, work)
    pause = tube.next_tightening - tube.steps  # A whole one was set by this substep's last attempt.
    if len(work.curvatures) and not 0 < pause < _PAUSE:
        is_worthwhile = tighten(model, work) < _WORTHWHILE or not tube.is_hurried
        tube.next_tightening = tube.steps + (0 if is_worthwhile else _PAUSE)
    for i in range(model.physical):
        work.forms[model.first_rate + i].error += margins.MODEL_ERROR * model.variables[i].drift


@inlined_part
def _is_confined(model: Model, work: Workspace) -> bool:
    """Whether no path can use up the `travel` that was supposed, nor any `leeway`."""
    tube, is_confined = work.tubes[0], True
    for i in range(model.physical):
        half, shift = tube.motion[i] / 2, tube.point[i] - tube.centre[i]
        need = abs(tube.drift[i]) + abs(half - tube.drift[i]) + abs(half - shift) + tube.wander[i]
        is_confined &= need * (1 + margins.ROUNDING) + margins.TINY < tube.travel[i]
    is_confined |= not margins.TRAVEL_IS_CHECKED
    for joint in range(model.joints if margins.LEEWAY_IS_CHECKED else 0):
        is_confined &= tube.need[joint] * (1 + margins.ROUNDING) < tube.leeway[joint]
    return is_confined


@inlined_part
def _bound_substep(model: Model, work: Workspace, change: Array, tick: float, ticks: int) -> int:
    """Bound the flow over at most so many ticks of time. Returns how many, or 0 if it cannot."""
    tube, misses, is_guessed = work.tubes[0], 0, False
    for _ in range(_ATTEMPTS):
        if not is_guessed:
            ticks = -(-ticks // guesses.guess(model, work, ticks * tick, ticks / TICKS))
        tube.allowance -= tube.allowance > 1
        asked, is_guessed = ticks, enclose(model, work, tube)
        if not is_guessed:
            guesses.forget(model, work)
            ticks //= 4
        else:
            _finish_rates(model, work)
            tube.stiffness = guesses.estimate_stiffness(model, work)
        while is_guessed and ticks:
            tube.span = ticks * tick * (ticks * tick * tube.stiffness <= guesses.STIFF)
            if tube.span:
                is_bounded = series.integrate(model, work, change, tube.span)
            else:
                is_bounded = exponential.integrate(model, work, change, ticks * tick)
            excess = guesses.excess_bulge(model, work) if is_bounded else math.inf
            if excess <= 1 and ticks == asked and _is_confined(model, work):
                return ticks
            if excess <= 1 and misses < _MISSES:
                guesses.guess_again(model, work, misses)
                misses += ticks == asked
                break
            ticks, misses = ticks // (2 if excess < 8 else 4), 0
        if not ticks:
            break
    return 0


@inlined_part
def _bound_step(model: Model, work: Workspace, change: Array) -> bool:
    """In discrete time the rates are the change itself."""
    tube = work.tubes[0]
    if not enclose_here(model, work):
        return False
    _finish_rates(model, work)
    series.first_term(model, work, change, 1.0)
    for i in range(model.physical):
        tube.remainder[i], tube.bulge[i] = work.forms[model.first_rate + i].error, 0.0
    return True


@compiled_part
def _bound_end(model: Model, work: Workspace, index: int, end: int) -> None:
    """Each constraint is affine but for its error, so on a chord it is least at an end."""
    tube, step, n = work.tubes[0], work.steps[index], model.physical
    for i in range(n):
        tube.bulge[i] += margins.ROUNDING * (abs(tube.centre[i]) + tube.radius[i] + tube.bulge[i])
        reach = tube.radius[i] + tube.bulge[i] + tube.loose[i]
        step.low[end, i], step.high[end, i] = tube.centre[i] - reach, tube.centre[i] + reach
    first = len(model.tape) - model.has_goal - model.constraints
    for each in range(model.constraints):
        form, normal = work.forms[first + each], work.gradients[first + each]
        support, out = form.support, work.clearances[index, each]
        if end and model.dt and margins.CONSTRAINT_AT_THE_END:
            support = combine(work.moved[0], normal, work.generators, model.carried, tube.columns)
        low = form.value - margins.CONSTRAINT_SUPPORT * support
        low -= margins.CONSTRAINT_ERROR * form.error
        low -= margins.CONSTRAINT_BULGE * weigh(normal, tube.bulge, n)
        for i in range(n):
            low += normal[i] * (tube.centre[i] - tube.point[i])
        low = low if low > form.low else form.low
        if end:
            out.last = low if model.dt else math.inf  # The next step answers for the next state.
        else:
            out.first = low
            copy(out.normal, normal, model.states + model.inputs)


@inlined_part
def _move(model: Model, work: Workspace, transition: Array, merges: bool, kicks: int) -> None:
    """With `merges`, the last substep's generators are boxed into this one's.

    `kicks` counts the generators that a robot's accelerations get.
    """
    tube, generators, n, width = (
        work.tubes[0],
        work.generators,
        model.physical,
        work.tubes[0].columns,
    )
    for i in range(n):
        transition[i, i] += 1.0
        tube.remainder[i] += margins.ROUNDING * (abs(tube.centre[i]) + tube.radius[i])
    map_generators(model, work, transition, n, tube.radius)
    for i in range(n):
        tube.centre[i] += transition[i, model.carried]
        tube.remainder[i] += margins.ROUNDING * (abs(tube.centre[i]) + tube.radius[i])
    column = width - n if merges else add_columns(generators, tube, kicks + n) + kicks
    for i in range(n):
        copy(generators[i], work.moved[i], width)
        boxed = 0.0
        for each in range(column, width):
            boxed += abs(generators[i, each]) * (1 + margins.ROUNDING)
            generators[i, each] = 0.0
        generators[i, column + i] = (
            margins.OLD_ERRORS * tube.remainder[i] + margins.BOXED_GENERATORS * boxed
        )
        tube.radius[i] = (tube.radius[i] + tube.remainder[i]) * (1 + margins.ROUNDING)
    if kicks:
        add_kicks(model, work, width)


@inlined_part
def _cut_to_ranges(model: Model, work: Workspace) -> None:
    """An angle is on its circle, and a state between closed walls is in its range."""
    tube = work.tubes[0]
    for i in range(model.physical):
        state = model.variables[i]
        half = (state.high - state.low) / 2
        half += margins.ROUNDING * (abs(state.low) + abs(state.high))
        is_bounded = state.turn or (state.is_closed_below and state.is_closed_above)
        if is_bounded and tube.radius[i] > half:
            fill(work.generators[i], 0.0, 0, tube.columns)
            tube.centre[i] = tube.centre[i] if state.turn else (state.low + state.high) / 2
            tube.radius[i] = half * margins.WHOLE_RANGE
            work.generators[i, tube.columns - model.physical + i] = tube.radius[i]


@compiled_part
def flow(model: Model, work: Workspace, tick: float, ticks: int, merges: bool) -> int:
    """Move the tube on by at most so many ticks, and trace the substep. Returns how many.

    After 0 the tube means nothing. Only a substep that follows another of its stage `merges`.
    """
    tube, n = work.tubes[0], model.physical
    index = min(tube.steps, TRACED_STEPS)
    if not merges:
        make_room(model, work, model.states + model.inputs, n + 2 * model.joints)
    if model.dt:
        ticks = _bound_substep(model, work, work.transitions[index], tick, ticks)
    else:
        ticks = int(_bound_step(model, work, work.transitions[index]))
    if not ticks:
        return 0
    kicks = 2 * model.joints if tube.span and not merges else 0
    if kicks:
        take_out_kicks(model, work)
    _bound_end(model, work, index, 0)
    _move(model, work, work.transitions[index], merges, kicks)
    _bound_end(model, work, index, 1)
    _cut_to_ranges(model, work)
    if not model.dt and model.limits_inputs and margins.INPUT_AT_THE_NEXT_STATE:
        if not enclose_here(model, work):
            return 0
        first = len(model.tape) - model.has_goal - model.constraints
        for each in range(model.constraints):
            work.clearances[index, each].last = work.forms[first + each].low
    tube.steps += 1
    return ticks
