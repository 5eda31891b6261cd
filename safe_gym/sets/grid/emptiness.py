"""Why no cell is certified. Each cause is tested, by certifying again with it removed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import SafeGymError
from ...plant.system import System
from ..interface import Problem
from .cell_bounds import CellBounds
from .cells import Grid, default_shape, shape_that_fits
from .solve import grid_for, holds_a_reading, solve

_FINEST = {1: 64_000, 2: 1_100_000, 3: 1_100_000}  # Cells to try, by the number of states.
_CELLS_PER_ERROR = 2  # Beyond this, a sensor blurs more than the grid does.
_STRONGER, _SHORTER = 4, 4

_MORE_DATA = (
    "give the shield logged data (`observe`, or --log), gather some with "
    "`explore(steps, policy=...)`, or state a smaller norm_bound, bound or range if that is valid"
)


def changed(problem: Problem, **keys: Any) -> Problem:
    return replace(problem, system=System(**(problem.system.to_dict() | keys)))


def calm(problem: Problem) -> Problem:
    """With each disturbance fixed at the middle of its range."""
    system = problem.system
    middles = zip(system.disturbance_names, system.disturbance_box.mean(axis=1), strict=True)
    return changed(problem, disturbances={name: [middle, middle] for name, middle in middles})


def _certifies(problem: Problem, shape: tuple[int, ...]) -> bool:
    grid = grid_for(problem, shape)
    solution = solve(problem, grid)
    alive = solution.witnesses.alive & ~solution.goal
    return holds_a_reading(alive, grid, problem.system.sensor_errors)


def _finer_shapes(system: System, grid: Grid) -> Iterator[tuple[int, ...]]:
    shape = tuple(map(max, grid.shape, default_shape(system)))
    if shape != grid.shape and shape == shape_that_fits(system, shape):
        yield shape
    errors = system.sensor_errors / np.ptp(system.state_box, axis=1)
    while len(shape) == 1 or (errors * shape).max() < _CELLS_PER_ERROR:
        shape = tuple(round(2.5 * count) for count in shape)
        if math.prod(shape) > _FINEST[len(shape)] or shape != shape_that_fits(system, shape):
            return
        yield shape


def _remedies(problem: Problem) -> Iterator[tuple[Problem, str]]:
    system = problem.system
    if problem.mode == "stabilize":
        yield (
            replace(problem, mode="invariant"),
            f"`lyapunov` cannot be shown to fall at lyapunov_rate = {system.lyapunov_rate:g}. "
            'Check that it is defined, lower the rate, or use mode "invariant"',
        )
    if system.barrier_rate:
        yield (
            changed(problem, barrier_rate=None),
            f"the barrier condition cannot be shown at barrier_rate = {system.barrier_rate:g} "
            "with these bounds. Raise or remove barrier_rate",
        )
    if learned := ", ".join(system.unknown_names + system.parameter_names):
        yield (
            problem.best_guess(),
            f"no safe set is invariant while {learned} is this uncertain; {_MORE_DATA}",
        )
    if system.disturbance_names:
        yield calm(problem), "the [disturbances] are too strong. Narrow them if that is valid"
    if system.sensor_errors.any():
        yield changed(problem, sensors=None), "the errors under [sensors] are too large"
    reach = _STRONGER * np.abs(system.input_box).max(axis=1)
    inputs = {
        name: [-far, far] for name, far in zip(system.input_names, reach.tolist(), strict=True)
    }
    try:
        ranges = ", ".join(f"{name} = [{low:g}, {high:g}]" for name, (low, high) in inputs.items())
        yield changed(problem, inputs=inputs), f"the actuator is too weak: {ranges} would do"
    except SafeGymError:
        pass  # The model is not defined for such inputs.
    if system.time == "continuous":
        shorter = changed(problem, dt=system.dt / _SHORTER)
        yield shorter, f"each action is held too long: dt = {system.dt / _SHORTER:g} would do"


def why_empty(problem: Problem, grid: Grid) -> str:
    system, bounds = problem.system, CellBounds(problem, grid)
    least = bounds.least_constraint()
    texts = zip(system.to_dict()["constraints"], system.constraints, strict=True)
    never = [repr(text) for text, each in texts if not np.any(bounds(each).low >= 0)]
    which = f"the constraint {' and '.join(never)}" if never else "all constraints at once"
    if not (least.high >= 0).any():
        return f"no state of the box can meet {which}. Check its sign, and the state box"
    cells = " x ".join(map(str, grid.shape))
    for shape in _finer_shapes(system, grid):
        if _certifies(problem, shape):
            return f"the grid of {cells} cells is too coarse; cells = {list(shape)} would do"
    start = "" if (least.low >= 0).any() else f"no cell surely meets {which}: "
    causes = [cause for other, cause in _remedies(problem) if _certifies(other, grid.shape)]
    if causes:
        return start + ". Or else, ".join(causes)
    known = changed(calm(problem.best_guess()), sensors=None, barrier_rate=None)
    if _certifies(replace(known, mode="invariant"), grid.shape):
        return (
            f"{start}no one change gives a set, but there is one with nothing uncertain and no "
            f"rate to keep. Narrow the disturbances and sensor errors, and {_MORE_DATA}"
        )
    return (
        f"{start}no safe set is invariant, even with nothing uncertain, and neither a finer grid "
        "nor a stronger actuator alone gives one. Check that the plant can stay in its box for "
        "ever. If its episodes end at a goal, state that as `goal` under [safety]"
    )
