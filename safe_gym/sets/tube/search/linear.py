"""Linear models of a stage, and what they say: gains, slow modes and how long a stage may be."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, schur, solve_discrete_are

from ....support.arrays import Array
from ..proof.model import Model
from ..proof.records import HAVEN, PLAN, START
from ..proof.verify import BROKEN, verify
from ..proof.workspace import TRACED_STEPS, Workspace
from .planner import scratch

_INPUT_SPREADS = (0.6, 0.1, 0.0)  # Shares of half a range. The first is wider than a dead zone.
_DISCOUNT = 0.999
_SLOW = 0.3 ** (1 / 64)  # An eigenvalue that a plan cannot wait for.
_HOLDS_TO_MOVE, _MOST_GROWTH, _LONGEST_WAIT = 12, 1.25, 2**16


class Linear(NamedTuple):
    """The next state, with its slots, is a x + b u. Both are in units of half their range."""

    a: Array
    b: Array
    strain: Array  # For each input with a rate, the share of that which (x, u) takes.
    noise: Array  # The plant's generators that a stage adds, times their transpose.

    @staticmethod
    def plain(a: Array, b: Array) -> Linear:
        return Linear(a, b, np.zeros((0, sum(b.shape))), np.zeros((0, 0)))

    def only(self, axes: Array) -> Linear:
        columns = np.r_[axes, len(self.a) : self.strain.shape[1]]
        return Linear(self.a[np.ix_(axes, axes)], self.b[axes], self.strain[:, columns], self.noise)


def linear_model(
    model: Model, state: Array, action: Array, sides: Array, holds: int, *, is_calm: bool = False
) -> Linear | None:
    """The slopes that the proof takes over a box, which at a kink are not the tangent's.

    With `is_calm` the inputs are hardly spread.
    """
    n, size, work = model.states, model.states + model.inputs, scratch(model)[0]
    scales, slots = model.variables["scale"], slice(model.physical, model.steered)
    start, plan, nowhere = (np.zeros(1, kind)[0] for kind in (START, PLAN, HAVEN))
    start.centre[:n], start.radius[:n], start.holds = state, sides * scales[:n], holds
    plan.references[0, :n], plan.actions[0, : model.inputs] = state, action
    plan.holds[0], plan.stages, plan.length = holds, 1, 1
    values = model.variables.copy()
    values["values"], values["is_hidden"] = 0, False
    model, axis = model._replace(variables=values), int(np.argmin(sides[: model.physical]))
    values["sensor"][axis] = 0.0
    for spread in _INPUT_SPREADS[is_calm:]:  # Any gain that spreads the inputs so far will do.
        plan.gain[: model.inputs, axis] = spread * scales[n:size] / start.radius[axis]
        start.radius[slots] = spread * scales[slots]
        if (
            verify(model, work, start, plan, nowhere)[0] != BROKEN
            and work.tubes[0].steps <= TRACED_STEPS
        ):
            return _of_the_last_stage(model, work, holds)
    return None


def _of_the_last_stage(model: Model, work: Workspace, holds: int) -> Linear:
    p, n, size = model.physical, model.states, model.states + model.inputs
    scales, slopes, strain = model.variables["scale"][:size], np.eye(size), []
    queued = [(j, each) for j, each in enumerate(model.variables[n:size]) if each.slots]
    for j, limits in queued:
        if limits.pace < np.inf:
            most = limits.pace * (holds if limits.ramps else 1)
            strain.append((slopes[n + j] - slopes[limits.slot]) * scales / most)
        slots = np.arange(limits.slot, limits.slot + limits.slots)
        slopes[slots] = slopes[np.r_[n + j, slots[:-1]]]
    for transition, step in zip(work.transitions[: work.tubes[0].steps], work.steps, strict=False):
        for j, limits in queued:
            newer, share = limits.slot + int(step.slots[j]), step.shares[j]
            slopes[n + j] = share * slopes[newer] + (1 - share) * slopes[newer + (share < 1)]
        slopes[:p] = transition[:, :size] @ slopes
    slopes = (slopes * scales / scales[:, None])[: model.steered]
    added = work.generators[:p, size : work.tubes[0].columns] / scales[:p, None]
    strains = np.reshape(strain, (-1, size))[:, np.r_[: model.steered, n:size]]
    return Linear(slopes[:, : model.steered], slopes[:, n:], strains, added @ added.T)


def regulator(linear: Linear, weights: Array) -> tuple[Array, Array] | None:
    """The LQR gain for these weights on the states, and the cost of departing from it.

    The future is discounted where some mode can be neither moved nor waited out.
    """
    a, b, (by_state, by_input) = linear.a, linear.b, np.hsplit(linear.strain, [len(linear.a)])
    effort, cross = np.eye(b.shape[1]) + by_input.T @ by_input, by_state.T @ by_input
    if not len(a):
        return np.zeros((b.shape[1], 0)), effort
    prices = np.diag(weights) + by_state.T @ by_state
    for discount in (1.0, _DISCOUNT) if weights.all() else (_DISCOUNT,):
        try:
            cost = discount**2 * solve_discrete_are(
                discount * a, discount * b, prices, effort, s=cross if cross.any() else None
            )
        except (np.linalg.LinAlgError, ValueError):
            continue
        curvature = effort + b.T @ cost @ b
        if np.abs(cost).max() < 1e13:
            return -np.linalg.solve(curvature, b.T @ cost @ a + cross.T), curvature
    return None


def with_slots(model: Model, weights: Array) -> Array:
    """The plant's weights, and next to none on each slot."""
    return np.pad(weights, (0, model.steered - model.physical), constant_values=1e-9)


def slow_axes(linear: Linear, preferred: Array, weakest: float) -> Array:
    """One axis for each mode that is slow and out of the inputs' reach: the one it shows most in.

    A coupling below `weakest`, for each stage, does not count as reaching.
    """
    (a, pushed, *_), n = linear, len(linear.a)
    rest, axes = np.eye(n), np.zeros(n, bool)
    while rest.size:  # The staircase form: peel off what the last part reaches.
        directions, sizes, _ = np.linalg.svd(rest.T @ pushed)
        count = int((sizes > weakest).sum())
        if not count:
            break
        pushed, rest = a @ rest @ directions[:, :count], rest @ directions[:, count:]
    if rest.size:
        _, basis, count = schur((rest.T @ a @ rest).T, sort=lambda x, y: x * x + y * y > _SLOW**2)
        modes = (rest @ basis[:, :count]).T * (1 + 9 * preferred)
        axes[qr(modes, pivoting=True)[2][:count] if count else []] = True
    return axes


def stage_holds(linear: Linear, axes: Array) -> int:
    """So many that about a dozen stages can move the slowest of these axes by half its reach."""
    growth = np.abs(np.linalg.eigvals(linear.a)).max()
    (power, pushed, *_), holds, times = linear, 1, np.zeros(len(linear.a))
    while holds < _LONGEST_WAIT and not times[axes].all():
        if growth ** (holds / _HOLDS_TO_MOVE) > _MOST_GROWTH:
            times[times == 0] = holds / 2
        times[
            (times == 0) & ((np.abs(pushed).sum(axis=1) > 0.5) | (np.abs(np.diag(power)) < 0.5))
        ] = holds
        pushed, power, holds = pushed + power @ pushed, power @ power, 2 * holds
    return max(int(times[axes].max(initial=1) / _HOLDS_TO_MOVE), 1)
