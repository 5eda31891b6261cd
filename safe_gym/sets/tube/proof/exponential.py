"""One substep of a stiff plant, by scaling and squaring, with a bound on every entry's error.

With A the states' slopes, `change` is the flow less the identity, and `response` bounds the
integral of |exp(A t)|.
"""

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import add_sizes, blend, combine, copy, fill, weigh
from . import margins
from .model import Model
from .series import first_term, sum_series
from .workspace import Workspace

_SHORT = 1 / 64  # A piece's length times the norm of A. The series then misses less than rounding.
_MOST_DOUBLINGS = 50


@inlined_part
def _first_piece(model: Model, work: Workspace, change: Array, h: float) -> None:
    n, width, slopes = model.physical, change.shape[1], work.gradients[model.first_rate :]
    first, scratch, sizes = work.matrices[0], work.matrices[1], work.matrices[2]
    errors, response = work.matrices[3], work.matrices[4]
    first_term(model, work, first, h)
    sum_series(change, first, slopes, scratch, h)
    for column in range(width):
        largest = 0.0
        for i in range(n):
            largest = max(largest, abs(first[i, column]) / model.variables[i].scale)
        for i in range(n):
            errors[i, column] = margins.ROUNDING * largest * model.variables[i].scale
    for i in range(n):
        fill(first[i], 0.0, 0, width)
        add_sizes(sizes[i], first[i], 1.0, slopes[i], width)
        first[i, i] = h
    sum_series(response, first, sizes, scratch, h)
    for i in range(n):
        for j in range(n):
            ratio = model.variables[i].scale / model.variables[j].scale
            response[i, j] += margins.ROUNDING * h * ratio


@inlined_part
def _double(n: int, matrices: Array, change: Array) -> None:
    """The flow over twice the time is the square of this one."""
    width, flow, product, growth = change.shape[1], matrices[0], matrices[1], matrices[2]
    errors, response, sizes, widened = matrices[3], matrices[4], matrices[5], matrices[6]
    for i in range(n):
        copy(flow[i], change[i], width)
        flow[i, i] += 1.0
        add_sizes(growth[i], errors[i], 1 + margins.ROUNDING, flow[i], width)
        fill(sizes[i], 0.0, 0, width)
        add_sizes(sizes[i], sizes[i], 1.0, change[i], width)
        blend(widened[i], 1.0, errors[i], margins.ROUNDING, sizes[i], width)
    for i in range(n):
        combine(product[i], flow[i], change, n, width)
    for i in range(n):
        blend(change[i], 1.0, change[i], 1.0, product[i], width)
        combine(product[i], growth[i], response, n, width)
    for i in range(n):
        blend(response[i], 1 + margins.ROUNDING, response[i], margins.STIFF_GROWTH, product[i], n)
        combine(product[i], errors[i], sizes, n, width)
        combine(flow[i], growth[i], widened, n, width)
        blend(errors[i], 1 + margins.ROUNDING, widened[i], 1 + margins.ROUNDING, product[i], width)
        blend(errors[i], 1.0, errors[i], 1.0, flow[i], width)


@compiled_part
def integrate(model: Model, work: Workspace, change: Array, h: float) -> bool:
    """Fill in the tube's `motion`, `wander`, `bulge` and `remainder`, and the change's slopes."""
    tube, n, drift = work.tubes[0], model.physical, model.carried
    rates, slopes = work.forms[model.first_rate :], work.gradients[model.first_rate :]
    norm, doublings = 0.0, 0
    for i in range(n):
        tube.scratch[i] = model.variables[i].scale
    for i in range(n):
        norm = max(norm, weigh(slopes[i], tube.scratch, n) / tube.scratch[i])
    while not h * norm <= _SHORT * 2.0**doublings:
        doublings += 1
        if doublings > _MOST_DOUBLINGS:
            return False
    _first_piece(model, work, change, h / 2.0**doublings)
    for _ in range(doublings):
        _double(n, work.matrices, change)

    # The rate at the start and its derivative: at the tube's centre, and their bounds beside it.
    errors, response, rows = work.matrices[3], work.matrices[4], work.vectors
    rate, turning, support, bending, error = rows[0], rows[1], rows[2], rows[3], rows[4]
    first_term(model, work, work.matrices[0], 1.0)
    for i in range(n):
        rate[i], support[i] = abs(work.matrices[0, i, drift]), rates[i].support
        error[i] = margins.STIFF_ERROR * rates[i].error
    for i in range(n):
        signed = 0.0
        for j in range(n):
            signed += slopes[i, j] * work.matrices[0, j, drift]
        turning[i] = abs(signed) + margins.ROUNDING * weigh(slopes[i], rate, n)
        bending[i] = weigh(slopes[i], support, n)
    for i in range(n):
        inexact = errors[i, drift] + margins.ROUNDING * abs(change[i, drift])
        for j in range(model.carried):
            inexact += (errors[i, j] + margins.ROUNDING * abs(change[i, j])) * tube.radius[j]
        missed = weigh(response[i], error, n) + margins.EXPONENTIAL_ERROR * inexact + margins.TINY
        arc = min(weigh(response[i], rate, n), h / 4 * weigh(response[i], turning, n))
        spread = weigh(response[i], support, n)
        curve = arc + min(spread, h / 4 * weigh(response[i], bending, n)) + missed
        tube.motion[i], tube.remainder[i] = change[i, drift], missed * (1 + margins.ROUNDING)
        tube.bulge[i] = margins.STIFF_BULGE * curve * (1 + margins.ROUNDING)
        tube.wander[i] = margins.STIFF_TRAVEL * (arc + spread) + missed
    return True
