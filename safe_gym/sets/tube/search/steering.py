"""Searches for a plan: from a state alone, or at a pilot's step for an action near its proposal."""

import math

from ....support.arrays import Array
from ....support.jit import compiled_part, inlined_part
from ..proof.adoption import adopt, initial_set
from ..proof.delays import shift_slots
from ..proof.following import demands
from ..proof.law import applied
from ..proof.memory import AGE, COUNTERS, HOLDS, LENGTH, PHASE, POSITION, columns
from ..proof.model import Model, gap
from ..proof.records import MAX_STAGES, Haven
from ..proof.signals import widen_signals
from ..proof.terminal import bears_signals, nearest_anchor
from ..proof.verify import LANDED
from ..proof.workspace import Workspace
from .braking import roll_to_rest
from .optimiser import apply_change, linearise
from .programme import solve
from .records import Approach, Desk
from .rollout import follow_on, guide_to_rest, roll_out, room_for
from .speed_limits import limit_speeds

# From a state alone.
_HAVENS_TRIED = 2
_CHECKS, _MANY_ROUNDS = 14, 250
_FIRST_FREEDOM, _HIGH_CAP = 0.5, 300.0
_HOPELESS = 4  # Programmes in a row that pass the cap.

# At a pilot's step.
_ROUNDS = 60  # Of the programme.
_CAP_TO_PASS = 1.0  # The largest change of plan that is tried for the proposal's sake.
_FREEDOM = 1.5  # A correction counts as a change of plan 1 / _FREEDOM times its size.
_CAP = 100.0
_ALLOWANCE = 20  # A robot's substeps for each check of the budget, which caps a step's time.
_STIFF_ATTEMPTS = 3  # At each substep.
_MOVE_EVERY = 8  # Steps between attempts to move to a nearer haven.


@compiled_part
def _distance(model: Model, haven: Haven, state: Array) -> float:
    """From the nearest of its anchors, but for what its wide sides take in."""
    total = 0.0
    for i in range(model.physical):
        variable = model.variables[i]
        offset = abs(state[i] - nearest_anchor(variable, haven, i, state[i]))
        total += (
            max(offset - haven.sides[i] * (haven.sides[i] > variable.scale / 4), 0.0)
            / variable.scale
        ) ** 2
    return total


@compiled_part
def _nearest(model: Model, work: Workspace, havens: Array, state: Array, skipped: int) -> int:
    """Of those that bear the signals to come. Of havens that tie, the newest."""
    best, least = max(skipped, 0), math.inf
    for index in range(len(havens)):
        away = _distance(model, havens[index], state)
        if away <= least and index != skipped and bears_signals(model, work, havens[index]):
            best, least = index, away
    return best


@compiled_part
def _look_ahead(model: Model, work: Workspace, memory: Array, reading: Array) -> None:
    """Give the workspace the initial set, and all that the signals can be from now on."""
    start = work.start[0]
    initial_set(model, memory, reading, 1, start)
    widen_signals(model, start, work.tubes[1], float(model.horizon - start.age))


@compiled_part
def _try(
    model: Model,
    work: Workspace,
    desk: Desk,
    haven: Haven,
    approach: Approach,
    reading: Array,
    memory: Array,
    stages: int,
) -> tuple[int, int]:
    """Finish the guide's plan and have it verified."""
    initial_set(model, memory, reading, haven.holds, work.start[0])
    plan = desk.plans[0]
    if not haven.is_local:
        roll_out(model, work, desk, haven, approach, stages)
        return adopt(model, work, reading, plan, haven, memory)
    moving, is_proved = roll_to_rest(model, work, desk, haven, approach, stages)
    verdict, followed = adopt(
        model, work, reading, plan, work.haven[0] if is_proved else haven, memory
    )
    plan.stages = max(moving + 1, followed)  # Its wait needs no mending.
    return verdict, followed


@inlined_part
def _plan_to(
    model: Model,
    work: Workspace,
    desk: Desk,
    haven: Haven,
    approach: Approach,
    reading: Array,
    memory: Array,
    stages: int,
    kept: int,
) -> int:
    n, no_offset, hopeless = model.states, desk.scratch[2], 0
    guide_to_rest(model, desk, haven, approach, kept)
    initial_set(model, memory, reading, haven.holds, work.start[0])
    for j in range(model.inputs):
        no_offset[j] = 0.0
        for i in range(model.steered):
            offset = gap(model.variables[i], work.start[0].centre[i], desk.guide[0, i])
            desk.guide[0, n + j] += approach.brake[j, i] * offset
    for check in range(_CHECKS):
        verdict, followed = _try(model, work, desk, haven, approach, reading, memory, stages)
        if verdict >= LANDED:
            return followed
        followed = follow_on(model, work, desk, haven, verdict, followed)
        if not followed:
            break
        count = linearise(model, work, desk, haven, approach, followed)
        cost = solve(model, desk, count, no_offset, _FIRST_FREEDOM, _HIGH_CAP, _MANY_ROUNDS)
        hopeless = 0 if cost <= _HIGH_CAP else hopeless + 1
        if hopeless == _HOPELESS:
            break
        apply_change(model, desk, followed, 0.5 if hopeless or check > 5 else 1.0)
    return 0


