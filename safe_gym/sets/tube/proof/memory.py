"""A pilot's last proof. It is complete, so it needs nothing from the certificate that made it.

A copy's memory is a table, with a row for each stage and then one for the haven. A row has the
reference and the action; the centre and radius of a box that holds the state while the row is in
force; the radius of the feedback; and the holds. At the table's foot are the counters, a row of
what the law remembers, and the plan's gain and the haven's.
"""

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from . import margins
from .law import applied, gap, has_feedback
from .model import Model
from .records import MAX_STAGES, Haven, Plan
from .verify import LANDED, verify_within_kernels
from .workspace import Workspace

COUNTERS, HELD, GAINS = MAX_STAGES + 1, MAX_STAGES + 2, MAX_STAGES + 3
# The stage in force, the stages, the steps taken, the holds of this stage that are over, and the
# plan's `given`.
POSITION, LENGTH, AGE, PHASE, GIVEN = range(5)
HOLDS = -1


def table_shape(model: Model) -> tuple[int, int]:
    return GAINS + 2 * model.inputs, 3 * model.states + 2 * model.inputs + 1


def columns_of(model: Model) -> tuple[int, int, int, int]:
    """Where a row's action, centre, radius and feedback begin."""
    n, m = model.states, model.inputs
    return n, n + m, 2 * n + m, 3 * n + m


columns = inlined_part(columns_of)


@inlined_part
def _remember(model: Model, work: Workspace, plan: Plan, stages: int, memory: Array) -> None:
    n, (action, centre, radius, feedback) = model.states, columns(model)
    memory[COUNTERS, POSITION], memory[COUNTERS, LENGTH], memory[COUNTERS, PHASE] = 0, stages, 0
    memory[COUNTERS, GIVEN] = plan.given
    for k in range(stages):
        row, knot = memory[k], work.knots[k]
        row[HOLDS] = plan.holds[k]
        for i in range(n):
            row[i], row[centre + i], row[radius + i] = (
                plan.references[k, i],
                knot.centre[i],
                knot.radius[i],
            )
            if plan.holds[k] > 1:
                row[centre + i] = (knot.most[i] + knot.least[i]) / 2
                row[radius + i] = (knot.most[i] - knot.least[i]) / 2
        for j in range(model.inputs):
            row[action + j], row[feedback + j] = plan.actions[k, j], knot.radius[n + j]
    for i in range(n):
        memory[HELD, i] = 0.0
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


@compiled_part
def adopt(
    model: Model, work: Workspace, observation: Array, plan: Plan, haven: Haven, memory: Array
) -> tuple[int, int]:
    """`verify` the plan from this observation, and keep it if it is proved. Returns as that does.

    Its first action is given, and nothing else writes a plan to a memory.
    """
    start = work.start[0]
    for i in range(model.states):
        state = model.variables[i]
        start.centre[i] = observation[i] if i < model.sensed else 0.0
        start.radius[i] = margins.SENSOR_AT_THE_START * state.sensor
        start.radius[i] += margins.ROUNDED_START * state.blur
        if state.turn:
            start.radius[i] += margins.ROUNDING * abs(start.centre[i])
    start.count, start.age = 0, int(memory[COUNTERS, AGE])
    if not (plan.given >= 1 and plan.length <= plan.stages <= MAX_STAGES):
        return 0, 0
    verdict, stages = verify_within_kernels(model, work, start, plan, haven)
    if verdict >= LANDED:
        _remember(model, work, plan, stages, memory)
        memory[stages, HOLDS] = haven.holds if verdict == LANDED else 0
        _remember_end(model, work, haven, stages, memory)
    return verdict, stages


@inlined_part
def allows(model: Model, memory: Array, observation: Array) -> bool:
    """Whether this is a proof that still has an action, for a state that could be so observed."""
    position, length = memory[COUNTERS, POSITION], memory[COUNTERS, LENGTH]
    if not (0 <= position <= length and 1 <= length <= MAX_STAGES):
        return False
    row, (_, centre, radius, _) = memory[int(position)], columns(model)
    is_allowed = 0 <= memory[COUNTERS, PHASE] < row[HOLDS]
    is_allowed &= 0 <= memory[COUNTERS, AGE] < model.horizon
    for i in range(model.sensed):
        state = model.variables[i]
        reach = row[radius + i] + state.sensor + state.blur
        reach += margins.ROUNDING * (reach + abs(row[centre + i]))
        is_allowed &= abs(gap(state, observation[i], row[centre + i])) <= reach
    return bool(is_allowed)


@compiled_part
def demand(model: Model, memory: Array, observation: Array, j: int) -> float:
    """What the law asks of one input now."""
    n, position = model.states, int(memory[COUNTERS, POSITION])
    if memory[COUNTERS, PHASE]:
        return float(memory[HELD, n + j])
    row, is_home = memory[position], position == memory[COUNTERS, LENGTH]
    value, gain = row[n + j], memory[GAINS + is_home * model.inputs + j]
    is_fed_back = is_home or has_feedback(model, j, position, int(memory[COUNTERS, GIVEN]))
    for i in range(n if is_fed_back else 0):
        reading = observation[i] if i < model.sensed else memory[HELD, i]
        value += gain[i] * gap(model.variables[i], reading, row[i])
    return float(value)


@inlined_part
def follow(model: Model, memory: Array, observation: Array, action: Array) -> None:
    """Take the action that the proof covers, and move on by one step."""
    n, counters = model.states, memory[COUNTERS]
    for j in range(model.inputs):
        memory[HELD, n + j] = demand(model, memory, observation, j)
    for j in range(model.inputs):
        action[j] = applied(model, j, memory[HELD, n + j])
        if model.variables[n + j].values:
            memory[HELD, model.variables[n + j].carry] = memory[HELD, n + j] - action[j]
    counters[AGE] += 1
    counters[PHASE] += 1
    if counters[PHASE] == memory[int(counters[POSITION]), HOLDS]:
        counters[POSITION], counters[PHASE] = min(counters[POSITION] + 1, counters[LENGTH]), 0
