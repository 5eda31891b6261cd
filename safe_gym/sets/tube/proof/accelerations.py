"""A robot's accelerations, from its inverse dynamics and with no bound on an inverse matrix.

They are a guess plus `work.axes` times coordinates e. Any axes are sound, and those along which
the robot is equally heavy are tight. One pass back along the tape weighs each node's own error
by its effect on e.
"""

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import add_sizes, blend, combine, copy, dot, fill, weigh
from ....support.simd import LANES, load, magnitude, multiply_add, repeat, store
from . import margins
from .model import Model
from .records import Tube
from .workspace import Workspace
from .zonotope import map_generators, over_travel


@compiled_part
def sweep_back(model: Model, work: Workspace, weights: Array, errors: Array) -> None:
    """Give each variable its slope in the sums of the residuals that have these `weights`.

    `weights` has a row for each residual. `errors` gets what the nodes' lines miss of each sum.
    """
    adjoints, n, stride = work.adjoints, model.joints, work.adjoints.shape[1]
    first = len(model.variables) + n
    for index in range(first):  # Each later row is cleared as it is read.
        fill(adjoints[index], 0.0, 0, n)
    for joint in range(n):
        copy(adjoints[model.first_rate - n + joint], weights[joint], n)
    for at in range(0, n, LANES):
        missed = repeat(0.0)
        for index in range(model.first_rate - 1, first - 1, -1):
            step, form = model.tape[index], work.forms[index]
            row = load(adjoints, index * stride + at)
            store(adjoints, index * stride + at, repeat(0.0))
            own = margins.WEIGHTED_BEND * form.bend + 2 * form.rounding
            missed = multiply_add(repeat(own), magnitude(row), missed)
            left, right = step.left * stride + at, step.right * stride + at
            store(adjoints, left, multiply_add(repeat(form.by_left), row, load(adjoints, left)))
            store(adjoints, right, multiply_add(repeat(form.by_right), row, load(adjoints, right)))
        store(errors, at, missed)


@compiled_part
def _gross(model: Model, tube: Tube, slopes: Array) -> float:
    return weigh(slopes, tube.radius, model.carried) + weigh(slopes, tube.travel, model.carried)


@inlined_part
def _solve_along_the_axes(model: Model, work: Workspace, values: Array, supports: Array) -> None:
    """e_i is within its kick of values_i + (row i of the first matrix) . deviation."""
    tube, forms, adjoints, n = work.tubes[0], work.forms, work.adjoints, model.joints
    solved = len(model.variables)
    sweep_back(model, work, work.axes, tube.kicks)
    for index in range(solved):
        if not model.physical <= index < model.states:
            error = margins.WEIGHTED_VARIABLE * forms[index].error
            add_sizes(tube.kicks, tube.kicks, error, adjoints[index], n)
    for i in range(n):
        slopes, error, value, size = work.matrices[0, i], tube.kicks[i], 0.0, 0.0
        for j in range(n):
            term = work.axes[j, i] * forms[model.first_rate - n + j].value
            value, size = value - term, size + abs(term) + tube.leeway[j]
            size += abs(adjoints[solved + j, i]) * forms[solved + j].linear
            missed = 1.0 if i == j else 0.0
            for k in range(n):
                missed -= adjoints[solved + k, i] * work.axes[k, j]
            error += margins.INEXACT_INVERSE * abs(missed) * tube.leeway[j]
        fill(slopes, 0.0, 0, model.carried + 1)
        for index in range(model.carried):
            slopes[index] = -adjoints[index, i]
        size += _gross(model, tube, slopes) + error
        values[i], tube.kicks[i] = value, error + margins.ROUNDING * size + margins.TINY
    map_generators(model, work, work.matrices[0], n, supports)
    for i in range(n):
        travel = over_travel(model, tube, work.matrices[0, i])
        tube.need[i] = abs(values[i]) + supports[i] + travel + tube.kicks[i]


@compiled_part
def solve_accelerations(model: Model, work: Workspace) -> None:
    """After `enclose`, make the last rates affine forms of the carried variables.

    They hold only if `flow` then finds each `need` to be below its `leeway`.
    """
    tube, n = work.tubes[0], model.joints
    values, supports = work.inverses[2, 0], work.inverses[3, 0]
    fill(values, 0.0, 0, n)
    fill(supports, 0.0, 0, n)
    _solve_along_the_axes(model, work, values, supports)
    for j in range(n):
        place, axes = model.first_rate + model.physical - n + j, work.axes[j]
        rate, slopes = work.forms[place], work.gradients[place]
        fill(slopes, 0.0, 0, model.carried + n)
        combine(slopes, axes, work.matrices[0], n, model.carried)
        rate.value = tube.acceleration[j] + dot(axes, values, n)
        rate.support, rate.gross = weigh(axes, supports, n), _gross(model, tube, slopes)
        rate.linear = rate.support + over_travel(model, tube, slopes)
        size = abs(tube.acceleration[j]) + weigh(axes, tube.need, n)
        for k in range(n):
            size += abs(axes[k]) * _gross(model, tube, work.matrices[0, k])
        rate.error = weigh(axes, tube.kicks, n) + margins.ROUNDING * size + margins.TINY


@compiled_part
def take_out_kicks(model: Model, work: Workspace) -> None:
    """After `series.integrate`, leave in the `remainder` only what `add_kicks` will not hold."""
    tube, n, h = work.tubes[0], model.physical, work.tubes[0].span
    kicked, rest, slopes = work.vectors[0], work.vectors[1], work.gradients[model.first_rate :]
    for i in range(n):
        joint = i - n + model.joints
        kicked[i] = h * weigh(work.axes[joint], tube.kicks, model.joints) if joint >= 0 else 0.0
        rest[i] = tube.remainder[i] * (1 + margins.ROUNDING) - kicked[i]
    for i in range(n):
        onward = h * weigh(slopes[i], kicked, n)
        through = margins.ERROR_THROUGH_THE_FLOW * weigh(slopes[i], rest, n)
        left = tube.scratch[i] - kicked[i] + h / 2 * through
        tube.remainder[i] = left + margins.ROUNDING * (tube.remainder[i] + onward)
        tube.bulge[i] += margins.BULGE * onward


@inlined_part
def add_kicks(model: Model, work: Workspace, column: int) -> None:
    """Two generators for each axis: for a kick's mean over the substep, and for when it comes."""
    tube, n, h = work.tubes[0], model.joints, work.tubes[0].span
    first, onward = model.physical - n, work.inverses[2, 0]
    for i in range(model.physical):
        line, slopes = work.generators[i], work.gradients[model.first_rate + i]
        fill(onward, 0.0, 0, n)
        for j in range(n):
            blend(onward, 1.0, onward, h * h * slopes[first + j], work.axes[j], n)
        for k in range(n):
            direct = h * work.axes[i - first, k] if i >= first else 0.0
            line[column + k] = margins.KICK * (direct + onward[k] / 2) * tube.kicks[k]
            line[column + n + k] = margins.TIME_OF_A_KICK * onward[k] / 4 * tube.kicks[k]
            sizes = abs(line[column + k]) + abs(line[column + n + k])
            tube.radius[i] += sizes * (1 + margins.ROUNDING)
