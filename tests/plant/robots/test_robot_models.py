"""Model files as people ship them, what is refused, and the table [robot] among a plant's keys."""

import copy
import json
import pickle
import struct
import sys
from itertools import product

import numpy as np
import pytest

from safe_gym import SafeGymError, Shield, System
from safe_gym.expressions.formula import evaluate
from safe_gym.plant.document import read_plant_text, split_plant
from safe_gym.plant.robots import meshes, unmodelled
from safe_gym.sets.methods import method_for

from cases.random_robots import robot_system

pytestmark = pytest.mark.filterwarnings("ignore:kit was not found", "ignore:`avoid` does not cover")

MJCF = """<mujoco><compiler angle="radian"/>{top}<worldbody><site name="fixed" pos="0 0 1"/>
<body name="upper">{upper}<joint name="a" axis="0 1 0" range="-2 2" {a}/>
<geom size="0.1" pos="0.2 0 0"/>
<body name="lower" pos="0.4 0 0" {lower}><joint name="b" axis="0 1 0" {b}/><site name="end"/>
<geom size="0.1" pos="0.2 0 0"/>{end}</body></body>{world}</worldbody>
<actuator><motor joint="a" gear="20" ctrlrange="-1 1" {motor}/>{drive}</actuator></mujoco>"""
DRIVE = '<motor name="b" joint="b" ctrlrange="-9 9"/>'
INERTIA = '<inertia ixx="0.01" iyy="0.01" izz="0.01" ixy="0" ixz="0" iyz="0"/>'
URDF = f"""<?xml version="1.0" encoding="utf-8"?>
<robot name="arm"><link name="base"/>
<link name="upper-arm"><inertial><origin xyz="0.5 0 0"/><mass value="2"/>{INERTIA}</inertial>
<visual><geometry><mesh filename="package://kit/meshes/visual/arm.dae"/></geometry></visual>
<collision><origin xyz="0.5 0 0" rpy="0 0 1.5707963267948966"/><geometry>
<mesh filename="package://kit/robots/arm/meshes/arm.stl" scale="0.01 0.5 0.01"/></geometry>
</collision></link><link name="palm"/>
<link name="left"><inertial><mass value="0.1"/>{INERTIA}</inertial></link>
<link name="right"><inertial><mass value="0.1"/></inertial></link>
<joint name="shoulder" type="continuous"><parent link="base"/><child link="upper-arm"/>
<axis xyz="0 1 0"/><limit effort="30" velocity="2.5" lower="-1" upper="1"/>
<dynamics damping="0.5" friction="0.2"/></joint>
<joint name="wrist" type="fixed"><parent link="upper-arm"/><child link="palm"/>
<origin xyz="1 0 0"/></joint>
<joint name="grip" type="prismatic"><parent link="palm"/><child link="left"/>
<limit effort="9" velocity="1" lower="0" upper="0.1"/></joint>
<joint name="grip2" type="prismatic"><parent link="palm"/><child link="right"/>
<limit effort="9" velocity="1" lower="0" upper="0.3"/><mimic joint="grip" offset="0.25"/></joint>
<gazebo><sensor:camera name="eye"/></gazebo>
<transmission><joint name="shoulder"/></transmission></robot>"""
PLANT = """dt = 0.01
[robot]
model = '{model}'
joints = ["shoulder"]
mass = 0.1
points = {{ tip = {{ body = "right" }} }}
avoid = [{{ plane = [0, 0, 1], offset = -0.5 }}]
[safety]
constraints = ["tip_x"]
"""
CUBE = np.array([*product((-1.0, 1.0), repeat=3)])
CORNERS = np.concatenate([CUBE, CUBE[:1]]).reshape(3, 3, 3)
STL = b"solid".ljust(80) + struct.pack("<I", 3)
STL += b"".join(struct.pack("<12fH", 0, 0, 0, *each.ravel(), 0) for each in CORNERS)


def mjcf(**parts):
    blank = dict.fromkeys(("top", "upper", "a", "lower", "b", "end", "world", "motor"), "")
    return MJCF.format(**blank | {"drive": DRIVE} | parts)


@pytest.fixture
def plant_file(tmp_path):
    """With the model as it lies in a package."""
    for name, data in {"urdf/arm.urdf": URDF.encode(), "meshes/arm.stl": STL}.items():
        (tmp_path / "arm" / name).parent.mkdir(parents=True)
        (tmp_path / "arm" / name).write_bytes(data)
    (tmp_path / "plant.toml").write_text(PLANT.format(model="arm\\urdf/arm.urdf"))
    return tmp_path / "plant.toml"


def at_rest(system, formulas):
    return evaluate(formulas, system.variable_box.mean(axis=1)[None])[0]


