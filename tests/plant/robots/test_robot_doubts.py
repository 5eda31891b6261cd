"""Models that could be read as another robot than the real one, with nothing said."""

import numpy as np
import pytest

from safe_gym import SafeGymError
from safe_gym.expressions.formula import evaluate

from cases.random_robots import robot_system

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MASS = """<inertial><origin xyz="0.2 0 0"/><mass value="1"/>
<inertia ixx="0.01" iyy="0.01" izz="0.01" ixy="0" ixz="0" iyz="0"/></inertial>"""
BALL = '<collision><geometry><sphere radius="0.05"/></geometry></collision>'
MESH = '<collision><geometry><mesh filename="{}meshes/a.obj"/></geometry></collision>'
URDF = """<robot name="arm">{top}<link name="base">{base}</link><link name="upper">{upper}</link>
<link name="lower">{lower}</link><link name="tool">{tool}</link>
<joint name="a" type="revolute"><parent link="base"/><child link="upper"/><axis xyz="0 0 1"/>
<limit {a} effort="9" velocity="1"/></joint>
<joint name="b" type="{kind}"><parent link="upper"/><child link="lower"/><axis xyz="0 0 1"/>
<limit {b} effort="9" velocity="1"/></joint>
<joint name="c" type="prismatic"><parent link="lower"/><child link="tool"/><origin xyz="1 0 0"/>
<axis xyz="0 0 1"/><limit lower="0" upper="1" effort="9" velocity="1"/>{mimic}</joint></robot>"""
MJCF = """<mujoco>{top}<worldbody><geom name="floor" type="plane" size="1 1 1" pos="0 0 -1"/>
<body name="cart"><joint name="z" type="slide" range="-1 1"/><geom name="ball" size="0.1" {geom}/>
{inside}</body>{beside}</worldbody><actuator><motor joint="z" ctrlrange="-9 9"/></actuator>
</mujoco>"""
WALL = [{"plane": [0, 0, 1], "offset": -0.5}]


def urdf(folder, joints=("a",), avoid=(), **parts):
    usual = dict.fromkeys(("top", "base", "tool", "mimic"), "") | {"kind": "revolute"}
    usual |= dict.fromkeys(("upper", "lower"), MASS + BALL)
    usual |= dict.fromkeys("ab", 'lower="-1" upper="1"')
    keys = {"joints": joints, "avoid": avoid, "points": {"tip": {"body": "tool"}}}
    plant = {"constraints": ["tip_x", "tip_y", "tip_z"]}
    return robot_system(folder, URDF.format(**usual | parts), plant=plant, **keys)


def mjcf(folder, **parts):
    text = MJCF.format(**dict.fromkeys(("top", "geom", "inside", "beside"), "") | parts)
    return robot_system(folder, text, joints=["z"], avoid=WALL)


def at_zero(system):
    return evaluate(system.constraints, np.zeros((1, 3)))[0]


@pytest.mark.parametrize(
    ("parts", "tip"),
    [
        ({}, [np.cos(1.5), np.sin(1.5), 0]),
        ({"kind": "prismatic"}, [1, 0, 1.5]),
        ({"kind": "prismatic", "mimic": '<mimic joint="b" multiplier="0.5"/>'}, [1, 0, 2.25]),
        ({"kind": "continuous"}, [1, 0, 0]),
    ],
)
def test_a_locked_joint_is_held_where_it_is_locked(tmp_path, parts, tip):
    assert at_zero(urdf(tmp_path, b='lower="1.5" upper="1.5"', **parts)) == pytest.approx(tip)


def test_a_joint_is_not_held_where_it_cannot_be(tmp_path):
    with pytest.raises(SafeGymError, match=r"b would be held at 0, outside its limits, 1 to 2"):
        urdf(tmp_path, b='lower="1" upper="2"')
    with pytest.raises(SafeGymError, match="a would be held at 0"):
        urdf(tmp_path, ["b"], a='lower="-2" upper="-1"')
    body = '<body><joint name="y" type="slide" range="1 2" ref="{}"/><geom size="0.1"/></body>'
    with pytest.raises(SafeGymError, match="y would be held at 3"):
        mjcf(tmp_path, inside=body.format(3))
    for parts in ({"inside": body.format(1)}, {"beside": body.format(3)}):
        assert mjcf(tmp_path, **parts).state_names == ("z", "z_speed")


@pytest.mark.parametrize("limits", ["", 'lower="0" upper="0"'])
def test_a_hinge_with_blank_limits_wraps_with_a_warning(tmp_path, limits):
    with pytest.warns(UserWarning, match="a is revolute, but both its limits are 0"):
        assert urdf(tmp_path, a=limits).turns[0]


def test_a_total_mass_is_not_shared_with_links_that_have_none(tmp_path):
    with pytest.raises(SafeGymError, match="settotalmass is not read"):
        urdf(tmp_path, top='<mujoco><compiler settotalmass="2"/></mujoco>')


def with_mesh(folder, start, base=""):
    (folder / "meshes").mkdir(parents=True, exist_ok=True)
    (folder / "meshes/a.obj").write_text("v 0 0 0\nv 0.1 0 0\nv 0 0.1 0\nv 0 0 0.1\n")
    lower = MASS + MESH.format(start)
    return urdf(folder, avoid=WALL, lower=lower, base=base and MASS + MESH.format(base))


@pytest.mark.parametrize("start", ["package://hand/", "$(find hand)/", "../hand/", "file:///hand/"])
def test_a_mesh_from_another_folder_than_its_own_gets_a_warning(tmp_path, start):
    with pytest.warns(UserWarning, match="hand was not found, so .*arm is taken for it"):
        with_mesh(tmp_path / "arm", start)
    assert with_mesh(tmp_path / "hand-main", start).robot.tree.shapes
    (tmp_path / "arm/package.xml").write_text("<package><name>hand</name></package>")
    assert with_mesh(tmp_path / "arm", start).robot.tree.shapes


@pytest.mark.parametrize("folder", ["arm", "arm-main", "download"])
def test_one_folder_does_not_stand_for_two_packages(tmp_path, folder):
    with pytest.raises(SafeGymError, match=r"lower: .*hand was not found.*may be a file of arm"):
        with_mesh(tmp_path / folder, "package://hand/", base="package://arm/")
    assert with_mesh(tmp_path / "hand", "package://hand/", "package://arm/").robot.tree.shapes


def test_links_that_avoid_cannot_cover_are_named(tmp_path):
    with pytest.warns(UserWarning, match=r"no collision shape: upper, tool\."):
        urdf(tmp_path, avoid=WALL, upper=MASS, tool=BALL.replace("collision", "visual"))
    drawn = '<body name="lamp"><geom size="0.1" contype="0" conaffinity="0" mass="0"/></body>'
    with pytest.warns(UserWarning, match=r"no collision shape: lamp\."):
        mjcf(tmp_path, inside=drawn + '<body name="frame"/>')


@pytest.mark.parametrize(
    "parts",
    [
        {"geom": 'margin="0.03"'},
        {"top": '<contact><pair geom1="floor" geom2="ball" margin="0.03"/></contact>'},
        {"top": '<option o_margin="0.03"><flag override="enable"/></option>'},
    ],
)
def test_a_shape_reaches_as_far_as_its_contacts(tmp_path, parts):
    assert at_zero(mjcf(tmp_path, **parts)) == pytest.approx([0.37], abs=1e-5)
