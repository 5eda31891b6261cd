"""One step of each pilot. The search may replace its proof, and it follows the one it then has."""

from ...support.arrays import Array
from ...support.jit import by_reference, compiled_long
from .proof.following import follow, notice, restart
from .proof.memory import COUNTERS, LENGTH
from .proof.model import Model
from .proof.workspace import Workspace
from .search.records import Desk
from .search.steering import plan_afresh, recall, replan

AFRESH, FROM_THE_LAST = -1, -2


@compiled_long
def steer(
    model: Model,
    work: Workspace,
    desk: Desk,
    havens: Array,
    approaches: Array,
    readings: Array,
    actions: Array,
    memories: Array,
    checks: Array,
    stages: int,
    budget: int,
) -> None:
    """`checks` gets the checks that found each row's proof: 0 for none, and -1 if it is lost.

    With a budget of `AFRESH` each row starts an episode instead, with its actions in flight, and
    gets the stages of its plan. `FROM_THE_LAST` does so with the memory's plan for a first guess.
    One kernel does all, as each would take as long to compile.
    """
    model, work, desk = by_reference(model), by_reference(work), by_reference(desk)
    for row in range(len(readings)):
        reading, action, memory = readings[row], actions[row], memories[row]
        if model.joints:  # It was proved for another episode, or another plant.
            work.haven[0].is_proved = False
        if budget < 0:
            kept = recall(model, desk, memory) if budget == FROM_THE_LAST else 0
            if restart(model, memory, reading, action):
                plan_afresh(model, work, desk, havens, approaches, reading, memory, stages, kept)
            checks[row] = memory[COUNTERS, LENGTH]
            continue
        checks[row] = 0 if notice(model, memory, reading) else -1
        if checks[row] < 0:
            continue
        if len(havens):
            checks[row] = replan(
                model, work, desk, havens, approaches, reading, action, memory, stages, budget
            )
            work.tubes[0].allowance = 0
        follow(model, work, memory, reading, action)
