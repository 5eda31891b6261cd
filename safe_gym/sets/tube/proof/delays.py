"""Inputs that act late, or change slowly. *Slots* hold what the last few stages issued."""

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import blend, copy, fill
from . import margins
from .model import Model, Variable
from .records import Plan, Start
from .workspace import Workspace
from .zonotope import add_columns

IN_FLIGHT = -1  # In place of a slot: an action from before the plan, which is a known number.


@compiled_part
def source(
    model: Model, start: Start, plan: Plan, stage: int, offset: int, j: int
) -> tuple[int, float, int]:
    """What acts so many steps into a stage, once that has issued its own value.

    Returns a slot; its share, the rest being the next slot's; and for how many steps that lasts.
    With `IN_FLIGHT`, the share is the action itself.
    """
    limits, slot = model.variables[model.states + j], 0
    place, holds = offset - limits.delay, int(plan.holds[min(stage, plan.stages - 1)])
    while place < 0 and margins.DELAY:
        slot += 1
        if slot > stage and not start.holds:
            return IN_FLIGHT, start.issued[j, -place - 1], 1
        holds = start.holds if slot > stage else int(plan.holds[min(stage - slot, plan.stages - 1)])
        place += holds
    if limits.ramps and margins.RAMP:
        return slot, (place + 1) / holds, 1
    return slot, 1.0, holds - place


@inlined_part
def shift_slots(limits: Variable, values: Array, newest: float) -> None:
    """Move each of an input's slots into the next, and fill the first."""
    for slot in range(limits.slot + limits.slots - 1, limits.slot - 1, -1):
        values[slot] = values[slot - 1] if slot > limits.slot else newest


@compiled_part
def shift_slot_rows(limits: Variable, rows: Array, newest: int, width: int) -> None:
    """The same for a row each."""
    for slot in range(limits.slot + limits.slots - 1, limits.slot - 1, -1):
        copy(rows[slot], rows[slot - 1 if slot > limits.slot else newest], width)


@inlined_part
def push(model: Model, work: Workspace, j: int) -> None:
    """Move the input's row into its first slot, and each slot into the next."""
    tube, rows, limits = work.tubes[0], work.generators, model.variables[model.states + j]
    column, row = add_columns(rows, tube, 1), model.states + j
    rows[row, column] = tube.loose[row] * margins.ROUNDED_SLOT
    tube.radius[row] = (tube.radius[row] + tube.loose[row]) * (1 + margins.ROUNDING)
    shift_slot_rows(limits, rows, row, tube.columns)
    shift_slots(limits, tube.centre, tube.centre[row])
    shift_slots(limits, tube.radius, tube.radius[row])


@inlined_part
def feed(model: Model, work: Workspace, j: int, slot: int, share: float) -> bool:
    """Make the input's row what `source` names. Returns False if that has no slot."""
    tube, rows, row = work.tubes[0], work.generators, model.states + j
    limits = model.variables[row]
    tube.slots[j], tube.shares[j], tube.loose[row] = slot, share, 5 * limits.blur
    if slot == IN_FLIGHT:
        fill(rows[row], 0.0, 0, tube.columns)
        tube.centre[row], tube.radius[row] = share, 0.0
        return True
    newer, older = limits.slot + slot, limits.slot + slot + (share < 1)
    if older >= limits.slot + limits.slots:
        return False
    blend(rows[row], share, rows[newer], 1 - share, rows[older], tube.columns)
    tube.centre[row] = share * tube.centre[newer] + (1 - share) * tube.centre[older]
    tube.radius[row] = share * tube.radius[newer] + (1 - share) * tube.radius[older]
    tube.radius[row] *= 1 + margins.ROUNDING
    tube.loose[row] += margins.ROUNDING * (tube.radius[row] + abs(tube.centre[row]))
    return True
