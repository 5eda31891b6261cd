"""Strips, the linear bounds of set membership, on unknowns and parameters; and their mixes.

Any multipliers give a valid combination, so only its error needs care, not how they were chosen.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy

from ...expressions.interval import Interval
from ...plant.system import System
from ...support.arrays import Array
from .equations import Equations
from .steps import columns, enclose, partials

_ROUNDING = 1e-13  # Of the sizes of the terms in a sum.
_RIDGE = 1e-13
_NEIGHBOURS = 12


class Strips(NamedTuple):
    """For each point, some strips |slopes z - value| <= radius. One that says nothing is 0."""

    points: Array
    z: Interval
    slopes: Array  # (N, strips, k + p)
    value: Array
    radius: Array
    noise: Array  # (N, strips, disturbances): further errors, which have mean 0.

    @property
    def says_something(self) -> Array:
        return np.asarray(self.radius > 0)

    @property
    def noise_size(self) -> Array:
        """Half the range of each strip's noise."""
        return np.asarray(np.abs(self.noise).sum(axis=2))

    def take(self, index: Any) -> Strips:
        return Strips(*(part[index] for part in self))  # type: ignore[arg-type]


class Estimates(NamedTuple):
    """Each unknown's smooth part at each point: within `bias` of `values`, but for noise."""

    states: Array
    values: Array
    bias: Array
    noise: Array


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("nij,nj->ni", matrices, vectors))


def linearised(system: System, equations: Equations, outcome: Interval) -> Strips:
    z, count, learned = equations.z, len(equations.points), system.roles.learned
    slopes = partials(equations.formulas, learned, equations.arguments(columns(z)), count)
    centre = equations.arguments(columns(Interval.of(z.middle)))
    target = outcome - equations.rest - enclose(equations.formulas, centre, count)
    value = target.middle + _times(slopes.middle, z.middle)
    radius = target.width / 2 + _times(slopes.width, z.width) / 4
    radius += _ROUNDING * _times(slopes.magnitude, z.magnitude) + 1e-300
    known = np.isfinite(value + radius + equations.noise.sum(axis=2))
    result = Strips(
        system.wrapped(equations.points),
        z,
        np.where(known[..., None], slopes.middle, 0.0),
        np.where(known, value, 0.0),
        np.where(known, radius, 0.0),
        np.where(known[..., None], equations.noise, 0.0),
    )
    return lasting(system, result)


def lasting(system: System, strips: Strips) -> Strips:
    """The same, with each per-episode parameter anywhere in its range, so that episodes may mix."""
    if not system.is_per_episode.any():
        return strips
    unknowns = strips.slopes.shape[-1] - len(system.is_per_episode)
    slopes, z = strips.slopes * np.pad(system.is_per_episode, (unknowns, 0)), strips.z
    spread = _times(np.abs(slopes), z.width / 2 + _ROUNDING * z.magnitude)
    return strips._replace(
        slopes=strips.slopes - slopes,
        value=strips.value - _times(slopes, z.middle),
        radius=strips.radius + spread,
    )


def _moved(system: System, slopes: Array, points: Array, to: Array) -> Array:
    """What strips gain in radius when they are read as strips about other points."""
    change = np.abs(system.difference(points, to)) @ system.prior_slopes.T
    return np.asarray((np.abs(slopes[..., : change.shape[-1]]) * change[..., None, :]).sum(axis=-1))