@inlined_part
def plan_afresh(
    model: Model,
    work: Workspace,
    desk: Desk,
    havens: Array,
    approaches: Array,
    reading: Array,
    memory: Array,
    stages: int,
    kept: int,
) -> int:
    """The stages of the plan that it finds to one of the nearest havens, or 0. `memory` gets it.

    Its first guess has the first stages of the guide, if any are `kept`.
    """
    index = -1
    _look_ahead(model, work, memory, reading)
    for _ in range(min(len(havens), _HAVENS_TRIED)):
        index, last = _nearest(model, work, havens, reading, index), index
        if index == last:
            break
        found = _plan_to(
            model, work, desk, havens[index], approaches[index], reading, memory, stages, kept
        )
        if found:
            return found
        kept = 0
    return 0


@compiled_part
def recall(model: Model, desk: Desk, memory: Array) -> int:
    """Make the rest of the last plan the guide, whose first stage is one hold. Count them."""
    n, (_, _, radius, feedback), plan = model.states, columns(model), desk.plans[0]
    position, length = int(memory[COUNTERS, POSITION]), int(memory[COUNTERS, LENGTH])
    if position == length:
        return 0
    holds = memory[position, HOLDS]
    left = holds - memory[COUNTERS, PHASE] - 1
    split = int(left > 0)
    stages = min(length - position + split, MAX_STAGES)
    for k in range(stages):
        row = memory[position + max(k - split, 0)]
        plan.holds[k] = 1 if not k else left if k == split else row[HOLDS]
        for i in range(n + model.inputs):
            desk.guide[k, i] = row[i]
        aged = memory[min(k, length - 1)]
        for j in range(model.inputs):
            desk.rooms[k, j] = room_for(model, aged[radius:], j, aged[feedback + j])
    if split and position + 1 < length:
        for i in range(n):
            desk.guide[1, i] += (1 - left / holds) * (memory[position + 1, i] - desk.guide[1, i])
    for j in range(model.inputs):  # A stage that is split passes through the slots twice.
        limits, is_begun = model.variables[n + j], memory[COUNTERS, PHASE] > 0
        for k in range(1 - is_begun, stages):
            last = desk.guide[max(k - 1, 0)]
            for slot in range(limits.slot, limits.slot + limits.slots):
                desk.guide[k, slot] = last[slot]
            shift_slots(limits, desk.guide[k], last[n + j])
    return stages


@inlined_part
def _mend(model: Model, desk: Desk, count: int, stages: int, wish: Array, may_pass: bool) -> None:
    """Change the guide so that it should pass, with a first input at `wish` or near it."""
    n, offset = model.states, desk.scratch[2]
    for j in range(model.inputs):
        offset[j] = (wish[j] - desk.nominal[0, j]) / model.variables[n + j].scale
    passes = (
        may_pass and solve(model, desk, count, offset, 0.0, _CAP_TO_PASS, _ROUNDS) <= _CAP_TO_PASS
    )
    if not passes:
        solve(model, desk, count, offset, _FREEDOM, _CAP, _ROUNDS)
    apply_change(model, desk, stages, 1.0)
    for j in range(model.inputs):
        desk.guide[0, n + j] = wish[j] if passes else applied(model, j, desk.guide[0, n + j])


@inlined_part
def replan(
    model: Model,
    work: Workspace,
    desk: Desk,
    havens: Array,
    approaches: Array,
    reading: Array,
    action: Array,
    memory: Array,
    stages: int,
    budget: int,
) -> int:
    """Returns the checks that it took to find a plan, which `memory` gets, or else 0."""
    n, wish, fallback = model.states, desk.scratch[3], desk.scratch[6]
    start = work.start[0]
    _look_ahead(model, work, memory, reading)
    demands(model, memory, reading, fallback)
    for j in range(model.inputs):
        limits = model.variables[n + j]
        fallback[j], last = applied(model, j, fallback[n + j]), start.centre[limits.slot]
        wish[j] = min(
            max(action[j], limits.low, last - limits.step), limits.high, last + limits.step
        )
    home = _nearest(model, work, havens, memory[int(memory[COUNTERS, LENGTH])], -1)
    near = _nearest(model, work, havens, start.centre, -1)
    if havens[home].is_local:
        limit_speeds(model, work, desk, wish)
    is_moving = near != home and memory[COUNTERS, AGE] % _MOVE_EVERY == 0
    if memory[COUNTERS, POSITION] > 1:  # The last step found no plan of the usual length.
        stages = min(2 * stages, MAX_STAGES)
    attempts = model.substeps * (_STIFF_ATTEMPTS if approaches[home].is_stiff else 1)
    allowance = _ALLOWANCE * attempts * budget if havens[home].is_local else 0
    work.tubes[0].allowance = allowance
    for check in range(budget):
        index = near if is_moving and not check else home
        haven, approach = havens[index], approaches[index]
        if check <= is_moving:
            # A robot's last plan would go on at speed, where its tube grows most.
            kept = recall(model, desk, memory) if check == is_moving and not haven.is_local else 0
            stages = max(stages, kept)
            guide_to_rest(model, desk, haven, approach, kept)
            for j in range(model.inputs):
                desk.guide[0, n + j] = wish[j]
        verdict, followed = _try(model, work, desk, haven, approach, reading, memory, stages)
        if verdict >= LANDED:
            return check + 1
        if check < is_moving or check == budget - 1:
            continue
        if haven.is_local and work.tubes[0].allowance * (check + 3) < allowance:
            break
        followed = follow_on(model, work, desk, haven, verdict, followed)
        if not followed:
            break
        if check > is_moving:  # Mended in vain: ask for less.
            for j in range(model.inputs):
                wish[j] = (desk.plans[0].actions[0, j] + fallback[j]) / 2
        count = linearise(model, work, desk, haven, approach, followed)
        _mend(model, desk, count, followed, wish, check == is_moving)
    return 0
