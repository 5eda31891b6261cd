"""The first plant file for a robot's model, or for a simulator that is built on MuJoCo."""

import copy
import os
import textwrap
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from safe_gym import SafeGymError
from safe_gym.plant.environment import Environment
from safe_gym.plant.robots import drives, reading
from safe_gym.plant.robots.mjcf import Model, library
from safe_gym.plant.robots.tree import MAX_JOINTS, Joint, Tree, symbol
from safe_gym.plant.robots.unmodelled import joint_actuators
from safe_gym.plant.schema import toml_value
from safe_gym.support.arrays import Array
from safe_gym.support.files import blaming

_DT, _MASS = 0.01, 0.02
_HINGE_SPEED, _SLIDE_SPEED, _TURN, _TRAVEL = 3.0, 1.0, 3.0, 1.0  # Where the model has no limit.
_PROBES, _TRIALS, _FINER = 8, 200, 16

_OPTIONS = """\
# What the model may lack. Each is one number, or one for each joint.
# armature = 0.1  # The inertia of a motor's rotor, at the joint.
# damping = 1.0
# friction = 0.1  # Any torque up to this size, at any instant.
# payload = {{ body = {body}, at = [0.0, 0.0, 0.1], mass = [0.0, 0.5] }}
points = {{ tip = {{ body = {body}, at = [0.0, 0.0, 0.0] }} }}
# Contacts are not modelled, so keep the robot clear of all that it could touch.
# avoid = [{{ plane = [0, 0, 1], offset = 0.0 }}, {{ sphere = [0.4, 0.0, 0.3], radius = 0.1 }}]

# The joints' limits of position and speed are constraints already.
[safety]
constraints = []  # Such as "tip_z - 0.1".
"""
_SIMULATION = """
[simulation]
reward = "tip_z"
steps = 300
"""


def text_for_file(source: Path, target: Path) -> str:
    model = reading.from_file(source)
    name = source.parent.resolve() / source.name
    with suppress(ValueError):  # It may be on another drive.
        name = Path(os.path.relpath(name, target.resolve().parent))
    lines = ["format = 3", f"name = {toml_value(source.stem)}", f"dt = {_DT}", "", "[robot]"]
    lines.append(f"model = {toml_value(name.as_posix())}")
    with blaming(source):
        joints, listing = _joints(model)
        if len(joints) > MAX_JOINTS:
            return "\n".join([*lines, f"# Keep at most {MAX_JOINTS}.", *listing, _SIMULATION])
        tree = model.tree(joints, with_shapes=False, with_dynamics=True)
    return "\n".join([*lines, *listing, _tables(tree)]) + _SIMULATION


def text_for_simulator(env_id: str) -> str:
    environment = Environment({"id": env_id})
    model = reading.from_simulator(environment)
    with blaming(env_id):
        joints, listing = _joints(model)
        tree = model.tree(joints, with_shapes=False, with_dynamics=True)
        indices = [model.joint_names.index(name) for name in joints]
        places, dofs = model.model.jnt_qposadr[indices], model.model.jnt_dofadr[indices]
        names = [symbol(name) + end for end in ("", "_speed") for name in joints]
        state = _state_map(environment, names, places, dofs)
    misses = _integrator_misses(model.model, tree, places, dofs, environment.step_length(""))
    lines = [
        "format = 3",
        f"name = {toml_value(env_id)}",
        "",
        "[environment]",
        f"id = {toml_value(env_id)}",
        "",
        "[environment.state]",
        *(f'{name} = "{text}"' for name, text in state.items()),
        "",
        "# Three times the most that the simulator's integrator was seen to miss by, within these",
        "# speeds. It is an estimate: test it with safe-gym check.",
        "[model_error]",
        *(f"{name} = {3 * miss + 1e-9:.1e}" for name, miss in zip(names, misses, strict=True)),
        "",
        "[robot]",
    ]
    return "\n".join([*lines, *listing, _tables(tree)])


def _joints(model: Model) -> tuple[list[str], list[str]]:
    """Those that can move, and the lines that say so."""
    compiled, held = model.model, model.objections(with_dynamics=True)
    roots = compiled.body_rootid[compiled.jnt_bodyid]
    own = joint_actuators(library(), compiled, range(compiled.njnt))
    driven = {*roots[compiled.actuator_trnid[own, 0]]}
    for name, root in zip(model.joint_names, roots, strict=True):
        if driven and root not in driven:
            held.setdefault(name, "no actuator reaches it")
    joints = [name for name in model.joint_names if name not in held]
    if not joints:
        raise SafeGymError(f"no joint can move: {next(iter(held.values()), 'it has none')}")
    notes = [f"{name} is held: {reason}." for name, reason in held.items()]
    lines = [f"# {line}" for note in notes for line in textwrap.wrap(note, 98)]
    return joints, [*lines, f"joints = {toml_value(joints)}"]


