"""Seeded robots as MJCF and URDF text, and plants made of them."""

import math
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from safe_gym import System


def _words(values):
    return " ".join(repr(float(each)) for each in np.ravel(values))


def _add(parent, tag, /, **attributes):
    texts = {k: v if isinstance(v, str) else _words(v) for k, v in attributes.items()}
    return SubElement(parent, tag, texts)


def _direction(random, is_square):
    if is_square:
        return np.eye(3)[random.integers(3)] * random.choice([-1, 1])
    axis = random.normal(size=3)
    return axis / np.linalg.norm(axis)


def _angles(random, is_square):
    """Makers mostly turn a frame by quarter turns."""
    return random.integers(-2, 3, 3) * math.pi / 2 if is_square else random.uniform(-3, 3, 3)


def _inertia(random, mass):
    """ixx, iyy, izz, ixy, ixz and iyz of a cloud of points."""
    points = random.normal(size=(6, 3)) * random.uniform(0.02, 0.08, 3)
    spread = mass * points.T @ points / len(points)
    return (np.trace(spread) * np.eye(3) - spread)[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]


def _layout(random, joints, branches, most):
    """For each body, its parent (-1 is the base) and how many joints it has."""
    rows = []
    while joints:
        count = min(joints, most, random.choice([0, 1, 1, 1, 2]))
        is_branch = branches and rows and random.random() < 0.3
        rows.append((random.integers(len(rows)) if is_branch else len(rows) - 1, count))
        joints -= count
    return [*rows, (len(rows) - 1, 0)]


def random_mjcf(seed, joints=4, *, branches=True, slides=True, servos=True, extras=True):
    """Joints j0, j1, ... on bodies b0, b1, ..., each with an actuator, and no contact.

    `extras` are springs, references, anchors off the origin, clipped forces and a tilted gravity.
    """
    random, root = np.random.default_rng(seed), Element("mujoco")
    is_square, made = random.random() < 0.5, 0
    _add(root, "compiler", angle="radian")
    gravity = [0, 0, -9.81] + extras * random.normal(size=3)
    option = _add(root, "option", gravity=gravity, integrator="RK4", timestep=0.001)
    _add(option, "flag", contact="disable")
    cloud = random.normal(size=(30, 3)) * [0.02, 0.03, 0.06]
    _add(_add(root, "asset"), "mesh", name="cloud", vertex=cloud)
    bodies, actuators = {-1: _add(root, "worldbody")}, _add(root, "actuator")
    for index, (parent, count) in enumerate(_layout(random, joints, branches, 2)):
        pose = {"pos": _direction(random, is_square) * 0.25, "euler": _angles(random, is_square)}
        body = bodies[index] = _add(bodies[parent], "body", name=f"b{index}", **pose)
        mass, centre = random.uniform(0.3, 2), random.uniform(-0.08, 0.08, 3)
        _add(body, "inertial", mass=mass, pos=centre, fullinertia=_inertia(random, mass))
        for kind in random.choice(["sphere", "capsule", "cylinder", "box", "ellipsoid", "mesh"], 2):
            size = {"mesh": "cloud"} if kind == "mesh" else {"size": random.uniform(0.02, 0.06, 3)}
            place = {"pos": random.uniform(-0.06, 0.06, 3), "euler": _angles(random, is_square)}
            _add(body, "geom", type=str(kind), **size, **place)
        for _ in range(count):
            is_slide = slides and random.random() < 0.25
            _joint(random, body, f"j{made}", is_slide, is_square, extras)
            _actuator(random, actuators, f"j{made}", servos and random.random() < 0.4, extras)
            made += 1
    return tostring(root, "unicode")


