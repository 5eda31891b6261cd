"""The arrays that `verify` works in, and leaves its trace in."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....support.arrays import Array
from ....support.padded_rows import padded_size
from ....support.records import aligned
from ....support.simd import LANES
from .model import FEWEST_GENERATORS, Model
from .records import CLEARANCE, FORM, HAVEN, KNOT, MAX_STAGES, PLAN, START, STEP, TUBE

TRACED_STEPS = 1024  # Later substeps share one place, and the place after it is for an anchor.
_MATRICES, _VECTORS = 7, 5


class Workspace(NamedTuple):
    """No result depends on what it held before."""

    tubes: Array  # Of `Tube`: the tube, and a box round an anchor.
    generators: Array  # A row for each carried variable.
    moved: Array  # The plant's next generators.
    forms: Array  # Of `Form`, for each node.
    gradients: Array  # A row for each node.
    adjoints: Array  # For each node, its weight in a robot's accelerations, along each axis.
    axes: Array  # Its columns are the directions along which their errors are bounded.
    inverses: Array  # The inverse of its mass matrix, transposed; the identity; and scratch.
    curvatures: Array  # For each parameter, the derivative of `gradients` by it.
    matrices: Array  # Scratch, each like a transition.
    vectors: Array  # Scratch, each like a row of one, and 0 past the plant's states.
    scores: Array  # Scratch, each like a row of generators.
    law: Array  # Scratch, each like a row of a transition.
    transitions: Array  # For each substep, the next state's slopes, and then the centre's motion.
    steps: Array  # Of `Step`.
    clearances: Array  # Of `Clearance`, for each substep and constraint.
    knots: Array  # Of `Knot`.
    start: Array  # Of `Start`: a plan's, and a local haven's.
    haven: Array  # One `Haven`, which is proved where a plan ends.
    rest: Array  # One `Plan`, with its law.

    @staticmethod
    def of(model: Model) -> Workspace:
        n, width = model.physical, padded_size(model.carried + 1)
        columns = max(model.haven_generators, FEWEST_GENERATORS) + 4 * model.carried
        # An odd number of vectors keeps the rows from competing for the same lines of the cache.
        columns = (columns // LANES + 1 | 1) * LANES
        joints, is_robot = model.joints, int(model.joints > 0)
        gradients = aligned((len(model.tape), max(width, padded_size(model.carried + joints))))
        np.fill_diagonal(gradients[: model.carried], 1.0)
        inverses = aligned((4, joints, padded_size(joints)))
        np.fill_diagonal(inverses[1], 1.0)
        return Workspace(
            tubes=aligned((2,), TUBE),
            generators=aligned((model.carried, columns)),
            moved=aligned((n, columns)),
            forms=aligned((len(model.tape),), FORM),
            gradients=gradients,
            adjoints=aligned((len(model.tape) * is_robot, padded_size(joints))),
            axes=aligned(inverses.shape[1:]),
            inverses=inverses,
            curvatures=aligned((len(model.parameters) * (1 - is_robot), *gradients.shape)),
            matrices=aligned((_MATRICES, n, width)),
            vectors=aligned((_VECTORS, width)),
            scores=aligned((2, columns)),
            law=aligned((4, width)),
            transitions=aligned((TRACED_STEPS + 1, n, width)),
            steps=aligned((TRACED_STEPS + 2,), STEP),
            clearances=aligned((TRACED_STEPS + 2, model.constraints), CLEARANCE),
            knots=aligned((MAX_STAGES + 1,), KNOT),
            start=aligned((2,), START),
            haven=aligned((is_robot,), HAVEN),
            rest=aligned((is_robot,), PLAN),
        )
