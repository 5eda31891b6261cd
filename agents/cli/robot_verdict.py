"""Whether a robot's new file certifies, and if not, what to change in it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from safe_gym import SafeGymError, Shield, System
from safe_gym.expressions.formula import evaluate

from ..experiments.plant import Plant

_LIVELY = 10.0  # How many times its speed limit a joint may well gain in a hold, at full torque.
_ARMATURE = 0.1  # Usual for a geared motor on an arm.


def first_verdict(path: Path) -> str:
    try:
        plant = Plant.named(str(path.absolute()))
        if cause := _why_too_light(plant.system):
            return f"It was not certified: {cause}."
        shield = Shield(plant.system)
        shield.certificate.require_nonempty()
        simulator = plant.driven()
        with simulator.env as env:
            start = simulator.observed(env.reset(seed=0)[0])
        if shield.contains(start):
            return "It certifies as it stands."
        cures = [
            words
            for words, keys in _changes(plant.system)
            if Shield(System(**keys)).contains(start)
        ]
    except SafeGymError as error:
        return f"It does not certify yet: {error}"
    advice = "Start where the inputs can hold the robot still, or give its true `armature`"
    if cures:
        advice = f"It does with {', or with '.join(cures)}. State only what is true of the robot"
    return f"It certifies some states, but not its start. {advice}."


def _changes(system: System) -> Iterator[tuple[str, dict[str, Any]]]:
    assert system.robot is not None
    keys = system.to_dict()
    robot = keys["robot"]
    narrower = robot["mass"] / 4
    yield f"mass = {narrower:g}", keys | {"robot": robot | {"mass": narrower}}
    if system.environment is None:  # A simulator has its own step and its own rotors.
        yield f"dt = {system.dt / 2:g}", keys | {"dt": system.dt / 2}
        if not any(joint.armature for joint in system.robot.tree.joints):
            yield f"armature = {_ARMATURE}", keys | {"robot": robot | {"armature": _ARMATURE}}


def _why_too_light(system: System) -> str | None:
    """Names a joint that is far quicker than a hold. A search would take long to give up on it."""
    assert system.robot is not None
    joints, inputs = system.robot.tree.joints, system.roles.inputs
    count, middle = len(joints), system.variable_box.mean(axis=1)
    rows = np.tile(middle, (count + 2, 1))
    rows[-1, inputs] = system.input_box[:, 1]
    rest, *pushed, driven = evaluate(system.inverse_dynamics, rows, np.eye(count + 2, count, -1))
    inertias = 1 / np.diag(np.linalg.inv(np.array(pushed) - rest))
    by_torque = np.abs(driven - rest) / (_LIVELY * system.state_box[count:, 1])
    wanted = system.dt * np.maximum(by_torque, [joint.damping for joint in joints])
    worst = int(np.argmax(wanted / inertias))
    if wanted[worst] <= _LIVELY * inertias[worst]:
        return None
    return (
        f"{joints[worst].name} moves an inertia of only {inertias[worst]:.2g}, which its torque or "
        f"damping overwhelms within dt = {system.dt:g}. Models often leave out the motors' rotors. "
        "Give the true `armature` under [robot], or narrow [inputs] and shorten dt"
    )
