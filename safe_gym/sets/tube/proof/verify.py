"""The tube's one door. Plans that pilots follow, and havens, are all proved by `verify`."""

import math

from ....support.jit import by_reference, compiled_long, compiled_part, inlined_part
from ....support.padded_rows import fill
from . import guesses, margins
from .delays import feed, source
from .flow import TICKS, flow
from .law import apply_law
from .model import Model
from .observer import settle
from .records import MAX_STAGES, Haven, Knot, Plan, Start
from .robot_guesses import is_hopeless
from .signals import widen_signals
from .terminal import is_over, is_within_walls, lands
from .workspace import TRACED_STEPS, Workspace
from .zonotope import begin, make_room

# Of a stage: its tube could not be bounded; it may break a wall or a constraint; it does not.
BROKEN, UNSAFE, SAFE = range(3)
# Of a plan, these two are proofs: it lands in the haven; its episode must be over.
LANDED, OVER = 3, 4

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
    for j in range(model.inputs if model.history else 0):
        step.slots[j], step.shares[j] = tube.slots[j], tube.shares[j]
    for i in range(model.physical):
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
        knot.centre[i], knot.radius[i] = tube.centre[i], tube.radius[i] * (1 + margins.ROUNDING)
        if i < model.physical:
            knot.least[i], knot.most[i] = math.inf, -math.inf
        else:
            tube.least[i] = min(tube.least[i], tube.centre[i] - tube.radius[i])
            tube.most[i] = max(tube.most[i], tube.centre[i] + tube.radius[i])


@compiled_part
def hold(model: Model, work: Workspace, knot: Knot, done: int, holds: int, whole: int) -> int:
    """Carry the tube through so many holds of the inputs that it has.

    They follow `done` others, in a stage of `whole`.
    """
    tube = work.tubes[0]
    for i in range(model.states, model.states + model.inputs):
        reach, limits = (
            (tube.radius[i] + tube.loose[i]) * (1 + margins.ROUNDING),
            model.variables[i],
        )
        tube.least[i] = min(tube.least[i], max(tube.centre[i] - reach, limits.low))
        tube.most[i] = max(tube.most[i], min(tube.centre[i] + reach, limits.high))
    parts = -(-model.substeps * holds // whole) if model.dt else holds
    longest = TICKS if model.dt else 1
    total = left = parts * longest
    tick, ticks, is_safe = holds * model.dt / total, longest, True
    for count in range(max(_MOST_SUBSTEPS, parts)):
        if tube.is_hurried and is_hopeless(model, work):
            break
        merges = count >= (_MERGED if model.joints else _UNMERGED) and count % _MERGED > 0
        ticks = flow(model, work, tick, min(ticks, left), merges)
        if not ticks:
            break
        left, ticks = left - ticks, min(2 * ticks, longest)
        is_safe &= _note_step(model, work, knot, (done + holds * (1 - left / total)) / whole)
        if not left:
            return SAFE if is_safe else UNSAFE
    return BROKEN


@inlined_part
def _hold_stage(model: Model, work: Workspace, start: Start, plan: Plan, stage: int) -> int:
    """It is cut wherever an input that is late or slow takes another value."""
    knot, whole = work.knots[min(stage, MAX_STAGES)], int(plan.holds[min(stage, plan.stages - 1)])
    done, verdict = 0, SAFE
    while done < whole and verdict != BROKEN:
        holds = whole - done
        for j in range(model.inputs):
            if model.variables[model.states + j].slots:
                slot, share, lasts = source(model, start, plan, stage, done, j)
                holds = min(holds, lasts)
                if not feed(model, work, j, slot, share):
                    return BROKEN
        verdict, done = min(verdict, hold(model, work, knot, done, holds, whole)), done + holds
    return verdict


@compiled_part
def advance(
    model: Model, work: Workspace, start: Start, plan: Plan, haven: Haven, stage: int
) -> int:
    """Carry the tube through one stage of the plan."""
    tube, n, holds = work.tubes[0], model.states, plan.holds[min(stage, plan.stages - 1)]
    if not (1 <= holds <= _MOST_HOLDS and holds % 1 == 0):
        return BROKEN
    for j in range(model.inputs):
        fill(work.generators[n + j], 0.0, 0, tube.columns)
    make_room(model, work, n, 4 * model.physical + (4 if model.history else 2) * model.inputs)
    tube.age += int(holds)
    if model.signals:
        widen_signals(model, start, tube, float(tube.age - start.age))
    if not apply_law(model, work, plan, haven.observer, stage, work.knots[min(stage, MAX_STAGES)]):
        return BROKEN
    verdict = _hold_stage(model, work, start, plan, stage)
    if verdict == BROKEN:
        return BROKEN
    if model.has_observer:
        settle(model, work, haven.observer)
    if stage < MAX_STAGES:
        note_knot(model, work, stage + 1)
    return verdict


@compiled_part
def verify_within_kernels(
    model: Model, work: Workspace, start: Start, plan: Plan, haven: Haven
) -> tuple[int, int]:
    """Whether the plan leads every state of `start` safely to an end. It changes none of them.

    Returns the verdict, and the stages that were carried through. The workspace has their trace.
    """
    begin(model, work, start)
    widen_signals(model, start, work.tubes[1], margins.SIGNAL_AT_REST * (model.horizon - start.age))
    guesses.forget(model, work)
    note_knot(model, work, 0)
    delay, regular = 0, 0  # The steps in flight must be of stages like the haven's.
    for j in range(model.inputs if margins.QUEUE_IS_THE_HAVENS and not start.holds else 0):
        delay = max(delay, model.variables[model.states + j].delay)
    for stage in range(plan.length):
        verdict = advance(model, work, start, plan, haven, stage)
        if verdict != SAFE:
            return verdict, stage + (verdict == UNSAFE)
        is_alike = plan.holds[min(stage, plan.stages - 1)] == haven.holds
        regular = regular + haven.holds if is_alike else 0
        if regular >= delay and lands(model, work, plan, haven):
            return LANDED, stage + 1
        if is_over(model, work):
            return OVER, stage + 1
    return SAFE, plan.length


@compiled_long
def verify(
    model: Model, work: Workspace, start: Start, plan: Plan, haven: Haven
) -> tuple[int, int]:
    """The same, for Python."""
    return verify_within_kernels(by_reference(model), by_reference(work), start, plan, haven)
