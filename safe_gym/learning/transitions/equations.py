"""What a model must explain of each transition: one equation at one point, and what that misses.

docs/learning.md derives the bounds. Where none can be proved, they are NaN.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...expressions.formula import Formula
from ...expressions.interval import Interval, stack
from ...plant.system import System
from ...plant.unknown import Unknown
from ...support.arrays import Array
from .causes import Cause
from .steps import Knowledge, bounds, columns, enclose, lies_inside, partials

_TUBE_ATTEMPTS = 6


class Equations(NamedTuple):
    """For each step, outcome = formulas(where, z, calm, held) + rest + noise.

    The outcome is the next state, or in continuous time the mean of x'. z is the smooth part of
    each unknown at `points`, then the parameters. `calm` is one value of each disturbance, and
    `held` is the inputs and one value of each signal.
    """

    formulas: Sequence[Formula]
    points: Array
    where: Interval
    z: Interval
    calm: Array
    held: Interval
    rest: Interval
    noise: Array  # (N, formulas, disturbances): the size of each one's effect, if it averages out.
    causes: Array  # For each step, why it would fail; or USED.
    truncation: Array  # The radius that `rest` owes to taking the hold in one piece.

    def arguments(self, z: Sequence[Any]) -> list[Any]:
        return [*columns(self.where), *z, *map(Interval.of, self.calm), *columns(self.held)]


def _dot(matrix: Interval, vector: Interval) -> Interval:
    """Row by row. A term whose factor is exactly 0 is 0, even if the other is undefined."""
    terms = (matrix * vector[:, None, :]).map(lambda end: np.where(matrix.magnitude, end, 0.0))
    return sum(columns(terms), Interval.of(0.0))


def _velocity(known: Knowledge, box: Interval, held: Interval) -> Interval:
    arguments = [*columns(box), *known.over(box), *columns(held)]
    return enclose(known.system.dynamics, arguments, len(box.low))


def _tube(
    known: Knowledge, start: Interval, end: Interval | None, held: Interval
) -> tuple[Interval, Array]:
    """A box inside the state box that holds the whole hold, by Picard iteration; or why not."""
    system, hold = known.system, Interval(0.0, known.system.dt)
    tube = start.hull(end or start + _velocity(known, start, held) * hold)
    result, holds_reach = tube.undefined_where(True), np.False_
    for _ in range(_TUBE_ATTEMPTS):
        # A side that is wide enough stays, or those that depend on it might never catch up.
        room = 0.1 * tube.width + 1e-9 * np.ptp(system.state_box, axis=1)
        tube = tube.widened(np.where(holds_reach, 0.0, room))
        travel = _velocity(known, tube, held) * hold
        # The path stays in the tube if it does so run forward from the start.
        reach = start + travel
        holds_reach = (reach.low > tube.low) & (reach.high < tube.high)
        closed = holds_reach.all(axis=1, keepdims=True)
        # An angle that may go half way round leaves its end in doubt.
        closed &= ~((system.turns > 0) & (reach.width >= system.turns / 2)).any(1, keepdims=True)
        path = reach if end is None else reach.meet(end - travel)
        first = closed & np.isnan(result.low)  # So that no row's box depends on another row.
        result = Interval(
            np.where(first, path.low, result.low), np.where(first, path.high, result.high)
        )
        if np.isfinite(result.low).all():
            break
        tube = Interval(np.fmin(tube.low, reach.low), np.fmax(tube.high, reach.high))
    is_inside, is_closed = lies_inside(system, result), np.isfinite(result.low).all(axis=1)
    causes = np.select([is_inside, is_closed], [Cause.USED, Cause.WALL], Cause.LONG)
    return result.undefined_where(~is_inside[:, None]), causes


def _sag(formulas: Sequence[Formula], arguments: list[Interval], chord: Interval) -> Interval:
    """The mean of each formula along the chord, less its value at the middle."""
    count, states = chord.low.shape
    results = []
    for formula in formulas:
        bend, spread = Interval.of(0.0), 0.0
        slopes = {a: formula.derivative(a) for a in formula.variables if a < states}
        pairs = [(a, b) for a, slope in slopes.items() for b in slope.variables if b < states]
        both = bounds([*slopes.values(), *(slopes[a].derivative(b) for a, b in pairs)], arguments)
        for a, slope in zip(slopes, both, strict=False):
            spread += slope.width / 2 * chord[:, a].magnitude
        for (a, b), curvature in zip(pairs, both[len(slopes) :], strict=True):
            bend += curvature * chord[:, a] * chord[:, b]
        # The first bound also holds at a kink, where there is no second derivative.
        results.append(Interval(-spread / 4, spread / 4).meet(bend * (1 / 24)))
    return stack(results, (count,))


def _mean_change(system: System, chord: Array, stray: Array) -> Array:
    """A bound on the mean over the hold of each unknown's smooth part, less that at the middle."""
    change = (chord / 4) @ system.prior_slopes.T
    for index, unknown in enumerate(system.unknowns):
        if isinstance(unknown, Unknown):
            own = chord[:, unknown.axes]
            bend = np.einsum("ab,na,nb->n", unknown.max_curvature, own, own) / 24
            change[:, index] = np.minimum(change[:, index], bend)
    return np.asarray(change + stray @ system.prior_slopes.T)


