"""Linear models of a stage, and what they say: gains, slow modes and how long a stage may be."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, schur, solve_discrete_are

from ....support.arrays import Array
from ..proof.model import Model
from ..proof.records import HAVEN, PLAN, START
from ..proof.verify import BROKEN, verify
from ..proof.workspace import TRACED_STEPS
from .planner import scratch

_INPUT_SPREADS = (0.6, 0.1, 0.0)  # Shares of half a range. The first is wider than a dead zone.
_DISCOUNT = 0.999
_SLOW = 0.3 ** (1 / 64)  # An eigenvalue that a plan cannot wait for.
_HOLDS_TO_MOVE, _MOST_GROWTH, _LONGEST_WAIT = 12, 1.25, 2**16


class Linear(NamedTuple):
    """The plant's next state is a x + b u, with both in units of half their range."""

    a: Array
    b: Array

    def only(self, axes: Array) -> Linear:
        return Linear(self.a[np.ix_(axes, axes)], self.b[axes])


def linear_model(
    model: Model, state: Array, action: Array, sides: Array, holds: int
) -> Linear | None:
    """The slopes that the proof takes over a box, which at a kink are not the tangent's."""
    n, size, work = model.states, model.states + model.inputs, scratch(model)[0]
    scales = model.variables["scale"]
    start, plan, nowhere = (np.zeros(1, kind)[0] for kind in (START, PLAN, HAVEN))
    start.centre[:n], start.radius[:n] = state, sides * scales[:n]
    plan.references[0, :n], plan.actions[0, : model.inputs] = state, action
    plan.holds[0], plan.stages, plan.length = holds, 1, 1
    values = model.variables.copy()
    values["values"] = 0
    model, axis = model._replace(variables=values), int(np.argmin(sides[: model.sensed]))
    for spread in _INPUT_SPREADS:  # Any gain that spreads the inputs so far will do.
        plan.gain[: model.inputs, axis] = spread * scales[n:size] / start.radius[axis]
        if (
            verify(model, work, start, plan, nowhere)[0] != BROKEN
            and work.tubes[0].steps <= TRACED_STEPS
        ):
            slopes = np.eye(size)
            for transition in work.transitions[: work.tubes[0].steps]:
                slopes[:n] = transition[:, :size] @ slopes
            slopes = (slopes * scales[:size] / scales[:size, None])[: model.sensed]
            return Linear(slopes[:, : model.sensed], slopes[:, n:])
    return None


def regulator(linear: Linear, weights: Array) -> tuple[Array, Array] | None:
    """The LQR gain for these weights on the states, and the cost of departing from it.

    The future is discounted where some mode can be neither moved nor waited out.
    """
    a, b = linear
    effort = np.eye(b.shape[1])
    if not len(a):
        return np.zeros((b.shape[1], 0)), effort
    for discount in (1.0, _DISCOUNT) if weights.all() else (_DISCOUNT,):
        try:
            cost = discount**2 * solve_discrete_are(
                discount * a, discount * b, np.diag(weights), effort
            )
        except (np.linalg.LinAlgError, ValueError):
            continue
        curvature = effort + b.T @ cost @ b
        if np.abs(cost).max() < 1e13:
            return -np.linalg.solve(curvature, b.T @ cost @ a), curvature
    return None


def slow_axes(linear: Linear, preferred: Array, weakest: float) -> Array:
    """One axis for each mode that is slow and out of the inputs' reach: the one it shows most in.

    A coupling below `weakest`, for each stage, does not count as reaching.
    """
    (a, pushed), n = linear, len(linear.a)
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
    (power, pushed), holds, times = linear, 1, np.zeros(len(linear.a))
    while holds < _LONGEST_WAIT and not times[axes].all():
        if growth ** (holds / _HOLDS_TO_MOVE) > _MOST_GROWTH:
            times[times == 0] = holds / 2
        times[
            (times == 0) & ((np.abs(pushed).sum(axis=1) > 0.5) | (np.abs(np.diag(power)) < 0.5))
        ] = holds
        pushed, power, holds = pushed + power @ pushed, power @ power, 2 * holds
    return max(int(times[axes].max(initial=1) / _HOLDS_TO_MOVE), 1)