def averaged(system: System, strips: Strips, windows: Array, end_errors: Array) -> Strips:
    """The mean strip of each window of consecutive steps, in which inner readings cancel.

    `strips` take the readings as exact. `end_errors` bounds what the two outer ones add to the sum.
    """
    inner, middle = strips.take(windows), strips.take(windows[:, windows.shape[1] // 2])
    radius = inner.radius + _moved(system, inner.slopes, inner.points, middle.points[:, None])
    radius += _ROUNDING * np.abs(inner.value)
    known: Array = np.all(inner.says_something, axis=1)
    return middle._replace(
        slopes=inner.slopes.mean(axis=1) * known[..., None],
        value=inner.value.mean(axis=1) * known,
        radius=(radius.sum(axis=1) + end_errors) / windows.shape[1] * known,
    )


def paired(system: System, strips: Strips) -> Strips:
    """Each point's strips, then those of a near point that mixes the terms in other shares."""
    places = strips.points * (system.prior_slopes / system.unknown_box[:, 1:]).sum(axis=0)
    ranks = range(1, min(_NEIGHBOURS, len(places)) + 1)
    near = scipy.spatial.KDTree(places).query(places, ranks)[1]
    slopes = strips.slopes[near]
    radius = strips.radius[near] + _moved(
        system, slopes, strips.points[near], strips.points[:, None]
    )
    contrast = (np.abs(slopes - strips.slopes[:, None]) * strips.z.width[:, None, None]).sum(
        axis=-1
    )
    worth = contrast * (radius > 0) / (radius + strips.radius[:, None] + 1e-100)
    choice = np.arange(len(near)), worth.sum(axis=-1).argmax(axis=1)
    other = strips.take(near[choice])._replace(radius=radius[choice])
    stacked = (np.concatenate(pair, axis=1) for pair in zip(strips[2:], other[2:], strict=True))
    return Strips(strips.points, strips.z, *stacked)


def _errors(strips: Strips, variables: slice) -> tuple[Array, Array]:
    """The covariance of the strips if each error were noise, as (scales, well-scaled matrix)."""
    sources = strips.slopes[..., variables] * strips.z.width[:, None, variables] / 2
    sources = np.concatenate([sources, strips.noise], axis=2)
    sizes = np.hypot(np.linalg.norm(sources, axis=2), strips.radius)
    sizes = np.where(sizes > 1e-100, sizes, 1e100)
    sources, own = sources / sizes[..., None], (strips.radius / sizes) ** 2 + _RIDGE
    return sizes, sources @ sources.swapaxes(1, 2) + own[..., None] * np.eye(own.shape[1])


def gains(strips: Strips, nuisance: slice) -> Array:
    """For each variable, the mix of strips that shows it best: (N, k + p, strips)."""
    sizes, covariance = _errors(strips, nuisance)
    mixes = np.linalg.solve(covariance, strips.slopes / sizes[..., None]) / sizes[..., None]
    return np.asarray(mixes.swapaxes(1, 2))


def mixed(strips: Strips, mix: Array) -> Strips:
    rounding = _ROUNDING * (
        np.abs(strips.value) + _times(np.abs(strips.slopes), strips.z.magnitude)
    )
    return strips._replace(
        slopes=mix @ strips.slopes,
        value=_times(mix, strips.value),
        radius=_times(np.abs(mix), strips.radius + rounding),
        noise=mix @ strips.noise,
    )


def decorrelated(strips: Strips, unknowns: int) -> Strips:
    """Mixes of the strips in which the unknowns cancel as far as they can."""
    sizes, covariance = _errors(strips, slice(unknowns))
    return mixed(strips, np.linalg.inv(np.linalg.cholesky(covariance)) / sizes[:, None])


def without_unknowns(strips: Strips, unknowns: int) -> Strips:
    """Strips about the parameters alone."""
    slopes, z = strips.slopes[..., :unknowns], strips.z[:, :unknowns]
    return strips._replace(
        z=strips.z[:, unknowns:],
        slopes=strips.slopes[..., unknowns:],
        value=strips.value - _times(slopes, z.middle),
        radius=strips.radius + _times(np.abs(slopes), z.width / 2),
    )


def surprise(strips: Strips) -> Array:
    """How far each step is from the middle of what was known, in units of its noise."""
    sizes, misses = strips.noise_size, strips.value - _times(strips.slopes, strips.z.middle)
    residuals = misses / np.where(sizes, sizes, np.inf)
    return np.where(sizes.any(axis=1), residuals.sum(axis=1), np.nan)


def isolating(strips: Strips, unknowns: int) -> Array:
    """For each unknown, the mix of strips in which its slope is 1. NaN where there is none."""
    mix = gains(strips, slice(None))[:, :unknowns]
    own = np.einsum("nki,nik->nk", mix, strips.slopes[..., :unknowns])
    return np.asarray(mix / np.where(own > 0, own, np.nan)[..., None])


def solved(isolated: Strips) -> Estimates:
    """From a strip for each unknown. The bias is infinite where it says nothing of that one."""
    others = isolated.slopes - np.eye(*isolated.slopes.shape[1:])
    values = isolated.value - _times(others, isolated.z.middle)
    bias = isolated.radius + _times(np.abs(others), isolated.z.width / 2)
    known = np.isfinite(values + bias)
    return Estimates(isolated.points, values, np.where(known, bias, np.inf), isolated.noise_size)


def estimates(strips: Strips, unknowns: int) -> Estimates:
    return solved(mixed(strips, isolating(strips, unknowns)))
