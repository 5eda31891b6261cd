"""The law's estimate of a plant with hidden states, as the tube bounds it.

A pilot keeps a prediction p of each *tracked* state. Its estimate is p + correction (reading - p),
and its next p is the next reference + prediction (what deviates from this one). Between stages the
tube's last states are p - x. `correct` makes them the estimate - x, `predict` the next p itself,
and `settle` that p less the x which the stage led to.
"""

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import blend, combine, copy, fill
from . import margins
from .model import Model, gap
from .workspace import Workspace
from .zonotope import add_columns, radius_of


@inlined_part
def is_tracked(model: Model, observer: Array, i: int) -> bool:
    """An observer's rows are the correction, the prediction, and then these flags."""
    return bool(model.has_observer and observer[2 * model.physical, i] != 0)


@inlined_part
def is_seen(model: Model, observer: Array, i: int) -> bool:
    """The law takes any other state to be on its reference."""
    return not model.variables[i].is_hidden or is_tracked(model, observer, i)


@inlined_part
def corrects(model: Model, observer: Array, i: int) -> bool:
    return not model.variables[i].is_hidden and is_tracked(model, observer, i)


@compiled_part
def correct(model: Model, work: Workspace, observer: Array, is_read: bool) -> bool:
    """Returns False if an angle's reading may be taken the other way round from its prediction."""
    tube, rows, p, weights = work.tubes[0], work.generators, model.physical, work.law[0]
    first, column, noises = model.states - p, add_columns(rows, tube, p), work.law[1]
    for i in range(p):
        state, error = model.variables[i], abs(tube.centre[first + i]) + tube.radius[first + i]
        noises[i] = margins.SENSOR_IN_THE_OBSERVER * state.sensor + state.blur
        noises[i] += margins.ROUNDING * (abs(tube.centre[i]) + tube.radius[i] + error)
        is_short = error + noises[i] < state.turn / 2 or not margins.HALF_TURN_IS_CHECKED
        if state.turn and is_read and corrects(model, observer, i) and not is_short:
            return False
    for r in range(p):
        is_kept, size = is_tracked(model, observer, r), abs(tube.centre[r]) + tube.radius[r]
        work.law[2, r] = 0.0
        for i in range(p):
            share = observer[r, i] if is_kept and is_read and corrects(model, observer, i) else 0.0
            weights[i] = (is_kept and i == r) - share
            work.law[2, r] += weights[i] * tube.centre[first + i]
            size += (abs(share) + (i == r)) * (abs(tube.centre[first + i]) + tube.radius[first + i])
            size += abs(share) * noises[i]
        work.law[3, r] = combine(work.moved[r], weights, rows[first:], p, tube.columns)
        for i in range(p):
            share = (
                (i == r) - weights[i] if is_kept else 1.0 * (i == r and is_seen(model, observer, r))
            )
            work.moved[r, column + i] = share * noises[i]
            work.law[3, r] += abs(share) * noises[i]
        tube.loose[first + r] = margins.ROUNDING * (size + noises[r])
    for r in range(p):
        copy(rows[first + r], work.moved[r], tube.columns)
        tube.centre[first + r], tube.radius[first + r] = work.law[2, r], work.law[3, r]
    return True


@compiled_part
def on_the_estimate(model: Model, observer: Array, weights: Array, out: Array) -> None:
    """Weights on the estimate, as weights on the state and on the estimate's error."""
    first = model.states - model.physical
    copy(out, weights, min(len(weights), model.states + model.inputs))
    for i in range(model.physical):
        out[i] = out[first + i] = weights[i] if is_seen(model, observer, i) else 0.0


@compiled_part
def predict(model: Model, work: Workspace, observer: Array, arrival: Array) -> None:
    """`work.law` has each deviation's centre and its rounding, for the states and the inputs."""
    tube, rows, p, size = (
        work.tubes[0],
        work.generators,
        model.physical,
        model.states + model.inputs,
    )
    first, column = model.states - p, add_columns(rows, tube, p)
    weights, offsets, blurs = work.law[0], work.law[1], work.law[2]
    for r in range(p):
        on_the_estimate(model, observer, observer[p + r], weights)
        centre, error = arrival[r], margins.ROUNDING * (abs(arrival[r]) + model.variables[r].turn)
        for i in range(size):
            if model.steered <= i < first:  # A carry.
                weights[i] = 0.0
            elif weights[i] and not first <= i < model.states:
                centre, error = centre + weights[i] * offsets[i], error + abs(weights[i]) * blurs[i]
        work.law[3, r] = combine(work.moved[r], weights, rows, size, tube.columns) + error
        work.moved[r, column + r], tube.centre[first + r] = error, centre
    for r in range(p):
        copy(rows[first + r], work.moved[r], tube.columns)
        tube.radius[first + r] = work.law[3, r] * (1 + margins.ROUNDING)
        tube.loose[first + r] = 0.0


@compiled_part
def settle(model: Model, work: Workspace, observer: Array) -> None:
    tube, rows, first = work.tubes[0], work.generators, model.states - model.physical
    for r in range(model.physical):
        row, centre = (
            rows[first + r],
            gap(model.variables[r], tube.centre[first + r], tube.centre[r]),
        )
        blend(row, 1.0, row, -1.0, rows[r], tube.columns)
        if not is_tracked(model, observer, r):
            fill(row, 0.0, 0, tube.columns)
            centre = 0.0
        tube.centre[first + r], tube.radius[first + r] = centre, radius_of(row, tube.columns)
