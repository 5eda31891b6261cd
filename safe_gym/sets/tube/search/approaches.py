"""How plans come to a haven: their brake, their feedback, and how wide they arrive."""

from __future__ import annotations

import numpy as np

from ....plant.system import System
from ....support.arrays import Array
from ..proof.invariance import Proposal, outline
from ..proof.model import Model
from ..proof.records import MAX_STAGES
from .linear import regulator, with_slots
from .planner import Destination, Planner, scratch
from .records import APPROACH, Approach
from .resting import Nominal
from .shapes import Shape

_BRAKE = 2.0  # The LQR weight of each state in the gain that plans start from.
_GIVEN = (MAX_STAGES, 36, 16, 1)
_SPARE, _JAGGED = 0.01, 0.04
_NEARLY_AT_REST, _MANOEUVRES = 0.25, 16
_EXPLICIT_STEP, _MOST_EXPLICIT_STEPS = 0.4, 12


def approach_to(
    system: System, model: Model, proposal: Proposal, shape: Shape, effort: Array
) -> Approach:
    """The brake leaves the sliding axes alone, so a plan rests wherever it comes to a stop."""
    n, m, nominal = model.states, model.inputs, Nominal(system, model)
    states, inputs = np.split(model.halves[: n + m], [n])
    approach: Approach = np.zeros(1, APPROACH)[0]
    approach.gain[:m, :n], approach.room[:m] = proposal.gain, effort
    approach.gain[
        :, np.flatnonzero(nominal.reversible(proposal.centre) & shape.slides[: model.physical])
    ] = 0.0

    bound = np.flatnonzero(~shape.slides[: model.steered])
    found = regulator(
        shape.linear.only(bound), with_slots(model, _BRAKE * ~shape.slow[: model.physical])[bound]
    )
    approach.brake[:m, : model.steered], curvature = approach.gain[:m, : model.steered], np.eye(m)
    if found is not None:
        approach.brake[:], curvature = 0.0, found[1]
        approach.brake[:m, bound] = found[0] * inputs[:, None] / states[bound]
    metric = np.linalg.cholesky(np.linalg.inv(curvature))
    approach.metric[:m, :m] = inputs[:, None] * metric / np.linalg.norm(metric, 2)
    approach.given = 1
    approach.holds, approach.spare = proposal.holds, spare_for(model)
    approach.rollout_steps = rollout_steps(nominal, proposal.holds)
    return approach


def variants(model: Model, approach: Approach) -> list[Approach]:
    """Rounding a feedback widens a tube, so a plan may do better to wait with it."""
    copies = np.array([approach] * len(_GIVEN), APPROACH)
    copies["given"] = _GIVEN
    return list(copies) if model.variables["values"].any() else [approach]


def spare_for(model: Model) -> float:
    """Listed values make a path jagged, and differently so after each change of plan."""
    return _JAGGED if model.variables["values"].any() else _SPARE


def rollout_steps(nominal: Nominal, holds: int) -> int:
    steps = max(int(np.ceil(nominal.stiffness * holds / _EXPLICIT_STEP)), 1)
    return steps if steps <= _MOST_EXPLICIT_STEPS else 0


def wake(model: Model, proposal: Proposal, shape: Shape, approach: Approach) -> Array:
    """The usual radius of a tube as its plan comes to rest, found with a make-believe haven."""
    n, (low, high), halves = model.states, model.box[: model.states].T, model.halves[: model.states]
    outlined, radii = outline(proposal), []
    assert outlined
    target = outlined[1]
    target.lowest[:n] = np.where(shape.slides, 0.9 * low + 0.1 * high, proposal.centre)
    target.highest[:n] = np.where(shape.slides, 0.1 * low + 0.9 * high, proposal.centre)
    target.sides[:n] = np.maximum(_NEARLY_AT_REST, 2 * shape.fixed) * halves
    target.below[n : n + model.inputs] = target.above[n : n + model.inputs] = proposal.action
    target.sides[model.steered : n] = 2 * halves[model.steered :]
    target.signals[:, : model.signals] = model.signal_box.T
    target.face_count, target.is_proved = 0, True
    planner = Planner(model, (Destination(proposal, model, target, approach),))
    p, box = model.physical, model.reading_box
    for reading in np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (_MANOEUVRES, len(box))):
        reading[:p] = (3 * reading[:p] + proposal.centre[:p]) / 4
        if stages := planner.reaches(reading, MAX_STAGES // 3):
            radii.append(scratch(model)[0].knots[stages - 1].radius[:n] / halves)
    return np.asarray(np.quantile(radii or np.zeros((1, n)), 0.75, axis=0))
