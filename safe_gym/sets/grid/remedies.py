"""Changes that may give an empty grid a set, each with the words for it if a trial agrees."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...errors import SafeGymError
from ..interface import Problem
from .trials import changed

_FACTORS = (4, 32)

MORE_DATA = (
    "give the shield logged data (`observe`, or --log), gather some with "
    "`explore(steps, policy=...)`, or state a smaller norm_bound, bound or range if that is valid"
)

# Versions of one change, the mildest first.
Remedy = Iterator[tuple[Problem, str]]


def calm(problem: Problem) -> Problem:
    """With each disturbance fixed at the middle of its range."""
    system = problem.system
    middles = zip(system.disturbance_names, system.disturbance_box.mean(axis=1), strict=True)
    return changed(problem, disturbances={name: [middle, middle] for name, middle in middles})


def without_rates(problem: Problem) -> Problem:
    return replace(changed(problem, barrier_rate=None), mode="invariant")


def remedies(problem: Problem) -> list[Remedy]:
    kinds = (_lyapunov, _barrier, _data, _disturbances, _sensors, _inputs, _shorter, _longer)
    return [kind(problem) for kind in kinds]


def _lyapunov(problem: Problem) -> Remedy:
    if problem.mode == "stabilize":
        rate = problem.system.lyapunov_rate
        yield (
            replace(problem, mode="invariant"),
            f"`lyapunov` cannot be shown to fall at lyapunov_rate = {rate:g}: "
            'mode "invariant" would do',
        )


def _barrier(problem: Problem) -> Remedy:
    if rate := problem.system.barrier_rate:
        cause = (
            f"the barrier condition cannot be shown at barrier_rate = {rate:g} with these bounds"
        )
        higher = _short(_FACTORS[-1] * rate)
        yield (
            changed(problem, barrier_rate=higher),
            f"{cause}. Raise or remove it: barrier_rate = {higher:g} would do",
        )
        yield changed(problem, barrier_rate=None), f"{cause}. Removing it would do"


def _data(problem: Problem) -> Remedy:
    if learned := ", ".join(problem.system.unknown_names + problem.system.parameter_names):
        yield (
            problem.best_guess(),
            f"no set is proved invariant while {learned} is this uncertain, and one is at the "
            f"best guess; {MORE_DATA}",
        )


def _disturbances(problem: Problem) -> Remedy:
    if problem.system.disturbance_names:
        yield (
            calm(problem),
            "the [disturbances] are too strong: there is a set if they are constant",
        )


def _sensors(problem: Problem) -> Remedy:
    if problem.system.sensor_errors.any():
        yield (
            changed(problem, sensors=None),
            "the errors under [sensors] are too large: there is a set without them",
        )


def _inputs(problem: Problem) -> Remedy:
    system = problem.system
    for factor in _FACTORS:
        gains = np.ptp(system.input_box, axis=1) * (factor - 1) / 2
        wider = system.input_box + np.outer(gains, [-1, 1])
        inputs = {
            name: [_short(low), _short(high)]
            for name, (low, high) in zip(system.input_names, wider.tolist(), strict=True)
        }
        ranges = ", ".join(f"{name} = [{low:g}, {high:g}]" for name, (low, high) in inputs.items())
        cause = "too weak, or has too few values" if system.is_finite.any() else "too weak"
        with suppress(SafeGymError):  # The model may not be defined for such inputs.
            yield changed(problem, inputs=inputs), f"the actuator is {cause}: {ranges} would do"


def _shorter(problem: Problem) -> Remedy:
    for factor in _FACTORS if problem.system.time == "continuous" else ():
        dt = _short(problem.system.dt / factor)
        yield changed(problem, dt=dt), f"each action is held too long: dt = {dt:g} would do"


def _longer(problem: Problem) -> Remedy:
    for factor in (*_FACTORS, 1000) if problem.system.time == "continuous" else ():
        dt = _short(problem.system.dt * factor)
        yield changed(problem, dt=dt), f"one hold moves the state too little: dt = {dt:g} would do"


def _short(number: float) -> float:
    """As it is printed, so that what is advised is what was tried."""
    return float(f"{number:g}")
