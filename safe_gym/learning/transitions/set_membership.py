"""Explains a batch of transitions by the unknowns and the parameters together.

Each narrows the other, so the two take turns until neither gains much.
"""

from __future__ import annotations

import numpy as np

from ...errors import AssumptionError
from ...expressions.interval import Interval
from .. import slopes
from . import bisection, regressors, strips
from .parameters import Parameters, cuts_of
from .steps import Knowledge, Steps
from .structure import structure

_MOST_TURNS = 8
_WORTH_ANOTHER_TURN = 0.8  # Of a width.
_NEARLY_LINEAR = 0.02  # A parameter's range, over its size.


def _refuted(claim: str) -> AssumptionError:
    return AssumptionError(
        f"the transitions contradict the assumptions, so the guarantee does not hold: {claim}. "
        "Likely causes: that range or bound is too narrow; a disturbance or a sensor's error is "
        "undeclared or understated; or the dynamics or dt are wrong. The data are kept; "
        "`safe-gym fit` suggests ranges from a log"
    )


def _parameters_refuted(known: Knowledge) -> AssumptionError:
    names = ", ".join(known.system.parameter_names)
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


def _turn(
    known: Knowledge, parameters: Parameters, steps: Steps
) -> tuple[Knowledge, strips.Strips]:
    system, shape, k = known.system, structure(known.system), len(known.bands)
    equations, outcome = regressors.explained(known, steps)
    blocks = [strips.linearised(system, equations, outcome)]
    if system.sensor_errors.any():
        blocks += regressors.window_strips(known, steps, equations)
    if shape.is_shared:
        blocks = [strips.paired(system, block) for block in blocks]

    box = parameters.box
    curved = [index - k for index in shape.nonlinear if index >= k]
    if (np.ptp(box[curved], axis=1) > _NEARLY_LINEAR * np.abs(box[curved]).max(axis=1)).any():
        box = bisection.narrowed_parameters(equations, outcome, box, np.array(curved))
    if len(box):
        mixes = [strips.decorrelated(block, k) for block in blocks if shape.is_shared]
        cuts = [cuts_of(strips.without_unknowns(block, k)) for block in blocks + mixes]
        if not (parameters.narrow(box) and parameters.cut(np.concatenate(cuts))):
            raise _parameters_refuted(known)
    if k:
        found = (strips.estimates(block, k) for block in blocks)
        known = _enveloped(known, strips.Estimates(*map(np.concatenate, zip(*found, strict=True))))
    return known._replace(parameters=parameters.box), blocks[0]


def explain(
    known: Knowledge, parameters: Parameters, steps: Steps
) -> tuple[Knowledge, strips.Strips]:
    """What is known after these steps, and their strips. It narrows `parameters` in place."""
    shape = structure(known.system)
    for _ in range(_MOST_TURNS):
        before = known.at(steps.states).width.mean(axis=0)
        known, linear = _turn(known, parameters, steps)
        gained = known.at(steps.states).width.mean(axis=0) < _WORTH_ANOTHER_TURN * before
        if not (gained.any() and shape.formulas):
            break
    return known, linear
