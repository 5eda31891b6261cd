"""The inputs that give a robot's joints the accelerations that are wanted, near one point."""

from ....support.arrays import Array
from ....support.jit import compiled_part
from ....support.padded_rows import blend, combine, fill, invert
from ..proof.guesses import evaluate
from ..proof.model import Model
from ..proof.workspace import Workspace
from .records import Desk

# Of `desk.torques`. Row j has the change of the inputs that raises residual j by 1; that makes up
# for a unit of joint j's position, or of its speed; or that accelerates it by 1. The first row of
# BALANCE has the inputs under which nothing accelerates. FRAME maps accelerations to a haven's
# axes, and EFFECTS maps residuals to them.
RAISES, BY_POSITION, BY_SPEED, ACCELERATES, BALANCE, SCRATCH, FRAME, EFFECTS = range(8)


@compiled_part
def linearise_torques(model: Model, work: Workspace, desk: Desk, point: Array, span: float) -> None:
    """An acceleration is the mean over a stage that lasts for `span`."""
    n, tube, torques, slopes = model.joints, work.tubes[0], desk.torques, work.adjoints
    tube.has_inverse, balance, raises = False, torques[BALANCE, 0], torques[RAISES]
    fill(tube.acceleration, 0.0, 0, n)
    tube.is_unclipped = True
    evaluate(model, work, point, model.first_rate + model.physical)
    tube.is_unclipped = False
    invert(raises, slopes[model.states :], torques[SCRATCH], n)
    for j in range(n):
        balance[j] = point[model.states + j]
    for j in range(n):
        masses, push = slopes[len(model.variables) + j], torques[ACCELERATES, j]
        for row, variable in ((BY_POSITION, j), (BY_SPEED, n + j)):
            combine(torques[row, j], slopes[variable], raises, n, n)
            blend(torques[row, j], -1.0, torques[row, j], 0.0, torques[row, j], n)
        combine(push, masses, raises, n, n)
        blend(balance, 1.0, balance, tube.acceleration[j], push, n)
        # A stiff servo spends most of the stage near its last speed, and a motor half.
        damping = span * abs(slopes[n + j, j] / masses[j])
        blend(push, -1.0, push, span * (damping + 3) / (damping + 6), torques[BY_SPEED, j], n)


@compiled_part
def in_torques(model: Model, desk: Desk, wanted: Array, gain: Array) -> None:
    """The gain under which each joint accelerates as in the gain `wanted`."""
    n, torques = model.joints, desk.torques
    for u in range(n):
        for j in range(n):
            push = torques[ACCELERATES, j, u]
            gain[u, j] = torques[BY_POSITION, j, u] + push * wanted[j, j]
            gain[u, n + j] = torques[BY_SPEED, j, u] + push * wanted[j, n + j]
