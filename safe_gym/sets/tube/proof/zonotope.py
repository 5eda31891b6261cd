"""The tube's generators: making them, adding to them, and keeping them few."""

import math

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import dot, fill, multiply, padded, weigh
from . import margins
from .model import Model
from .records import Start, Tube
from .workspace import Workspace

_BISECTIONS = 10


@inlined_part
def add_columns(generators: Array, tube: Tube, count: int) -> int:
    """Make room for `count` generators, all 0, and return the first."""
    first = tube.columns
    tube.columns = first + count
    for row in range(len(generators)):
        fill(generators[row], 0.0, padded(first), first + count)
    return first


@compiled_part
def radius_of(row: Array, columns: int) -> float:
    total = 0.0
    for column in range(columns):
        total += abs(row[column])
    return total * (1 + margins.ROUNDING)


@inlined_part
def map_generators(model: Model, work: Workspace, weights: Array, count: int, sizes: Array) -> None:
    """Make `work.moved` so many rows of weights times the generators. `sizes` gets their radii."""
    shape = count, model.carried, work.tubes[0].columns, model.states + model.inputs
    multiply(work.moved, sizes, weights, work.generators, shape)


@inlined_part
def over_travel(model: Model, tube: Tube, row: Array) -> float:
    """The most that the travel adds to row . deviation."""
    return weigh(row, tube.stray, model.carried) + abs(dot(row, tube.drift, model.physical))


@inlined_part
def middle_of(model: Model, i: int) -> float:
    """Of what is known of an input or a parameter."""
    parameter = i - model.states - model.inputs
    if parameter >= 0 and len(model.spokes):
        return float(model.spokes[parameter, len(model.spokes)])
    return float(model.variables[i].low + model.variables[i].high) / 2


@compiled_part
def begin(model: Model, work: Workspace, start: Start) -> None:
    """The tube of the initial set, with every value of the parameters.

    Column i belongs to variable i, and is never boxed. So a parameter keeps one value throughout.
    """
    tube, generators, n = work.tubes[0], work.generators, model.states
    tube.columns, tube.steps, tube.age = 0, 0, start.age
    tube.is_hurried, first = start.is_hurried, n + model.inputs
    add_columns(generators, tube, model.carried + start.count)
    for i in range(model.carried):
        low, high = model.variables[i].low, model.variables[i].high
        tube.centre[i] = start.centre[i] if i < n else middle_of(model, i)
        reach = start.radius[i] if i < n else 0.0
        if i >= first and not len(model.spokes):
            reach = margins.PARAMETER * max(high - tube.centre[i], tube.centre[i] - low)
        generators[i, i] = reach = reach * (1 + margins.ROUNDING)
        for j in range(start.count if i < n else 0):
            generators[i, model.carried + j] = start.spokes[i, j]
            reach += abs(start.spokes[i, j]) * (1 + margins.ROUNDING)
        for j in range(len(model.spokes) if i >= first else 0):
            generators[i, first + j] = margins.PARAMETER * model.spokes[i - first, j]
            reach += abs(generators[i, first + j]) * (1 + margins.ROUNDING)
        tube.radius[i] = reach
        tube.loose[i] = margins.PATH_BEFORE_THE_JUMP * model.variables[i].error if model.dt else 0.0
    for i in range(model.physical if start.is_leaning else 0):
        for p in range(first, model.carried):
            lean = margins.LEAN_OF_A_HAVEN * start.leans[i, p - first]
            for column in range(first, model.carried):
                generators[i, column] += lean * generators[p, column]
        tube.radius[i] = radius_of(generators[i], tube.columns)
    for i in range(n + model.inputs):
        tube.least[i], tube.most[i] = math.inf, -math.inf


@compiled_part
def score(tube: Tube, generators: Array, rows: int, scores: Array, peaks: Array) -> None:
    """What boxing each generator would lose, by Girard's rule. It is less than `rows`."""
    fill(scores, 0.0, 0, tube.columns)
    fill(peaks, 0.0, 0, tube.columns)
    for row in range(rows):
        unit, line = 1 / (tube.radius[row] + margins.TINY), generators[row]
        for column in range(tube.columns):
            size = abs(line[column]) * unit
            scores[column] += min(size, peaks[column])
            peaks[column] = max(size, peaks[column])


@compiled_part
def make_room(model: Model, work: Workspace, rows: int, count: int) -> None:
    """Unless `count` more generators fit, box the least telling. Later rows must be 0."""
    tube, generators = work.tubes[0], work.generators
    if tube.columns + count <= model.generators:
        return
    scores, peaks = work.scores[0], work.scores[1]
    score(tube, generators, rows, scores, peaks)
    low, high = 1e-12, float(rows)
    wanted = min(2 * model.generators // 3, model.generators - count) - rows
    for _ in range(_BISECTIONS):
        middle, kept = (low * high) ** 0.5, model.carried
        for column in range(model.carried, tube.columns):
            kept += scores[column] > middle
        low, high = (low, middle) if kept <= wanted else (middle, high)
    kept = model.carried
    for row in range(rows):
        line, kept, boxed = generators[row], model.carried, 0.0
        for column in range(model.carried, tube.columns):
            entry, is_kept = line[column], scores[column] > high
            line[column] = 0.0
            line[kept] = entry if is_kept else 0.0
            boxed += 0.0 if is_kept else abs(entry)
            kept += is_kept
        line[kept + row] = margins.BOXED_GENERATORS * boxed * (1 + margins.ROUNDING)
        tube.radius[row] *= 1 + margins.ROUNDING
    tube.columns = kept + rows
