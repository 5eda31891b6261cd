"""Steps in which MuJoCo clips an input or makes a contact, which a robot's equations leave out."""

import mujoco
import numpy as np
import pytest

from safe_gym import observe_log
from safe_gym.logs.selection import jumps

from cases.random_robots import robot_system
from cases.stiff_plants import Learner

SLIDE = """<mujoco><option gravity="0 0 0" timestep="0.001" integrator="RK4"/><worldbody>
<geom type="plane" size="1 1 1" pos="0 0 -0.6" solref="0.5 1"/>
<body name="cart"><joint name="z" type="slide" range="-1 1"/>
<geom size="0.1" mass="1" solref="0.5 1"/></body></worldbody>
<actuator><motor name="push" joint="z" ctrlrange="-9.3 9.3"/></actuator></mujoco>"""
ALONE_AND_IN_RUNS = [{}, {"sensors": {"z": 1e-6, "z_speed": 1e-5}}]

pytestmark = pytest.mark.filterwarnings("ignore:Learning can use")


def _steps(actions, start=0.0):
    model = mujoco.MjModel.from_xml_string(SLIDE)
    data, states = mujoco.MjData(model), [[start, 0.0]]
    data.qpos[0] = start
    for data.ctrl[0] in actions:
        mujoco.mj_step(model, data, 10)
        states.append([data.qpos[0], data.qvel[0]])
    return np.array(states[:-1]), np.array(actions)[:, None], np.array(states[1:])


def _learner(folder, plant, **keys):
    return Learner(robot_system(folder, SLIDE, plant=plant, mass=0.2, **keys))


def _has_the_mass(shield):
    shield.certify()
    low, high = shield.parameter_bounds["cart_mass_factor"]
    return 0.99 < low <= 1 <= high < 1.01


@pytest.mark.parametrize("plant", ALONE_AND_IN_RUNS)
def test_an_action_teaches_on_its_limit_but_not_beyond(tmp_path, plant):
    shield = _learner(tmp_path, plant)
    assert shield.observe_transitions(*_steps([10.2, -10.2, 9.301, -9.301])) == 0
    assert shield.parameter_bounds["cart_mass_factor"] == (0.8, 1.2)
    for kind in (np.float32, float):
        steps = (each.astype(kind) for each in _steps([9.3, -9.3] * 2))
        assert shield.observe_transitions(*steps) == 4 and _has_the_mass(shield)


@pytest.mark.parametrize("plant", ALONE_AND_IN_RUNS)
def test_a_log_teaches_by_its_actions_that_were_not_clipped(tmp_path, plant):
    states, actions, _ = _steps([9.6, -9.3, 5.0, -9.6, 4.0] * 4)
    np.savez(path := tmp_path / "log.npz", z=states[:, 0], z_speed=states[:, 1], push=actions[:, 0])
    shield = _learner(tmp_path, plant)
    assert observe_log(shield, path) == 11 and _has_the_mass(shield)


@pytest.mark.parametrize("plant", ALONE_AND_IN_RUNS)
def test_a_step_that_may_touch_an_obstacle_teaches_nothing(tmp_path, plant):
    shield = _learner(tmp_path, plant, avoid=[{"plane": [0, 0, 1], "offset": -0.6}])
    assert shield.observe_transitions(*_steps([-5.0] * 3, start=-0.4999)) == 0
    assert shield.parameter_bounds["cart_mass_factor"] == (0.8, 1.2)
    assert shield.observe_transitions(*_steps([-5.0] * 3, start=-0.49)) == 3
    assert _has_the_mass(shield)


@pytest.mark.parametrize("plant", ALONE_AND_IN_RUNS)
def test_an_obstacle_may_come_and_go_between_two_readings(tmp_path, plant):
    plant = plant | {"signals": {"floor": {"range": [-1, 0], "rate": 10}}}
    shield = _learner(tmp_path, plant, avoid=[{"plane": [0, 0, 1], "offset": "floor"}])
    states, actions, ends = _steps([5.0] * 2)
    for floor, used in ((-0.14, 0), (-0.16, 2)):  # It can rise by 0.05 and be back in time.
        first, last = (np.column_stack([each, [floor] * 2]) for each in (states, ends))
        assert shield.observe_transitions(first, actions, last) == used


@pytest.mark.parametrize("plant", ALONE_AND_IN_RUNS)
def test_a_logs_step_that_was_not_tested_for_a_reset_teaches_nothing(tmp_path, plant, monkeypatch):
    monkeypatch.setattr(jumps, "_MOST_ROBOT_STEPS", 2)
    states, actions, _ = _steps([5.0, -4.0] * 5)
    np.savez(path := tmp_path / "log.npz", z=states[:, 0], z_speed=states[:, 1], push=actions[:, 0])
    assert observe_log(_learner(tmp_path, plant), path) == 2
