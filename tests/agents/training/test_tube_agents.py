"""What users do with a grid, done with a tube."""

import runpy

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

from safe_gym import SafeGymError, Shield, System, observe_log
from safe_gym.agents import SafeAgent, VectorShieldWrapper
from safe_gym.agents.wrappers.steering import steer

from cases.plants import (
    CART,
    ROOT,
)


def cart():
    return gym.make("safe_gym/Plant-v0", text=CART)


def test_mujocos_own_pole_never_falls():
    results = runpy.run_path(str(ROOT / "examples" / "inverted_pendulum.py"))["main"]()
    for result in results.values():
        assert result["steps"] == 1000 and result["tilt"] <= 0.2 and result["furthest"] <= 0.95
    assert results["good"]["untouched"] >= 0.99
    assert results["far"]["furthest"] > 0.8


def test_an_agent_explores_trains_and_resumes(tmp_path):
    shield = Shield(cart().unwrapped.system, method="tube")
    agent = SafeAgent(PPO, cart(), shield=shield, seed=0, n_envs=2, n_steps=64, n_epochs=1)
    assert shield.certificate.region.is_sampled and shield.budget == 4
    assert "estimated from random states" in str(agent.explore(100))
    agent.learn(128).save(tmp_path)
    loaded, env = SafeAgent.load(tmp_path), cart()
    assert loaded.shield.method == "tube" and np.ptp(loaded.shield.parameter_bounds["mass"]) < 0.05
    loaded.model.policy.action_net.bias.data += 10
    (observation, _), state = env.reset(seed=0), None
    for _ in range(40):
        action, state = loaded.predict(observation, state)
        observation, _, _, _, info = env.step(action)
        assert not info["cost"]
    assert observation[0] > 0.6
    assert loaded.learn(128).history.violations == 0


def test_users_set_the_budget_and_it_is_saved(tmp_path):
    shield, env = Shield(cart().unwrapped.system, method="tube"), cart()

    def furthest():
        pilot, (state, _) = shield.pilot(), env.reset(seed=0, options={"state": [0, 0]})
        pilot.reset(state)
        for _ in range(40):
            state, _, _, _, info = env.step(pilot.act(state, [2.0]))
            assert not info["cost"]
        return state[0]

    ample = furthest()
    shield.budget = 1
    assert furthest() < ample
    shield.save(tmp_path / "shield.npz")
    assert Shield.load(tmp_path / "shield.npz").budget == 1
    with pytest.raises(SafeGymError, match="budget"):
        shield.budget = 0
    with pytest.raises(SafeGymError, match='only method "tube"'):
        Shield(shield.system).budget = 2


def test_a_vector_and_a_log(tmp_path):
    shield = Shield(cart().unwrapped.system, method="tube")
    env = VectorShieldWrapper(gym.make_vec("safe_gym/Plant-v0", 5, text=CART), shield, learn=False)
    states, rows = env.reset(seed=0)[0], []
    for step in range(90):
        after, _, _, _, info = env.step(np.full((5, 1), 1.7 - 3.3 * (step // 20 % 2)))
        assert not np.any(info.get("cost", 0)) and info["certified"].all()
        if step < 40:
            rows.append(np.column_stack([states, info["executed_action"], after]))
        states = after
    np.savetxt(tmp_path / "log.csv", np.vstack(rows), delimiter=",", header="x,v,u,next_x,next_v")
    assert observe_log(shield, tmp_path / "log.csv") > 100
    low, high = shield.parameter_bounds["mass"]
    assert low <= 1.2 <= high < low + 0.05


def test_the_commands(command, tmp_path):
    (tmp_path / "cart.toml").write_text(CART)
    flags = "--env", "cart.toml", "--method", "tube"
    for arguments in (
        ("certify", *flags, "--steps", 50),
        ("train", *flags, "--steps", 100, "--jobs", 1, "--out", "run"),
        ("evaluate", "run"),
        ("audit", *flags, "--plants", 2, "--jobs", 1),
    ):
        code, output = command(*arguments)
        assert code == 0, output
    assert Shield.load(tmp_path / "run" / "shield.npz").method == "tube"


def test_the_commands_with_a_horizon_a_goal_and_a_limit_on_an_input(command, tmp_path):
    flags = "--env", ROOT / "tests" / "plant_files" / "power_limit.toml", "--steps", 30
    code, output = command("certify", *flags, "--rule", "paper", "--out", "run")
    assert code == 0 and "at most 40 steps" in output and "exploring: 0" in output
    shield = Shield.load(tmp_path / "run" / "shield.npz")
    assert shield.system.horizon == 40 and shield.project([0, 1], [2])[0] <= 0.8


def test_exploring_steers_a_stiff_plant():
    motor = System.from_toml(ROOT / "tests" / "plant_files" / "zoo" / "stiff_motor.toml")
    shield = Shield(motor, method="tube")
    for side in (-0.5, 0.5):
        action = steer(shield, np.zeros(3), motor.action_box, lambda x, p=side: abs(x[:, 0] - p))
        assert 0.1 < action[0] * np.sign(side) < 1
