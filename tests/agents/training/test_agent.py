import copy
import re
import threading

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import A2C, PPO, SAC, TD3
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from safe_gym import SafeGymError, Shield, System, UncertifiedStateError
from safe_gym.agents import SafeAgent, ShieldWrapper

from cases.plants import (
    ONE_D,
    UPRIGHT,
    angle_and_speed,
    built_in,
    path_of,
    text_of,
    true_safe_share,
)

SMALL = {"buffer_size": 1000, "batch_size": 16, "policy_kwargs": {"net_arch": [16]}}
OPTIONS = {PPO: {"n_steps": 128}, A2C: {}, SAC: SMALL, TD3: SMALL}
STATES = np.linspace(-0.4, 0.6, 50)[:, None]

torch.set_num_threads(1)


def test_ppo_learns_to_sit_at_the_edge_with_no_violation():
    agent = SafeAgent(
        PPO, gym.make(ONE_D), seed=0, n_envs=4, n_steps=256, batch_size=256, learning_rate=1e-3
    )
    agent.explore(1000)
    agent.learn(10_000)
    samples = agent.shield.samples
    reward, _ = evaluate_policy(agent, Monitor(gym.make(ONE_D)), 2)
    assert agent.history.violations == 0
    assert reward > 155
    assert agent.shield.samples == samples == agent.history.steps


@pytest.mark.parametrize("algorithm", OPTIONS)
def test_each_algorithm_trains_saves_and_resumes(algorithm, tmp_path):
    path = tmp_path / "plant.toml"
    path.write_text(text_of())
    env = gym.make("safe_gym/Plant-v0", path=path)
    agent = SafeAgent(algorithm, env, seed=0, **copy.deepcopy(OPTIONS[algorithm])).learn(250)
    actions = agent.predict(STATES)[0]
    assert (agent.shield.project(STATES, actions) == actions).all()
    agent.save(tmp_path / "agent")
    path.unlink()
    loaded = SafeAgent.load(tmp_path / "agent")
    assert np.array_equal(loaded.predict(STATES)[0], actions)
    assert loaded.predict(STATES[0])[0].shape == (1,)
    if algorithm in (SAC, TD3):
        assert loaded.model.replay_buffer.size() == 250
    assert loaded.learn(100).shield.samples >= agent.shield.samples + 100
    assert loaded.history.violations == 0


def test_exploration_certifies_nearly_everything():
    agent = SafeAgent(PPO, gym.make(ONE_D), seed=0)
    report = agent.explore(2000)
    assert true_safe_share(agent.shield, built_in()) >= 0.93
    assert (agent.history.violations, agent.history.steps) == (0, 2000)
    assert re.search(r"x high reaches 0\.8\d+, limited by: data", str(report))
    assert "has stopped growing" in str(agent.explore(600))
    assert "may still grow" in str(SafeAgent(PPO, gym.make(ONE_D), seed=0).explore(100))


@pytest.mark.parametrize("rule", ["frontier", "paper", "random"])
def test_exploring_in_mode_stabilize_leaves_the_origin(rule):
    shield = Shield(System.from_toml(path_of()), mode="stabilize")
    agent = SafeAgent(PPO, gym.make("safe_gym/Regulate1D-v0"), shield=shield, seed=0, n_steps=128)
    (_, first), *_, (_, last) = agent.explore(300, rule).growth
    assert last > 1.1 * first
    assert agent.learn(128).history.violations == 0
    assert agent.shield is shield


def test_an_environment_that_others_wrote(tmp_path):
    class Upright(gym.Wrapper):
        lock = None

        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed, options=UPRIGHT)

    inner = Upright(gym.make("Pendulum-v1"))
    inner.lock = threading.Lock()  # Like a connection to hardware, it cannot be saved.
    env = ShieldWrapper(inner, path_of("pendulum"), state=angle_and_speed)
    agent = SafeAgent(PPO, env, seed=0, n_steps=128)
    agent.explore(200)
    agent.learn(256).save(tmp_path)
    loaded, observation = SafeAgent.load(tmp_path), inner.reset()[0]
    assert loaded.predict(observation)[0] == agent.predict(observation)[0]
    assert loaded.shield.samples == 456
    with pytest.raises(SafeGymError, match=r"load\(folder, env\)"):
        loaded.learn(1)
    assert SafeAgent.load(tmp_path, inner).learn(128).shield.samples == 584


def test_the_correction_penalty_reaches_the_learner_but_not_the_history():
    def rewards(penalty):
        agent = SafeAgent(
            SAC,
            gym.make(ONE_D),
            seed=0,
            learning_starts=999,
            correction_penalty=penalty,
            **copy.deepcopy(SMALL),
        )
        agent.learn(400)
        return agent.model.replay_buffer.rewards.sum(), agent.history.episodes

    (free, episodes), (charged, same_episodes) = rewards(0.0), rewards(1.0)
    assert charged < free - 1
    assert episodes == same_episodes


def test_bad_input():
    agent = SafeAgent(PPO, gym.make(ONE_D))
    with pytest.raises(UncertifiedStateError):
        agent.predict([1.9])
    for call, message in (
        (lambda: agent.predict([np.nan]), "finite"),
        (lambda: agent.predict([0.0, 0.0]), "shape"),
        (lambda: agent.explore(10, "frontir"), "Did you mean 'frontier'"),
        (lambda: SafeAgent("ppo", gym.make(ONE_D)), "SB3 class"),
        (lambda: SafeAgent(PPO, gym.make_vec(ONE_D, 2)), "n_envs"),
    ):
        with pytest.raises(SafeGymError, match=message):
            call()


def test_copies_never_share_their_noise():
    env = gym.make(ONE_D)
    env.reset(seed=0)
    copies = SafeAgent(PPO, env, n_envs=3).model.get_env().unwrapped.envs
    assert len({each.np_random.random() for each in copies}) == 3
