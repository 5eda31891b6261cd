"""Where a plant with hidden states can be: a zonotope that each reading cuts and each step moves.

A memory has a row for each state, with its generators and then the columns named below.
"""

import math

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from . import guesses, margins
from .memory import COUNTERS, POSITION, columns, foot
from .model import Model, gap
from .records import Start
from .signals import widen_signals
from .verify import BROKEN, hold
from .workspace import Workspace
from .zonotope import begin, score

ORDER = 5  # Generators for each state: those that are kept, one that is boxed, and one a reading.
# The centre, a box that is added for rounding, and the range at the last reading.
CENTRE, PAD, LOW, HIGH = range(-4, 0)

_WIDER = 1.5  # Than the box of the pilot's proof, which then replaces the row.


@inlined_part
def _radius(model: Model, row: Array) -> float:
    total = row[PAD]
    for column in range(ORDER * model.physical):
        total += abs(row[column])
    return float(total * (1 + margins.ROUNDING))


@compiled_part
def _set_range(row: Array, centre: float, radius: float) -> None:
    for column in range(len(row) + CENTRE):
        row[column] = 0.0
    row[CENTRE], row[PAD] = centre, radius * (1 + margins.ROUNDING)


@inlined_part
def _cut_by(model: Model, rows: Array, i: int, value: float) -> bool:
    """x = x + share (value - noise - x_i) for any share. This one is a Kalman filter's."""
    state, own, count = model.variables[i], rows[i], ORDER * model.physical
    noise = margins.SENSOR_IN_THE_ESTIMATE * state.sensor + state.blur
    noise += margins.ROUNDING * (abs(value) + abs(own[CENTRE]))
    surprise, radius = gap(state, value, own[CENTRE]), _radius(model, own)
    if state.turn and not radius + noise < state.turn / 2:
        _set_range(own, value, noise)
        return True
    if not abs(surprise) <= radius + noise:
        return False
    variance = (noise + own[PAD]) ** 2
    for column in range(count):
        variance += own[column] ** 2
    for r in range(i + 1, i + 1 + model.physical):  # Its own row comes last.
        row = rows[r % model.physical]
        share = own[PAD] ** 2 * (r == i + model.physical)
        for column in range(count):
            share += row[column] * own[column]
        share, size = share / variance, _radius(model, row) + abs(row[CENTRE])
        for column in range(count):
            row[column] -= share * own[column]
        row[count - model.physical + i] = share * noise
        row[CENTRE] += share * surprise
        row[PAD] = (
            abs(1 - share) * row[PAD]
            if r == i + model.physical
            else row[PAD] + abs(share) * own[PAD]
        )
        row[PAD] += margins.ROUNDING * (size + 2 * abs(share) * (radius + noise))
    return True


@compiled_part
def cut(model: Model, memory: Array, reading: Array, is_first: bool) -> bool:
    """Returns False if the reading is of no state in the set. A first reading makes the set."""
    rows, (_, centre, radius, _) = memory[foot(model)[3] :], columns(model)
    box = memory[int(memory[COUNTERS, POSITION])]
    for i in range(model.physical):
        state = model.variables[i]
        if is_first:
            known = margins.HIDDEN_START if state.is_hidden else margins.SENSOR_AT_THE_START
            reach = known * state.sensor + state.blur + margins.ROUNDING * abs(reading[i])
            _set_range(rows[i], reading[i], 0.0)
            rows[i, i] = reach
        elif not _radius(model, rows[i]) <= _WIDER * box[radius + i]:
            _set_range(rows[i], box[centre + i], margins.ROUNDING * abs(box[centre + i]))
            rows[i, PAD] += box[radius + i]
    for i in range(0 if is_first else model.physical):
        if not (model.variables[i].is_hidden or _cut_by(model, rows, i, reading[i])):
            return False
    for i in range(model.physical):
        reach = _radius(model, rows[i]) + margins.ROUNDING * abs(rows[i, CENTRE])
        rows[i, LOW], rows[i, HIGH] = rows[i, CENTRE] - reach, rows[i, CENTRE] + reach
    return True


@inlined_part
def start_from_estimate(model: Model, memory: Array, start: Start) -> None:
    """The observer's first prediction is the centre, so its error is the rest, negated."""
    rows, first = memory[foot(model)[3] :], model.states - model.physical
    start.count = ORDER * model.physical
    for i in range(model.states):
        for column in range(start.count):
            start.spokes[i, column] = 0.0
    for i in range(model.physical):
        start.centre[i], start.radius[i], start.radius[first + i] = (
            rows[i, CENTRE],
            rows[i, PAD],
            rows[i, PAD],
        )
        for column in range(start.count):
            start.spokes[i, column] = rows[i, column]
            start.spokes[first + i, column] = -rows[i, column]


@inlined_part
def _keep_largest(model: Model, work: Workspace, rows: Array) -> None:
    """Copy the tube's most telling generators, and box the others."""
    tube, p, scores = work.tubes[0], model.physical, work.scores[0]
    score(tube, work.generators, p, scores, work.scores[1])
    for i in range(p):
        _set_range(rows[i], tube.centre[i], margins.ROUNDING * tube.radius[i])
    for place in range(min((ORDER - 2) * p, tube.columns)):
        best = 0
        for column in range(tube.columns):
            best = column if scores[column] > scores[best] else best
        scores[best] = -1.0
        for i in range(p):
            rows[i, place], work.generators[i, best] = work.generators[i, best], 0.0
    for i in range(p):
        for column in range(tube.columns):
            rows[i, (ORDER - 2) * p + i] += margins.BOXED_ESTIMATE * abs(work.generators[i, column])


@compiled_part
def move(model: Model, work: Workspace, memory: Array, start: Start, acting: Array) -> None:
    """Carry the set, which `start` holds, through one hold of these inputs.

    The pilot's proof keeps the true path in the box, so a tube that may leave it still holds that.
    """
    tube, rows = work.tubes[0], memory[foot(model)[3] :]
    begin(model, work, start)
    guesses.forget(model, work)
    widen_signals(model, start, tube, 1.0)
    for j in range(model.inputs):
        tube.centre[model.states + j] = acting[j]
        tube.loose[model.states + j] = model.variables[model.states + j].blur
    if hold(model, work, work.knots[0], 0, 1, 1) != BROKEN:
        _keep_largest(model, work, rows)
        return
    for i in range(model.physical):
        _set_range(rows[i], 0.0, math.inf)
