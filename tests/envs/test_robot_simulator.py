import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from safe_gym import SafeGymError, envs
from safe_gym.envs import simulation
from safe_gym.envs.canvas import BODY, VIOLATING

from cases.small_arms import arm_file, true_arm, weighed_as
from judges.true_robots import TrueRobot

ARM = Path(envs.__file__).with_name("plants") / "arm.toml"


def test_the_arms_steps_and_costs_are_mujocos(random):
    plant = gym.make("safe_gym/Arm-v0").unwrapped.simulation
    robot = weighed_as(TrueRobot.from_file(ARM), plant.truth)
    costs = []
    while len(costs) < 24:
        x = robot.box.mean(axis=1) + random.uniform(-0.45, 0.45, 14) * np.ptp(robot.box, axis=1)
        u, friction = robot.inputs_for(x, random.uniform(-9, 9, 7)), random.uniform(-1, 1, 7)
        step = plant.step(list(x), list(u), list(friction * robot.friction))
        hold = robot.hold(x, u, lambda _, shares=friction: shares)
        assert np.abs(step.states - hold.end).max() < 1e-7
        del hold.margins["torque"]
        if abs(least := min(hold.margins.values())) > 0.01:  # Its shapes are a little larger.
            assert step.violated == (least < 0)
            costs.append(step.violated)
    assert 0 < sum(costs) < 24


@pytest.mark.parametrize("copies", [1, 3])
@pytest.mark.parametrize("share", [0.1, 0.37, 0.8])
def test_a_speck_that_the_tip_crosses_inside_a_step_costs(share, copies):
    x, u, robot = np.array([0.2, 0.5, 2.5, 1.0]), np.zeros(2), true_arm()
    weighed_as(robot, simulation.load(arm_file(), None, None).truth).dt *= share
    place = robot.point("tip", robot.hold(x, u, lambda _: 0).end)
    for lift, cost in ((0, 1), (3e-4, 0)):
        a, b, c = np.add(place, [0, lift, 0])
        speck = f"sqrt((tip_x - {a})^2 + (tip_y - {b})^2 + (tip_z - {c})^2) - 1e-4"
        env = gym.make_vec("safe_gym/Plant-v0", copies, path=arm_file(speck, robot="friction = 0"))
        env.reset(options={"state": x})
        assert env.step(np.tile(u, (copies, 1)))[4]["cost"].tolist() == [cost] * copies


def test_masses_with_no_truth_are_drawn_once_inside_their_ranges():
    drawn = simulation.load(arm_file(), None, None)
    low, high = drawn.system.parameter_box.T
    assert ((low < drawn.parameters) & (drawn.parameters < high)).all()
    assert len(set(drawn.parameters)) == 4
    given = simulation.load(arm_file(simulation="truth = { payload_mass = 0.9 }"), None, None)
    assert given.truth == drawn.truth | {"payload_mass": 0.9}
    with pytest.raises(SafeGymError, match="payload_mass: a mass cannot be negative"):
        simulation.load(arm_file(simulation="truth = { payload_mass = -1 }"), None, None)


def test_a_picture_shows_the_links_and_follows_an_obstacle():
    keys = {
        "top": "signals.ball = { range = [0.3, 0.9], rate = 0 }",
        "robot": 'avoid = [{ sphere = [0.5, 0, "ball"], radius = 0.05 }]',
    }
    env, frames = gym.make("safe_gym/Plant-v0", path=arm_file(**keys), render_mode="rgb_array"), []
    for shoulder, ball in ((0, 0.3), (0, 0.9), (-1, 0.3), (0, 0.6)):
        env.reset(options={"state": [shoulder, 0, 0, 0], "signals": [ball]})
        env.render()  # It forgets the trail.
        env.step(np.zeros(2, np.float32))
        frames.append(env.render())
    links = [np.argwhere((frame == BODY).all(axis=2)) for frame in frames]
    assert np.array_equal(links[0], links[1]) and (frames[0] != frames[1]).any()
    assert links[2][:, 0].mean() < links[0][:, 0].mean() - 20
    assert not len(links[3]) and (frames[3] == VIOLATING).all(axis=2).sum() > 300


def test_the_arm_names_its_extra_where_mujoco_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "mujoco", None)
    with pytest.raises(SafeGymError, match=r"\[mujoco\]"):
        gym.make("safe_gym/Arm-v0")
