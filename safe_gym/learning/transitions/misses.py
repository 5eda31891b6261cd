"""For an alarm: which equation the steps miss, and by about how much. No bound rests on this."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy

from ...plant.system import System
from ...support.arrays import Array
from . import regressors, strips
from .long_holds import ROBOT_SUBSTEPS, Integrator, integrated, spread_order
from .steps import Knowledge, Steps
from .structure import structure

_STEPS, _LONG_STEPS, _SUBSTEPS = 4096, 64, 512
_ROUNDS, _NUDGE = 3, 1e-7  # The last is a share of a parameter's stated range.
_HALVINGS, _DECADES = 7, 10  # Of the search for a share of a state's range.


def in_words(system: System, sizes: Array) -> str:
    """The end of an alarm, given each equation's miss."""
    shares = sizes / np.ptp(system.state_box, axis=1)
    named = [a for a in np.argsort(-shares)[:4] if shares[a] > shares.max() / 100]
    if not named:
        return ""
    misses = " and ".join(f"dynamics.{system.state_names[a]} by {sizes[a]:.2g}" for a in named)
    return (
        f". Even at the best fit, a step misses {misses}, beyond all the errors that are stated. "
        "If that is a simulator's own error, state a `model_error` of a few times as much"
    )


def _least_slack(found: strips.Strips, box: Array) -> tuple[Array, Array]:
    """The parameters within a box that need least added to each equation's radius, and that."""
    (steps, equations), p = np.nonzero(found.says_something), len(box)
    count, middle, half = found.value.shape[1], box.mean(axis=1), np.ptp(box, axis=1) / 2
    if not len(steps):
        return middle, np.zeros(count)
    slopes, radius = found.slopes[steps, equations], found.radius[steps, equations]
    miss = found.value[steps, equations] - slopes @ middle
    units = np.array([np.median([*radius[equations == each], 1e-12]) for each in range(count)])
    slopes, own = slopes * half / units[equations, None], np.eye(count)[equations]
    limits = np.append(radius + miss, radius - miss) / np.tile(units[equations], 2)
    best = scipy.optimize.linprog(
        np.append(np.zeros(p), np.ones(count)),
        np.block([[slopes, -own], [-slopes, -own]]),
        limits,
        bounds=[(-1, 1)] * p + [(0, None)] * count,
    ).x
    return (
        (middle, np.zeros(count)) if best is None else (middle + half * best[:p], best[p:] * units)
    )


def of_steps(known: Knowledge, steps: Steps, integrate: Integrator | None) -> Array:
    """For each state, if every one is measured. `integrate` is for long holds."""
    system, sizes = known.system, np.zeros(steps.states.shape[1])
    axes = structure(system).axes if integrate is None else list(range(len(sizes)))
    substeps = ROBOT_SUBSTEPS if system.inverse_dynamics else _SUBSTEPS
    steps = steps.take(spread_order(len(steps.states))[: _LONG_STEPS if integrate else _STEPS])
    nudge = _NUDGE * np.ptp(system.parameter_box, axis=1, keepdims=True) * [-1, 1]

    def near(point: Array) -> strips.Strips:
        box = np.where(system.is_per_episode[:, None], system.parameter_box, point[:, None] + nudge)
        supposed = known._replace(parameters=box, spokes=None)
        if integrate is None:
            found = strips.linearised(system, *regressors.explained(supposed, steps))
        else:
            found = integrated(supposed, steps, integrate, substeps).strips
        found = strips.without_unknowns(found, len(system.unknowns))
        parts = ("slopes", "value", "radius")
        return found._replace(**{name: getattr(found, name)[:, : len(axes)] for name in parts})

    # These steps alone may fit, and clash only with what earlier ones left.
    point = middle = known.parameters.mean(axis=1)
    for box in (system.parameter_box, known.parameters, np.column_stack([middle, middle])):
        for _ in range(_ROUNDS):
            point, sizes[axes] = _least_slack(near(point.clip(*box.T)), box)
        if sizes.any():
            break
    is_rate = integrate is None and system.time == "continuous"
    return np.asarray(sizes * (system.dt if is_rate else 1.0))


def by_trial(system: System, is_explained: Callable[[Array], bool]) -> Array:
    """The one equation whose miss would be least, given a test of what is added to each.

    If no one will do, it is the same share of every state's range.
    """
    widths = np.ptp(system.state_box, axis=1)
    if is_explained(0 * widths):
        return np.zeros(len(widths))

    def least_share(unit: Array) -> float:
        low, high = -float(_DECADES), 0.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (low, middle) if is_explained(unit * 10**middle) else (middle, high)
        return float(10**high)

    for units in (np.diag(widths), widths[None]):
        shares = list(map(least_share, units))
        if min(shares) < 1:
            return np.asarray(units[np.argmin(shares)] * min(shares))
    return np.zeros(len(widths))
