"""Why the certified set ends where it does: found by certifying again with one obstacle removed."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...support.arrays import Array
from ..diagnosis import Diagnosis, Edge
from ..interface import Problem
from .cell_bounds import CellBounds
from .cells import MAX_CELLS, Grid
from .emptiness import why_empty
from .remedies import calm
from .solve import grid_for, lyapunov_floor, solve
from .trials import changed

# An obstacle limits an edge if removing it gains this share of the box, and two cells.
# On a coarse grid one cell is enough.
_NOTICEABLE, _COARSE = 0.002, 100


def _alive(problem: Problem, shape: tuple[int, ...]) -> Array:
    return solve(problem, grid_for(problem, shape)).witnesses.alive.reshape(shape)


def _read(grid: Grid, values: Array, indices: Array) -> Array:
    """`values` at each row of indices; False off the grid."""
    indices = np.where(grid.ghosts > 0, indices % values.shape, indices)
    on_grid = ((indices >= 0) & (indices < values.shape)).all(axis=1)
    clipped = np.clip(indices, 0, np.array(values.shape) - 1)
    return np.asarray(values[tuple(clipped.T)] & on_grid)


def _sides(grid: Grid, alive: Array) -> Iterator[tuple[int, Array, Array]]:
    """For each axis and way: the axis, the step outward, and the cells whose neighbour is out."""
    cells = np.argwhere(alive)
    for axis, step in enumerate(np.eye(alive.ndim, dtype=int)):
        for outward in (-step, step):
            rim = cells[~_read(grid, alive, cells + outward)]
            if len(rim):
                yield axis, outward, rim


def _edges(problem: Problem, grid: Grid, alive: Array, goal: Array) -> list[Edge]:
    if not alive.any():
        return []
    system, guess = problem.system, problem.best_guess()
    with_data = without_noise = _alive(guess, grid.shape)
    if system.disturbance_names or system.sensor_errors.any():
        guess = changed(calm(guess), sensors=None)
        without_noise = _alive(guess, grid.shape)
    refinement = min(4.0, MAX_CELLS / grid.size) ** (1 / alive.ndim)
    fine = Grid.over(system, tuple(int(count * refinement) for count in grid.shape))
    with_finer_grid = _alive(guess, fine.shape)
    safe = CellBounds(guess, grid).least_constraint().low >= 0
    result = []
    for axis, outward, rim in _sides(grid, alive):
        count, rim = grid.shape[axis], rim[~_read(grid, goal, rim)]
        goes_round = (
            grid.ghosts[axis] and np.moveaxis(alive, axis, 0).reshape(count, -1).any(1).all()
        )
        if goes_round or not len(rim):
            continue
        beyond = rim + outward * max(1 + (count > _COARSE), round(_NOTICEABLE * count))
        in_fine = np.floor((grid.centres(beyond) - fine.origin) / fine.width).astype(int)
        tests = {
            "data": _read(grid, with_data, beyond),
            "noise": _read(grid, without_noise, beyond),
            "grid": _read(fine, with_finer_grid, in_fine),
            "actuator": _read(grid, safe, beyond),
        }
        causes = np.select(list(tests.values()), list(tests), "constraint")
        faces = grid.centres(rim + outward / 2)[:, axis]
        way, reaches = ("high", faces.max()) if outward[axis] > 0 else ("low", faces.min())
        limits = {str(cause): float(np.mean(causes == cause)) for cause in np.unique(causes)}
        result.append(Edge(f"{system.state_names[axis]} {way}", float(reaches), limits))
    return result


@dataclass(frozen=True)
class GridDiagnosis(Diagnosis):
    problem: Problem
    grid: Grid
    alive: Array  # The true states that the proof keeps, with the goal.
    starts: Array  # The cells from which an episode may start.

    def points(self) -> Array:
        return self.grid.centres(np.argwhere(self.starts))

    def frontier(self) -> Array:
        maybe_safe = CellBounds(self.problem, self.grid).least_constraint().high >= 0
        grid, cells = self.grid, [np.zeros((0, self.alive.ndim), int)]
        for _, outward, rim in _sides(grid, self.starts):
            cells.append(rim[_read(grid, maybe_safe, rim + outward)])
        return grid.centres(np.concatenate(cells))

    def surely_safe(self, states: Array) -> Array:
        least = CellBounds(self.problem, self.grid).least_constraint()
        return self.grid.read((least.low >= 0) | self.alive, states)

    def levels(self) -> tuple[float, float]:
        bounds, alive = CellBounds(self.problem, self.grid), self.alive.ravel()
        V = lyapunov_floor(self.problem, bounds)
        H = bounds.least_constraint().low.ravel()
        assert V is not None
        # Raise e from 0. The uncertified cells whose constraints are still at least e cap c.
        outside = H[~alive & (H >= 0)]
        cuts = np.quantile(outside, np.linspace(0, 1, 65), method="lower") if len(outside) else []
        options = []
        for e in (0.0, *np.nextafter(cuts, np.inf)):
            c = min(np.nextafter(V[~alive & (e <= H)].min(initial=np.inf), -np.inf), V.max())
            options.append((np.sum((c >= V) & (e <= H)), -e, c))
        _, minus_e, c = max(options)
        return float(c), float(-minus_e)

    def edges(self) -> list[Edge]:
        goal, formula = np.zeros_like(self.alive), self.problem.system.goal
        if formula is not None:
            goal = CellBounds(self.problem, self.grid).on_cells(formula).low >= 0
        return _edges(self.problem, self.grid, self.alive, goal)

    def why_empty(self) -> str:
        return why_empty(self.problem, self.grid)
