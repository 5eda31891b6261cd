"""A robot's graph against MuJoCo's own dynamics and kinematics."""

from importlib.resources import files

import mujoco
import numpy as np
import pytest

from safe_gym.expressions.formula import evaluate
from safe_gym.expressions.graph import ordered

from cases.random_robots import random_mjcf, random_urdf, robot_system

UNFUSED = '<mujoco><compiler fusestatic="false"/></mujoco></robot>'
AT = [0.1, -0.05, 0.2]


def assert_close(ours, theirs):
    assert np.abs(ours - theirs).max() <= 1e-9 * max(1, np.abs(theirs).max())


def assert_agrees(folder, text, body, joints=None, plant=None):
    """With drawn masses, friction and a payload on `body`."""
    system = robot_system(
        folder,
        text,
        plant=plant,
        mass=0.3,
        friction=0.5,
        payload={"body": body, "at": AT, "mass": [0.1, 1]},
        points={"tip": {"body": body, "at": AT}},
        **({"joints": joints} if joints else {}),
    )
    spec = mujoco.MjSpec.from_string(text.replace("</robot>", UNFUSED))
    load = spec.body(body).add_body(name="load", pos=AT)
    load.add_geom(size=[0.01, 0, 0], mass=1)
    model, count = spec.compile(), len(system.inverse_dynamics)
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
    model.body_inertia[model.body("load").id] = 0
    masses, inertias = model.body_mass.copy(), model.body_inertia.copy()
    moving = [model.joint(name).id for name in system.state_names[:count]]
    motors = [a for a in range(model.nu) if model.actuator_trnid[a, 0] in moving]
    tip = [system.formula(f"tip_{axis}", "tip") for axis in "xyz"]
    random, box, roles = np.random.default_rng(0), system.variable_box, system.roles
    for row in random.uniform(*box.T, (4, len(box))):
        for name, value in zip(system.parameter_names, row[roles.parameters], strict=True):
            at = model.body(name.removesuffix("_mass_factor").replace("payload_mass", "load")).id
            model.body_mass[at], model.body_inertia[at] = value * masses[at], value * inertias[at]
        mujoco.mj_setConst(model, mujoco.MjData(model))
        data = mujoco.MjData(model)
        data.qpos[moving], data.qvel[moving] = row[:count], row[count : 2 * count]
        data.qfrc_applied[moving] = row[roles.disturbances] + (0 if motors else row[roles.inputs])
        data.ctrl[motors] = row[roles.inputs] if motors else []
        mujoco.mj_forward(model, data)
        matrix = np.zeros((model.nv, model.nv))
        for column, unit in zip(matrix, np.eye(model.nv), strict=True):
            mujoco.mj_mulM(model, data, column, unit)
        matrix, force = matrix[np.ix_(moving, moving)], data.qfrc_smooth[moving]
        wanted = random.normal(size=(1, count)) * 5
        assert_close(evaluate(system.inverse_dynamics, row[None], wanted), wanted @ matrix - force)
        rates = [*data.qvel[moving], *np.linalg.solve(matrix, force)]
        assert_close(evaluate(system.rates, row[None]), np.array(rates))
        assert_close(evaluate(tip, row[None]), data.body("load").xpos)
    return system


def last_body(text):
    return f"b{text.count('<inertial') - 1}"


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("draw", [random_mjcf, random_urdf])
def test_random_trees_agree_with_mujoco(tmp_path, draw, seed):
    text = draw(seed, 1 + seed % 6)
    assert_agrees(tmp_path, text, last_body(text))


@pytest.mark.parametrize("draw", [random_mjcf, random_urdf])
def test_joints_may_be_held_and_listed_in_any_order(tmp_path, draw):
    text = draw(11, 6, branches=False)
    system = assert_agrees(tmp_path, text, last_body(text), ["j4", "j0", "j2"])
    assert system.state_names == ("j4", "j0", "j2", "j4_speed", "j0_speed", "j2_speed")


@pytest.mark.parametrize(
    ("name", "body", "joints"),
    [
        ("reacher", "fingertip", ["joint0", "joint1"]),
        ("inverted_pendulum", "pole", None),
        ("inverted_double_pendulum", "pole2", None),
        ("pusher_v5", "tips_arm", ["r_shoulder_pan_joint", "r_upper_arm_roll_joint"]),
        ("hopper", "foot", ["rooty", "thigh_joint", "leg_joint", "foot_joint"]),
    ],
)
def test_gymnasiums_models_agree_with_mujoco(tmp_path, name, body, joints):
    text = (files("gymnasium") / f"envs/mujoco/assets/{name}.xml").read_text()
    assert_agrees(tmp_path, text, body, joints)


def test_the_largest_arm_fits_and_its_graph_grows_linearly(tmp_path):
    text = random_mjcf(3, 12, branches=False, slides=False)
    system = assert_agrees(tmp_path, text, last_body(text))
    nodes = ordered(row.collected.node for row in system.inverse_dynamics)
    costly = [n for n in nodes if len(n.operands) == 2 and not n.operands[1].is_constant]
    assert len(nodes) < 6000 and len(costly) < 90 * 12 + 45 * len(system.parameter_names)
