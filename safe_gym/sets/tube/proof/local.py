"""A haven that is proved where a plan ends, with that place's own action and gain."""

import math

from ....support.jit import compiled_part, inlined_part
from ....support.padded_rows import combine, copy, weigh
from . import margins
from .model import Model
from .records import Haven, Start
from .verify import LANDED, verify_within_kernels
from .workspace import Workspace

_MOST_RETURN = 16  # Stages.


@inlined_part
def _farthest(model: Model, p: int) -> float:
    """At least the radius that a tube gives this parameter."""
    radius, row = model.variables[p].high - model.variables[p].low, p - model.states - model.inputs
    for k in range(len(model.spokes)):
        radius += abs(model.spokes[row, k])
    return float(radius)


@inlined_part
def _place(model: Model, work: Workspace, proposal: Haven) -> None:
    """The set, both as the haven and as the initial set of its own proof.

    With f the faces' values, any e in it is spokes f + (I - spokes faces) (e, the parameters'
    deviations). So the spokes need not be exact.
    """
    haven, start, n, missed = work.haven[0], work.start[1], model.states, work.law[0]
    first = n + model.inputs
    for i in range(n):
        haven.centre[i] = haven.lowest[i] = haven.highest[i] = start.centre[i] = proposal.centre[i]
        haven.sides[i] = abs(proposal.sides[i])
        for k in range(model.carried):
            haven.faces[i, k] = 0.0 if n <= k < first else proposal.faces[i, k]
        copy(start.spokes[i], proposal.spokes[i], n)
    sizes = work.law[1]
    for k in range(n):
        sizes[k] = weigh(haven.faces[k], haven.sides, n)
        for p in range(first, model.carried):
            sizes[k] += abs(haven.faces[k, p]) * _farthest(model, p)
    for i in range(n):
        combine(missed, start.spokes[i], haven.faces, n, model.carried)
        missed[i] -= 1.0
        size = haven.sides[i]
        for k in range(n):
            size += abs(start.spokes[i, k]) * sizes[k]
        start.radius[i] = margins.INEXACT_SPOKES * weigh(missed, haven.sides, n)
        start.radius[i] += margins.ROUNDING * size
        for p in range(first, model.carried):
            start.leans[i, p - first] = -missed[p]
    start.is_leaning = True
    haven.face_count, haven.holds, haven.is_local, start.count = n, proposal.holds, True, n


@compiled_part
def establish_at(model: Model, work: Workspace, proposal: Haven, now: Start) -> bool:
    """Make the workspace's haven this set and law. It is proved if its tube safely returns.

    It serves for the rest of the episode of the start `now`.
    """
    haven, start, plan, n = work.haven[0], work.start[1], work.rest[0], model.states
    haven.is_proved = n == model.physical
    for i in range(n):  # Faces are tested without taking angles the short way round.
        turn = model.variables[i].turn
        haven.is_proved &= not turn or abs(proposal.sides[i]) < turn / 2
    if not haven.is_proved:
        return False
    _place(model, work, proposal)
    copy(plan.references[0], haven.centre, n)
    plan.holds[0], plan.stages, plan.length = haven.holds, 1, _MOST_RETURN
    plan.is_scheduled, plan.given = False, 0
    for j in range(model.inputs):
        plan.actions[0, j] = haven.action[j] = proposal.action[j]
        for i in range(n):
            plan.gain[j, i] = haven.gain[j, i] = proposal.gain[j, i]
    start.age, start.has_signals, start.is_hurried = now.age, now.has_signals, now.is_hurried
    start.lead = margins.SIGNAL_IN_A_LOCAL_HAVEN * (model.horizon - now.age)
    for k in range(model.signals):  # Its own run bears all that they can be from now on.
        start.signals[k] = now.signals[k]
        haven.signals[0, k], haven.signals[1, k] = -math.inf, math.inf
    verdict, tube = verify_within_kernels(model, work, start, plan, haven)[0], work.tubes[0]
    haven.is_proved = verdict == LANDED or not margins.LOCAL_HAVEN_RETURNS
    for k in range(model.signals if margins.SIGNAL_IN_A_LOCAL_HAVEN else 0):
        for end in range(2):
            haven.signals[end, k] = work.tubes[1].signals[end, k]
    for i in range(n + model.inputs):
        origin = haven.centre[i] if i < n else 0.0
        pad = margins.ROUNDING * max(-tube.least[i], tube.most[i])
        haven.below[i], haven.above[i] = tube.least[i] - origin - pad, tube.most[i] - origin + pad
    return bool(haven.is_proved)
