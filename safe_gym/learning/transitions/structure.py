"""What can be read off the dynamics, before any data, of how steps reveal what is unknown."""

from __future__ import annotations

from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from ...errors import SafeGymError
from ...expressions.formula import Formula, evaluate
from ...plant.system import System
from ...plant.unknown import SlopeUnknown


class Structure(NamedTuple):
    axes: list[int]  # The equations that hold something to learn that outlives an episode.
    formulas: list[Formula]
    changes: list[Formula]  # The same, for next - x in discrete time.
    nonlinear: list[int]  # Unknowns, then parameters, whose effect depends on another or itself.
    is_shared: bool  # Whether an unknown shares an equation with another, or with a parameter.
    is_direct: bool  # Whether each transition is simply a measurement of every unknown.
    is_measurable: bool
    averages: bool  # Whether steps are averaged, and so must not be chosen by their outcome.
    needs_runs: bool  # Whether something that is not read is carried from each step to the next.


def _tells_unknowns_apart(system: System, actions: int) -> bool:
    """Whether the unknowns move some state in different ways, over this many actions."""
    roles, box = system.roles, system.variable_box
    n, k = len(roles.states), len(roles.unknowns)
    points = np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (actions, 16, len(box)))
    shared = [*roles.states, *roles.uncertain]
    points[..., shared] = points[0][:, shared]
    entries = [row.derivative(index) for row in system.dynamics for index in roles.unknowns]
    entry = np.concatenate([evaluate(entries, each).reshape(16, n, k) for each in points], axis=1)
    entry = np.nan_to_num(entry, posinf=0, neginf=0) * system.unknown_box[:, 1]
    entry /= np.tile(np.ptp(system.state_box, axis=1), actions)[:, None]
    singular = np.linalg.svd(entry, compute_uv=False)
    return bool(((singular > 1e-9 * singular[:, :1]).sum(axis=1) == k).any())


@lru_cache(maxsize=32)
def structure(system: System) -> Structure:
    roles, k = system.roles, len(system.unknowns)
    learned = set(roles.learned)
    lasting = learned - set(compress(roles.parameters, system.is_per_episode))
    axes = [axis for axis, row in enumerate(system.dynamics) if lasting & {*row.variables}]
    is_hidden = not system.is_measured.all()
    formulas = [system.dynamics[axis] for axis in axes]
    terms = [sorted(learned & {*row.variables}) for row in formulas]
    is_robot = bool(system.inverse_dynamics)  # Its dynamics are too large to differentiate.
    nonlinear = [
        place
        for place, index in enumerate(roles.learned)
        if index in lasting
        and not is_robot
        and any(learned & {*row.derivative(index).variables} for row in formulas)
    ]
    is_exact = not (
        roles.parameters
        or roles.disturbances
        or system.sensor_errors.any()
        or system.model_error.any()
        or system.signal_rates.any()
        or is_hidden
        or is_robot
        or any(isinstance(unknown, SlopeUnknown) for unknown in system.unknowns)
    )
    is_noisy_robot = is_robot and system.sensor_errors.any()  # Only a run cancels those errors.
    return Structure(
        axes,
        formulas,
        [] if is_robot else [system.dynamics[axis].minus_variable(axis) for axis in axes],
        nonlinear,
        is_shared=any(len(each) > 1 and each[0] in roles.unknowns for each in terms),
        is_direct=is_exact and not nonlinear and (not k or _tells_unknowns_apart(system, 1)),
        is_measurable=not (is_exact and k) or _tells_unknowns_apart(system, 2),
        averages=bool(formulas and system.is_zero_mean.any() and not (is_hidden or is_robot)),
        needs_runs=is_hidden or bool(system.is_per_episode.any() or is_noisy_robot),
    )


def require_measurable(system: System) -> None:
    if not structure(system).is_measurable:
        raise SafeGymError(
            f"transitions cannot measure {', '.join(system.unknown_names)}: each unknown must move "
            'the state in its own way. Supply measurements instead (info["measurement"], or a '
            "column for each unknown in a log)"
        )