def assert_is_the_arm(system):
    assert system.state_box.tolist() == [[-np.pi, np.pi], [-2.5, 2.5]] and system.turns[0]
    assert (system.input_names, system.input_box.tolist()) == (("shoulder_torque",), [[-30, 30]])
    assert system.parameter_names == tuple(
        f"{n}_mass_factor" for n in ("upper_arm", "left", "right")
    )
    assert system.disturbance_box.tolist() == [[-0.2, 0.2]]
    inertia = 2 * 0.5**2 + 0.1 + 0.1 * 1.25**2 + 2 * 0.01
    assert at_rest(system, system.rates)[1] == pytest.approx(9.81 * (1 + 0.1 + 0.125) / inertia)
    tip, *ends = at_rest(system, system.constraints)
    assert tip == pytest.approx(1.25) and 0.47 < min(ends) <= 0.49
    hanging = evaluate(system.constraints, np.array([[np.pi / 2]]))
    assert -0.52 < hanging.min() <= -0.5


def test_a_makers_urdf_is_read_as_it_is_shipped(plant_file):
    assert_is_the_arm(System.from_toml(plant_file))


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig"])
def test_a_urdf_may_be_saved_by_any_editor(plant_file, encoding):
    text = f"\n<!-- \u00e9 -- -->{URDF}".replace("\n", "\r\n")
    (plant_file.parent / "arm/urdf/arm.urdf").write_bytes(text.encode(encoding))
    assert_is_the_arm(System.from_toml(plant_file))


def test_a_plant_needs_neither_mujoco_nor_the_model_once_it_is_read(plant_file, monkeypatch):
    system, text = System.from_toml(plant_file), read_plant_text(plant_file)
    monkeypatch.setitem(sys.modules, "mujoco", None)
    with pytest.raises(SafeGymError, match=r'pip install "\.\[mujoco\]"'):
        System.from_toml(plant_file)
    (plant_file.parent / "arm/urdf/arm.urdf").unlink()
    plant_file.write_text(text)
    for other in (
        pickle.loads(pickle.dumps(system)),
        System(**json.loads(json.dumps(system.to_dict()))),
        System(**split_plant(text)[0]),
        System.from_toml(plant_file),
    ):
        assert_is_the_arm(other)
        assert other.to_dict() == system.to_dict()


def test_a_kept_text_follows_its_model_while_that_exists(plant_file):
    plant_file.write_text(read_plant_text(plant_file))
    (plant_file.parent / "arm/urdf/arm.urdf").write_text(URDF.replace('"30"', '"7"'))
    assert System.from_toml(plant_file).input_box.tolist() == [[-7, 7]]


def test_a_missing_mesh_matters_only_to_avoid(plant_file):
    (plant_file.parent / "arm/meshes/arm.stl").unlink()
    with pytest.raises(SafeGymError, match=r"upper-arm: `avoid` needs its mesh package://kit"):
        System.from_toml(plant_file)
    plant_file.write_text(plant_file.read_text().replace("avoid", "# avoid"))
    assert len(System.from_toml(plant_file).constraints) == 1


COLLADA = """<COLLADA xmlns="http://www.collada.org/2005/11/COLLADASchema">
<asset><unit meter="0.5"/></asset><library_geometries><geometry id="g"><mesh>
<source id="n"><float_array>9 9 9</float_array></source>
<source id="p"><float_array>{}</float_array></source>
<vertices><input semantic="POSITION" source="#p"/></vertices></mesh></geometry></library_geometries>
<library_visual_scenes><visual_scene id="s"><node><translate>0 -2 0</translate>
<rotate>0 0 1 90</rotate><node><matrix>2 0 0 2 0 1 0 0 0 0 2 0 0 0 0 1</matrix><scale>1 2 1</scale>
<instance_geometry url="#g"/></node></node></visual_scene></library_visual_scenes>
<scene><instance_visual_scene url="#s"/></scene></COLLADA>"""
ROWS = [" ".join(map(str, corner)) for corner in CUBE]
MESHES = {
    "binary.STL": STL,
    "text.stl": "solid\r\n{}endsolid".format("".join(f" vertex {r}\r\n" for r in ROWS)).encode(),
    "cube.obj": "".join(f"v {row} 1\nvn 5 5 5\n" for row in ROWS).encode(),
    "cube.dae": COLLADA.format(" ".join(ROWS)).encode(),
}


