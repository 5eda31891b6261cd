"""Robots behind their pilots, judged by MuJoCo with masses and friction at their extremes."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

from safe_gym import Shield, System, UncertifiedStateError
from safe_gym.agents import ShieldWrapper

from cases.plants import ROOT
from cases.random_robots import random_mjcf, random_urdf
from cases.small_arms import MODEL, arm_file, true_arm
from judges.true_robots import TrueRobot, fly, full_torques, toward, zero_torque

SERVOS = """
<position joint="shoulder" kp="900" kv="120" ctrlrange="-1.5 1.5" forcerange="-60 60"/>
<position joint="elbow" kp="400" kv="50" ctrlrange="-2 2" forcerange="-30 30"/>
"""


def shield_and_judge(folder, text, dt=0.01, **keys):
    path = folder / ("robot.urdf" if "<robot" in text else "robot.xml")
    path.write_text(text)
    plant = {"dt": dt, "robot": {"model": str(path), "mass": 0.05, "speed": 2.0, **keys}}
    robot = TrueRobot(plant, path).weigh_at_ends(np.random.default_rng(0))
    return Shield(System(**plant)), robot


def test_an_arm_nears_its_table_and_its_top_speed_and_passes_neither(random):
    shield = Shield(System.from_toml(arm_file()))
    assert len(pickle.loads(pickle.dumps((shield.certificate.points(), shield.certificate)))[0])
    shield = pickle.loads(pickle.dumps(shield))
    robot = true_arm().weigh_at_ends(random)
    flights = [
        fly(shield.pilot(), robot, way, 80) for way in (full_torques, zero_torque, toward(0))
    ]
    assert not any(flight.faults for flight in flights)
    assert min(flight.margins["workspace 0"] for flight in flights) < 0.01
    assert max(flight.top_speed for flight in flights) > 2.8
    assert fly(None, robot, zero_torque, 80).faults
    assert shield.contains(robot.brakeable_states(30, random)).mean() >= 0.9


@pytest.mark.parametrize(
    ("text", "dt"),
    [(random_urdf(1, 4), 0.01), (random_urdf(4, 2), 0.001), (random_mjcf(2, 3), 0.02)],
    ids=["tree", "fast loop", "servos and springs"],
)
def test_a_drawn_robot_moves_fast_and_stays_safe(text, dt, tmp_path):
    shield, robot = shield_and_judge(tmp_path, text, dt, friction=0.05, armature=0.05)
    flight = fly(shield.pilot(), robot, full_torques, 60)
    assert not flight.faults
    assert flight.top_speed > 1.5


def test_stiff_servos_with_limits_of_force_are_served(tmp_path, monkeypatch):
    text = f"{MODEL.split('<actuator>')[0]}<actuator>{SERVOS}</actuator></mujoco>"
    shield, robot = shield_and_judge(tmp_path, text)
    monkeypatch.setattr(TrueRobot.hold, "__defaults__", (30,))
    flight = fly(shield.pilot(), robot, full_torques, 30)
    assert not flight.faults
    assert flight.top_speed > 1


def test_an_arm_stops_for_a_ball_that_each_episode_puts_elsewhere():
    keys = {
        "top": "[signals]\nz = { range = [0.1, 0.4], rate = 0 }\n[sensors]\nelbow_speed = 0.01",
        "robot": 'avoid = [{ sphere = [0.45, 0, "z"], radius = 0.05 }]',
        "constraint": "tip_z + 1",
    }
    shield, robot = Shield(System.from_toml(arm_file(**keys))), true_arm(**keys).weigh(1, 1)
    for height in (0.15, 0.35):
        robot.signals["z"] = height
        flight = fly(shield.pilot(), robot, toward(1), 60)
        assert not flight.faults
        assert flight.margins["workspace 1"] < 0.02


def test_a_far_heavier_arm_refutes_the_proof():
    pilot = Shield(System.from_toml(arm_file())).pilot()
    assert "proof" in fly(pilot, true_arm().weigh(8, 1), zero_torque, 20).faults
    with pytest.raises(UncertifiedStateError):
        pilot.reset([1.49, 0, 2.9, 0])


def test_reacher_nears_its_post_and_its_top_speed():
    stock, path = gym.make("Reacher-v5"), ROOT / "tests" / "plant_files" / "robots" / "reacher.toml"
    env, data = ShieldWrapper(stock, path), stock.unwrapped.data
    judge, states = TrueRobot.from_file(path, stock.unwrapped.fullpath, dt=0.02), []
    for way in (1.0, -1.0):
        env.reset(seed=0)
        for _ in range(49):
            env.step(np.array([way, 0], np.float32))
            states.append(np.r_[data.qpos[:2], data.qvel[:2]])
    assert 0 < min(judge.clearances(state)[0] for state in states) < 0.01
    assert 7.5 < np.abs(np.array(states)[:, 2:]).max() < 8


def test_a_robot_with_no_haven_is_told_what_to_change(tmp_path):
    light = MODEL.replace('armature="0.05" damping="0.3"', "").replace('mass="', 'mass="0.00')
    shield, _ = shield_and_judge(tmp_path, light.replace("0.000.3", "0.0003"), friction=0.3)
    with pytest.raises(UncertifiedStateError, match=r"elbow is so light.*`armature = 0\.1`"):
        shield.pilot().reset([0, 0, 0, 0])
