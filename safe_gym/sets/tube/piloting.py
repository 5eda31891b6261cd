"""One step of each pilot. The search may replace its proof, and it follows the one it then has."""

from ...support.arrays import Array
from ...support.jit import compiled_long
from .proof.memory import COUNTERS, LENGTH, PHASE, POSITION, allows, follow
from .proof.model import Model
from .proof.workspace import Workspace
from .search.records import Desk
from .search.steering import plan_afresh, replan

AFRESH = -1


@compiled_long
def steer(
    model: Model,
    work: Workspace,
    desk: Desk,
    havens: Array,
    approaches: Array,
    states: Array,
    actions: Array,
    memories: Array,
    checks: Array,
    stages: int,
    budget: int,
) -> None:
    """`checks` gets the checks that found each row's proof: 0 for none, and -1 if it is lost.

    With a budget of `AFRESH` each row starts an episode instead, and gets the stages of its plan.
    One kernel does both, as each would take as long to compile.
    """
    for row in range(len(states)):
        state, action, memory, covered = states[row], actions[row], memories[row], desk.scratch[7]
        if budget == AFRESH:
            memory[COUNTERS, LENGTH] = 0
            plan_afresh(model, work, desk, havens, approaches, state, memory, stages)
            checks[row] = memory[COUNTERS, LENGTH]
            continue
        checks[row] = 0 if allows(model, memory, state) else -1
        if checks[row] < 0:
            continue
        if len(havens):
            checks[row] = replan(
                model, work, desk, havens, approaches, state, action, memory, stages, budget
            )
        # A plan's first action is proved both as it stands and as `follow` rounds it.
        is_untouched = not (memory[COUNTERS, POSITION] or memory[COUNTERS, PHASE])
        follow(model, memory, state, covered)
        for j in range(model.inputs):
            limits = model.variables[model.states + j]
            is_untouched &= action[j] == memory[0, model.states + j]
            is_untouched &= limits.low <= action[j] <= limits.high
            is_untouched &= action[j] == covered[j] or not limits.values
        for j in range(model.inputs):
            action[j] = action[j] if is_untouched else covered[j]
