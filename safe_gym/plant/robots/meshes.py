"""Reads the vertices of a mesh file. No face is needed."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
import scipy

from ...errors import SafeGymError
from ...support.arrays import Array
from ...support.files import blaming, read_bytes
from . import markup

_MOST_BYTES = 256 * 2**20
_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
_STL_HEADER = 84


def vertices(path: Path) -> Array:
    data = read_bytes(path, _MOST_BYTES)
    with blaming(path):
        try:
            match path.suffix.lower():
                case ".stl":
                    points = _stl(data)
                case ".obj":
                    points = _after(rb"v", data)
                case ".dae":
                    points = _collada(markup.parse(data))
                case _:
                    raise SafeGymError("a collision mesh must be STL, OBJ or COLLADA")
        except (ValueError, KeyError, IndexError, RecursionError) as error:
            raise SafeGymError(f"the mesh is damaged: {error!r:.100}") from None
        if not (len(points) and np.isfinite(points).all()):
            raise SafeGymError("the mesh has no vertices, or some that are not finite")
    return points


def _after(word: bytes, data: bytes) -> Array:
    rows = re.findall(rb"(?:^|(?<=[\s\xbf]))%s[ \t]+(\S+)[ \t]+(\S+)[ \t]+(\S+)" % word, data)
    return np.array(rows, float).reshape(-1, 3)


def _stl(data: bytes) -> Array:
    """A binary file may begin with "solid" too, so its length decides."""
    count = int.from_bytes(data[_STL_HEADER - 4 : _STL_HEADER], "little")
    if len(data) >= _STL_HEADER + count * _TRIANGLE.itemsize:
        corners = np.frombuffer(data, _TRIANGLE, count, _STL_HEADER)["corners"]
        return corners.reshape(-1, 3).astype(float)
    if b"endsolid" not in data[-1000:].lower():
        raise SafeGymError("the mesh is cut short")
    return _after(rb"vertex", data.lower())


def _collada(root: Element) -> Array:
    """In metres. As in ROS, `up_axis` turns nothing."""
    by_link = {f"#{each.get('id')}": each for each in root.iter() if each.get("id")}

    def positions(geometry: Element) -> Array:
        (entry,) = geometry.findall("mesh/vertices/input[@semantic='POSITION']")
        text = by_link[entry.attrib["source"]].findtext("float_array", "")
        return np.array(text.split(), float).reshape(-1, 3)

    def placed(node: Element, outer: Array) -> Iterator[Array]:
        for child in node:
            outer = outer @ _transform(child)
        for child in node:
            if child.tag == "instance_geometry":
                yield positions(by_link[child.attrib["url"]]) @ outer[:3, :3].T + outer[:3, 3]
            elif child.tag in ("node", "instance_node", "instance_visual_scene"):
                yield from placed(
                    by_link[child.attrib["url"]] if child.get("url") else child, outer
                )
            elif child.tag in ("instance_controller", "skew", "lookat"):
                raise SafeGymError(f"<{child.tag}> is not read. Save the mesh as STL")

    unit = root.find("asset/unit")
    parts = [part for scene in root.findall("scene") for part in placed(scene, np.eye(4))]
    metres = 1.0 if unit is None else float(unit.get("meter", 1))
    return np.asarray(np.concatenate([np.empty((0, 3)), *parts]) * metres)


def _transform(step: Element) -> Array:
    matrix = np.eye(4)
    if step.tag not in ("matrix", "translate", "scale", "rotate"):
        return matrix
    numbers = np.array((step.text or "").split(), float)
    match step.tag:
        case "matrix":
            matrix = numbers.reshape(4, 4)
        case "translate":
            matrix[:3, 3] = numbers
        case "scale":
            matrix[:3, :3] *= numbers
        case "rotate" if numbers[3]:
            turn = numbers[:3] / np.linalg.norm(numbers[:3]) * np.radians(numbers[3])
            matrix[:3, :3] = scipy.spatial.transform.Rotation.from_rotvec(turn).as_matrix()
    return matrix
