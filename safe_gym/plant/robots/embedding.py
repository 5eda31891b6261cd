"""A plant file's text with its robot's model written in, so that the text needs no other file."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .reading import read_tree

TABLE = "robot_model"

_HEADING = f"\n# What safe-gym read from the robot's model. Do not edit it.\n[{TABLE}]\n"


def with_model(text: str, document: Mapping[str, Any], folder: Path) -> str:
    """`document` has the text's tables. A copy of the model serves while its file is absent."""
    robot = document.get("robot")
    if not (isinstance(robot, Mapping) and isinstance(robot.get("model"), str)):
        return text
    own, heading, _ = text.partition(_HEADING)
    if TABLE in document and not (heading and (folder / robot["model"]).exists()):
        return text
    lines = []
    for key, value in read_tree(robot, None, folder).to_table().items():
        rows = "".join(f"\n  {_toml(each)}," for each in value)
        lines.append(f"{key} = {_toml(value)}" if key == "gravity" else f"{key} = [{rows}\n]")
    return own + _HEADING + "\n".join(lines) + "\n"


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)
