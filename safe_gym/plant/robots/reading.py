"""Finds a robot's model, in a file or in a simulator, and reads it into a tree."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...errors import SafeGymError
from ...support.files import blaming, read_bytes
from .. import schema
from ..environment import Environment
from . import markup
from .mjcf import Model, compiled, library
from .tree import Tree
from .urdf import Urdf

_MOST_BYTES = 64 * 2**20


def read_tree(
    keys: Mapping[str, Any], environment: Environment | None, folder: Path, with_dynamics: bool
) -> Tree:
    """`keys` is the table [robot], and `folder` is where a relative path starts."""
    source = keys.get("model")
    joints = [str(name) for name in schema.listed(keys["joints"])] if "joints" in keys else None
    if isinstance(source, Mapping):
        tree = Tree.from_table(source)
        if joints is not None and joints != [joint.name for joint in tree.joints]:
            raise SafeGymError("robot.joints: this copy of the model has others. Name its file")
        return tree
    if source is None and environment is None:
        raise SafeGymError("robot.model: this key is missing, and there is no [environment]")
    if not isinstance(source, str | os.PathLike | None):
        raise SafeGymError(f"robot.model: must be the name of a file, got {source!r:.60}")
    with blaming("robot.model"):
        if source is not None:
            name, model = os.fspath(source), from_file(located(source, folder))
        elif environment is not None:
            name, model = environment.id, from_simulator(environment)
    with blaming(f"robot: {name}"):
        return model.tree(joints, bool(schema.listed(keys.get("avoid", []))), with_dynamics)


def located(name: str | os.PathLike[str], folder: Path) -> Path:
    """A plant file that was written on Windows may have its slashes."""
    return folder / os.fspath(name).replace("\\", "/")


def from_file(path: Path) -> Model:
    data = read_bytes(path, _MOST_BYTES)
    with blaming(path):
        root = markup.parse(data)
        if root.tag == "robot":
            return Urdf(root, path.parent)
        if root.tag != "mujoco":
            raise SafeGymError(f"neither MJCF nor URDF: it begins with <{root.tag}>")
        return Model(compiled(path))


def from_simulator(environment: Environment) -> Model:
    with environment.make() as env:
        model = getattr(env.unwrapped, "model", None)
    if model is None or not isinstance(model, library().MjModel):
        raise SafeGymError(f"{environment.id} has no MuJoCo model. Name a model's file")
    return Model(model)
