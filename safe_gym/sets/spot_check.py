"""Looks for a flight that refutes a stored set. It can show a set false, but never true.

A file with no digest may hold a set that was made for another plant. To prove that set again would
refuse honest files too, as their proofs may rest on earlier bounds or on another release's
arithmetic. No honest set has a counterexample.
"""

from typing import NamedTuple

import numpy as np

from ..expressions.formula import evaluate
from ..support.arrays import Array, lattice
from .interface import CertifiedSet, Problem

_FLIGHTS, _HOLDS, _BISECTIONS = 1024, 6, 16
# Of Runge-Kutta in a hold: to find suspects, and then twice to confirm a few of them.
_ROUGH_STEPS, _FINE_STEPS, _MOST_SUSPECTS = 3, (48, 96), 32
# A flight must leave the set by this share of the box, ten times what two integrations may differ.
_CLEARANCE = 1e-4
_INSIDE = 0.999  # Corners are drawn in by a trace, so that rounding cannot take them outside.


class _Flights(NamedTuple):
    """Each keeps its proposal, and its corner of all that is uncertain."""

    starts: Array  # As they are read.
    proposals: Array
    corners: Array  # +-_INSIDE for each unknown, parameter and disturbance.
    misreadings: Array

    def take(self, rows: Array) -> "_Flights":
        return _Flights(*(part[rows] for part in self))


def counterexample(problem: Problem, region: CertifiedSet) -> str | None:
    """What goes wrong from which certified state, if a few short flights show it."""
    points = region.diagnosis(problem).points()
    if not len(points):
        return None
    flights = _drawn(problem, region, points)
    with np.errstate(all="ignore"):
        faults = {
            "may break a constraint": _is_unsafe(problem, flights),
            "gets an action that the inputs do not allow": _is_barred(problem, region, flights),
            "may leave the set on certified actions": _escapes(problem, region, flights),
        }
    for fault, rows in faults.items():
        if rows.any():
            state = flights.starts[rows.argmax()]
            named = ", ".join(map("{} = {:.6g}".format, problem.system.state_names, state))
            return f"the state {named} {fault}"
    return None


def _drawn(problem: Problem, region: CertifiedSet, points: Array) -> _Flights:
    """Three in four start on the rim of the set."""
    system, random = problem.system, np.random.default_rng(0)
    starts = random.choice(points, _FLIGHTS)
    near = starts[_FLIGHTS // 4 :]
    far = near + np.ptp(system.state_box, axis=1) * random.standard_normal(near.shape)
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        is_inside = region.contains(middle)[:, None]
        near[:], far = np.where(is_inside, middle, near), np.where(is_inside, far, middle)

    def signs(columns: int) -> Array:
        return random.choice([-_INSIDE, _INSIDE], (_FLIGHTS, columns))

    low, high = system.input_box.T
    proposals = (low + high) / 2 + 2 * (high - low) * signs(len(low))
    corners = signs(len(system.unknowns) + len(problem.ranges))
    misreadings = system.sensor_errors * signs(len(system.state_box))
    flights = _Flights(system.wrapped(starts), proposals, corners, misreadings)
    return flights.take(system.in_box(_truths(problem, flights)) & region.contains(flights.starts))


def _truths(problem: Problem, flights: _Flights) -> Array:
    return problem.system.wrapped(flights.starts - flights.misreadings)


def _uncertain(problem: Problem, states: Array, corners: Array) -> Array:
    system = problem.system
    inside = np.nan_to_num(system.wrapped(states)).clip(*system.state_box.T)
    bands = [band.at(inside)[:, 0] for band in problem.bands[: len(system.unknowns)]]
    values = np.empty_like(corners)
    for column, bounds in enumerate([*bands, *problem.ranges]):
        values[:, column] = bounds.middle + corners[:, column] * (bounds.high - bounds.low) / 2
    return values


def _is_unsafe(problem: Problem, flights: _Flights) -> Array:
    states = _truths(problem, flights)
    uncertain = _uncertain(problem, states, flights.corners)
    values = evaluate(problem.system.constraints, states, uncertain)
    rounding = 1e-9 * np.nan_to_num(np.abs(values)).max(axis=0, initial=0)
    return np.asarray((values < -rounding).any(axis=1))


def _is_barred(problem: Problem, region: CertifiedSet, flights: _Flights) -> Array:
    system, actions = problem.system, flights.proposals.copy()
    region.project(flights.starts, actions)
    fits = (system.input_box[:, 0] <= actions) & (actions <= system.input_box[:, 1])
    for column in np.flatnonzero(system.is_finite):
        fits[:, column] = np.isin(actions[:, column], system.input_values[column])
    return np.asarray(~fits.all(axis=1))


def _escapes(problem: Problem, region: CertifiedSet, flights: _Flights) -> Array:
    escapes = np.zeros(len(flights.starts), bool)
    rough = _exits(problem, region, flights, _ROUGH_STEPS)
    suspects = np.flatnonzero(np.isfinite(rough).all(axis=1))[:_MOST_SUSPECTS]
    if len(suspects):
        one, other = (_exits(problem, region, flights.take(suspects), n) for n in _FINE_STEPS)
        allowed = _CLEARANCE / 10 * np.ptp(problem.system.state_box, axis=1)
        escapes[suspects] = (np.abs(one - other) < allowed).all(axis=1)
    return escapes


def _exits(problem: Problem, region: CertifiedSet, flights: _Flights, steps: int) -> Array:
    """Where each flight is clearly outside the set for the first time; NaN if it never is."""
    system, count = problem.system, len(flights.starts)
    shares = np.array([-1, -0.03, 0, 0.03, 1]) * _CLEARANCE
    nudges = lattice(shares * size for size in np.ptp(system.state_box, axis=1))
    memory = np.zeros((count, region.memory_width))
    flying = region.begin(flights.starts, memory)
    states, readings = _truths(problem, flights), flights.starts
    exits = np.full(states.shape, np.nan)
    for _ in range(_HOLDS):
        actions, before, lost = flights.proposals.copy(), memory.copy(), np.zeros(count, bool)
        region.steer(readings, actions, memory, lost)
        rows = np.flatnonzero(flying & lost)
        is_clear = np.ones(len(rows), bool)
        for nudge in nudges if len(rows) else ():
            also_lost = np.zeros(len(rows), bool)
            region.steer(readings[rows] + nudge, actions[rows], before[rows], also_lost)
            is_clear &= also_lost & ~_is_at_goal(problem, states[rows] + nudge)
        exits[rows[is_clear]] = states[rows[is_clear]]
        flying &= ~lost & ~_is_at_goal(problem, states)
        states = _held(problem, states, flights.corners, actions, steps)
        flying &= np.isfinite(states).all(axis=1)
        readings = np.where(flying[:, None], states + flights.misreadings, flights.starts)
    return exits


def _is_at_goal(problem: Problem, states: Array) -> Array:
    goal = problem.system.goal
    return np.zeros(len(states), bool) if goal is None else evaluate([goal], states)[:, 0] >= 0


def _held(problem: Problem, states: Array, corners: Array, actions: Array, steps: int) -> Array:
    def field(at: Array) -> Array:
        return evaluate(problem.system.dynamics, at, _uncertain(problem, at, corners), actions)

    if problem.system.time == "discrete":
        return field(states)
    step = problem.system.dt / steps
    for _ in range(steps):
        first = field(states)
        second = field(states + step / 2 * first)
        third = field(states + step / 2 * second)
        states = states + step / 6 * (first + 2 * (second + third) + field(states + step * third))
    return states
