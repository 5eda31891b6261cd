"""A URDF file as its maker ships it. MuJoCo is given only the parts that it can read."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import scipy

from ...errors import SafeGymError
from ...support.arrays import Array
from ...support.files import blaming
from . import meshes
from .mesh_files import MeshFiles
from .mjcf import Model, compiled
from .solids import Solid, primitive
from .tree import FIXED, Body, Joint, Tree, Vector

_INERTIA_SETTINGS = {"balanceinertia", "boundmass", "boundinertia"}
_ENTRIES = ("ixx", "ixy", "ixz", "ixy", "iyy", "iyz", "ixz", "iyz", "izz")
_SMALLEST = 1e-12  # Of a mass or a moment that MuJoCo takes.


class _Inertial(NamedTuple):
    """In the link's frame."""

    mass: float
    centre: Array
    inertia: Array

    @property
    def is_poor(self) -> bool:
        """Whether MuJoCo may refuse it."""
        least, middle, most = np.linalg.eigvalsh(self.inertia)
        return bool(min(self.mass, least, least + middle - most) < _SMALLEST)


class Urdf(Model):
    def __init__(self, root: Element, folder: Path) -> None:
        for each in (e for e in root.iter() if e.tag.startswith("xacro:")):
            raise SafeGymError(f"it holds <{each.tag}>. Expand it first: xacro FILE > robot.urdf")
        self._links = _by_name(root, "link")
        self._joints = _by_name(root, "joint")
        settings = next((each.attrib for each in root.findall("mujoco/compiler")), {})
        self._sets_total_mass = _number(root.find("mujoco/compiler"), "settotalmass") > 0
        self._mesh_files = MeshFiles(
            (mesh.get("filename", "") for mesh in root.iter("mesh")),
            [folder, folder / settings.get("meshdir", "")],
        )
        self._poor: dict[str, _Inertial] = {}
        plain = Element("robot", name="robot")
        own = SubElement(plain, "mujoco")
        own.extend(root.findall("mujoco/option"))
        kept = {key: settings[key] for key in settings.keys() & _INERTIA_SETTINGS}
        SubElement(own, "compiler", kept, fusestatic="false", strippath="false")
        for name, link in self._links.items():
            with blaming(f"the link {name}"):
                plain.append(self._plain_link(name, link, is_mended=bool(kept)))
        for name, joint in self._joints.items():
            with blaming(f"the joint {name}"):
                plain.append(_plain_joint(joint))
        super().__init__(compiled(tostring(plain, "unicode")))
        self._place_held_joints()

    def _plain_link(self, name: str, link: Element, is_mended: bool) -> Element:
        """`is_mended` if the file tells MuJoCo what to do with poor inertias."""
        plain, inertial = Element("link", name=name), link.find("inertial")
        if inertial is None:
            plain.extend(self._weighable(link))
        stated = _inertial(inertial)
        if len(plain) or name == "world":
            return plain
        if inertial is not None and (not stated.is_poor or (is_mended and stated.mass)):
            plain.append(inertial)
            return plain
        self._poor[name], stand_in = stated, SubElement(plain, "inertial")
        SubElement(stand_in, "mass", value="1")
        SubElement(stand_in, "inertia", {key: str(int(key[1] == key[2])) for key in _ENTRIES})
        return plain

    def _weighable(self, link: Element) -> list[Element]:
        """The collision shapes from which MuJoCo can find a mass."""
        result = []
        for collision in link.findall("collision"):
            for shape in collision.findall("geometry/*"):
                if shape.tag == "mesh":
                    try:
                        path = self._mesh_files.find(shape.get("filename", ""))
                    except SafeGymError:
                        continue
                    if path.suffix.lower() not in (".stl", ".obj"):
                        continue
                    shape = Element("mesh", shape.attrib, filename=str(path.absolute()))
                elif not _size(shape).all():
                    continue
                result.append(Element("collision"))
                result[-1].extend(collision.findall("origin"))
                SubElement(result[-1], "geometry").append(shape)
        return result

    def _leader(self, name: str) -> tuple[Element, float, float]:
        """The joint that this one follows, or else itself; and the factor and offset from that."""
        leader, factor, offset = self._joints[name], 1.0, 0.0
        for _ in self._joints:
            if (mimic := leader.find("mimic")) is None:
                break
            offset += factor * _number(mimic, "offset")
            factor *= _number(mimic, "multiplier", 1.0)
            leader = self._joints.get(mimic.get("joint", ""), Element("joint"))
        return leader, factor, offset

    def _place_held_joints(self) -> None:
        """A locked joint is held where it is locked, and a mimic where its leader puts it."""
        model, rotations = self.model, scipy.spatial.transform.Rotation
        for name in self._joints.keys() & {*self.joint_names}:
            leader, factor, offset = self._leader(name)
            lower, upper = _limits(leader) or (0.0, 0.0)
            if position := offset + factor * lower * (lower == upper):
                body = model.body(model.joint(name).bodyid[0])
                frame = rotations.from_quat(np.roll(body.quat, -1))
                motion = model.joint(name).axis * position
                if self._joints[name].get("type") == "prismatic":
                    body.pos += frame.apply(motion)
                else:
                    body.quat = np.roll((frame * rotations.from_rotvec(motion)).as_quat(), 1)
                model.body_sameframe[body.id] = model.body_simple[body.id] = 0

    def objections(self, with_dynamics: bool) -> dict[str, str]:
        found = {}
        for name, joint in self._joints.items():
            if with_dynamics and self._sets_total_mass:
                found[name] = "settotalmass is not read in a URDF. Scale the links' own masses"
            if (ends := _limits(joint)) and ends[0] >= ends[1]:
                found[name] = f"its limits, {ends[0]:g} to {ends[1]:g}, leave it no room"
            if (mimic := joint.find("mimic")) is not None and joint.get("type") != "fixed":
                leader = mimic.get("joint", "")
                found[name] = found[leader] = f"{name} mimics {leader}, which is not modelled"
        own = {name: reason for name, reason in found.items() if name in self.joint_names}
        return own | super().objections(with_dynamics)

    def _holds(self) -> Iterator[tuple[str, float, Vector]]:
        for name in (name for name in self.joint_names if name in self._joints):
            if (ends := _limits(self._leader(name)[0])) and ends[0] < ends[1]:
                yield name, 0.0, ends

    def _has_any_shape(self, index: int) -> bool:
        link = self._links.get(self.model.body(index).name, Element("link"))
        return link.find("*/geometry/*") is not None

    def _amended(self, tree: Tree) -> Tree:
        joints = tuple(map(self._limited, tree.joints))
        return tree._replace(joints=joints, bodies=tuple(map(self._weighed, tree.bodies)))

    def _limited(self, joint: Joint) -> Joint:
        """0 or less stands for no limit."""
        element = self._joints.get(joint.name, Element("joint"))
        with blaming(f"the joint {joint.name}"):
            speed, effort = (_number(element.find("limit"), key) for key in ("velocity", "effort"))
        if (limits := _limits(element)) is None and element.get("type") == "revolute":
            warnings.warn(
                f"the joint {joint.name} is revolute, but both its limits are 0, so it is taken to "
                "have none. Write them in the model, or make it continuous or fixed",
                stacklevel=1,
            )
        return joint._replace(
            limits=limits,
            speed=speed if speed > 0 else None,
            torque_limits=[-effort, effort] if effort > 0 else None,
        )

    def _weighed(self, body: Body) -> Body:
        if body.link == FIXED:
            return body
        link, stated = self._links.get(body.name), self._poor.get(body.name)
        if link is not None and link.find("inertial") is None and link.findall("collision"):
            mass = "no mass" if stated else f"{body.mass:.3g} kg, as if its shapes were of water"
            warnings.warn(
                f"the link {body.name} has no <inertial>. It is given {mass}. Add one to the "
                "model, with a mass of 0 if it has none",
                stacklevel=1,
            )
        if stated is None:
            return body
        if not (stated.mass or stated.inertia.any()):
            return Body(*body[:4])
        axes = np.array(body.rotation)
        return body._replace(
            mass=stated.mass,
            centre=(body.position + axes @ stated.centre).tolist(),
            inertia=(axes @ stated.inertia @ axes.T).tolist(),
        )

    def _solids(self, bodies: Sequence[Body]) -> dict[int, list[Solid]]:
        found = {}
        for index, body in enumerate(bodies):
            if body.link != FIXED and body.name in self._links:
                with blaming(f"the link {body.name}"):
                    found[index] = [
                        self._solid(shape)
                        .moved(*_origin(collision))
                        .moved(np.array(body.rotation), np.array(body.position))
                        for collision in self._links[body.name].findall("collision")
                        for shape in collision.findall("geometry/*")
                    ]
        return found

    def _solid(self, shape: Element) -> Solid:
        if shape.tag != "mesh":
            if (solid := primitive(shape.tag, _size(shape))) is None:
                raise SafeGymError(f"a collision shape <{shape.tag}> cannot be enclosed")
            return solid
        with blaming(f"`avoid` needs its mesh {shape.get('filename')}"):
            path = self._mesh_files.find(shape.get("filename", ""))
        return Solid(meshes.vertices(path) * _numbers(shape, "scale", [1, 1, 1]))