@pytest.mark.parametrize("name", MESHES)
def test_each_kind_of_mesh_gives_its_vertices(tmp_path, name):
    (tmp_path / name).write_bytes(MESHES[name])
    assert np.unique(meshes.vertices(tmp_path / name).round(9), axis=0).tolist() == CUBE.tolist()
    if not name.endswith("obj"):
        (tmp_path / name).write_bytes(MESHES[name][:-20])
        with pytest.raises(SafeGymError, match=r"cut short|not valid XML"):
            meshes.vertices(tmp_path / name)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("", "", r"grip2 mimics grip.*robot.joints: \['shoulder'\]"),
        ('"continuous"', '"floating"', "free joint"),
        ('<link name="palm"/>', "<xacro:hand/>", "Expand it first"),
        ('value="2"', 'value="2,5"', "upper-arm: <mass> value: must be 1 finite"),
        ('value="2"', 'value="-2"', "mass is negative"),
        ('"palm"/>\n<link', '"left"/>\n<link', "two of its links are named 'left'"),
        ('<child link="palm"/>', '<child link="hand"/>', "MuJoCo cannot read it"),
        ("</robot>", "", "not valid XML"),
    ],
)
def test_bad_urdfs_are_refused(tmp_path, old, new, words):
    with pytest.raises(SafeGymError, match=words):
        robot_system(tmp_path, URDF.replace(old, new))


def test_a_link_without_an_inertial_is_weighed_as_mujoco_does(tmp_path):
    shape = '<collision><geometry><box size="0.1 0.1 0.1"/></geometry></collision>'
    text = URDF.replace('<link name="palm"/>', f'<link name="palm">{shape}</link>')
    with pytest.warns(UserWarning, match="palm has no <inertial>. It is given 1 kg"):
        robot_system(tmp_path, text, joints=["shoulder"])


