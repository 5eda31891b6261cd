"""A robot's guessed accelerations, their axes and their leeway. Any is sound."""

import numpy as np

from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import add_sizes, combine, dot, fill, invert, weigh
from . import tape
from .accelerations import sweep_back
from .lines import curve
from .model import Model
from .workspace import Workspace
from .zonotope import map_generators

_STRIDE, _THIN, _WIDEST = 0.3, 0.05, 0.35  # Shares of a joint's top speed.
_MOST_PARTS = 8


@inlined_part
def _invert_masses(model: Model, work: Workspace) -> None:
    """The adjoints get the slopes of the inverse dynamics here."""
    forms, n = work.forms, model.joints
    for index in range(len(model.variables) + n, model.first_rate):
        step, form = model.tape[index], forms[index]
        x, y = forms[step.left].value, forms[step.right].value
        if step.kind <= tape.PRODUCT:
            form.by_left, form.by_right = step.a + step.kind * y, step.b + step.kind * x
        elif step.kind == tape.SIN or step.kind == tape.COS:
            form.by_left, form.by_right = np.cos(x) if step.kind == tape.SIN else -np.sin(x), 0.0
        elif step.kind == tape.CLIP or step.kind == tape.LARGER:
            form.by_left = 1.0 if form.value == x else 0.0
            form.by_right = (1 - form.by_left) * (step.kind == tape.LARGER)
        else:
            form.by_left, form.by_right = curve(step.kind, step.a, x)[1], 0.0
    sweep_back(model, work, work.inverses[1], work.inverses[2, 0])
    invert(work.inverses[0], work.adjoints[len(model.variables) :], work.inverses[2], n)
    work.tubes[0].has_inverse = True


@inlined_part
def correct_accelerations(model: Model, work: Workspace) -> None:
    """One step of Newton's method, which is exact if the inverse is from this very point."""
    tube, n = work.tubes[0], model.joints
    if not tube.has_inverse:
        _invert_masses(model, work)
    for i in range(n):
        value = tube.acceleration[i]
        for j in range(n):
            value -= work.inverses[0, j, i] * work.forms[model.first_rate - n + j].value
        tube.acceleration[i] = value if abs(value) < 1e100 else 0.0
        work.forms[model.first_rate + model.physical - n + i].value = value


@compiled_part
def choose_axes(model: Model, work: Workspace) -> None:
    """The inverse mass matrix's Cholesky factor. Axis k drives joint k, with later ones free."""
    axes, inverse = work.axes, work.inverses[0]
    for i in range(model.joints):
        fill(axes[i], 0.0, 0, model.joints)
        for k in range(i + 1):
            rest = inverse[i, k] - dot(axes[i], axes[k], model.joints)
            entry = rest / axes[k, k] if k < i else np.sqrt(rest)
            axes[i, k] = entry if abs(entry) < 1e100 else 0.0


@compiled_part
def guess_slopes(model: Model, work: Workspace) -> None:
    """A robot's, at the tube's `point`. Its first kicks are a little more than its friction's."""
    tube, n, first = work.tubes[0], model.joints, model.first_rate + model.physical - model.joints
    weighted, jumps, along = work.inverses[3, 0], work.inverses[2, 0], work.matrices[0]
    choose_axes(model, work)
    fill(jumps, 0.0, 0, n)
    for i in range(n):
        fill(along[i], 0.0, 0, model.carried + 1)
    for index in range(len(model.variables) - model.signals):
        combine(weighted, work.adjoints[index], work.axes, n, n)
        if index < model.carried:
            for i in range(n):
                along[i, index] = -weighted[i]
        else:
            add_sizes(jumps, jumps, model.variables[index].scale, weighted, n)
    map_generators(model, work, along, n, tube.need)
    for i in range(n):
        tube.kicks[i] = max(1.15 * tube.kicks[i], 1.3 * jumps[i] + 0.3 * tube.need[i])
    for j in range(n):
        rate = work.forms[first + j]
        combine(work.gradients[first + j], work.axes[j], along, n, model.carried)
        rate.support = weigh(work.axes[j], tube.need, n)
        rate.error = weigh(work.axes[j], tube.kicks, n)
        work.forms[first - n + j].support = tube.radius[n + j]
        work.gradients[first - n + j, n + j] = 1.0


@inlined_part
def guess_leeway(model: Model, work: Workspace, more: float) -> None:
    """From each `need`. The least leeway would take a second to give a millionth of top speed."""
    tube, first = work.tubes[0], model.first_rate + model.physical - model.joints
    for joint in range(model.joints):
        value, scale = work.forms[first + joint].value, model.variables[model.joints + joint].scale
        tube.acceleration[joint] = value
        tube.leeway[joint] = more * tube.need[joint]
        tube.leeway[joint] += 1e-6 * (abs(value) + scale) / work.axes[joint, joint]


@inlined_part
def extrapolate(model: Model, work: Workspace) -> None:
    """A robot's rates at the tube's centre, by the last substep's slopes."""
    tube, n = work.tubes[0], model.joints
    for joint in range(n):
        index = model.first_rate + n + joint
        value = work.forms[index].value
        for i in range(model.states + model.inputs):
            value += work.gradients[index, i] * (tube.centre[i] - tube.point[i])
        work.forms[index].value = tube.acceleration[joint] = value if abs(value) < 1e100 else 0.0
        work.forms[index - n].value = tube.centre[n + joint]


@inlined_part
def parts_for(model: Model, work: Workspace, h: float, share: float) -> int:
    """A robot's errors grow as the square of how much its speeds change in a substep.

    They change by their rates, and by as much as a stage's feedback takes back.
    """
    tube, parts = work.tubes[0], 0.0
    for joint in range(model.joints):
        scale = model.variables[model.joints + joint].scale
        parts = max(parts, min(h * abs(tube.acceleration[joint]) / scale / _STRIDE, _MOST_PARTS))
        parts = max(parts, share * min(tube.radius[model.joints + joint] / scale / _THIN, 3.5))
    return int(parts) + 1


@inlined_part
def is_hopeless(model: Model, work: Workspace) -> bool:
    """Whether a robot is out of time, or its tube so wide that it would only blow up, slowly."""
    is_wide = work.tubes[0].allowance == 1
    for i in range(model.joints, 2 * model.joints):
        is_wide |= work.tubes[0].radius[i] > _WIDEST * model.variables[i].scale
    return bool(is_wide)
