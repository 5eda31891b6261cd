"""A plant file's text with its robot's model written in, so that the text needs no other file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..schema import toml_value
from .reading import located, read_tree
from .robot import checked_keys

TABLE = "robot_model"

_HEADING = f"\n# What safe-gym read from the robot's model. Do not edit it.\n[{TABLE}]\n"


def with_model(text: str, document: Mapping[str, Any], folder: Path) -> str:
    """`document` has the text's tables. A copy of the model serves while its file is absent."""
    robot = document.get("robot")
    if not (isinstance(robot, Mapping) and isinstance(robot.get("model"), str)):
        return text
    own, heading, _ = text.partition(_HEADING)
    if TABLE in document and not (heading and located(robot["model"], folder).is_file()):
        return text
    lines, has_dynamics = [], "dynamics" not in document
    tree = read_tree(checked_keys(robot, has_dynamics), None, folder, has_dynamics)
    for key, value in tree.to_table().items():
        rows = "".join(f"\n  {toml_value(each)}," for each in value)
        lines.append(f"{key} = {toml_value(value)}" if key == "gravity" else f"{key} = [{rows}\n]")
    return own + _HEADING + "\n".join(lines) + "\n"
