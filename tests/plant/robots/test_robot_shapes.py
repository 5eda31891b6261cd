"""`avoid`: its constraints against MuJoCo's own shapes, placed by MuJoCo's own kinematics."""

import json
from itertools import product

import mujoco
import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_gym import SafeGymError, System
from safe_gym.expressions.formula import evaluate
from safe_gym.plant.robots import capsules, solids

from cases.random_robots import random_mjcf, random_urdf, robot_system

KINDS = mujoco.mjtGeom
SIGNALS = {name: {"range": [-2, 2], "rate": 0} for name in ("x", "y", "z")}
SIGNALS["size"] = {"range": [0, 2], "rate": 0}
POST = """<mujoco><worldbody><body name="column"><joint name="pan" axis="0 0 1"/>
<geom type="capsule" fromto="0 0 0 0 0 0.3" size="0.05"/>
<body name="boom" pos="0 0 0.3"><joint name="lift" axis="0 1 0" range="-90 90"/>
<geom type="capsule" fromto="0 0 0 0.5 0 0" size="0.03"/>
<geom type="sphere" size="0.4" contype="0" conaffinity="0" mass="0"/></body></body></worldbody>
<actuator><motor joint="pan" ctrlrange="-9 9"/><motor joint="lift" ctrlrange="-9 9"/></actuator>
</mujoco>"""


def surface(model, geom, random):
    """Points of a shape, its corners and rims among them, in its own frame."""
    kind, size, units = model.geom_type[geom], model.geom_size[geom], random.normal(size=(60, 3))
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    if kind == KINDS.mjGEOM_MESH:
        mesh = model.mesh(model.geom_dataid[geom])
        points = model.mesh_vert[mesh.vertadr[0] :][: mesh.vertnum[0]]
    elif kind == KINDS.mjGEOM_BOX:
        points = np.array([*product((-1, 1), repeat=3)]) * size
    elif kind == KINDS.mjGEOM_CYLINDER:
        rim = units[:, :2] / np.linalg.norm(units[:, :2], axis=1, keepdims=True)
        points = np.column_stack([rim * size[0], np.sign(units[:, 2]) * size[1]])
    elif kind == KINDS.mjGEOM_ELLIPSOID:
        points = units * size
    else:
        half = size[1] * (kind == KINDS.mjGEOM_CAPSULE)
        points = units * size[0] + np.sign(units) * [0, 0, half]
    first, last = points[random.integers(len(points), size=(2, 40))]
    return np.concatenate([points, first + random.random((40, 1)) * (last - first)])


def drawn_poses(system, text, random):
    """States, each with points of every shape that moves."""
    model = mujoco.MjModel.from_xml_string(text)
    data, count = mujoco.MjData(model), model.nq
    moving = [g for g in range(model.ngeom) if model.body_weldid[model.geom_bodyid[g]]]
    for state in random.uniform(*system.state_box.T, (3, 2 * count)):
        data.qpos[:] = state[:count]
        mujoco.mj_kinematics(model, data)
        frames = [(data.geom_xmat[g].reshape(3, 3), data.geom_xpos[g], g) for g in moving]
        yield state, np.concatenate([surface(model, g, random) @ r.T + p for r, p, g in frames])


def least(system, state, signals):
    rows = np.tile(system.variable_box.mean(axis=1), (len(signals), 1))
    rows[:, system.roles.states], rows[:, system.roles.signals] = state, signals
    return evaluate(system.constraints, rows).min(axis=1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("draw", [random_mjcf, random_urdf])
def test_whatever_touches_a_shape_breaks_a_constraint(tmp_path, draw, seed):
    text, random = draw(seed, 3), np.random.default_rng(seed)
    ball = {"sphere": ["x", "y", "z"], "radius": "size"}
    near = robot_system(tmp_path, text, avoid=[ball], plant={"signals": SIGNALS})
    keys = json.loads(json.dumps(near.to_dict()))
    keys["robot"]["avoid"] = [{"plane": ["x", "y", "z"], "offset": "size"}]
    keys["signals"]["size"]["range"] = [-9, 9]
    beside = System(**keys)
    for state, points in drawn_poses(near, text, random):
        assert (least(near, state, np.column_stack([points, 0 * points[:, 0]])) < 0).all()
        normals = random.normal(size=(50, 3))
        lowest = (points @ normals.T).min(axis=0)
        values = least(beside, state, np.column_stack([normals, lowest]))
        slack = -values / np.linalg.norm(normals, axis=1)
        assert (slack > 0).all() and (slack < 0.07).all()
        centres = random.uniform(-1.5, 1.5, (50, 3))
        reach = scipy.spatial.distance.cdist(centres, points).min(axis=1)
        assert (least(near, state, np.column_stack([centres, reach])) < 0).all()
        far = np.column_stack([centres, reach - 0.08])[reach > 0.08]
        assert (least(near, state, far) > 0).all()


@settings(max_examples=7, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 40), st.sampled_from([0, 1, 2, 3]))
def test_capsules_cover_the_whole_hull_even_of_a_flat_cloud(seed, count, dimensions):
    random = np.random.default_rng(seed)
    cloud = 0.3 + random.normal(size=(count, dimensions)) @ random.normal(size=(dimensions, 3))
    inner = random.dirichlet(np.full(count, 0.08), 300) @ cloud
    is_covered = np.zeros(len(inner), bool)
    for (start, end), radius in capsules.cover([solids.Solid(cloud, 0.01)], 0.0):
        axis = end - start
        shares = np.clip((inner - start) @ axis / max(axis @ axis, 1e-30), 0, 1)
        is_covered |= (
            np.linalg.norm(inner - start - np.outer(shares, axis), axis=1) + 0.01 <= radius
        )
    assert is_covered.all()


