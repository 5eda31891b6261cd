"""From one certificate to the next. A haven's proof stays true, so new ones are seldom sought."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ....support.arrays import Array
from ....support.threads import one_blas_thread
from ...interface import Problem
from ..proof.model import Model
from ..proof.symmetries import free_axes
from .planner import Planner
from .signal_cells import survey_by_signals
from .survey import MAX_HAVENS

# How far the bounds must shrink before the next search: any of them, or else their mean.
_WHILE_WANTING, _ONCE_SERVED = 0.85, 0.5
_NEGLIGIBLE = 0.05


def widths(model: Model) -> Array:
    """Of each parameter's range; then of each unknown's band, on average and at its narrowest."""
    bands = [np.ptp(model.table(index), axis=-1) for index in range(len(model.tables))]
    summaries = [(band.mean(), band.min()) for band in bands]
    ranges = np.ptp(model.parameters, axis=1)
    if len(model.spokes):  # What each would have if the others were known.
        steepest = np.abs(np.linalg.pinv(model.spokes[:, :-1])).max(axis=0)
        ranges = np.minimum(ranges, 2 / (steepest + 1e-300))
    return np.concatenate([ranges, *summaries])


def _knowing(model: Model, problem: Problem) -> Model:
    return model.knowing(problem.system, problem.bands, problem.parameters, problem.spokes)


def first_planner(problem: Problem) -> Planner:
    system = problem.system
    with one_blas_thread():
        return survey_by_signals(system, _knowing(Model.of(system), problem))


def next_planner(problem: Problem, previous: Planner, surveyed: Array) -> tuple[Planner, Array]:
    """The planner for the new bounds, and the widths at its last search for havens."""
    system = problem.system
    model = _knowing(previous.model, problem)
    now = widths(model)
    if _slides_everywhere(problem, previous):
        unknowns = np.repeat(np.ptp(system.unknown_box, axis=1), 2)
        prior = np.concatenate([np.ptp(system.parameter_box, axis=1), unknowns])
        left, before = (np.sum(each[prior > 0] / prior[prior > 0]) for each in (now, surveyed))
        is_due = left < _ONCE_SERVED * before and before > _NEGLIGIBLE * len(prior)
    else:
        is_due = (now < _WHILE_WANTING * surveyed).any()
    if not is_due:
        return replace(previous, model=model), surveyed
    new = first_planner(problem)
    if not len(new.havens):
        return replace(previous, model=model), now
    if new.havens["is_local"].any():  # Each is proved anew under the present bounds.
        return new, now
    homes = [(old, old.home()) for old in previous.destinations]
    needed = [old for old, home in homes if home is None or not new.reaches(home, new.stages)]
    return replace(new, destinations=(*needed, *new.destinations)[-MAX_HAVENS:]), now


def _slides_everywhere(problem: Problem, planner: Planner) -> bool:
    """Whether there is a haven that the unknowns do not confine to a part of the box."""
    havens, n = planner.havens, planner.model.states
    if havens["is_local"].any():
        return True
    covered = sum(
        havens[high][:, :n] - havens[low][:, :n]
        for low, high in (("lowest", "highest"), ("below", "above"))
    )
    is_whole = covered > 0.99 * np.ptp(planner.model.box[:n], axis=1)
    return bool(is_whole[:, free_axes(problem.system, n)].all(axis=1).any())
