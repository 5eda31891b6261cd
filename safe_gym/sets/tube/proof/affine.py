"""Affine arithmetic: each expression as a line in the carried variables, and an error."""

import math

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import blend, combine, dot, weigh
from . import margins, tape
from .lines import fit, spread
from .model import Model, Variable
from .records import Form, Tube
from .tables import look_up
from .tape import Operation
from .workspace import Workspace
from .zonotope import over_travel


@inlined_part
def _enclose_carried(variable: Variable, tube: Tube, index: int, is_input: bool, out: Form) -> None:
    value = tube.point[index]
    out.linear = tube.radius[index] + margins.TRAVEL * tube.travel[index]
    out.error = tube.loose[index]
    if variable.turn:
        out.error += variable.slip * (abs(value - variable.low) + out.linear + variable.turn)
    reach = out.linear + out.error
    reach += margins.ROUNDING * (reach + abs(value))
    out.value, out.gross, out.low, out.high = value, out.linear, value - reach, value + reach
    # Bounds need hold only until a path first leaves the box. A plan that has left it is no proof.
    if not variable.turn:
        if is_input or variable.is_closed_below or variable.low <= value:
            out.low = max(out.low, variable.low)
        if is_input or variable.is_closed_above or variable.high >= value:
            out.high = min(out.high, variable.high)
    tube.stray[index] = tube.travel[index] - abs(tube.drift[index])
    tube.reach[index] = tube.radius[index] + margins.TRAVEL * tube.stray[index]


@inlined_part
def _enclose_acceleration(model: Model, work: Workspace, tube: Tube, joint: int) -> None:
    index = len(model.variables) + joint
    out, axes = work.forms[index], work.axes[joint]
    for k in range(model.joints):
        work.gradients[index, model.carried + k] = axes[k]
    tube.reach[model.carried + joint] = tube.leeway[joint]
    out.value, out.linear = tube.acceleration[joint], weigh(axes, tube.leeway, model.joints)
    out.gross, out.error = out.linear, margins.ROUNDING * (out.linear + abs(out.value))
    out.low, out.high = out.value - out.linear - out.error, out.value + out.linear + out.error


@inlined_part
def _enclose_plainly(step: Operation, x: Form, y: Form, out: Form) -> None:
    """A sum or a product in inverse dynamics, where intervals would cost time and add nothing.

    What is not finite here reaches a result, or else has no effect.
    """
    p, q = step.a + step.kind * y.value, step.b + step.kind * x.value
    value = p * x.value + (step.b * y.value + step.c)
    bend = margins.PRODUCT_BEND * step.kind * (x.linear + x.error) * (y.linear + y.error)
    gross, linear = abs(p) * x.gross + abs(q) * y.gross, abs(p) * x.linear + abs(q) * y.linear
    error = margins.OPERAND_ERRORS * (abs(p) * x.error + abs(q) * y.error) + bend
    size = abs(value) + abs(p * x.value) + abs(q * y.value) + gross + error
    rounding = margins.ROUNDING * size + margins.TINY
    out.value, out.by_left, out.by_right, out.bend, out.rounding = value, p, q, bend, rounding
    out.gross, out.linear, out.error = gross, linear, error + rounding


@inlined_part
def _over_the_box(model: Model, tube: Tube, gradient: Array) -> float:
    boxed = margins.BOXED_SUM * weigh(gradient, tube.reach, model.carried + model.joints)
    return boxed + margins.DRIFT_OF_A_BOXED_SUM * abs(dot(gradient, tube.drift, model.physical))


@compiled_part
def enclose(model: Model, work: Workspace, tube: Tube) -> bool:
    """Bound every node, for all that is within `tube.travel` of the tube, moved to its `point`.

    Returns False if one may be undefined there.
    """
    forms, gradients = work.forms, work.gradients
    first_signal = len(model.variables) - model.signals
    for index in range(len(model.variables)):
        if model.physical <= index < model.states:
            continue
        form, variable, unknown = forms[index], model.variables[index], index - model.carried
        if unknown < 0:
            is_input = model.states <= index < model.states + model.inputs
            _enclose_carried(variable, tube, index, is_input, form)
        else:
            form.low, form.high = variable.low, variable.high
            if unknown < len(model.tables):
                form.low, form.high = look_up(model.tables[unknown], model.cells, forms)
            elif index >= first_signal:
                signal = index - first_signal
                form.low, form.high = tube.signals[0, signal], tube.signals[1, signal]
            form.value, form.linear, form.gross = (form.low + form.high) / 2, 0.0, 0.0
            form.error = margins.DISTURBANCE * spread(form)
        if not 0 <= form.high - form.low < math.inf:
            return False
    for joint in range(model.joints):
        _enclose_acceleration(model, work, tube, joint)
    width = model.carried + model.joints
    plain = model.first_rate - model.joints if model.joints else 0
    for index in range(len(model.variables) + model.joints, len(model.tape)):
        step, form, gradient = model.tape[index], forms[index], gradients[index]
        x, y = forms[step.left], forms[step.right]
        left, right = gradients[step.left], gradients[step.right]
        if index < plain and step.kind <= tape.PRODUCT:
            _enclose_plainly(step, x, y, form)
            blend(gradient, form.by_left, left, form.by_right, right, width)
            if step.is_boxed:
                form.linear = min(form.linear, _over_the_box(model, tube, gradient))
            form.low = form.value - form.linear - form.error
            form.high = form.value + form.linear + form.error
            continue
        fit(step, x, y, form)
        blend(gradient, form.by_left, left, form.by_right, right, width)
        p, q = abs(form.by_left), abs(form.by_right)
        gross, linear = p * x.gross + q * y.gross, p * x.linear + q * y.linear
        if step.is_measured and step.left < model.carried and not step.b:
            form.support = p * tube.radius[step.left]
        elif step.is_measured:
            form.support = combine(
                work.moved[0], gradient, work.generators, model.carried, tube.columns
            )
            travel = margins.TRAVEL_OF_A_SUM * over_travel(model, tube, gradient)
            linear = min(linear, form.support + travel)
        elif step.is_boxed:
            linear = min(linear, _over_the_box(model, tube, gradient))
        error = margins.OPERAND_ERRORS * (p * x.error + q * y.error) + form.bend
        size = abs(form.value) + p * abs(x.value) + q * abs(y.value) + gross + error
        if not size + abs(form.low) + abs(form.high) < math.inf:
            return False
        form.rounding = margins.ROUNDING * size + margins.TINY
        error += form.rounding
        form.gross, form.linear, form.error = gross, linear, error
        form.low = max(form.low - margins.ROUNDING * abs(form.low), form.value - linear - error)
        form.high = min(form.high + margins.ROUNDING * abs(form.high), form.value + linear + error)
    return True
