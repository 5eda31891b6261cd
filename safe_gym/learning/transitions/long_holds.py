"""Strips from holds that are too long for one equation, by way of a validated integrator.

docs/learning.md has the proof. The integrator is the tube's, which the shield lends.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from ...expressions.interval import Interval
from ...plant.system import System
from ...support.arrays import Array
from . import pieces
from .causes import Cause
from .review import graded
from .steps import Knowledge, Steps, columns, partials
from .strips import Strips, lasting

_ROUNDING = 1e-12  # Of the sizes of the terms in a sum.
_RIDGE = 1e-12

ROBOT_SUBSTEPS = 8  # The fewest in a robot's hold. More would hardly tighten what friction blurs.


class Holds(NamedTuple):
    """A row for each. z is the smooth part of each unknown at `points`, then the parameters."""

    start: Interval
    held: Interval  # The inputs, then the signals.
    points: Array
    z: Interval
    spokes: Array | None = None  # For all rows, as `Parameters.spokes`, if z has no unknowns.


class Ends(NamedTuple):
    """Where the cause is USED, a hold ends at offsets + slopes z + generators @ [-1, 1]."""

    offsets: Array
    slopes: Array
    generators: Array
    causes: Array
    substeps: int  # The work that all this took.


class Hold(NamedTuple):
    """It ends at centre + by_start dx + by_z dz + generators @ [-1, 1], if it stays in the box.

    dx and dz are how far its start and z are from the middles of their ranges.
    """

    centre: Array
    by_start: Array
    by_z: Array
    generators: Array
    passed: Array  # A box round its whole path.
    may_touch: bool = False  # Whether a robot may meet an obstacle, and so end elsewhere.


class Integrator(Protocol):
    """`substeps` is the fewest to take in a hold."""

    def __call__(self, holds: Holds, substeps: int) -> Ends: ...

    def warm_up(self) -> None:
        """Compile whatever it needs."""

    def from_box(
        self,
        middle: Array,
        radius: Array,
        given: Array,
        is_slowed: Array,
        substeps: int,
        seconds: float | None = None,
    ) -> Hold | None:
        """None if it cannot be bounded. `given` has the ranges of z, `held` and the point.

        The rate of a hidden state that `is_slowed` is any share of what its equation says. The hold
        lasts `seconds`, or else dt.
        """


class Integrated(NamedTuple):
    strips: Strips
    causes: Array
    substeps: int

    @property
    def is_impossible(self) -> Array:
        """For each step, whether no z within its range explains it."""
        strips = self.strips
        reach = Interval.of(strips.slopes) * strips.z[:, None]
        total = sum(columns(reach), Interval.of(0.0)).widened(strips.radius)
        return np.asarray(((strips.value < total.low) | (strips.value > total.high)).any(axis=1))


def spread_order(count: int) -> Array:
    """Rows in an order of which any first part is spread over them all."""
    return np.argsort(np.arange(count) * (5**0.5 - 1) / 2 % 1)


def dwelling_points(known: Knowledge, start: Interval, held: Interval, end: Interval) -> Array:
    """Where the path spends its time: near the end, along an axis that settles. Any is sound."""
    system, at = known.system, Interval.of(end.middle)
    if not system.unknowns or system.inverse_dynamics:
        return np.asarray(end.middle)
    arguments = [
        *columns(at),
        *(Interval.of(each.middle) for each in known.over(at)),
        *columns(held),
    ]
    slopes = partials(system.dynamics, system.roles.states, arguments, len(at.low)).middle
    decay = np.nan_to_num(-system.dt * np.diagonal(slopes, axis1=1, axis2=2)).clip(0)
    return np.asarray(end.middle + (start.middle - end.middle) * np.exp(-decay / 3) / 2)


def _mixes(generators: Array, effects: Array, misses: Array) -> Array:
    """Rows of multipliers for the states, as if each generator were noise. Any are sound.

    They are each state; those that whiten the generators; the one that shows each column of
    `effects` best; and the one that shows best if the step is impossible.
    """
    count, n, _ = effects.shape
    sizes = np.linalg.norm(generators, axis=2, keepdims=True) + 1e-100
    generators, effects = generators / sizes, effects / sizes
    spread = generators @ generators.swapaxes(1, 2) + _RIDGE * np.eye(n)
    whitening = np.linalg.inv(np.linalg.cholesky(spread))
    whitened = whitening @ effects
    axes, gains, _ = np.linalg.svd(whitened)
    doubts = 1 + np.pad(gains, ((0, 0), (0, n - gains.shape[1]))) ** 2
    aims = np.concatenate([whitened, whitening @ (misses[..., None] / sizes)], axis=2)
    best = (aims.swapaxes(1, 2) @ axes / doubts[:, None]) @ axes.swapaxes(1, 2) @ whitening
    others = np.concatenate([axes.swapaxes(1, 2) @ whitening, best], axis=1)
    identity = np.broadcast_to(np.eye(n), (count, n, n))
    return np.concatenate([identity, others / sizes.swapaxes(1, 2)], axis=1)


def _nearest_turn(system: System, end: Interval, expected: Array, reach: Array) -> Interval:
    """The end, with each angle in the one turn that is within `reach` of `expected`; or NaN."""
    shift = system.turns * np.round(
        (expected - end.middle) / np.where(system.turns, system.turns, 1)
    )
    in_doubt = (system.turns > 0) & ~(reach + end.width < 0.49 * system.turns)
    return (end + Interval.of(shift)).undefined_where(in_doubt)


def _joined(parts: list[Ends], ranges: list[Interval]) -> Ends:
    """One line that holds on the union of these ranges of z, from a line on each."""
    if len(parts) == 1:
        return parts[0]
    slopes, rests = np.mean([part.slopes for part in parts], axis=0), []
    for part, z in zip(parts, ranges, strict=True):
        tilt = (Interval.of(part.slopes) - slopes) * z[:, None]
        reach = np.abs(part.generators).sum(axis=2) * (1 + _ROUNDING)
        rests.append(sum(columns(tilt), Interval(-reach, reach) + part.offsets))
    rest = reduce(Interval.hull, rests)
    generators = (rest - rest.middle).magnitude[..., None] * np.eye(slopes.shape[1])
    causes = np.max([part.causes for part in parts], axis=0)
    return Ends(rest.middle, slopes, generators, causes, sum(part.substeps for part in parts))


def integrated(
    known: Knowledge, steps: Steps, integrate: Integrator, substeps: int, cover: Array | None = None
) -> Integrated:
    """The steps must start and end in the state box. `cover` is the parameters' box in pieces."""
    system, n = known.system, steps.states.shape[1]
    start, held, end = steps.boxes(system)
    points = dwelling_points(known, start, held, end)
    z = known.at(points)
    cover = pieces.cover(system, known.parameters) if cover is None else cover
    ranges = [known._replace(parameters=piece).at(points) for piece in cover]
    spokes = None if system.unknowns else known.spokes
    ends = _joined(
        [integrate(Holds(start, held, points, each, spokes), substeps) for each in ranges], ranges
    )

    effects = ends.slopes * z.width[:, None] / 2
    expected = ends.offsets + (ends.slopes @ z.middle[..., None])[..., 0]
    reach = np.abs(effects).sum(axis=2) + np.abs(ends.generators).sum(axis=2)
    errors, end = end.width / 2, _nearest_turn(system, end, expected, reach)
    in_doubt = np.isnan(end.low).any(axis=1) & (ends.causes == Cause.USED)
    causes = np.where(in_doubt, Cause.ANGLE, ends.causes)
    is_bounded = (causes == Cause.USED)[:, None]
    end = end.map(lambda each: np.where(is_bounded, each, 0.0))

    # In units of each state, so that the rounding of any mix is covered.
    sizes = end.magnitude + np.abs(ends.offsets) + reach
    sizes += (np.abs(ends.slopes) @ z.magnitude[..., None])[..., 0]
    of_end = (end.width / 2 + _ROUNDING * sizes)[..., None] * np.eye(n)
    generators = np.concatenate([ends.generators, of_end], axis=2)
    mixes = _mixes(generators, effects, end.middle - expected) * is_bounded[..., None]
    radius = np.abs(mixes @ generators).sum(axis=2)
    radius += _ROUNDING * (np.abs(mixes) @ sizes[..., None])[..., 0] + 1e-300 * is_bounded
    value = (mixes @ (end.middle - ends.offsets)[..., None])[..., 0]
    noise = np.zeros((*value.shape, 0))
    strips = Strips(system.wrapped(points), z, mixes @ ends.slopes, value, radius, noise)
    strips = lasting(system, strips)

    is_calm = not (system.disturbance_names or system.unknowns or system.is_per_episode.any())
    grades = graded(system, strips, errors, np.full(len(points), is_calm))
    return Integrated(strips, np.where(is_bounded[:, 0], grades, causes), ends.substeps)