LOOSE = '<body name="ball" pos="0 1 0"><freejoint name="loose"/><geom size="0.1"/></body>'
SPATIAL = '<tendon><spatial name="rope"><site site="fixed"/><site site="end"/></spatial></tendon>'
FIXED = '<tendon><fixed name="belt"><joint joint="b" coef="1"/></fixed></tendon>'


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"world": LOOSE}, r"free joint of the body ball.*\['a', 'b'\]"),
        ({"end": '<body name="bob"><joint type="ball"/><geom size="1"/></body>'}, "a .*ball joint"),
        ({"top": SPATIAL}, "joint a cannot move: the tendon rope"),
        ({"top": FIXED}, "joint b cannot move: the tendon belt"),
        ({"top": '<equality><joint name="e" joint1="a" joint2="b"/></equality>'}, "equality e"),
        ({"top": '<equality><weld name="w" body1="lower"/></equality>'}, "equality w"),
        ({"top": '<option viscosity="0.1"/>'}, "fluid"),
        ({"lower": 'gravcomp="1"'}, "gravcomp of the body lower"),
        ({"drive": '<general name="m" joint="b" dyntype="filter"/>'}, "dynamics of the actuator m"),
        ({"drive": '<damper joint="b" kv="1" ctrlrange="0 1"/>'}, "varying gain"),
        ({"drive": '<motor name="jet" site="end"/>'}, "jet, which acts on no joint"),
        ({"top": '<option><flag actuation="disable"/></option>'}, "disables one"),
        ({"drive": '<motor joint="b"/>'}, "inputs.b_input: the model gives this input no range"),
        ({"b": 'stiffness="1"'}, "states.b: .* cannot wrap"),
        ({"b": 'type="slide"'}, "states.b: the model gives this slide no limits"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(tmp_path, parts, words):
    with pytest.raises(SafeGymError, match=words):
        robot_system(tmp_path, mjcf(**parts))


def test_a_force_that_no_list_knows_is_still_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(unmodelled, "objections", lambda *_: {})
    with pytest.raises(SafeGymError, match="torque on the joint a"):
        robot_system(tmp_path, mjcf(lower='gravcomp="0.01"'))


def test_what_touches_only_held_joints_is_no_bar(tmp_path):
    text = mjcf(world=LOOSE, top=FIXED, drive='<general joint="b" dyntype="filter"/>')
    assert robot_system(tmp_path, text, joints="a").input_names == ("a_input",)


def test_limits_keep_clear_of_margins_and_clipped_forces(tmp_path):
    text = mjcf(a='margin="0.25" frictionloss="0.3"', motor='forcerange="-0.5 2"')
    system = robot_system(tmp_path, text, speed=[1, 3])
    assert system.state_box.tolist() == [[-1.75, 1.75], [-np.pi, np.pi], [-1, 1], [-3, 3]]
    assert system.input_box.tolist() == [[-0.5, 1], [-9, 9]]
    assert (system.disturbance_names, system.parameter_names) == (("a_friction",), ())


def test_the_plants_own_tables_combine_with_the_robot(tmp_path):
    plant = {
        "states": {"b": [-1, 1]},
        "inputs": {"a_input": {"delay": 2, "rate": 9}, "b_input": [-1, 2]},
        "parameters": {"roof": [1, 2], "upper_mass_factor": [0.5, 1.5]},
        "signals": {"floor": {"range": [-1, 0], "rate": 0}},
        "sensors": {"a_speed": 0.01},
        "definitions": {"height": "tip_z - floor", "b_friction": "-0.5*tanh(b_speed)"},
        "constraints": ["height", "roof - tip_z"],
        "goal": "tip_x - 0.3",
        "horizon": 50,
        "model_error": 1e-6,
    }
    payload = {"body": "lower", "mass": {"range": [0, 1], "varies": "episode"}}
    keys = {"mass": 0.1, "friction": 0.2, "payload": payload, "points": {"tip": {"body": "lower"}}}
    stated = robot_system(tmp_path, mjcf(), plant=plant, **keys)
    system = System(**json.loads(json.dumps(stated.to_dict())))
    assert system.to_dict() == stated.to_dict()
    assert dict(zip(system.parameter_names, system.parameter_box.tolist(), strict=True)) == {
        "upper_mass_factor": [0.5, 1.5],
        "lower_mass_factor": [0.9, 1.1],
        "payload_mass": [0, 1],
        "roof": [1, 2],
    }
    assert system.is_per_episode.tolist() == [False, False, True, False]
    assert system.disturbance_names == ("a_friction",) and not system.turns.any()
    assert system.delays.tolist() == [2, 0] and system.input_box.tolist() == [[-1, 1], [-1, 2]]
    assert system.roles.accelerations == range(
        len(system.variable_box), len(system.variable_box) + 2
    )
    assert at_rest(system, system.constraints) == pytest.approx([0.5, 1.5])

    row = np.random.default_rng(0).uniform(*system.variable_box.T)
    known = dict(zip(system.uncertain_names, row[system.roles.uncertain].tolist(), strict=True))
    exact = system.assuming(known)
    assert not exact.uncertain_names
    rates = evaluate(exact.rates, np.delete(row, system.roles.uncertain)[None])
    assert rates == pytest.approx(evaluate(system.rates, row[None]), rel=1e-12)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"joints": ["a", "c"]}, "no joint 'c'"),
        ({"joints": ["a", "a"]}, "named twice"),
        ({"joints": []}, "1 to 12 joints"),
        ({"mass": 5}, "a share under 1"),
        ({"damping": [1, 2, 3]}, "one for each of the 2 joints"),
        ({"speed": 0}, "robot.speed: must be positive"),
        ({"points": {"tip": {"body": "lowr"}}}, "Did you mean 'lower'"),
        ({"payload": {"body": "world", "mass": 1}}, "no joint moves world"),
        ({"payload": {"body": "lower", "mass": [-1, 1]}}, "must not be negative"),
        ({"model": "absent.urdf"}, "absent.urdf: cannot read the file"),
        ({"model": 3}, "the name of a file"),
        ({"plant": {"time": "discrete"}}, "continuous"),
        ({"plant": {"states": {"a": [-3, 0]}}}, "within the robot's limits"),
        ({"plant": {"inputs": {"a_input": {"values": [0, 2]}}}}, "within the robot's limits"),
        ({"plant": {"wraps": ["a"]}}, "a is not a hinge without limits"),
        ({"plant": {"wraps": ["b"], "states": {"b": [0, 3]}}}, "must be periodic"),
        ({"plant": {"definitions": {"upper_mass_factor": "a"}}}, "may not appear here"),
        ({"mass": 0.1, "plant": {"parameters": {f"p{i}": [0, 1] for i in range(31)}}}, "lightest"),
        ({"plant": {"definitions": {"lower_mass_factor": 0}}}, "joint b moves no inertia"),
    ],
)
def test_bad_keys_are_refused(tmp_path, keys, words):
    with pytest.raises(SafeGymError, match=words):
        robot_system(tmp_path, mjcf(), **keys)


@pytest.mark.parametrize(
    ("table", "key", "value"),
    [
        ("joints", "parent", 1),
        ("joints", "axis", [0, 0, 2]),
        ("joints", "anchor", [0, float("nan"), 0]),
        ("bodies", "link", 2),
        ("actuators", "gear", "x"),
        ("actuators", "colour", 1),
    ],
)
def test_a_damaged_copy_of_a_model_is_refused(tmp_path, table, key, value):
    keys = copy.deepcopy(robot_system(tmp_path, mjcf()).to_dict())
    keys["robot"]["model"][table][0][key] = value
    with pytest.raises(SafeGymError, match="a table that safe-gym wrote"):
        System(**keys)


def test_a_robot_takes_the_tube(tmp_path):
    system = robot_system(tmp_path, mjcf(), joints=["a"])
    assert method_for(system, "auto") == "tube"
    with pytest.raises(
        SafeGymError, match=r"cannot serve this plant: its dynamics come from \[robot"
    ):
        Shield(system, method="grid")
