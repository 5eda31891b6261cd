"""Where no haven bears all of a signal with rate 0, each part of its range gets its own."""

from __future__ import annotations

import numpy as np

from ....plant.system import System
from ....support.arrays import Array
from ..proof.model import Model
from .emptiness import has_haven_quickly
from .planner import Planner
from .style_fitting import local_planner
from .survey import MAX_HAVENS, survey

_MOST_CUTS = 4
_OVERLAP = 0.01  # Of a cell's width, which is more than a reading's rounding.


def survey_by_signals(system: System, model: Model) -> Planner:
    """`survey`, on as few cells of the signals' box as have a haven each."""
    if planner := local_planner(system, model):
        return planner
    read = {index for rate in system.rates for index in rate.collected.variables}
    axes = np.flatnonzero((system.signal_rates == 0) & np.isin(system.roles.signals, [*read]))
    if not len(axes) or has_haven_quickly(system, model):
        return survey(system, model)
    cells = _cells(system, model, model.signal_box, axes, 0)
    if not cells:
        return survey(system, model)
    most = MAX_HAVENS // (2 * len(cells))
    planners = [survey(system, model.with_signals(cell), most=most) for cell in cells]
    found = tuple(each for planner in planners for each in planner.destinations[-2 * most :])
    stages = int(np.median([planner.stages for planner in planners]))
    substeps = max(planner.model.substeps for planner in planners)
    return Planner(model._replace(substeps=substeps), found, stages)


def _cells(system: System, model: Model, box: Array, axes: Array, cuts: int) -> list[Array]:
    """The parts of this box that have a haven, cut along each axis in turn."""
    if cuts and has_haven_quickly(system, model.with_signals(box)):
        return [box]
    point = box.copy()
    point[axes] = box[axes].mean(axis=1, keepdims=True)
    if cuts == _MOST_CUTS or not has_haven_quickly(system, model.with_signals(point)):
        return []
    axis, lower, upper = axes[cuts % len(axes)], box.copy(), box.copy()
    middle, overlap = box[axis].mean(), _OVERLAP * np.ptp(box[axis]) + 4 * system.signal_error[axis]
    lower[axis, 1], upper[axis, 0] = (
        min(middle + overlap, box[axis, 1]),
        max(middle - overlap, box[axis, 0]),
    )
    return [cell for half in (lower, upper) for cell in _cells(system, model, half, axes, cuts + 1)]