def _by_name(root: Element, tag: str) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for each in root.findall(tag):
        if found.setdefault(each.get("name", ""), each) is not each:
            raise SafeGymError(f"two of its {tag}s are named '{each.get('name', '')}'")
    return found


def _limits(joint: Element) -> Vector | None:
    """None too if both are 0 or left out, which makers write for a joint that turns freely."""
    limit = joint.find("limit")
    if limit is None or joint.get("type") not in ("revolute", "prismatic"):
        return None
    with blaming(f"the joint {joint.get('name')}"):
        ends = [_number(limit, key) for key in ("lower", "upper")]
    return ends if any(ends) else None


def _plain_joint(joint: Element) -> Element:
    plain = Element("joint", name=joint.get("name", ""), type=joint.get("type", ""))
    tags = ("parent", "child", "origin", *["axis"] * (joint.get("type") != "fixed"))
    plain.extend(each for each in joint if each.tag in tags)
    losses = {key: repr(_number(joint.find("dynamics"), key)) for key in ("damping", "friction")}
    SubElement(plain, "dynamics", losses)
    return plain


def _numbers(element: Element | None, key: str, default: list[float]) -> Array:
    if element is None or key not in element.attrib:
        return np.array(default, float)
    try:
        values = np.array(element.attrib[key].split(), float)
    except ValueError:
        values = np.empty(0)
    if len(values) != len(default) or not np.isfinite(values).all():
        raise SafeGymError(
            f"<{element.tag}> {key}: must be {len(default)} finite number(s), got "
            f"{element.attrib[key]!r:.60}"
        )
    return values


def _number(element: Element | None, key: str, default: float = 0.0) -> float:
    return float(_numbers(element, key, [default])[0])


def _origin(owner: Element) -> tuple[Array, Array]:
    angles, shift = (_numbers(owner.find("origin"), key, [0, 0, 0]) for key in ("rpy", "xyz"))
    return scipy.spatial.transform.Rotation.from_euler("xyz", angles).as_matrix(), shift


def _inertial(element: Element | None) -> _Inertial:
    element = Element("inertial") if element is None else element
    (axes, centre), mass = _origin(element), _number(element.find("mass"), "value")
    if mass < 0:
        raise SafeGymError(f"its mass is negative, {mass:g}")
    inertia = np.reshape([_number(element.find("inertia"), key) for key in _ENTRIES], (3, 3))
    return _Inertial(mass, centre, axes @ inertia @ axes.T)


def _size(shape: Element) -> Array:
    """As MuJoCo has it."""
    if shape.tag == "box":
        return np.abs(_numbers(shape, "size", [0, 0, 0])) / 2
    size = np.abs([_number(shape, "radius"), _number(shape, "length") / 2])
    return np.asarray(size[:1] if shape.tag == "sphere" else size)
