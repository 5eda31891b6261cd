"""The one way for a plan into a pilot's memory: from the present reading, through `verify`."""

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from . import margins
from .estimate import start_from_estimate
from .memory import (
    AGE,
    COUNTERS,
    GAINS,
    GIVEN,
    HELD,
    HOLDS,
    LENGTH,
    PHASE,
    POSITION,
    columns,
    first_gain,
    foot,
)
from .model import Model
from .records import MAX_STAGES, Haven, Plan, Start
from .verify import LANDED, verify_within_kernels
from .workspace import Workspace


@compiled_part
def initial_set(model: Model, memory: Array, reading: Array, holds: int, start: Start) -> None:
    """Slots start as the actions of every so many `holds` ago. Only the first must be just that."""
    for i in range(model.states):
        state = model.variables[i]
        start.centre[i] = reading[i] if i < model.physical else 0.0
        start.radius[i] = margins.SENSOR_AT_THE_START * state.sensor
        start.radius[i] += margins.ROUNDED_START * state.blur
        if state.turn:
            start.radius[i] += margins.ROUNDING * abs(start.centre[i])
    start.count, start.holds, start.age = 0, 0, int(memory[COUNTERS, AGE])
    if model.has_observer:
        start_from_estimate(model, memory, start)
    start.has_signals, start.is_hurried, start.is_leaning, start.lead = True, True, False, 0.0
    for k in range(model.signals):
        start.signals[k] = reading[model.physical + k]
    for j in range(model.inputs if model.history else 0):
        limits, issued = model.variables[model.states + j], memory[foot(model)[0] + j]
        for ago in range(model.history):
            start.issued[j, ago] = issued[ago]
        for slot in range(limits.slots):
            start.centre[limits.slot + slot] = issued[min(slot * max(holds, 0), model.history - 1)]


@inlined_part
def _remember(model: Model, work: Workspace, plan: Plan, stages: int, memory: Array) -> None:
    n, (action, centre, radius, feedback) = model.states, columns(model)
    memory[COUNTERS, POSITION], memory[COUNTERS, LENGTH], memory[COUNTERS, PHASE] = 0, stages, 0
    memory[COUNTERS, GIVEN] = min(plan.given, MAX_STAGES)
    for k in range(stages):
        row, knot = memory[k], work.knots[k]
        row[HOLDS] = plan.holds[k]
        for i in range(n):
            row[i], row[centre + i] = plan.references[k, i], knot.centre[i]
            row[radius + i] = knot.radius[i]
        for i in range(model.physical if plan.holds[k] > 1 else 0):
            row[centre + i] = (knot.most[i] + knot.least[i]) / 2
            row[radius + i] = (knot.most[i] - knot.least[i]) / 2
        for j in range(model.inputs):
            row[action + j], row[feedback + j] = plan.actions[k, j], knot.radius[n + j]
            for i in range(n if model.joints else 0):
                gain = plan.gains[k, j, i] if plan.is_scheduled else plan.gain[j, i]
                row[first_gain(model) + j * n + i] = gain
    for i in range(n):
        memory[HELD, i] = work.start[0].centre[i]
        for j in range(model.inputs):
            memory[GAINS + j, i] = plan.gain[j, i]


@inlined_part
def _remember_end(model: Model, work: Workspace, haven: Haven, stages: int, memory: Array) -> None:
    """The haven's row. It has 0 holds where the episode must be over."""
    (action, centre, radius, _), row, anchor = columns(model), memory[stages], work.tubes[0].anchor
    for i in range(model.states):
        row[i], row[centre + i] = anchor[i], anchor[i] + (haven.above[i] + haven.below[i]) / 2
        row[radius + i] = (haven.above[i] - haven.below[i]) / 2
        if not row[HOLDS]:
            row[i] = row[centre + i] = work.knots[stages].centre[i]
            row[radius + i] = work.knots[stages].radius[i]
        for j in range(model.inputs):
            memory[GAINS + model.inputs + j, i] = haven.gain[j, i]
    for j in range(model.inputs):
        row[action + j] = haven.action[j]


@inlined_part
def _remember_observer(model: Model, arrival: Array, haven: Haven, memory: Array) -> None:
    first = foot(model)[2]
    for i in range(model.states + model.inputs):
        memory[first, i] = arrival[i] if i < model.physical else 0.0
        for row in range(2 * model.physical + 1):
            memory[first + 1 + row, i] = haven.observer[row, i]


@compiled_part
def adopt(
    model: Model, work: Workspace, reading: Array, plan: Plan, haven: Haven, memory: Array
) -> tuple[int, int]:
    """`verify` the plan from this reading, and keep it if it is proved. Returns as that does.

    Its first action is given, and nothing else writes a plan to a memory.
    """
    initial_set(model, memory, reading, haven.holds, work.start[0])
    if not (plan.given >= 1 and plan.length <= plan.stages <= MAX_STAGES):
        return 0, 0
    if plan.is_scheduled and not model.joints:  # Only a robot's memory has room for that.
        return 0, 0
    verdict, stages = verify_within_kernels(model, work, work.start[0], plan, haven)
    if verdict >= LANDED:
        _remember(model, work, plan, stages, memory)
        memory[stages, HOLDS] = haven.holds if verdict == LANDED else 0
        _remember_end(model, work, haven, stages, memory)
        if model.has_observer:
            _remember_observer(model, plan.references[stages], haven, memory)
    return verdict, stages
