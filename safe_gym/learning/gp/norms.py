"""Assumptions that provably cover given formulas, on the whole state box.

docs/learning.md derives the bounds. Least squares only proposes a sum of kernels.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from decimal import ROUND_CEILING, Context
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ...errors import SafeGymError
from ...expressions.formula import Formula
from ...expressions.interval import Interval
from ...plant.system import System
from ...plant.unknown import AnyUnknown, SlopeUnknown, Unknown
from ...support.arrays import Array, lattice
from ...support.threads import one_blas_thread
from .basis import choose_basis

_STATE_NODES = {1: 16_385, 2: 361, 3: 57}  # Along each axis, by the number of axes.
_PARAMETER_NODES = {1: 33, 2: 9, 3: 4, 4: 3}
_MOST_NODES, _CHUNK = 2_000_000, 4096
_RIDGES = 10.0 ** np.arange(0, -14.1, -0.5)
_PRICE_OF_NORM = 0.01  # The tolerance that is as costly as a unit of norm_bound * scale.
_LEAST = 1e-9  # A plant file takes no bound of 0.
_EPSILON = float(np.finfo(float).eps)


class _Lattice(NamedTuple):
    """Nodes along the unknown's states, then along the formula's parameters."""

    variables: list[int]
    axes: list[Array]

    def _boxes(self, lows: list[Array], highs: list[Array]) -> list[Interval]:
        box = [Interval.of(0.0)] * (max(self.variables) + 1)
        for index, low, high in zip(self.variables, np.ix_(*lows), np.ix_(*highs), strict=True):
            box[index] = Interval(low, high)
        return box

    @property
    def cells(self) -> list[Interval]:
        return self._boxes([axis[:-1] for axis in self.axes], [axis[1:] for axis in self.axes])

    def values(self, formula: Formula, states: int) -> Interval:
        """As (nodes of the states, nodes of the parameters)."""
        shape = [len(axis) for axis in self.axes]
        at_nodes = formula.over(self._boxes(self.axes, self.axes))
        return at_nodes.map(
            lambda end: np.broadcast_to(end, shape).reshape(np.prod(shape[:states]), -1)
        )


def cover(
    system: System, unknown: AnyUnknown, texts: Sequence[str], tolerance: float | None = None
) -> AnyUnknown:
    """The unknown, with bounds that hold for each formula and every value of its parameters.

    With a kernel, `tolerance` asks for the least norm within it. By default the two are balanced.
    """
    formulas = {text: _read(system, unknown, text) for text in texts}
    with one_blas_thread(), np.errstate(all="ignore"):
        if isinstance(unknown, SlopeUnknown):
            found = [_size_and_slopes(system, unknown, *each) for each in formulas.items()]
            bound, *slope = map(_rounded_up, np.max(found, axis=0))
            return replace(unknown, bound=max(bound, _LEAST), slope=tuple(slope))
        found = [_norm_and_error(system, unknown, *each, tolerance) for each in formulas.items()]
    norm, error = map(_rounded_up, np.max(found, axis=0))
    return replace(unknown, norm_bound=max(norm, _LEAST), tolerance=error)


def _rounded_up(value: float) -> float:
    """To 3 digits. The margin covers the few sums and products that made the value."""
    return float(Context(3, ROUND_CEILING).create_decimal_from_float(value * (1 + 1e-9)))


def _read(system: System, unknown: AnyUnknown, text: str) -> Formula:
    key, states = f"{text!r:.60}", system.state_names
    formula = system.formula(text, key, system.parameter_names)
    for index in formula.variables:
        if index in system.roles.states and index not in unknown.axes:
            raise SafeGymError(f"{key}: {states[index]} is not in unknowns.{unknown.name}.of")
    if sum(index not in system.roles.states for index in formula.variables) > max(_PARAMETER_NODES):
        raise SafeGymError(f"{key}: over the limit of {max(_PARAMETER_NODES)} names with a range")
    return formula


def _lattice(system: System, unknown: AnyUnknown, formula: Formula) -> _Lattice:
    ranged = [index for index in formula.variables if index not in system.roles.states]
    counts = [
        _PARAMETER_NODES[len(ranged)] if index in formula.derivative(index).variables else 2
        for index in ranged
    ]
    size = len(unknown.axes)
    along = min(_STATE_NODES[size], int((_MOST_NODES / np.prod(counts)) ** (1 / size)))
    variables = [*unknown.axes, *ranged]
    sides = zip(system.variable_box[variables], [along] * size + counts, strict=True)
    return _Lattice(variables, [np.linspace(low, high, count) for (low, high), count in sides])


def _size_and_slopes(system: System, unknown: SlopeUnknown, text: str, formula: Formula) -> Array:
    cells = _lattice(system, unknown, formula).cells
    parts = [formula, *map(formula.derivative, unknown.axes)]
    found = np.array([np.max(part.tightly_over(cells).magnitude) for part in parts])
    if not np.isfinite(found).all():
        raise SafeGymError(
            f"{text!r:.60}: no finite slope can be proved, as for a root at 0. Use a kernel, whose "
            "tolerance can cover that"
        )
    return found


def _between_nodes(formula: Formula, nodes: _Lattice) -> float:
    """How far the formula can be from its multilinear interpolant."""
    cells, total = nodes.cells, 0.0
    spread = formula.over(cells).width
    for index in nodes.variables:
        slope, side = formula.derivative(index), cells[index].width
        by_slope = slope.over(cells).width * side / 4
        by_curvature = slope.derivative(index).over(cells).magnitude * side**2 / 8
        # Curvature counts only where the slope is defined: that of sqrt(x^2) simplifies to 0.
        total += np.fmin(
            np.where((by_curvature < by_slope) & (by_slope < np.inf), by_curvature, by_slope),
            spread,
        )
    return float(np.max(total))


def _norm_and_error(
    system: System, unknown: Unknown, text: str, formula: Formula, tolerance: float | None
) -> Array:
    size, kernel, fine = len(unknown.axes), unknown.kernel, _lattice(system, unknown, formula)
    box = system.state_box[list(unknown.axes)]
    # With no noise the basis is as rich as it can be, whatever norm the file states so far.
    unit = replace(unknown, norm_bound=1.0, noise=0.0, tolerance=0.0)
    basis = choose_basis(unit, tuple(map(tuple, box.tolist())))
    between, sag = _between_nodes(formula, fine), unit.interpolation_error(fine.axes[:size])
    targets = fine._replace(axes=basis.axes + fine.axes[size:]).values(formula, size).middle
    values = fine.values(formula, size)
    if not np.isfinite(between + np.square(targets).sum() + values.width.sum()):
        raise SafeGymError(
            f"{text!r:.60}: it overflows, or cannot be proved defined, on the state box"
        )
    # The rounding of a kernel's value, and of a sum of them, for weights of total size 1.
    rounding = _EPSILON * (2 * len(basis) + 64 + 16 * (np.ptp(box, axis=1) / kernel.lengths).sum())
    gram, features = kernel(basis.centres, basis.centres), basis.at(lattice(basis.axes))[0]
    gains, directions = np.linalg.eigh(features.T @ features)
    aims = directions.T @ (features.T @ targets) / unknown.scale

    proposals = []
    for ridge in _RIDGES * gains[-1]:
        theta = directions @ (aims / (np.maximum(gains, 0) + ridge)[:, None])
        weights = solve_triangular(basis.factor, theta, lower=True, trans="T")
        total = np.abs(weights).sum(axis=0)
        norm = np.sqrt(((weights * (gram @ weights)).sum(axis=0) + rounding * total**2).max())
        margin = between + norm * sag + unknown.scale * rounding * total.max()
        likely = np.abs(unknown.scale * (features @ theta) - targets).max() + margin
        proposals.append((norm, likely, margin, weights))

    points = lattice(fine.axes[:size])

    def miss(weights: Array) -> float:
        parts = (slice(start, start + _CHUNK) for start in range(0, len(points), _CHUNK))
        sums = ((part, kernel(points[part], basis.centres) @ weights) for part in parts)
        return float(
            np.max([(values[part] - unknown.scale * s).magnitude.max() for part, s in sums])
        )

    if tolerance is None:
        price = _PRICE_OF_NORM * unknown.scale
        norm, _, margin, weights = min(proposals, key=lambda each: each[1] + price * each[0])
        return np.array([norm, miss(weights) + margin])
    for norm, likely, margin, weights in proposals:
        if likely <= tolerance and _rounded_up(error := miss(weights) + margin) <= tolerance:
            return np.array([norm, error])
    raise SafeGymError(
        f"{text!r:.60}: the least tolerance found is about "
        f"{min(each[1] for each in proposals):.2g}. Allow more, or shorten the lengthscale"
    )
