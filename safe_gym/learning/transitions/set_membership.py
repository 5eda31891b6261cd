"""Explains a batch of transitions by the unknowns and the parameters together.

Each narrows the other, so the two take turns until neither gains much.
"""

from __future__ import annotations

from itertools import compress

import numpy as np

from ...errors import AssumptionError
from ...expressions.interval import Interval
from ...plant.system import System
from .. import slopes
from . import bisection, regressors, strips
from .equations import Equations
from .parameters import Parameters, cuts_of
from .review import Review, review
from .steps import Knowledge, Steps
from .structure import structure

_MOST_TURNS = 8
_WORTH_ANOTHER_TURN = 0.8  # Of a width.
_NEARLY_LINEAR = 0.02  # A parameter's range, over its size.
_FAINT = 1e-3  # Rounding, over all that a term can do within its stated range.


def _refuted(claim: str) -> AssumptionError:
    return AssumptionError(
        f"the transitions contradict the assumptions, so the guarantee does not hold: {claim}. "
        "Likely causes: that range or bound is too narrow; a disturbance or a sensor's error is "
        "undeclared or understated; the dynamics or dt are wrong; or a reset was taken for a step. "
        "The data are kept; `safe-gym fit` suggests ranges from a log"
    )


def parameters_refuted(known: Knowledge) -> AssumptionError:
    system, names = known.system, ", ".join(known.system.parameter_names)
    if hidden := ", ".join(compress(system.state_names, ~system.is_measured)):
        among = f", with any value of {names} under [parameters]," if names else ""
        return _refuted(
            f"no course of {hidden}, within `start` and [states]{among or ','} explains them"
        )
    return _refuted(f"no value within the range of {names} under [parameters] explains them all")


def _enveloped(known: Knowledge, found: strips.Estimates) -> Knowledge:
    bands = []
    for index, band in enumerate(known.bands):
        axes = list(band.unknown.axes)
        bounds = Interval.of(found.values[:, index]).widened(found.bias[:, index])
        bands.append(
            slopes.enveloped(band, known.system.turns[axes] > 0, found.states[:, axes], bounds)
        )
        if (bands[-1].nodes.low > bands[-1].nodes.high).any():
            raise _refuted(f"no function that unknowns.{band.unknown.name} allows explains them")
    return known._replace(bands=bands)


def narrowed(known: Knowledge, parameters: Parameters, blocks: list[strips.Strips]) -> Knowledge:
    """What is known after these strips. It narrows `parameters` in place."""
    k, is_shared = len(known.bands), structure(known.system).is_shared
    if len(parameters.box):
        mixes = [strips.decorrelated(block, k) for block in blocks if is_shared]
        cuts = [cuts_of(strips.without_unknowns(block, k)) for block in blocks + mixes]
        if not parameters.cut(np.concatenate(cuts)):
            raise parameters_refuted(known)
    if k:
        found = (strips.estimates(block, k) for block in blocks)
        known = _enveloped(known, strips.Estimates(*map(np.concatenate, zip(*found, strict=True))))
    return known._replace(parameters=parameters.box, spokes=parameters.spokes)


def _turn(
    known: Knowledge, parameters: Parameters, steps: Steps
) -> tuple[Knowledge, Equations, Interval, strips.Strips]:
    system, shape, k = known.system, structure(known.system), len(known.bands)
    equations, outcome = regressors.explained(known, steps)
    blocks = [strips.linearised(system, equations, outcome)]
    if system.sensor_errors.any() or _is_hidden_by_rounding(system, blocks[0], outcome):
        blocks += regressors.window_strips(known, steps, equations)
    if shape.is_shared:
        blocks = [strips.paired(system, block) for block in blocks]

    box = parameters.box
    curved = [index - k for index in shape.nonlinear if index >= k]
    if (np.ptp(box[curved], axis=1) > _NEARLY_LINEAR * np.abs(box[curved]).max(axis=1)).any():
        box = bisection.narrowed_parameters(equations, outcome, box, np.array(curved))
        if not parameters.narrow(box):
            raise parameters_refuted(known)
    return narrowed(known, parameters, blocks), equations, outcome, blocks[0]


def _is_hidden_by_rounding(system: System, linear: strips.Strips, outcome: Interval) -> bool:
    """Whether the readings' rounding is most of what keeps single steps from showing some term."""
    halves = np.ptp(system.variable_box[system.roles.learned], axis=1) / 2
    effects, rounding = np.abs(linear.slopes).max(axis=0) * halves, outcome.width.mean(axis=0) / 2
    is_faint = (effects * _FAINT < rounding[:, None]).all(axis=0) & (effects > 0)
    return bool((is_faint.any(axis=1) & (2 * rounding > linear.radius.mean(axis=0))).any())


def explain(
    known: Knowledge, parameters: Parameters, steps: Steps
) -> tuple[Knowledge, strips.Strips, Review]:
    """What is known after these steps, and what each says. It narrows `parameters` in place."""
    for _ in range(_MOST_TURNS):
        before = known.at(steps.states).width.mean(axis=0)
        known, equations, outcome, linear = _turn(known, parameters, steps)
        if not (known.at(steps.states).width.mean(axis=0) < _WORTH_ANOTHER_TURN * before).any():
            break
    return known, linear, review(known.system, equations, outcome, linear)
