"""The tube's one door. Plans that pilots follow, and havens, are all proved by `verify`."""

import math

from ....support.jit import compiled_long, compiled_part, inlined_part
from ....support.padded_rows import fill
from . import guesses, margins
from .flow import flow
from .law import apply_law
from .model import Model
from .records import MAX_STAGES, Haven, Knot, Plan, Start
from .terminal import is_over, is_within_walls, lands
from .workspace import TRACED_STEPS, Workspace
from .zonotope import begin, make_room

# Of a stage: its tube could not be bounded; it may break a wall or a constraint; it does not.
BROKEN, UNSAFE, SAFE = range(3)
# Of a plan, these two are proofs: it lands in the haven; its episode must be over.
LANDED, OVER = 3, 4

_TICKS = 2**32  # In the longest substep. Time is counted in whole numbers, so none is lost.
_MOST_HOLDS = 2**20  # In a stage.
_UNMERGED, _MERGED = 4, 8  # After so many of a stage's substeps, so many share their generators.
_MOST_SUBSTEPS = 2000  # In a stage, unless it has more holds in discrete time.


@inlined_part
def _note_step(model: Model, work: Workspace, knot: Knot, progress: float) -> bool:
    """Add the last substep to the ranges passed, and say whether it is safe."""
    tube, is_safe = work.tubes[0], True
    index = min(tube.steps - 1, TRACED_STEPS)
    step = work.steps[index]
    step.progress = progress
    for i in range(model.states):
        low, high = min(step.low[0, i], step.low[1, i]), max(step.high[0, i], step.high[1, i])
        is_safe &= step.high[1, i] - step.low[1, i] < math.inf
        is_safe &= is_within_walls(model.variables[i], low, high)
        knot.least[i], knot.most[i] = min(knot.least[i], low), max(knot.most[i], high)
        tube.least[i], tube.most[i] = min(tube.least[i], low), max(tube.most[i], high)
    for each in range(model.constraints if margins.CONSTRAINTS_ARE_CHECKED else 0):
        clearance = work.clearances[index, each]
        is_safe &= clearance.first >= 0 and clearance.last >= 0
    return is_safe


@compiled_part
def note_knot(model: Model, work: Workspace, stage: int) -> None:
    tube, knot = work.tubes[0], work.knots[min(stage, MAX_STAGES)]
    knot.first_step = tube.steps
    for i in range(model.states):
        knot.centre[i], knot.radius[i] = tube.centre[i], tube.radius[i]
        knot.least[i], knot.most[i] = math.inf, -math.inf


@compiled_part
def hold(model: Model, work: Workspace, knot: Knot, holds: int) -> int:
    """Carry the tube through so many holds of the inputs that it has."""
    parts = model.substeps if model.dt else holds
    longest = _TICKS if model.dt else 1
    total = left = parts * longest
    tick, ticks, is_safe = holds * model.dt / total, longest, True
    for count in range(max(_MOST_SUBSTEPS, parts)):
        ticks = flow(
            model, work, tick, min(ticks, left), count >= _UNMERGED and count % _MERGED > 0
        )
        if not ticks:
            break
        left, ticks = left - ticks, min(2 * ticks, longest)
        is_safe &= _note_step(model, work, knot, 1 - left / total)
        if not left:
            return SAFE if is_safe else UNSAFE
    return BROKEN


@compiled_part
def advance(model: Model, work: Workspace, plan: Plan, stage: int) -> int:
    """Carry the tube through one stage of the plan."""
    n, row, knot = model.states, min(stage, plan.stages - 1), work.knots[min(stage, MAX_STAGES)]
    for j in range(model.inputs):
        fill(work.generators[n + j], 0.0, 0, work.tubes[0].columns)
    make_room(model, work, n, 4 * n + 2 * model.inputs)
    holds = plan.holds[row]
    if not (
        1 <= holds <= _MOST_HOLDS and holds % 1 == 0 and apply_law(model, work, plan, stage, knot)
    ):
        return BROKEN
    verdict = hold(model, work, knot, int(holds))
    if verdict != BROKEN and stage < MAX_STAGES:
        note_knot(model, work, stage + 1)
    return verdict


def verify(
    model: Model, work: Workspace, start: Start, plan: Plan, haven: Haven
) -> tuple[int, int]:
    """Whether the plan leads every state of `start` safely to an end. It changes none of them.

    Returns the verdict, and the stages that were carried through. The workspace has their trace.
    """
    begin(model, work, start)
    guesses.forget(model, work)
    note_knot(model, work, 0)
    age = start.age
    for stage in range(plan.length):
        verdict = advance(model, work, plan, stage)
        if verdict != SAFE:
            return verdict, stage + (verdict == UNSAFE)
        age += int(plan.holds[min(stage, plan.stages - 1)])
        if lands(model, work, plan, haven):
            return LANDED, stage + 1
        if is_over(model, work, age):
            return OVER, stage + 1
    return SAFE, plan.length


# Python cannot call a part, and a kernel that calls a kernel compiles all of it twice.
verify_within_kernels = compiled_part(verify)
verify = compiled_long(verify)
