"""A pilot's last proof. It is complete, so it needs nothing from the certificate that made it.

A copy's memory is a table, with a row for each stage and then one for the haven. A row has the
reference and the action; the centre and radius of a box that holds the state while the row is in
force; the radius of the feedback; a robot's gain; and the holds. At the table's foot are the
counters, a row of what the law remembers, the plan's gain and the haven's, and then the rows that
`foot` names.

A *reading* has an entry for each of the plant's states, hidden or not, and then the signals.
"""

from ....support.arrays import Array
from ....support.jit import inlined_part
from . import margins
from .model import Model, gap
from .records import MAX_STAGES

COUNTERS, HELD, GAINS = MAX_STAGES + 1, MAX_STAGES + 2, MAX_STAGES + 3
# The stage in force, the stages, the steps taken, the holds of this stage that are over, and the
# plan's `given`.
POSITION, LENGTH, AGE, PHASE, GIVEN = range(5)
HOLDS = -1


def foot_of(model: Model) -> tuple[int, int, int, int]:
    """The first rows of the parts that only some plants have.

    They are each input's last actions, newest first; the signals as last read; the reference at
    which the plan ends, and its observer; and the `estimate`.
    """
    issued = GAINS + 2 * model.inputs
    signals = issued + (model.inputs if model.history else 0)
    arrival = signals + (model.signals > 0)
    return issued, signals, arrival, arrival + (2 * model.physical + 2) * model.has_observer


def table_shape(model: Model) -> tuple[int, int]:
    gains = model.inputs * model.states * (model.joints > 0)
    width = max(first_gain_of(model) + gains + 1, model.history, model.signals)
    return foot_of(model)[3] + model.physical * model.has_observer, width


def columns_of(model: Model) -> tuple[int, int, int, int]:
    """Where a row's action, centre, radius and feedback begin."""
    n, m = model.states, model.inputs
    return n, n + m, 2 * n + m, 3 * n + m


def first_gain_of(model: Model) -> int:
    return 3 * model.states + 2 * model.inputs


foot, columns = inlined_part(foot_of), inlined_part(columns_of)
first_gain = inlined_part(first_gain_of)


@inlined_part
def _are_signals_allowed(model: Model, memory: Array, reading: Array) -> bool:
    """Whether each is in its range, and within its rate of the last reading."""
    last, is_allowed = memory[foot(model)[1]], True
    for k in range(model.signals):
        signal = model.variables[len(model.variables) - model.signals + k]
        value, reach = reading[model.physical + k], signal.drift * (memory[COUNTERS, AGE] > 0)
        is_allowed &= signal.low - signal.blur <= value <= signal.high + signal.blur
        is_allowed &= abs(value - last[k]) <= reach * (1 + margins.ROUNDING) + 2 * signal.blur
    return is_allowed


@inlined_part
def allows(model: Model, memory: Array, reading: Array) -> bool:
    """Whether this is a proof that still has an action, for a plant that could be so read."""
    position, length = memory[COUNTERS, POSITION], memory[COUNTERS, LENGTH]
    if not (0 <= position <= length and 1 <= length <= MAX_STAGES):
        return False
    row, (_, centre, radius, _) = memory[int(position)], columns(model)
    is_allowed = 0 <= memory[COUNTERS, PHASE] < row[HOLDS]
    is_allowed &= 0 <= memory[COUNTERS, AGE] < model.horizon
    for i in range(model.physical):
        state = model.variables[i]
        reach = row[radius + i] + state.sensor + state.blur
        reach += margins.ROUNDING * (reach + abs(row[centre + i]))
        is_allowed &= state.is_hidden or abs(gap(state, reading[i], row[centre + i])) <= reach
    return bool(is_allowed) and (not model.signals or _are_signals_allowed(model, memory, reading))
