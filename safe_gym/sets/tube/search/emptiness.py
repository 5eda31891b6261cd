"""Says why a plant has no haven. Each cure that it names is one with which a haven was proved."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import compress, islice
from typing import Any

import numpy as np

from ....plant.system import System
from ....support.threads import one_blas_thread
from ...interface import Problem
from ..proof.model import Model
from .designs import tuners
from .havens import finds_haven_quickly
from .resting import Nominal, resting_places
from .style_fitting import lightest_joint, local_planner
from .survey import survey

_SHARES = (0.0, 0.1, 0.25, 0.5)
_HORIZONS = (1000, 100)
_PACES = (0.25, 4.0)
_QUICK_TUNERS = 3
_ARMATURE, _KINDS = 0.1, ("parameter", "disturbance", "sensor error")
_MOST_TRIALS = 12  # Of sources alone, and then of their shares.


def has_haven(problem: Problem) -> bool:
    """By a quick search, which may miss one that a certificate would find."""
    system = problem.system
    with one_blas_thread():
        return has_haven_quickly(
            system, Model.of(system).knowing(system, problem.bands, problem.parameters)
        )


def has_haven_quickly(system: System, model: Model) -> bool:
    if planner := local_planner(system, model, is_quick=True):
        return bool(planner.destinations)
    rest = next(resting_places(system, model, seeds=2), None)
    ways = () if rest is None else islice(tuners(system, model, rest), _QUICK_TUNERS)
    return any(finds_haven_quickly(system, tuner) for _, tuner in ways)


def why_no_haven(system: System, model: Model) -> str:
    with one_blas_thread():
        if local_planner(system, model, is_quick=True):
            return _why_a_robot_has_none(system, model)
        rest = next(resting_places(system, model), None)
        changes = list(_changes_that_serve(system, model, rests=rest is not None))
        cures = f" A haven is proved with {', or with '.join(changes)}." * bool(changes)
        if rest is None:
            return (
                f"the plant has no resting place: {Nominal(system, model).why_restless()}.{cures}"
            )
        _, tuner = next(tuners(system, model, rest), (None, None))
        if tuner is None:
            return (
                f"even one hold from rest cannot be bounded: a formula is too steep there.{cures}"
            )
        fault = (
            f"no feedback was proved to hold {system.state_names[tuner.loosest_axis()]} near rest"
        )
        narrowings = _narrowings_that_serve(system, model)
    if not narrowings:
        advice = cures or " Check that the inputs can move it, and are strong enough."
        return f"no haven was found, even with nothing uncertain: {fault}.{advice}"
    return (
        f"too much is uncertain for a haven: {fault}. One is proved with "
        f"{', or with '.join(changes + narrowings)}. Data narrow unknowns and parameters"
    )


def _serves(system: System, model: Model, **changes: Any) -> bool:
    other = System(**system.to_dict() | changes)
    changed = Model.of(other).with_bounds(model.cells, model.parameters).with_walls(other)
    return has_haven_quickly(other, changed)


def _why_a_robot_has_none(system: System, model: Model) -> str:
    """It can be held still in places, so it is too light for its step, or too uncertain."""
    (joint, steps), robot = lightest_joint(system, model), system.to_dict()["robot"]
    changes = {
        f"`armature = {_ARMATURE}` under [robot], if its motors have such inertia": {
            "robot": robot | {"armature": _ARMATURE}
        },
        f"a shorter dt of {system.dt * _PACES[0]:.3g}": {"dt": system.dt * _PACES[0]},
    }
    cures = [cure for cure, keys in changes.items() if _serves(system, model, **keys)]
    if system.model_error.any() and _serves(system, model, model_error=None):
        cures.append("no `model_error`")
    sources = _sources(system, model)
    kinds = {kind: [i for i in sources if sources[i].startswith(f"the {kind}")] for kind in _KINDS}
    for kind, indices in [*kinds.items(), ("uncertain quantity", list(sources))]:
        shares = _SHARES[::-1] if indices and (kind in kinds or not cures) else ()
        served = (s for s in shares if has_haven_quickly(system, _narrowed(model, indices, s)))
        if (share := next(served, None)) is not None:
            cures.append(f"each {kind} {_narrowed_to(share)}")
    fault = "no feedback was proved to hold the robot still"
    if steps < 1:
        name = system.state_names[joint]
        fault += f": {name} is so light that it can reach its top speed in {steps:.2g} of a step"
    return f"{fault}." + f" A haven is proved with {', or with '.join(cures)}." * bool(cures)


def _narrowed_to(share: float) -> str:
    return f"at {share:.0%} of its range" if share else "known exactly"


def _changes_that_serve(system: System, model: Model, *, rests: bool) -> Iterator[str]:
    serves = partial(_serves, system, model)
    shorter = (steps for steps in _HORIZONS if steps < (system.horizon or np.inf))
    if steps := next((steps for steps in shorter if serves(horizon=steps)), None):
        yield f"`horizon = {steps}` under [safety], which limits an episode to so many steps"
    for pace in _PACES if rests and model.dt else ():
        if serves(dt=system.dt * pace):
            yield f"a {'longer' if pace > 1 else 'shorter'} dt of {system.dt * pace:.3g}"
    stated = system.to_dict()
    for key in ("delay", "rate") if rests else ():
        inputs = {
            name: {k: v for k, v in entry.items() if k != key} if isinstance(entry, dict) else entry
            for name, entry in stated["inputs"].items()
        }
        if inputs != stated["inputs"] and serves(inputs=inputs):
            yield f"no `{key}` on the inputs"
    hidden = list(compress(system.state_names, ~system.is_measured))
    for names in [[name] for name in hidden[:_MOST_TRIALS]] + [hidden] * (len(hidden) > 1):
        if rests and serves(sensors=stated["sensors"] | dict.fromkeys(names, 0.0)):
            yield f"a sensor for {' and '.join(names)}"
            break
    if system.model_error.any() and serves(model_error=None):
        yield "no `model_error`"


def _narrowings_that_serve(system: System, model: Model) -> list[str]:
    sources = _sources(system, model)

    def serves(indices: Sequence[int], share: float) -> bool:
        return has_haven_quickly(system, _narrowed(model, indices, share).with_walls(system))

    def described(indices: Sequence[int]) -> str:
        return _narrowed_to(next((s for s in _SHARES[:0:-1] if serves(indices, s)), 0.0))

    if not sources:
        return []
    if not serves(list(sources), 0.0):  # Only the whole search can say that it does not help.
        certain = _narrowed(model, list(sources), 0.0).with_walls(system)
        is_served = survey(system, certain, one_only=True).destinations
        return [f"each of these known exactly: {', '.join(sources.values())}"] if is_served else []
    needed = dict(sources)
    for index in list(sources)[::-1][:_MOST_TRIALS]:  # Drop each that the rest can do without.
        others = [each for each in needed if each != index]
        if others and serves(others, 0.0):
            del needed[index]
    if len(needed) > 1:
        return [f"each of these {described(list(needed))}: {', '.join(needed.values())}"]
    rivals = [index for index in list(sources)[:_MOST_TRIALS] if index > min(needed)]
    alone = [*needed, *(index for index in rivals if serves([index], 0.0))]
    return [f"{sources[index]} {described([index])}" for index in alone[:3]]


def _sources(system: System, model: Model) -> dict[int, str]:
    """All that is uncertain, by its variable in the model. A state stands for its sensor."""
    kinds = {
        "parameter": system.parameter_names,
        "unknown": system.unknown_names,
        "disturbance": system.disturbance_names,
        "signal": system.signal_names,
    }
    names = [f"the {kind} {name}" for kind, each in kinds.items() for name in each]
    sensed = np.flatnonzero(system.sensor_errors).tolist()
    sensors = {axis: f"the sensor error of {system.state_names[axis]}" for axis in sensed}
    return sensors | dict(enumerate(names, model.states + model.inputs))


def _narrowed(model: Model, indices: Sequence[int], share: float) -> Model:
    result = model._replace(variables=model.variables.copy(), cells=model.cells.copy())
    for index in indices:
        variable, unknown = result.variables[index], index - model.carried
        if index < model.states:
            variable.sensor *= share
        elif 0 <= unknown < len(model.tables):
            cells = result.table(unknown)
            cells += (1 - share) * (cells.mean(axis=-1, keepdims=True) - cells)
        else:
            inset = (1 - share) * (variable.high - variable.low) / 2
            variable.low = variable.low + inset
            variable.high = max(variable.high - inset, variable.low)
    return result
