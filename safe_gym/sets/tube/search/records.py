"""What the search keeps beside each haven, and the arrays that it works in."""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from ....plant.spaces import MAX_INPUTS
from ....support.arrays import Array
from ....support.padded_rows import padded_size
from ....support.records import aligned, dtype_of
from ..proof.model import Model
from ..proof.records import HAVEN, MAX_STAGES, PLAN, Gain, Inputs

MOST_ACTIVE = 96
ENVELOPE = 1.3  # What a local haven's usually is, over the haven.
OF_THE_PACE = 0.8  # What a plan takes of an input's rate. The rest is for its feedback.

# The rows of a stage's outputs, and of the active bounds.
LOWER, UPPER, WEIGHT, VALUE, IS_ACTIVE = range(5)
TARGET, FORCE, TRIAL, STAGE, OUTPUT = range(5)


class Approach:
    """How plans come to one haven. For a local one, the gains give the joints' accelerations."""

    brake: Gain  # Steers a plan's nominal path to rest.
    gain: Gain  # Keeps the tube close to that path.
    metric: Annotated[Array, (MAX_INPUTS, padded_size(MAX_INPUTS))]  # Scales a change of plan.
    room: Inputs  # What that feedback usually takes of each input.
    caps: Inputs  # For a local haven, the hardest that each joint is braked at first.
    floor: Inputs  # And the least error in each joint's acceleration that it should bear.
    amplitude: float  # How many times the errors at rest it should bear.
    slow: float  # The poles of its law.
    fast: float
    spare: float  # The share of half a range that a plan aims to keep from each limit.
    is_stiff: bool  # Whether its servos set a speed within one stage.
    given: int  # As a plan's.
    holds: int  # In each stage but the first.
    rollout_steps: int  # Of an explicit method, in such a stage. 0 if the plant is too stiff.


APPROACH = dtype_of(Approach)


class Desk(NamedTuple):
    """No result depends on what it held before."""

    plans: Array  # One `Plan`.
    guide: Array  # For each stage, the states and then the inputs that a plan should follow.
    nominal: Array  # For each stage, the plan's inputs before they are rounded to listed values.
    rooms: Array  # For each stage, what to leave of each input for the feedback.
    brake: Array  # The present plan's.
    havens: Array  # One `Haven`, proposed where that plan ends.
    torques: Array  # A robot's linear model, as `computed_torque` lays it out.
    stages: Array  # The quadratic programme: for each stage, a row of slopes for each output.
    transposed: Array
    outputs: Array  # For each stage, the rows LOWER to IS_ACTIVE.
    change: Array
    rows: Array  # One for each active bound.
    factor: Array  # The Cholesky factor of their products.
    active: Array  # The rows TARGET to OUTPUT, with a column for each active bound.
    scratch: Array

    @staticmethod
    def of(model: Model) -> Desk:
        count, arguments = MAX_STAGES + 3, model.states + model.inputs
        outputs = arguments + model.constraints + (model.inputs if model.history else 0)
        wide, narrow, length = map(padded_size, (outputs, arguments, count * model.inputs))
        return Desk(
            plans=aligned((1,), PLAN),
            guide=aligned((count, narrow)),
            nominal=aligned((count, model.inputs)),
            rooms=aligned((count, model.inputs)),
            brake=aligned((model.inputs, narrow)),
            havens=aligned((1,), HAVEN),
            torques=aligned((8, model.joints, padded_size(model.joints))),
            stages=aligned((count, outputs, narrow)),
            transposed=aligned((count, arguments, wide)),
            outputs=aligned((count, 5, wide)),
            change=aligned((length,)),
            rows=aligned((MOST_ACTIVE, length)),
            factor=np.zeros((MOST_ACTIVE, MOST_ACTIVE)),
            active=np.zeros((5, MOST_ACTIVE)),
            scratch=aligned((9, padded_size(model.carried + 1))),
        )