def _speed(joint: Joint) -> float:
    return joint.speed or (_HINGE_SPEED if joint.is_hinge else _SLIDE_SPEED)


def _tables(tree: Tree) -> str:
    """The rest of [robot], then [safety], and the ranges that the model lacks."""
    lines = [f"mass = {_MASS}  # Each link's mass is within this share of the model's."]
    if not all(joint.speed for joint in tree.joints):
        speeds = toml_value([_speed(joint) for joint in tree.joints])
        lines.append(f"speed = {speeds}  # The model lacks some of these limits. Choose your own.")
    last = max(range(len(tree.joints)), key=lambda j: len(tree.path_to(j)))
    body = next(body.name for body in tree.bodies if body.link == last)
    lines.append(_OPTIONS.format(body=toml_value(body)))
    unbounded = [
        joint
        for j, joint in enumerate(tree.joints)
        if not joint.limits and (not joint.is_hinge or tree.is_sprung(j))
    ]
    if unbounded:
        lines.append("# The model has no limits for these. Choose your own.\n[states]")
        for joint in unbounded:
            reach = _TURN if joint.is_hinge else _TRAVEL
            ends = [joint.reference - reach, joint.reference + reach]
            lines.append(f"{symbol(joint.name)} = {ends}")
        lines.append("")
    if names := [each.name for each in drives.actuators_of(tree) if not each.limits]:
        lines += ["# The model has no ranges for these. State the true ones.", "[inputs]"]
        lines += [*(f"# {name} = [-1.0, 1.0]" for name in names), ""]
    return "\n".join(lines)


def _state_map(
    environment: Environment, names: list[str], places: Array, dofs: Array
) -> dict[str, str]:
    """Finds each state among the entries of the observation, by taking a few steps."""
    rows = []
    with environment.make() as env:
        env.reset(seed=0)
        env.action_space.seed(0)
        data = env.unwrapped.data  # type: ignore[attr-defined]
        for _ in range(_PROBES):
            observation = env.step(0.1 * env.action_space.sample())[0]
            if not isinstance(observation, np.ndarray):
                raise SafeGymError("its observation is not one array. Write the file by hand")
            rows.append((observation.ravel().copy(), [*data.qpos[places], *data.qvel[dofs]]))
    observed, states = map(np.array, zip(*rows, strict=True))

    def entry(values: Array) -> str | None:
        same = np.flatnonzero(
            np.abs(observed.T - values).max(axis=1) <= 1e-6 * np.abs(values).max()
        )
        return f"obs[{same[0]}]" if len(same) else None

    found = {}
    for name, values in zip(names, states.T, strict=True):
        own, sine, cosine = entry(values), entry(np.sin(values)), entry(np.cos(values))
        if not (own or (sine and cosine)):
            raise SafeGymError(f"its observation does not show {name}. Write the file by hand")
        found[name] = f"atan2({sine}, {cosine})" if sine and cosine else str(own)
    return found


def _integrator_misses(model: Any, tree: Tree, places: Array, dofs: Array, dt: float) -> Array:
    """For each state, the greatest gap between the model's own steps and far finer ones."""
    mujoco, random, fine = library(), np.random.default_rng(0), copy.copy(model)
    fine.opt.timestep /= _FINER
    fine.opt.integrator = mujoco.mjtIntegrator.mjINT_RK4
    ranges = np.array([joint.limits or [-np.pi, np.pi] for joint in tree.joints])
    speeds, gaps = np.array([_speed(joint) for joint in tree.joints]), []
    for _ in range(_TRIALS):
        start = random.uniform(*ranges.T), speeds * random.uniform(-1, 1, len(speeds))
        controls = np.where(random.random(model.nu) < 0.5, *model.actuator_ctrlrange.T)
        ends = []
        for each in (model, fine):
            data = mujoco.MjData(each)
            (data.qpos[places], data.qvel[dofs]), data.ctrl[:] = start, controls
            mujoco.mj_step(each, data, round(dt / each.opt.timestep))
            ends.append(np.array([*data.qpos[places], *data.qvel[dofs]]))
        gaps.append(np.abs(ends[0] - ends[1]))
    return np.asarray(np.max(gaps, axis=0))
