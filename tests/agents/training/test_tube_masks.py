"""Discrete actions behind a tube."""

from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import DQN

from safe_gym import SafeGymError, Shield, System
from safe_gym.agents import SafeAgent, ShieldWrapper, VectorShieldWrapper
from safe_gym.agents.wrappers.actions import actions_of
from safe_gym.plant.trial_actions import trial_actions

from cases.plants import ROOT

POLE = ROOT / "tests" / "plant_files" / "zoo" / "cart_pole.toml"


@cache
def prior():
    return Shield(System.from_toml(POLE))


def test_a_masked_in_action_passes_untouched_in_gymnasiums_own_cart_pole(random):
    env, barred = ShieldWrapper(gym.make("CartPole-v1"), prior(), learn=False), 0
    env.reset(seed=0)
    for _ in range(300):
        masks = env.action_masks()
        barred += not masks.all()
        choice = np.flatnonzero(masks)[-1] if random.random() < 0.9 else masks.argmax()
        _, _, terminated, _, info = env.step(choice)
        assert info["certified"] and not (terminated or info["intervened"])
    assert barred > 30


def test_masks_hold_though_the_search_then_fails(monkeypatch, random):
    inner = gym.make_vec("safe_gym/Plant-v0", 3, path=POLE, steps=20)
    env = VectorShieldWrapper(inner, shield := prior(), learn=False)
    env.reset(seed=0)
    for _ in range(50):
        masks = env.action_masks()
        actions = np.array([random.choice(np.flatnonzero(row)) for row in masks])
        with monkeypatch.context() as patch:
            patch.setattr(shield.certificate.region, "budget", 0)
            info = env.step(actions)[4]
        assert not info["intervened"].any() and not np.any(info.get("cost", 0))


def test_an_action_that_is_masked_out_is_corrected():
    env = ShieldWrapper(gym.make("safe_gym/Plant-v0", path=POLE), prior(), learn=False)
    env.reset(seed=0)
    for _ in range(100):
        is_allowed, info = env.action_masks()[1], env.step(1)[4]
        assert info["intervened"] != is_allowed and not info["cost"]


@pytest.mark.parametrize("name", ["DQN", "MaskablePPO"])
def test_agents_train_save_and_predict(name, tmp_path):
    algorithm, options = DQN, {"buffer_size": 500}
    if name != "DQN":
        algorithm, options = pytest.importorskip("sb3_contrib").MaskablePPO, {"n_steps": 64}
    agent = SafeAgent(algorithm, gym.make("CartPole-v1"), shield=POLE, seed=0, **options)
    agent.learn(128).save(tmp_path)
    assert not agent.history.episodes and bool(agent.history.corrections) == (name == "DQN")
    agent, env, state = SafeAgent.load(tmp_path), gym.make("CartPole-v1"), None
    observation, _ = env.reset(seed=1)
    for _ in range(60):
        action, state = agent.predict(observation, state)
        observation, _, terminated, *_ = env.step(action)
        assert not terminated


def test_twelve_listed_inputs_are_steered_but_not_masked():
    inputs = {f"u{index}": {"values": list(range(-8, 8))} for index in range(12)}
    plant = {"states": {"x": [-1, 1]}, "dynamics": {"x": f"({'+'.join(inputs)})/100 - x"}}
    system = System(dt=0.1, inputs=inputs, constraints=["0.8 - x"], **plant)
    actions = actions_of(system, gym.spaces.MultiDiscrete([16] * 12))
    with pytest.raises(SafeGymError, match="at most 4,096"):
        actions.masks(np.ones((1, 1)))
    assert trial_actions(system, system.action_box, 3, 100).shape == (100, 12)
