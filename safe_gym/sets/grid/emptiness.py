"""Why no cell is certified. Each cause is tested, by a trial of the problem with it removed."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress

import numpy as np

from ...errors import SafeGymError
from ...plant.system import System
from ..interface import Problem
from .cells import Grid
from .remedies import MORE_DATA, Remedy, calm, remedies, without_rates
from .trials import Outlook, Trial, changed

_FAR = 10  # In ranges. The pad of a state that is nearer to 0 than this is never to blame.
_GOAL = 0.1  # The share of its safe range that a drifting state's goal is tried on.


def why_empty(problem: Problem, grid: Grid) -> str:
    system, outlook = problem.system, Outlook(problem, grid)
    stated = [repr(text) for text in system.to_dict()["constraints"]]
    texts = zip([*stated, *system.constraint_keys[len(stated) :]], system.constraints, strict=True)
    never = [text for text, each in texts if not np.any(outlook.bounds(each).low >= 0)]
    which = f"the constraint {' and '.join(never)}" if never else "all constraints at once"
    if not outlook.may_be_safe.any():
        return f"no state of the box can meet {which}. Check its sign, and the state box"
    trials, drifts = outlook.trials(), list(_drifts(outlook))
    for trial in (*trials, *outlook.finer_trials()):
        if trial.shape != grid.shape and trial.certifies(problem):
            fault = "is too coarse" if math.prod(trial.shape) > grid.size else "does not suit it"
            cells = " x ".join(map(str, grid.shape))
            return f"the grid of {cells} cells {fault}; cells = {list(trial.shape)} would do"
    if not (outlook.least_constraint.low >= 0).any():
        cause = f"no cell surely meets {which}"
    elif drifts:
        cause = "; ".join(
            f"{system.state_names[axis]} cannot be held: wherever the constraints are met, it may "
            f"{'rise' if side else 'fall'} whatever the action"
            for axis, side in drifts
        )
    else:
        cause = _unheld(problem, trials)
    cures = _cures(problem, trials) or _last_resort(problem, trials, outlook)
    return f"{cause}. {cures[0].upper()}{cures[1:]}" if cause else cures


def _passes(problem: Problem, trials: Sequence[Trial]) -> bool:
    with suppress(SafeGymError):  # The grid may refuse the changed plant.
        return any(trial.certifies(problem) for trial in trials)
    return False


def _drifts(outlook: Outlook) -> Iterator[tuple[int, int]]:
    """Each state and side to which no action surely stops it moving, on any safe cell."""
    for axis, (lowered, raised) in enumerate(zip(outlook.lowered, outlook.raised, strict=True)):
        for side, is_lost in enumerate([raised.low < 0, lowered.high > 0]):
            # A state that comes to rest on a wall moves towards it on every cell too.
            if is_lost[outlook.may_be_safe].all() and not outlook.grid.closed[axis, side]:
                yield axis, side
                break


def _unheld(problem: Problem, trials: Sequence[Trial]) -> str:
    """Names the states that fail even while all those that do not drive them stand still."""
    system, plain = problem.system, without_rates(problem)
    if (system.barrier_rate or problem.mode == "stabilize") and _passes(plain, trials):
        return ""
    states = set(system.roles.states)
    suspects = set(states)
    for group in sorted({_drivers(system, axis) for axis in states}, key=lambda g: (len(g), *g)):
        if len(group) < len(states):
            if not _passes(_frozen(plain, states.difference(group)), trials):
                suspects &= set(group)
                break
            suspects -= set(group)
    if len(suspects) != 1:
        pool = suspects or states
        suspects = {a for a in pool if _passes(_frozen(plain, [a]), trials[:1])} or pool
    names = " and ".join(system.state_names[axis] for axis in sorted(suspects))
    return f"{names} cannot be held{' together' * (len(suspects) > 1)}"


def _drivers(system: System, axis: int) -> tuple[int, ...]:
    """The state, and all on which its rate depends, directly or not."""
    reads = {index: {index} for index in system.roles.states}
    reads |= {i: set(d.axes) for i, d in zip(system.roles.unknowns, system.unknowns, strict=True)}
    found = {axis}
    for _ in system.roles.states:
        used = {index for each in found for index in system.rates[each].collected.variables}
        found = found.union(*(reads[index] for index in used & reads.keys()))
    return tuple(sorted(found))


def _frozen(problem: Problem, axes: Collection[int]) -> Problem:
    system = problem.system
    keys, names = system.to_dict(), [system.state_names[axis] for axis in axes]
    still = {name: name if system.time == "discrete" else "0" for name in names}
    sensors = keys.get("sensors", {}) | dict.fromkeys(names, 0)
    return changed(problem, dynamics=keys["dynamics"] | still, sensors=sensors)


def _cures(problem: Problem, trials: Sequence[Trial]) -> str:
    for trial in trials:
        found = [_mildest(remedy, trial) for remedy in remedies(problem)]
        if cures := [cure for cure in (*found, _recounting(problem, trial)) if cure]:
            return ". Or else, ".join(cures)
    return ""


def _mildest(remedy: Remedy, trial: Trial) -> str | None:
    return next((words for other, words in remedy if _passes(other, [trial])), None)


def _recounting(problem: Problem, trial: Trial) -> str | None:
    system = problem.system
    middles = system.state_box.mean(axis=1)
    far = np.flatnonzero(np.abs(middles) > _FAR * np.ptp(system.state_box, axis=1))
    if len(far) and trial.certifies(problem, centred=far.tolist()):
        zeros = " and ".join(f"{system.state_names[a]} from {middles[a]:g}" for a in far)
        return f"the room left for float32 readings outweighs a hold: counting {zeros} would do"
    return None


def _last_resort(problem: Problem, trials: Sequence[Trial], outlook: Outlook) -> str:
    system, grid = problem.system, outlook.grid
    is_plain = not (system.uncertain_names or system.sensor_errors.any() or system.barrier_rate)
    known = without_rates(changed(calm(problem.best_guess()), sensors=None))
    if not is_plain and _passes(known, trials):
        return (
            "no one change was found to give a set, but there is one with nothing uncertain and no "
            f"rate to keep. Narrow the disturbances and sensor errors, and {MORE_DATA}"
        )
    for axis, side in _drifts(outlook) if system.goal is None else ():
        low, high = np.quantile(grid.centres(np.argwhere(outlook.may_be_safe))[:, axis], [0, 1])
        name, inset = system.state_names[axis], _GOAL * (high - low)
        goal = f"{name} - {high - inset:g}" if side else f"{low + inset:g} - {name}"
        goal = goal.replace("- -", "+ ")
        if _passes(changed(problem, goal=goal), trials):
            return f'if episodes end on the way, state that as `goal`: goal = "{goal}" would do'
    return (
        "no set was found on a small grid, even with nothing uncertain, nor with finer cells, "
        "another dt or a stronger actuator alone"
    )
