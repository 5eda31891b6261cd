"""Finds a robot's model, in a file or in a simulator, and reads it into a tree."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from ...errors import SafeGymError
from ...support.files import blaming
from .. import schema
from ..environment import Environment
from . import mjcf
from .tree import Tree


def read_tree(keys: Mapping[str, Any], environment: Environment | None, folder: Path) -> Tree:
    """`keys` is the table [robot], and `folder` is where a relative path starts."""
    model = keys.get("model")
    joints = [str(name) for name in schema.listed(keys["joints"])] if "joints" in keys else None
    if isinstance(model, Mapping):
        return Tree.from_table(model)
    if model is not None:
        with blaming(f"robot.model: {model}"):
            return _from_file(folder / model, joints)
    if environment is None:
        raise SafeGymError("robot.model: this key is missing, and there is no [environment]")
    with environment.make() as env:
        return mjcf.tree_of(getattr(env.unwrapped, "model", None), joints)


def _from_file(path: Path, joints: Sequence[str] | None) -> Tree:
    mujoco, root = mjcf.library(), ElementTree.parse(path).getroot()
    if root.tag != "robot":
        return mjcf.tree_of(mujoco.MjModel.from_xml_path(str(path)), joints)
    for link in root.findall("link"):
        for each in [*link.findall("visual"), *link.findall("collision")]:
            link.remove(each)
    ElementTree.SubElement(ElementTree.SubElement(root, "mujoco"), "compiler", fusestatic="false")
    tree = mjcf.tree_of(
        mujoco.MjModel.from_xml_string(ElementTree.tostring(root, "unicode")), joints
    )
    speeds = {j.get("name"): limit.get("velocity") for j in root for limit in j.findall("limit")}
    return tree._replace(
        joints=tuple(j._replace(speed=float(speeds.get(j.name) or 0) or None) for j in tree.joints)
    )
