"""The parameters and unknowns that best predict a log's steps, by least squares. Nothing is proved.

Each unknown is a sum of features, taken at the middle of the step, and each disturbance a constant.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ...errors import SafeGymError
from ...expressions.interval import Interval
from ...learning.transitions.long_holds import dwelling_points
from ...learning.transitions.regressors import prior_knowledge
from ...plant.system import System
from ...support.arrays import Array
from ..selection.steps import Steps
from . import prediction
from .hyperparameters import spread, stand_in

_FITTED_ROWS, _CENTRES, _ROUNDS, _BLOCKS = 2000, 30, 3, 20
_STIFF_STARTS, _ROWS_OF_A_START = 32, 12
# Of a stated range. An integrator that adapts has a noise of its own.
_NUDGE, _STIFF_NUDGE = 1e-5, 1e-3
# How far the truth may be from what the file states, in its half-widths.
_DOUBT_OF_PARAMETERS, _DOUBT_OF_OTHERS = 30.0, 3.0


class StepFit(NamedTuple):
    """Arrays have a row for each step. q is the unknowns, the parameters and the disturbances."""

    points: Array
    values: Array  # Of q.
    effects: Array  # Of q on the next state, as (N, n, q).
    residuals: Array  # The next state, less its prediction.
    blur: Array  # How much of a residual the readings' errors can explain.
    bend: Array  # How far the disturbances' effects may be from linear, and from constant.
    scatter: Array  # For each state, the residuals' usual size.
    errors: Array  # For each parameter, its standard error.


def among_uncertain(system: System, role: range) -> slice:
    """Where the variables of a role stand in q."""
    return slice(
        role.start - system.roles.uncertain.start, role.stop - system.roles.uncertain.start
    )


def turning(system: System, slopes: Array, effects: Array) -> Array:
    """About what disturbances do if they turn round within a hold, given their steady `effects`.

    `slopes` are those of the next state by this one.
    """
    return np.asarray((slopes @ effects - effects) / 4 * (system.time == "continuous"))


def _changes(function: Callable[[Array], Array], at: Array, nudges: Array) -> Array:
    """What nudging each column of `at` does, on a new last axis."""
    base = function(at)
    changes = np.zeros((*base.shape, at.shape[1]))
    for column, unit in enumerate(np.eye(at.shape[1])):
        changes[..., column] = function(at + nudges * unit) - base
    return changes


class Terms:
    """q at a point is `middle` plus features times coefficients, in units of the stated ranges."""

    def __init__(self, system: System, points: Array) -> None:
        k, p = len(system.unknowns), len(system.parameter_names)
        box = system.variable_box[system.roles.uncertain]
        self.middle = box.mean(axis=1)
        self.middle[among_uncertain(system, system.roles.disturbances)][system.is_zero_mean] = 0.0
        self.unit = np.maximum(np.ptp(box, axis=1) / 2, 0.01 * np.abs(self.middle)) + 1e-12
        self._bases = []
        for unknown in system.unknowns:
            axes, kernel = list(unknown.axes), stand_in(system, unknown).kernel
            own = points[:, axes]
            centres = own[spread(own / kernel.lengths, _CENTRES * len(axes))]
            factor = np.linalg.cholesky(kernel(centres, centres) + 1e-9 * np.eye(len(centres)))
            self._bases.append((axes, kernel, centres, np.linalg.inv(factor).T))
        counts = [len(centres) for _, _, centres, _ in self._bases] + [1] * (len(box) - k)
        self.owner = np.repeat(np.arange(len(box)), np.array(counts, int))
        doubts = [_DOUBT_OF_OTHERS] * k + [_DOUBT_OF_PARAMETERS] * p
        doubts += np.where(system.is_zero_mean, 1e-6, _DOUBT_OF_OTHERS).tolist()
        self.doubt = np.array(doubts)[self.owner]

    def features(self, points: Array) -> Array:
        parts = [kernel(points[:, axes], at) @ whiten for axes, kernel, at, whiten in self._bases]
        constants = np.ones((len(points), len(self.middle) - len(parts)))
        return np.asarray(np.hstack([*parts, constants]) * self.unit[self.owner])

    def values(self, features: Array, coefficients: Array) -> Array:
        sums = coefficients[:, None] * np.eye(len(self.middle))[self.owner]
        return np.asarray(self.middle + features @ sums)


def fit_steps(
    system: System, steps: Steps, measured: list[tuple[Array, Array]], is_stiff: bool
) -> StepFit:
    """`measured` has the states and the values of each unknown's measurements."""
    states, actions, n = steps.states, steps.actions, len(system.state_box)
    ends = states + system.difference(steps.next_states, states)
    points = states if system.time == "discrete" else system.wrapped((states + ends) / 2)
    advance: Callable[[System, Array, Array, Array], Array] = prediction.explicitly
    share = _NUDGE
    if is_stiff:
        advance, share = prediction.implicitly, _STIFF_NUDGE
        boxes = map(Interval.of, (states, actions, ends))
        points = system.wrapped(dwelling_points(prior_knowledge(system), *boxes))
    some = np.unique(np.linspace(0, len(states) - 1, _FITTED_ROWS).astype(int))
    model = Terms(system, points[some])
    features, nudge = model.features(points[some]), share * model.unit
    # Measurements are linear in the coefficients: each of these is (matrix, values).
    direct = [
        (model.features(at[:_FITTED_ROWS]) * (model.owner == index), values[:_FITTED_ROWS])
        for index, (at, values) in enumerate(measured)
        if len(values)
    ]

    def predict(values: Array, rows: Array | slice = some) -> Array:
        return advance(system, states[rows], values, actions[rows])

    def misses(c: Array) -> list[Array]:
        of_steps = system.difference(predict(model.values(features, c)), ends[some])
        return [*of_steps.T, *(matrix @ c - values for matrix, values in direct)]

    def weighted(c: Array, sizes: Array) -> Array:
        parts = [miss / size for miss, size in zip(misses(c), sizes, strict=True)]
        return np.asarray(np.concatenate([*parts, c / model.doubt]))

    def jacobian(c: Array, sizes: Array) -> Array:
        effects = _changes(predict, model.values(features, c), nudge) / nudge
        of_steps = effects[..., model.owner].swapaxes(0, 1) * features
        matrices = [*of_steps, *(matrix for matrix, _ in direct)]
        parts = [matrix / size for matrix, size in zip(matrices, sizes, strict=True)]
        return np.asarray(np.nan_to_num(np.vstack([*parts, np.diag(1 / model.doubt)])))

    def first_misfit(c: Array) -> float:
        few = slice(None, None, len(some) // _ROWS_OF_A_START + 1)
        miss = system.difference(
            predict(model.values(features[few], c), some[few]), ends[some[few]]
        )
        return float(np.nan_to_num(np.abs(miss) / np.ptp(system.state_box, axis=1), nan=1.0).sum())

    def scatter(c: Array) -> Array:
        floors = [*np.median(steps.precision[:, :n], axis=0), *[1e-9] * len(direct)]
        return np.asarray(np.hypot([np.sqrt(np.mean(miss**2)) for miss in misses(c)], floors))

    is_parameter = np.isin(
        np.array(system.roles.uncertain, int)[model.owner], system.roles.parameters
    )
    c = np.zeros(len(model.owner))
    if is_stiff and is_parameter.any():  # Swings within a hold make false minima.
        starts = np.random.default_rng(0).uniform(-1, 1, (_STIFF_STARTS, len(c))) * is_parameter
        c = min([c, *starts], key=first_misfit)
    if not np.isfinite(scatter(c)).all():
        raise SafeGymError("the dynamics overflow, or are undefined, on some steps of the log")
    for _ in range(_ROUNDS if len(c) else 0):  # The weights follow the residuals.
        c = least_squares(weighted, c, jacobian, args=(scatter(c),), max_nfev=15, ftol=1e-5).x
    sizes, every = scatter(c), slice(None)
    errors = standard_errors(jacobian(c, sizes), weighted(c, sizes), len(some), n)

    values = model.values(model.features(points), c)
    error = steps.precision + np.pad(system.sensor_errors, (0, actions.shape[1]))
    carried = _changes(
        lambda read: advance(system, read[:, :n], values, read[:, n:]),
        np.hstack([states, actions]),
        error,
    )
    predicted, effects = (
        predict(values, every),
        _changes(lambda q: predict(q, every), values, nudge),
    )
    bend = np.zeros(predicted.shape)
    for push in np.diag(model.unit)[among_uncertain(system, system.roles.disturbances)]:
        bent = (predict(values + w, every) - predicted - effects / nudge @ w for w in (push, -push))
        bend += np.fmax(*map(np.abs, bent))
        bend += np.abs(
            turning(
                system, carried[..., :n] / error[:, None, :n], (effects / nudge @ push)[..., None]
            )
        )[..., 0]
    return StepFit(
        points,
        values,
        effects=effects / nudge,
        residuals=system.difference(ends, predicted),
        blur=error[:, :n] + system.model_error + np.abs(carried).sum(axis=2),
        bend=bend,
        scatter=sizes[:n],
        errors=(errors * model.unit[model.owner])[is_parameter],
    )


def standard_errors(jacobian: Array, residuals: Array, steps: int, states: int) -> Array:
    """A disturbance may last, so whole stretches of the log are also taken as one sample each."""
    influence = np.linalg.pinv(jacobian, rcond=1e-14)
    pulls = (influence * residuals)[:, : steps * states].reshape(len(influence), states, steps)
    starts = np.unique(np.arange(_BLOCKS) * steps // _BLOCKS)
    stretches = np.add.reduceat(pulls.sum(axis=1), starts, axis=1)
    return np.asarray(
        np.maximum(*(np.linalg.norm(each, axis=1) for each in (influence, stretches)))
    )