def test_every_vertex_of_a_fine_mesh_is_covered():
    random = np.random.default_rng(0)
    cloud = random.normal(size=(2000, 3))
    cloud *= random.uniform(1, 1.003, (2000, 1)) / np.linalg.norm(cloud, axis=1, keepdims=True)
    cloud[:, 2] += np.sign(cloud[:, 2])
    ((ends, radius),) = capsules.cover([solids.Solid(cloud)], np.inf)
    gaps = scipy.spatial.KDTree(np.linspace(*ends, 10_000)).query(cloud)[0]
    assert radius - 1e-4 < gaps.max() <= radius


def test_a_capsule_is_its_own_cover_and_a_link_out_of_reach_costs_nothing(tmp_path):
    system = robot_system(tmp_path, POST, avoid=[{"sphere": [0.4, 0, 0.5], "radius": 0.1}])
    assert system.constraint_keys == ("robot.avoid[0] (the link boom and the ball)",)
    lifts = -np.arctan2(0.2, 0.4) + np.arcsin(np.array([0.1299, 0.1301]) / np.hypot(0.2, 0.4))
    values = evaluate(system.constraints, np.column_stack([0 * lifts, lifts]))[:, 0]
    assert values == pytest.approx([-1e-4, 1e-4], abs=2e-6)


def test_a_pair_that_meets_only_in_a_sliver_of_the_box_is_kept(tmp_path):
    for radius, count in ((0.0701, 1), (0.06, 0)):
        ball = {"sphere": [0.6, 0, 0.3], "radius": radius}
        assert len(robot_system(tmp_path, POST, avoid=[ball]).constraints) == count


def test_a_first_link_may_stand_in_the_plane(tmp_path):
    system = robot_system(tmp_path, POST, avoid=[{"plane": [0, 0, 2], "offset": 0}])
    assert system.constraint_keys == ("robot.avoid[0] (the link boom and the plane)",)
    assert evaluate(system.constraints, np.zeros((1, 2))) == pytest.approx(0.27, abs=1e-5)
    with pytest.warns(UserWarning, match="column and the plane.*always in the plane"):
        robot_system(tmp_path, POST, avoid=[{"plane": [0, 0, 2], "offset": 0.4}])


@pytest.mark.parametrize(
    ("obstacle", "words"),
    [
        ({"plane": [0, 0, -1], "offset": -0.2}, "boom and the plane.*in every pose"),
        ({"sphere": [0, 0, 0.1], "radius": 0.01}, "column and the ball.*in every pose"),
        ({"plane": [0, 0, 0]}, "normal"),
        ({"sphere": [1, 0], "radius": 1}, r"must be \[x, y, z\]"),
        ({"sphere": [1, 0, "w"], "radius": 1}, "a signal's name"),
        ({"sphere": [1, 0, 0], "radius": "x"}, "must not be negative"),
        ({"sphere": [1, 0, 0]}, "radius: this key is missing"),
        ({"ball": [1, 0, 0]}, "ball: unknown key.*sphere"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*always in the plane")
def test_bad_obstacles_are_refused(tmp_path, obstacle, words):
    with pytest.raises(SafeGymError, match=words):
        robot_system(tmp_path, POST, avoid=[obstacle], plant={"signals": SIGNALS})


def test_a_robot_may_give_only_geometry(tmp_path):
    plant = {
        "states": {"lag": [-1, 1], "lift": [-1, 1], "pan": [-np.pi, np.pi]},
        "wraps": ["pan"],
        "inputs": {"u": [-1, 1], "w": [-1, 1]},
        "dynamics": {"lag": "u - lag", "lift": "lag", "pan": "w"},
        "constraints": ["tip_y"],
    }
    keys = {"points": {"tip": {"body": "boom", "at": [0.5, 0, 0]}}, "avoid": {"plane": [0, 0, 1]}}
    system = System(**robot_system(tmp_path, POST, plant=plant, **keys).to_dict())
    assert not system.inverse_dynamics and not system.roles.accelerations
    wanted = [0.5 * np.cos(0.3) * np.sin(1), 0.27 - 0.5 * np.sin(0.3)]
    assert evaluate(system.constraints, np.array([[0, 0.3, 1]]))[0] == pytest.approx(
        wanted, abs=1e-5
    )
    with pytest.raises(SafeGymError, match=r"robot\.mass: the plant has its own"):
        robot_system(tmp_path, POST, plant=plant, mass=0.1)
    plant |= {"states": {"lift": [-1, 1]}, "dynamics": {"lift": "u"}, "wraps": []}
    with pytest.raises(SafeGymError, match="the joint pan needs a state"):
        robot_system(tmp_path, POST, plant=plant)
