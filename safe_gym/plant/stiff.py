"""One hold of a stiff plant, by extrapolation of the linearly implicit Euler method.

Its steps follow accuracy alone, so the work hardly depends on how stiff the plant is.
"""

from __future__ import annotations

import numpy as np

from ..errors import SafeGymError
from ..expressions.compiled import CompiledProgram, run_steps
from ..support.arrays import Array
from ..support.jit import compiled

_ORDER = 6  # A step is taken in 2, 4, ... substeps, so that each run passes its middle.
# As shares of the state box: of a step's end, and of the cubic through it. Its halves are the arcs,
# whose cubics are 16 times as close.
_TOLERANCE, _CUBIC_TOLERANCE = 1e-9, 1e-5
_NUDGE = 1e-8
_SHORTEST, _MOST_ATTEMPTS = 1e-14, 200_000

_Field = tuple[Array, Array, Array, Array, Array]  # A program's tables, and the walls.


class StiffProgram(CompiledProgram):
    """Its results are the rates of its first variables."""

    def arcs(
        self, starts: Array, held: Array, dt: float, walls: Array, sizes: Array
    ) -> tuple[Array, Array]:
        """Each arc's row of `starts`, in order; and its ends and tangents, as (arcs, 4, n)."""
        field = self._steps, self._variables, self._slots.copy(), self._results, walls
        owners, arcs = _arcs(field, starts, held, dt, sizes)
        if not len(owners):
            raise SafeGymError(
                f"the simulator cannot follow this plant through one hold in {_MOST_ATTEMPTS:,} "
                "steps: it swings or switches too fast. Shorten dt, or smooth [dynamics]"
            )
        return owners, arcs


@compiled
def _rates(field: _Field, state: Array, held: Array) -> Array:
    """Past a wall, where the model may be undefined, they are those on the wall."""
    inside, walls = np.empty((1, len(state))), field[4]
    for i in range(len(state)):
        inside[0, i] = min(max(state[i], walls[i, 0]), walls[i, 1])
    return run_steps(field[0], field[1], field[2], field[3], inside, held)[0]  # type: ignore[no-any-return]


@compiled
def _jacobian(field: _Field, state: Array, rates: Array, held: Array, sizes: Array) -> Array:
    """By differences in the direction of motion, so that a wall that is pressed on shows."""
    jacobian, nudged = np.empty((len(state), len(state))), state.copy()
    for j in range(len(state)):
        nudge = _NUDGE * max(sizes[j], 1e-4 * abs(state[j])) * (1 if rates[j] >= 0 else -1)
        nudged[j] += nudge
        moved, nudged[j] = _rates(field, nudged, held), state[j]
        for i in range(len(state)):
            jacobian[i, j] = (moved[i] - rates[i]) / nudge
    return jacobian


@compiled
def _resolvent(jacobian: Array, h: float) -> Array:
    """h (I - h J)^-1 by Gauss-Jordan. A singular one gives NaN, where LAPACK's would raise."""
    n = len(jacobian)
    both = np.zeros((n, 2 * n))
    for i in range(n):
        for j in range(n):
            both[i, j] = (i == j) - h * jacobian[i, j]
        both[i, n + i] = h
    for k in range(n):
        pivot = k
        for i in range(k, n):
            pivot = i if abs(both[i, k]) > abs(both[pivot, k]) else pivot
        scale = 1 / both[pivot, k]
        for j in range(2 * n):
            both[pivot, j], both[k, j] = both[k, j], both[pivot, j] * scale
        for i in range(n):
            factor = both[i, k] if i != k else 0.0
            for j in range(2 * n if factor else 0):
                both[i, j] -= factor * both[k, j]
    return both[:, n:]


@compiled
def _extrapolate(
    field: _Field, state: Array, first: Array, held: Array, jacobian: Array, h: float
) -> Array:
    """Row 0 has the changes to the middle and to the end. Row 1 has them to one order less."""
    n = len(state)
    table, at = np.zeros((_ORDER, 2, n)), np.empty(n)
    for run in range(_ORDER):
        substeps, change = 2 * (run + 1), table[run, 1]
        resolvent, rates = _resolvent(jacobian, h / substeps), first
        for substep in range(substeps):
            if substep:
                rates = _rates(field, at, held)
            for i in range(n):
                for j in range(n):
                    change[i] += resolvent[i, j] * rates[j]
                at[i] = state[i] + change[i]
                if substep == run:
                    table[run, 0, i] = change[i]
        for row in range(run - 1, -1, -1):  # Aitken and Neville's scheme, in place.
            for place in range(2):
                for i in range(n):
                    finer = table[row + 1, place, i]
                    gain = (finer - table[row, place, i]) * (row + 1) / (run - row)
                    table[row, place, i] = finer + gain
    return table


@compiled
def _attempt(
    field: _Field, state: Array, held: Array, sizes: Array, h: float, halves: Array
) -> float:
    """Write the step's two arcs. Returns the factor on h that its errors allow: 1 if just so."""
    first = _rates(field, state, held)
    table = _extrapolate(field, state, first, held, _jacobian(field, state, first, held, sizes), h)
    for i in range(len(state)):
        halves[0, 0, i], halves[1, 1, i] = state[i], state[i] + table[0, 1, i]
        halves[0, 1, i] = halves[1, 0, i] = state[i] + table[0, 0, i]
    middle, last = _rates(field, halves[0, 1], held), _rates(field, halves[1, 1], held)
    error = bulge = 1e-30
    for i in range(len(state)):
        halves[0, 2, i], halves[1, 3, i] = h / 2 * first[i], h / 2 * last[i]
        halves[0, 3, i] = halves[1, 2, i] = h / 2 * middle[i]
        cubic = table[0, 1, i] / 2 + h * (first[i] - last[i]) / 8
        error += abs(table[0, 1, i] - table[1, 1, i]) / sizes[i]
        bulge += abs(table[0, 0, i] - cubic) / sizes[i]
    if not np.isfinite(error + bulge):
        return 0.0
    return float(min((_TOLERANCE / error) ** (1 / _ORDER), (_CUBIC_TOLERANCE / bulge) ** 0.25))


@compiled
def _doubled(values: Array) -> Array:
    longer = np.empty(2 * len(values))
    for index in range(len(values)):
        longer[index] = values[index]
    return longer


@compiled
def _arcs(
    field: _Field, starts: Array, held: Array, dt: float, sizes: Array
) -> tuple[Array, Array]:
    """No arcs at all if a hold cannot be finished."""
    n, walls, count = starts.shape[1], field[4], 0
    owners, flat = np.empty(128), np.empty(128 * 4 * n)
    for row in range(len(starts)):
        state, left, h = starts[row].copy(), dt, dt
        for _ in range(_MOST_ATTEMPTS):
            if count == len(owners):
                owners, flat = _doubled(owners), _doubled(flat)
            halves = flat[count * 4 * n : (count + 2) * 4 * n].reshape(2, 4, n)
            room = _attempt(field, state, held[row : row + 1], sizes, h, halves)
            if room >= 1 or (room > 0 and h <= _SHORTEST * dt):
                owners[count] = owners[count + 1] = row
                count, left = count + 2, left - h
                if left <= 0:
                    break
                for i in range(n):
                    state[i] = min(max(halves[1, 1, i], walls[i, 0]), walls[i, 1])
            h = min(max(h * min(max(0.85 * room, 0.1), 5.0), _SHORTEST * dt), left)
        if left > 0:
            count = 0
            break
    return owners[:count], flat[: count * 4 * n].reshape(count, 4, n)
