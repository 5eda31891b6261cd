"""One substep of a plant that is not stiff, by the Taylor series of its linear part's flow."""

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import blend, combine, copy, weigh
from . import margins
from .model import Model
from .records import Tube
from .workspace import Workspace

ORDER = 5
_SWEEPS = 40


@compiled_part
def sum_series(out: Array, first: Array, slopes: Array, scratch: Array, h: float) -> None:
    """out = sum over j from 1 to ORDER of (h A)^(j - 1) first / j!. A is the states' `slopes`."""
    n, width = len(out), out.shape[1]
    for i in range(n):
        copy(out[i], first[i], width)
    for order in range(ORDER, 1, -1):
        for i in range(n):
            combine(scratch[i], slopes[i], out, n, width)
        for i in range(n):
            blend(out[i], 1.0, first[i], h / order, scratch[i], width)


@compiled_part
def first_term(model: Model, work: Workspace, out: Array, h: float) -> None:
    """h times the rates' slopes, and in one more column the rates at the tube's centre."""
    tube = work.tubes[0]
    for i in range(model.physical):
        slopes, rate = work.gradients[model.first_rate + i], work.forms[model.first_rate + i].value
        blend(out[i], h, slopes, 0.0, slopes, model.carried + 1)
        for j in range(model.physical):
            rate -= slopes[j] * (tube.point[j] - tube.centre[j])
        out[i, model.carried] = h * rate


@compiled_part
def bound_wander(model: Model, work: Workspace, h: float) -> None:
    """How far paths can go from the line of the centre's motion, if they keep within `travel`."""
    tube, n, sway = work.tubes[0], model.physical, work.tubes[0].scratch
    rates, slopes = work.forms[model.first_rate :], work.gradients[model.first_rate :]
    for i in range(n):
        tube.motion[i], shift = h * rates[i].value, tube.point[i] - tube.centre[i]
        pace = rates[i].support + weigh(slopes[i], tube.travel, n) + rates[i].error
        sway[i] = abs(tube.motion[i]) / 8 + abs(tube.motion[i] / 2 - shift) + h * pace / 2
    for i in range(n):
        tube.wander[i] = h * (rates[i].support + weigh(slopes[i], sway, n) + rates[i].error)


@inlined_part
def _bound_remainder(tube: Tube, floor: Array, slopes: Array, n: int, h: float) -> bool:
    """Find a `remainder` above floor + h |A| remainder / 2."""
    blend(tube.remainder, 1.02, floor, 0.0, floor, n)
    for _ in range(_SWEEPS):
        is_above = True
        for i in range(n - 1, -1, -1):
            through = margins.ERROR_THROUGH_THE_FLOW * weigh(slopes[i], tube.remainder, n)
            least = floor[i] + h / 2 * through
            if not least * (1 + margins.ROUNDING) < tube.remainder[i]:
                tube.remainder[i], is_above = 1.02 * least, False
        if is_above:
            return True
    return False


@inlined_part
def integrate(model: Model, work: Workspace, transition: Array, h: float) -> bool:
    """Fill in the tube's `motion`, `wander`, `bulge` and `remainder`, and the change's slopes."""
    tube, n, floor = work.tubes[0], model.physical, work.tubes[0].scratch
    rates, slopes = work.forms[model.first_rate :], work.gradients[model.first_rate :]
    bound_wander(model, work, h)
    first_term(model, work, work.matrices[0], h)
    sum_series(transition, work.matrices[0], slopes, work.matrices[1], h)
    for i in range(n):
        tube.speed[i] = abs(rates[i].value) + rates[i].linear + rates[i].error
    for i in range(n):
        tube.bulge[i] = margins.BULGE * h * h / 8 * weigh(slopes[i], tube.speed, n)
    for order in range(2, ORDER + 2):  # What the series leaves out.
        for i in range(n):
            floor[i] = h / order * weigh(slopes[i], tube.speed, n)
        copy(tube.speed, floor, n)
    for i in range(n):
        floor[i] = h * (rates[i].error + margins.SERIES_REMAINDER * floor[i]) + margins.TINY
    return _bound_remainder(tube, floor, slopes, n, h)
