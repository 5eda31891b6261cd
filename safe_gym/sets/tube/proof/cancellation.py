"""A second bound on the error of the dynamics, which sees parameters cancel between terms.

A node is value + gradient . deviation + sum_p deviation_p (curvature_p . deviation), within its
`second_error`. Only products add to the curvatures.
"""

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import blend, combine, weigh
from . import margins, tape
from .model import Model
from .workspace import Workspace


@inlined_part
def _add_cross(model: Model, row: Array, slope: float, gradient: Array) -> None:
    if slope != 0:
        blend(row, 1.0, row, slope, gradient, model.carried)
        for q in range(model.states + model.inputs, model.carried):  # Row q has the other half.
            row[q] -= slope * gradient[q] * (1 - margins.PARAMETER_TIMES_PARAMETER / 2)


@inlined_part
def _differentiate_twice(model: Model, work: Workspace) -> None:
    """A node that does not hold the parameter has no row. Row 0, a variable's, stands for it."""
    first = model.states + model.inputs
    for p in range(first, model.carried):
        rows, bit = work.curvatures[p - first], tape.bit(p)
        for index in range(len(model.variables), model.first_rate + model.physical):
            step, form, row = model.tape[index], work.forms[index], rows[index]
            if not step.reads & bit:
                continue
            left = rows[step.left * (model.tape[step.left].reads & bit > 0)]
            right = rows[step.right * (model.tape[step.right].reads & bit > 0)]
            blend(row, form.by_left, left, form.by_right, right, model.carried)
            if step.kind == tape.PRODUCT:
                left, right = work.gradients[step.left], work.gradients[step.right]
                _add_cross(model, row, left[p], right)
                _add_cross(model, row, right[p], left)


@inlined_part
def _bound_the_rest(model: Model, work: Workspace) -> None:
    tube, forms, first = work.tubes[0], work.forms, model.states + model.inputs
    for index in range(len(model.variables)):
        form = forms[index]
        form.second_error, form.second_gross = form.error, 0.0
        form.plain = form.linear if index < first else 0.0
    for index in range(len(model.variables), model.first_rate + model.physical):
        step, form = model.tape[index], forms[index]
        x, y, p, q = forms[step.left], forms[step.right], abs(form.by_left), abs(form.by_right)
        plain = form.linear
        for each in range(first, model.carried):
            plain += abs(work.gradients[index, each]) * tube.radius[each]
        form.plain = min(plain, p * x.plain + q * y.plain) + margins.ROUNDING * form.gross
        form.second_gross, bend = p * x.second_gross + q * y.second_gross, form.bend
        if step.kind == tape.PRODUCT:
            form.second_gross += 2 * x.gross * y.gross
            bend = margins.PRODUCT_BESIDE_A_PARAMETER * x.plain * y.plain
            bend += margins.ERROR_TIMES_A_PARAMETER * (
                x.linear * y.error + x.error * (y.linear + y.error)
            )
        error = p * x.second_error + q * y.second_error + bend
        size = abs(form.value) + p * abs(x.value) + q * abs(y.value) + form.gross
        error += margins.ROUNDING * (size + form.second_gross + error) + margins.TINY
        form.second_error = error


@compiled_part
def tighten(model: Model, work: Workspace) -> float:
    """After `enclose`, lower the error of each rate of change if this bound is the smaller.

    Returns the least share of an error that is left.
    """
    tube, first, left = work.tubes[0], model.states + model.inputs, 1.0
    _differentiate_twice(model, work)
    _bound_the_rest(model, work)
    for index in range(model.first_rate, model.first_rate + model.physical):
        form = work.forms[index]
        error = form.second_error
        for p in range(first, model.carried):
            if error < form.error and model.tape[index].reads & tape.bit(p):
                row = work.curvatures[p - first, index]
                support = combine(work.moved[0], row, work.generators, model.carried, tube.columns)
                error += tube.radius[p] * (
                    margins.PARAMETER_TIMES_STATE * support
                    + margins.PARAMETER_TIMES_TRAVEL * weigh(row, tube.travel, model.physical)
                )
        if error < form.error:
            left, form.error = min(left, error / form.error), error
    return left
