"""Linear bounds on the unknowns at a point and on the parameters, and ways to combine them.

Any multipliers give a valid combination, so only its error needs care, not how they were chosen.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy

from ..expressions.interval import Interval
from ..plant.system import System
from ..support.arrays import Array
from .holds import Equations
from .steps import columns, enclose, partials

_ROUNDING = 1e-13  # Of the sizes of the terms in a sum.
_RIDGE = 1e-13
_NEIGHBOURS = 12


class Rows(NamedTuple):
    """For each point, |slopes z - value| <= radius, row by row. A row that says nothing is 0."""

    points: Array
    z: Interval
    slopes: Array  # (N, rows, k + p)
    value: Array
    radius: Array
    noise: Array  # (N, rows, disturbances): further errors, which have mean 0.

    @property
    def says_something(self) -> Array:
        return np.asarray(self.radius > 0)

    def take(self, index: Any) -> Rows:
        return Rows(*(part[index] for part in self))  # type: ignore[arg-type]


class Estimates(NamedTuple):
    """Each unknown's smooth part at each point: within `bias` of `values`, but for noise."""

    states: Array
    values: Array
    bias: Array
    noise: Array


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("nij,nj->ni", matrices, vectors))


def linearised(system: System, equations: Equations, outcome: Interval) -> Rows:
    z, count, first = equations.z, len(equations.points), len(system.state_names)
    learned = range(first, first + z.low.shape[1])
    slopes = partials(equations.formulas, learned, equations.arguments(columns(z)), count)
    centre = equations.arguments(columns(Interval.of(z.middle)))
    target = outcome - equations.rest - enclose(equations.formulas, centre, count)
    value = target.middle + _times(slopes.middle, z.middle)
    radius = target.width / 2 + _times(slopes.width, z.width) / 4
    radius += _ROUNDING * _times(slopes.magnitude, z.magnitude) + 1e-300
    known = np.isfinite(value + radius + equations.noise.sum(axis=2))
    return Rows(
        system.wrapped(equations.points),
        z,
        np.where(known[..., None], slopes.middle, 0.0),
        np.where(known, value, 0.0),
        np.where(known, radius, 0.0),
        np.where(known[..., None], equations.noise, 0.0),
    )


def _moved(system: System, slopes: Array, points: Array, to: Array) -> Array:
    """What rows gain in radius when they are read as rows about other points."""
    change = np.abs(system.difference(points, to)) @ system.prior_slopes.T
    return np.asarray((np.abs(slopes[..., : change.shape[-1]]) * change[..., None, :]).sum(axis=-1))