def _joint(random, body, name, is_slide, is_square, extras):
    reach = 0.3 if is_slide else 2.5
    keys = {"armature": random.uniform(0.05, 0.2), "damping": random.uniform(0, 1)}
    if extras:
        keys |= {"pos": random.uniform(-0.05, 0.05, 3), "ref": random.uniform(-0.1, 0.1)}
        keys |= {"stiffness": random.choice([0, 3.0]), "springref": random.uniform(-0.2, 0.2)}
        keys |= {"actuatorfrcrange": [-130, 140]} if random.random() < 0.3 else {}
    keys |= {"axis": _direction(random, is_square), "range": random.uniform(0.7, 1, 2) * reach}
    keys["range"][0] *= -1
    _add(body, "joint", name=name, type="slide" if is_slide else "hinge", **keys)


def _actuator(random, actuators, joint, is_servo, extras):
    keys = {"joint": joint, "name": f"{joint}_drive"}
    if is_servo:
        keys |= {"forcerange": [-150, 160]} if extras else {}
        gains = {"kp": random.uniform(60, 120), "kv": random.uniform(2, 8)}
        _add(
            actuators, "position", gear=random.uniform(0.8, 1.2), ctrlrange=[-3, 3], **gains, **keys
        )
    else:
        gear = random.uniform(150, 200) * random.choice([-1, 1])
        _add(actuators, "motor", gear=gear, ctrlrange=[-1, 1], **keys)


def random_urdf(seed, joints=4, *, branches=True, slides=True):
    """Joints j0, j1, ... and links b0, b1, ... on a link `base`."""
    random, root = np.random.default_rng(seed), Element("robot", name="drawn")
    is_square, made = random.random() < 0.5, 0
    _add(root, "link", name="base")
    for index, (parent, count) in enumerate(_layout(random, joints, branches, 1)):
        _link(random, _add(root, "link", name=f"b{index}"), is_square)
        kinds = ["revolute", "revolute", "continuous", *["prismatic"] * slides]
        kind = str(random.choice(kinds)) if count else "fixed"
        joint = _add(root, "joint", name=f"j{made}" if count else f"weld{index}", type=kind)
        _add(joint, "parent", link=f"b{parent}" if parent >= 0 else "base")
        _add(joint, "child", link=f"b{index}")
        offset = _direction(random, is_square) * 0.25
        _add(joint, "origin", xyz=offset, rpy=_angles(random, is_square))
        if count:
            reach = 0.3 if kind == "prismatic" else 2.5
            ends = {} if kind == "continuous" else {"lower": -reach, "upper": 0.9 * reach}
            _add(joint, "axis", xyz=_direction(random, is_square))
            _add(joint, "limit", effort=150, velocity=random.uniform(1, 3), **ends)
            _add(joint, "dynamics", damping=random.uniform(0, 1))
            made += 1
    return tostring(root, "unicode")


def _link(random, link, is_square):
    inertial, mass = _add(link, "inertial"), random.uniform(0.3, 2)
    _add(inertial, "origin", xyz=random.uniform(-0.08, 0.08, 3), rpy=_angles(random, is_square))
    _add(inertial, "mass", value=mass)
    names = ("ixx", "iyy", "izz", "ixy", "ixz", "iyz")
    _add(inertial, "inertia", **dict(zip(names, _inertia(random, mass), strict=True)))
    collision, size = _add(link, "collision"), random.uniform(0.02, 0.06, 3)
    _add(collision, "origin", xyz=random.uniform(-0.06, 0.06, 3), rpy=_angles(random, is_square))
    shapes = {
        "box": {"size": 2 * size},
        "sphere": {"radius": size[0]},
        "cylinder": {"radius": size[0], "length": 4 * size[1]},
    }
    kind = str(random.choice(list(shapes)))
    _add(_add(collision, "geometry"), kind, **shapes[kind])


def robot_system(folder, text, *, plant=None, **robot):
    """The plant of a model's text, which is written to `folder`. `plant` has more of its keys."""
    is_urdf = "<robot" in text
    path = folder / ("robot.urdf" if is_urdf else "robot.xml")
    path.write_text(text, encoding="utf-8")
    needs_speed = not (is_urdf or "dynamics" in (plant or {}))
    table = {"model": str(path), **({"speed": 2.0} if needs_speed else {}), **robot}
    return System(**{"dt": 0.01, "robot": table, **(plant or {})})
