"""Least squares on a Kalman filter's innovations, for what no single step shows. Nothing is proved.

The filter estimates the states and the per-episode parameters, along many pieces of runs at once.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ...errors import SafeGymError
from ...plant.system import System
from ...support.arrays import Array
from ..selection.steps import Steps
from . import prediction
from .least_squares import Terms, among_uncertain, standard_errors, turning

_FITTED_STEPS, _FEWEST_STEPS, _SHORTEST, _LONGEST = 4000, 10, 32, 128
_MOST_ROUNDS, _EVALUATIONS, _WORTH_A_ROUND = 7, 8, 0.8
_ACCURACY, _MOST_SUBSTEPS = 1e-7, 16  # The first is a share of a state's range.
_NUDGE, _STIFF_NUDGE = 1e-5, 1e-3
_DEVIATION = 3**-0.5  # Of a value that is anywhere within 1 of 0.
_FURTHEST = 2.0  # From the middle of a per-episode range, in halves of it.
_TOO_FAR = 4.0  # A root mean square, in deviations. Errors at their very ends give 1.7.

_Advance = Callable[[Array, Array, Array], Array]


class RunFit(NamedTuple):
    parameters: Array  # For each, its least and greatest estimate among the episodes.
    errors: Array
    misses: Array  # For each state, its largest innovation if nothing stated explains those.


class _Gains(NamedTuple):
    """What one pass of the filter chose for each step of each piece, and where it ended."""

    gains: list[Array]
    whitenings: list[Array]
    estimates: list[Array]
    deviations: Array


def _pieces(steps: Steps) -> Array:
    """The rows of each, filled up with -1."""
    count = len(steps.rows)
    length = int(np.clip(count // 16, _SHORTEST, _LONGEST))
    pieces = [
        piece
        for first, last in pairwise([0, *np.flatnonzero(~steps.continues[1:]) + 1, count])
        for piece in np.array_split(np.arange(first, last), -(-(last - first) // length))
        if len(piece) > 1
    ]
    if (total := sum(map(len, pieces))) < _FEWEST_STEPS:
        raise SafeGymError(
            f"a fit of this plant needs {_FEWEST_STEPS} transitions in unbroken runs; found {total}"
        )
    pieces = pieces[:: total // _FITTED_STEPS + 1]
    longest = max(map(len, pieces))
    return np.array([np.pad(each, (0, longest - len(each)), constant_values=-1) for each in pieces])


def _advance_for(system: System, steps: Steps) -> tuple[_Advance, float]:
    """The cheapest that is close enough, and a nudge that suits it."""
    few = slice(None, None, len(steps.rows) // 200 + 1)
    middle = system.variable_box[system.roles.uncertain].mean(axis=1)
    given = steps.states[few], np.tile(middle, (len(steps.rows[few]), 1)), steps.actions[few]
    for substeps in (2**power for power in range(_MOST_SUBSTEPS.bit_length())):
        coarse, fine = (prediction.explicitly(system, *given, n * substeps) for n in (1, 2))
        if (np.abs(coarse - fine) <= _ACCURACY * np.ptp(system.state_box, axis=1)).all():
            return partial(prediction.explicitly, system, substeps=substeps), _NUDGE
    return partial(prediction.implicitly, system), _STIFF_NUDGE


class _Filter:
    """Its estimate is the states, and then how far each per-episode parameter is from `terms`."""

    def __init__(self, system: System, steps: Steps) -> None:
        self.system, self.rows, self._n = system, _pieces(steps), len(system.state_box)
        self._steps, (self._advance, self.nudge) = steps, _advance_for(system, steps)
        places = np.arange(len(system.roles.uncertain))
        self.fleeting = places[among_uncertain(system, system.roles.parameters)][
            system.is_per_episode
        ]
        self._gusts = places[among_uncertain(system, system.roles.disturbances)]
        self._errors = steps.precision + np.pad(system.sensor_errors, (0, steps.actions.shape[1]))
        self._sizes = np.ptp(system.state_box, axis=1)
        self.terms = Terms(system, steps.states[self.rows[self.rows >= 0]])

        first = self.rows[:, 0]
        is_known = steps.is_first[first, None] & ~system.is_measured
        states = np.where(is_known, system.start_box.mean(axis=1), steps.states[first])
        spread = np.where(
            is_known, np.ptp(system.start_box, axis=1) / 2, self._errors[first, : self._n]
        )
        self._start = np.pad(states, ((0, 0), (0, len(self.fleeting))))
        self._spread = np.hstack([spread, np.tile(self.terms.unit[self.fleeting], (len(first), 1))])

    def values(self, estimates: Array, c: Array) -> Array:
        """q for estimates of shape (tries, pieces, ...), with a row of `c` for each try."""
        terms, states = self.terms, self.system.wrapped(estimates[..., : self._n])
        features = terms.features(states.reshape(-1, self._n)).reshape(*states.shape[:2], -1)
        values = terms.middle + (features * c[:, None]) @ np.eye(len(terms.middle))[terms.owner]
        values[..., self.fleeting] += estimates[..., self._n :]
        return np.asarray(values)

    def _moved(self, estimates: Array, values: Array, actions: Array) -> Array:
        system, shape = self.system, estimates.shape[:2]
        actions = np.broadcast_to(actions, (*shape, actions.shape[-1]))
        given = (
            each.reshape(shape[0] * shape[1], -1)
            for each in (estimates[..., : self._n], values, actions)
        )
        states = self._advance(*given).reshape(*shape, self._n)
        # An estimate that is still poor must not run off to where the formulas are undefined.
        states = np.where(np.isfinite(states), states, estimates[..., : self._n])
        states = np.where(system.turns > 0, states, states.clip(*system.state_box.T))
        return np.concatenate([states, estimates[..., self._n :]], axis=-1)

    def _misses(self, moved: Array, rows: Array) -> Array:
        misses = self.system.difference(self._steps.next_states[rows], moved[..., : self._n])
        return np.asarray(misses[..., self.system.is_measured] * (rows >= 0)[:, None])

    def _slopes(self, estimates: Array, c: Array, rows: Array) -> tuple[Array, Array, Array]:
        """The next estimate, its slopes by this one, and what each source of noise does to it."""
        width, gusts, actions = estimates.shape[1], self._gusts, self._steps.actions[rows]
        inward = np.where(estimates[:, : self._n] > self.system.state_box.mean(axis=1), -1, 1)
        nudges = self.nudge * np.append(self._sizes, self.terms.unit[self.fleeting])
        nudges = nudges * np.pad(inward, ((0, 0), (0, width - self._n)), constant_values=1)
        units = np.eye(1 + width + len(gusts) + actions.shape[1])[:, None, 1:]
        of_estimates, of_gusts, of_actions = np.split(units, [width, width + len(gusts)], axis=2)
        tries = estimates + of_estimates * nudges
        values = self.values(tries, c[None])
        values[..., gusts] += of_gusts * self.terms.unit[gusts]
        moved = self._moved(tries, values, actions + of_actions * self._errors[rows, self._n :])
        changes = (moved[1:] - moved[0]).transpose(1, 2, 0)
        own = self.system.model_error + self._steps.slip[rows] + 10 * _ACCURACY * self._sizes
        own = np.eye(width, self._n) * own[:, None]
        slopes = changes[..., :width] / nudges[:, None]
        turns = turning(self.system, slopes, changes[..., width : width + len(gusts)])
        noise = np.concatenate([changes[..., width:], turns, own], axis=2)
        return moved[0], slopes, _DEVIATION * noise

    def tuned(self, c: Array) -> _Gains:
        """An extended Kalman filter in square-root form, since an exact sensor needs that."""
        is_read = np.append(self.system.is_measured, np.zeros(len(self.fleeting), bool))
        estimates, (count, width), read = self._start, self._start.shape, int(is_read.sum())
        root = _DEVIATION * self._spread[:, None] * np.eye(width)
        found = _Gains([], [], [], self._spread)
        for rows in self.rows.T:
            found.estimates.append(estimates)
            moved, slopes, noise = self._slopes(estimates, c, rows)
            ahead = np.concatenate([slopes @ root, noise], axis=2)
            errors = _DEVIATION * self._errors[rows, : self._n][:, None, self.system.is_measured]
            joint = np.block(
                [
                    [errors * np.eye(read), ahead[:, is_read]],
                    [np.zeros((count, width, read)), ahead],
                ]
            )
            lower = np.swapaxes(np.linalg.qr(joint.swapaxes(1, 2), "r"), 1, 2)
            whitening, is_step = np.linalg.inv(lower[:, :read, :read]), rows[:, None] >= 0
            gain = lower[:, read:, :read] @ whitening
            corrected = moved + (gain @ self._misses(moved, rows)[..., None])[..., 0]
            estimates = np.where(is_step, corrected, estimates)
            root = np.where(is_step[..., None], lower[:, read:, read:], root)
            found.gains.append(gain)
            found.whitenings.append(whitening)
        found.estimates.append(estimates)
        return found._replace(deviations=np.linalg.norm(root, axis=2))

    def retuned(self, c: Array) -> _Gains:
        """Each piece starts from the per-episode parameters with which it would end."""
        if len(self.fleeting):
            unit = self.terms.unit[self.fleeting]
            ends = (
                self.tuned(c).estimates[-1][:, self._n :].clip(-_FURTHEST * unit, _FURTHEST * unit)
            )
            self._start = np.hstack([self._start[:, : self._n], ends])
        return self.tuned(c)

    def innovations(self, c: Array, tuned: _Gains) -> tuple[Array, Array]:
        """For each row of `c`, as (tries, readings, steps): as they are, and whitened."""
        estimates, plain, white = np.tile(self._start, (len(c), 1, 1)), [], []
        for rows, gain, whitening in zip(self.rows.T, tuned.gains, tuned.whitenings, strict=True):
            moved = self._moved(estimates, self.values(estimates, c), self._steps.actions[rows])
            misses = self._misses(moved, rows)[..., None]
            estimates = moved + (gain @ misses)[..., 0]
            plain.append(misses[..., 0])
            white.append((whitening @ misses)[..., 0])
        first, second = (
            np.transpose(each, (1, 3, 2, 0))[..., self.rows >= 0] for each in (plain, white)
        )
        return first, second


def fit_runs(system: System, steps: Steps) -> RunFit:
    kalman, n = _Filter(system, steps), len(system.state_box)
    is_step, c = kalman.rows >= 0, np.zeros(len(kalman.terms.owner))
    tuned = kalman.tuned(c)
    if not system.is_measured.all():  # Only now is it known where the unknowns are met.
        kalman.terms = Terms(system, np.stack(tuned.estimates[:-1], axis=1)[is_step][:, :n])
        c = np.zeros(len(kalman.terms.owner))
    terms = kalman.terms
    is_fitted = ~np.isin(terms.owner, kalman.fleeting)  # The filter finds the others.
    doubt = terms.doubt

    def weighted(c: Array, tuned: _Gains, size: float) -> Array:
        return np.append(kalman.innovations(c[None], tuned)[1] / size, c / doubt)

    def jacobian(c: Array, tuned: _Gains, size: float) -> Array:
        tries = c + kalman.nudge * np.eye(len(c) + 1, len(c), -1) * is_fitted
        white = kalman.innovations(tries, tuned)[1].reshape(len(tries), -1)
        return np.vstack([(white[1:] - white[0]).T / kalman.nudge / size, np.diag(1 / doubt)])

    def scatter(c: Array, tuned: _Gains) -> float:
        return max(float(np.sqrt(np.mean(kalman.innovations(c[None], tuned)[1] ** 2))), 0.1)

    if not np.isfinite(scatter(c, tuned)):
        raise SafeGymError("the dynamics overflow, or are undefined, on some steps of the log")
    for turn in range(_MOST_ROUNDS if len(c) else 0):  # The gains follow the estimates.
        given = tuned, scatter(c, tuned)
        c = least_squares(weighted, c, jacobian, args=given, max_nfev=_EVALUATIONS, ftol=1e-4).x
        tuned = kalman.retuned(c)
        if turn and not scatter(c, tuned) < _WORTH_A_ROUND * given[1]:
            break
    given, (plain, white) = (tuned, scatter(c, tuned)), kalman.innovations(c[None], tuned)
    errors = standard_errors(jacobian(c, *given), weighted(c, *given), *white.shape[:0:-1])

    parameters = among_uncertain(system, system.roles.parameters)
    spreads = np.zeros((len(is_step), len(terms.middle)))
    spreads[:, terms.owner] = errors * terms.unit[terms.owner]
    spreads[:, kalman.fleeting] = tuned.deviations[:, n:] * max(given[1], 1.0)
    last, spreads = (
        kalman.values(tuned.estimates[-1][None], c[None])[0, :, parameters],
        spreads[:, parameters],
    )
    # A piece that hardly shows a per-episode parameter has only the middle to say of it.
    last = np.where(spreads <= 2 * np.median(spreads, axis=0), last, np.nan)
    misses = np.zeros(n)
    is_off = np.sqrt(np.mean(white[0] ** 2, axis=1)) > _TOO_FAR
    is_settled = np.nonzero(is_step)[1] >= min(n, is_step.shape[1] - 1)
    misses[system.is_measured] = np.abs(plain[0][:, is_settled]).max(axis=1) * is_off
    return RunFit(
        np.column_stack([np.nanmin(last, axis=0), np.nanmax(last, axis=0)]),
        np.median(spreads, axis=0),
        misses,
    )