def averaged(system: System, rows: Rows, windows: Array, end_errors: Array) -> Rows:
    """The mean row of each window of consecutive steps, in which inner readings cancel.

    `rows` take the readings as exact. `end_errors` bounds what the two outer ones add to the sum.
    """
    inner, middle = rows.take(windows), rows.take(windows[:, windows.shape[1] // 2])
    radius = inner.radius + _moved(system, inner.slopes, inner.points, middle.points[:, None])
    radius += _ROUNDING * np.abs(inner.value)
    known: Array = np.all(inner.says_something, axis=1)
    return middle._replace(
        slopes=inner.slopes.mean(axis=1) * known[..., None],
        value=inner.value.mean(axis=1) * known,
        radius=(radius.sum(axis=1) + end_errors) / windows.shape[1] * known,
    )


def paired(system: System, rows: Rows) -> Rows:
    """Each point's rows, then those of a near point that mixes the terms in other shares."""
    places = rows.points * (system.prior_slopes / system.unknown_box[:, 1:]).sum(axis=0)
    ranks = range(1, min(_NEIGHBOURS, len(places)) + 1)
    near = scipy.spatial.KDTree(places).query(places, ranks)[1]
    slopes = rows.slopes[near]
    radius = rows.radius[near] + _moved(system, slopes, rows.points[near], rows.points[:, None])
    contrast = (np.abs(slopes - rows.slopes[:, None]) * rows.z.width[:, None, None]).sum(axis=-1)
    worth = contrast * (radius > 0) / (radius + rows.radius[:, None] + 1e-100)
    choice = np.arange(len(near)), worth.sum(axis=-1).argmax(axis=1)
    other = rows.take(near[choice])._replace(radius=radius[choice])
    stacked = (np.concatenate(pair, axis=1) for pair in zip(rows[2:], other[2:], strict=True))
    return Rows(rows.points, rows.z, *stacked)


def _errors(rows: Rows, variables: slice) -> tuple[Array, Array]:
    """The covariance of the rows if each error were noise, as (scales, well-scaled matrix)."""
    sources = rows.slopes[..., variables] * rows.z.width[:, None, variables] / 2
    sources = np.concatenate([sources, rows.noise], axis=2)
    sizes = np.hypot(np.linalg.norm(sources, axis=2), rows.radius)
    sizes = np.where(sizes > 1e-100, sizes, 1e100)
    sources, own = sources / sizes[..., None], (rows.radius / sizes) ** 2 + _RIDGE
    return sizes, sources @ sources.swapaxes(1, 2) + own[..., None] * np.eye(own.shape[1])


def gains(rows: Rows, nuisance: slice) -> Array:
    """For each variable, the mix of rows that shows it best: (N, k + p, rows)."""
    sizes, covariance = _errors(rows, nuisance)
    solved = np.linalg.solve(covariance, rows.slopes / sizes[..., None]) / sizes[..., None]
    return np.asarray(solved.swapaxes(1, 2))


def mixed(rows: Rows, mix: Array) -> Rows:
    rounding = _ROUNDING * (np.abs(rows.value) + _times(np.abs(rows.slopes), rows.z.magnitude))
    return rows._replace(
        slopes=mix @ rows.slopes,
        value=_times(mix, rows.value),
        radius=_times(np.abs(mix), rows.radius + rounding),
        noise=mix @ rows.noise,
    )


def decorrelated(rows: Rows, unknowns: int) -> Rows:
    """Mixes of the rows in which the unknowns cancel as far as they can."""
    sizes, covariance = _errors(rows, slice(unknowns))
    return mixed(rows, np.linalg.inv(np.linalg.cholesky(covariance)) / sizes[:, None])


def without_unknowns(rows: Rows, unknowns: int) -> Rows:
    """Rows about the parameters alone."""
    slopes, z = rows.slopes[..., :unknowns], rows.z[:, :unknowns]
    return rows._replace(
        z=rows.z[:, unknowns:],
        slopes=rows.slopes[..., unknowns:],
        value=rows.value - _times(slopes, z.middle),
        radius=rows.radius + _times(np.abs(slopes), z.width / 2),
    )


def surprise(rows: Rows) -> Array:
    """How far each step is from the middle of what was known, in units of its noise."""
    sizes = np.abs(rows.noise).sum(axis=2)
    residuals = (rows.value - _times(rows.slopes, rows.z.middle)) / np.where(sizes, sizes, np.inf)
    return np.where(sizes.any(axis=1), residuals.sum(axis=1), np.nan)


def estimates(rows: Rows, unknowns: int) -> Estimates:
    """The bias is infinite where the rows say nothing of an unknown."""
    mix = gains(rows, slice(None))[:, :unknowns]
    own = np.einsum("nki,nik->nk", mix, rows.slopes[..., :unknowns])
    one_each = mixed(rows, mix / np.where(own > 0, own, np.nan)[..., None])
    others = one_each.slopes - np.eye(unknowns, rows.slopes.shape[2])
    values = one_each.value - _times(others, rows.z.middle)
    bias = one_each.radius + _times(np.abs(others), rows.z.width / 2)
    known = np.isfinite(values + bias)
    noise = np.abs(one_each.noise).sum(axis=2)
    return Estimates(rows.points, values, np.where(known, bias, np.inf), noise)