def equations(
    known: Knowledge, formulas: Sequence[Formula], start: Interval, held: Interval, end: Any
) -> Equations:
    """`end` is the next state. With None, nothing here depends on the step's own disturbances, and
    those of mean 0 are set apart as noise.
    """
    system, roles, count = known.system, known.system.roles, len(start.low)
    is_noise = system.is_zero_mean & (end is None)
    calm = np.where(is_noise, 0.0, system.disturbance_box.mean(axis=1))
    gusts = np.abs(system.disturbance_box - calm[:, None]).max(axis=1, initial=0.0)
    tolerance = np.array([unknown.tolerance for unknown in system.unknowns])

    if system.time == "discrete":
        after = _velocity(known, start, held)
        far = (system.turns > 0) & ~((after - start).magnitude + start.width < system.turns / 2)
        is_inside = lies_inside(system, start) & lies_inside(system, end or after)
        causes = np.select([~is_inside, far.any(axis=1)], [Cause.WALL, Cause.ANGLE], Cause.USED)
        where, tube = start, start.undefined_where(causes[:, None] != Cause.USED)
    else:
        tube, causes = _tube(known, start, end, held)
        end = end or tube.meet(start + _velocity(known, tube, held) * system.dt)
        where = (start + end) * 0.5
        tube = tube.hull(where)
    arguments = [*columns(tube), *known.over(tube), *columns(held)]
    # A signal may move within a hold, so it is taken at its middle, as a disturbance is.
    inputs, signals = held[:, : len(roles.inputs)], held[:, len(roles.inputs) :]
    swings = (signals - signals.middle).magnitude
    held = Interval(*(np.hstack([side, signals.middle]) for side in (inputs.low, inputs.high)))

    def effects(of: Sequence[Formula]) -> tuple[Interval, Interval, Array]:
        """The slopes by the unknowns and by the disturbances, and all that the signals can do."""
        kinds = roles.unknowns, roles.disturbances, roles.signals
        unknowns, disturbances, others = (partials(of, each, arguments, count) for each in kinds)
        return unknowns, disturbances, np.einsum("nis,ns->ni", others.magnitude, swings)

    offset = where.width / 2 @ system.prior_slopes.T + tolerance
    largest = (tube - where.middle).magnitude @ system.prior_slopes.T + tolerance
    rest, mean = Interval.of(0.0), offset
    if system.time == "continuous":
        by_unknowns, by_gusts, of_signals = effects(system.dynamics)
        rough = np.einsum("nik,nk->ni", by_unknowns.magnitude, largest) + by_gusts.magnitude @ gusts
        rough += of_signals
        jacobian = partials(system.dynamics, roles.states, arguments, count)
        acceleration = _dot(jacobian, enclose(system.dynamics, arguments, count))
        # The mean of the path less that of its chord.
        stray = (acceleration * (-(system.dt**2) / 12)).widened(rough * system.dt / 3)
        rest = _dot(partials(formulas, roles.states, arguments, count), stray)
        rest += _sag(formulas, arguments, end - start)
        mean = offset + _mean_change(system, (end - start).magnitude, stray.magnitude)
    by_unknowns, by_gusts, of_signals = effects(formulas)
    error = np.einsum("nik,nk->ni", np.abs(by_unknowns.middle), mean) + of_signals
    error += np.einsum("nik,nk->ni", by_unknowns.width / 2, largest)
    error += np.where(is_noise, by_gusts.width / 2, by_gusts.magnitude) @ gusts
    noise = by_gusts.middle * (is_noise * np.ptp(system.disturbance_box, axis=1) / 2)
    truncation = rest.width / 2 + np.zeros(error.shape)
    rest = rest.widened(error).undefined_where(np.isnan(tube.low).any(axis=1, keepdims=True))
    points = np.where(np.isfinite(where.middle), where.middle, start.middle)
    z = known.at(points)
    return Equations(formulas, points, where, z, calm, held, rest, noise, causes, truncation)
