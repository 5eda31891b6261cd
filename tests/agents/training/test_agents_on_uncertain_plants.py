"""Wrappers and agents on plants of format 2, two of which are Gymnasium's own."""

from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from safe_gym import SafeGymError, System, UncertifiedStateError
from safe_gym.agents import SafeAgent, ShieldWrapper, VecShieldWrapper, VectorShieldWrapper

from cases.plants import (
    NOISY,
    ONE_D,
    PI,
    angle_and_speed,
    built_in,
    car_system,
    path_of,
    shield_for,
    small_car,
    text_of,
)
from judges.flights import UncertainPlant, misses


@cache
def test_a_car_that_pumps_energy_reaches_the_flag_and_never_the_wall():
    env = ShieldWrapper(gym.make("MountainCar-v0", max_episode_steps=600), car_system())
    for episode in range(3):
        (state, _), done, corrections = env.reset(seed=episode), False, 0
        while not done:
            proposal = 2 * int(state[1] >= 0)
            passes = env.action_masks()[proposal]
            state, _, done, truncated, info = env.step(proposal)
            assert state[0] > -1.15 and not truncated and info["certified"]
            assert passes == (info["executed_action"] == proposal) != info["intervened"]
            corrections += info["intervened"]
    assert corrections
    low, high = env.shield.parameter_bounds["hill"]
    assert low <= 0.0025 <= high < low + 1e-6
    with pytest.raises(UncertifiedStateError, match="at the goal"):
        env.step(1)


def test_the_stock_pendulum_starts_anywhere_and_swings_over_the_top():
    system = System(
        time="discrete",
        dt=0.05,
        states={"theta": [-PI, PI], "omega": [-8, 8]},
        wraps=["theta"],
        inputs={"u": [-2, 2]},
        parameters={"g": [9.8, 10.3]},
        definitions={"speed": "omega + 0.05*(1.5*g*sin(theta) + 3*u)"},
        dynamics={"theta": "theta + 0.05*speed", "omega": "speed"},
        constraints=["7.8 - abs(omega)"],
    )
    env = ShieldWrapper(gym.make("Pendulum-v1"), system, state=angle_and_speed)
    starts = np.stack(np.meshgrid(np.linspace(-PI, PI, 200), np.linspace(-1, 1, 50)), -1)
    assert env.shield.contains(starts.reshape(-1, 2)).all()
    observation, _ = env.reset(seed=0)
    for _ in range(200):
        observation = env.step(np.float32([np.copysign(2, observation[2])]))[0]
        assert abs(observation[2]) <= 7.8
    assert abs(env.unwrapped.state[0]) > 4 * PI


@pytest.mark.parametrize("algorithm", [DQN, PPO, MaskablePPO])
def test_discrete_agents_train_and_resume(algorithm, tmp_path):
    options = {"buffer_size": 500} if algorithm is DQN else {"n_steps": 64, "n_epochs": 1}
    env = gym.make("MountainCar-v0")
    agent = SafeAgent(algorithm, env, shield=small_car(), seed=0, n_envs=2, **options)
    agent.explore(300)
    corrections = agent.history.corrections
    agent.learn(256).save(tmp_path)
    loaded, states = SafeAgent.load(tmp_path), agent.shield.certificate.points()[::7]
    actions, memory = loaded.predict(states.astype(np.float32))
    assert memory is None and np.array_equal(actions, agent.predict(states.astype(np.float32))[0])
    assert np.array_equal(agent.shield.project(states, actions[:, None] - 1)[:, 0], actions - 1)
    assert loaded.predict(states[0])[0] in env.action_space
    if algorithm is MaskablePPO:
        assert loaded.history.corrections == corrections
    assert loaded.learn(64).history.uncertified == 0


def test_vectors_take_discrete_actions_and_give_masks():
    shield = small_car()
    sb3 = VecShieldWrapper(make_vec_env("MountainCar-v0", 2, seed=0), shield)
    native = VectorShieldWrapper(gym.make_vec("MountainCar-v0", 2), shield)
    first, second, refusals = sb3.reset(), native.reset(seed=5)[0], 0
    for _ in range(450):
        proposals = 2 * (first[:, 1] >= 0)
        passes = np.stack(sb3.env_method("action_masks"))[[0, 1], proposals]
        first, _, _, infos = sb3.step(proposals)
        assert [not info["intervened"] for info in infos] == passes.tolist()
        assert native.action_masks().shape == (2, 3)
        second, *_, info = native.step(2 * (second[:, 1] >= 0))
        assert min(first[:, 0].min(), second[:, 0].min()) > -1.15 and info["certified"].all()
        refusals += (~passes).sum()
    assert refusals


def test_actions_that_do_not_fit_are_refused():
    env = ShieldWrapper(gym.make("MountainCar-v0"), small_car())
    env.reset()
    for action in (3, -1, 0.5, [0, 1], "left"):
        with pytest.raises(SafeGymError, match="actions"):
            env.step(action)
    with pytest.raises(SafeGymError, match=r"Discrete\(2\), but \[inputs\] lists \[3\]"):
        ShieldWrapper(gym.make("CartPole-v1"), env.shield)
    with pytest.raises(SafeGymError, match="needs a Discrete"):
        ShieldWrapper(gym.make(ONE_D)).action_masks()


def test_predict_carries_the_pilot_in_its_state():
    env = gym.make("safe_gym/Plant-v0", text=NOISY)
    agent = SafeAgent(PPO, env, seed=0, n_steps=128, n_epochs=1).learn(256)
    agent.model.policy.action_net.bias.data += 10
    assert agent.history.violations == 0
    assert evaluate_policy(agent, Monitor(env), 3)[0] > 25
    with pytest.raises(UncertifiedStateError, match="pass `state` back"):
        agent.predict([0.78])
    _, state = agent.predict([0.7])
    assert agent.predict([0.78], state)[0] < 0.1
    with pytest.raises(UncertifiedStateError):
        agent.predict([0.78], state, episode_start=[True])


def test_a_mass_is_learned_by_exploring():
    agent = SafeAgent(PPO, gym.make("safe_gym/StrongPendulum-v0"), seed=0)
    (_, first), *_, (_, last) = agent.explore(200).growth
    assert not misses(agent.shield, UncertainPlant.from_file(path_of("strong_pendulum")))
    assert np.ptp(agent.shield.parameter_bounds["mass"]) < 0.02
    assert last > 1.3 * first and agent.history.violations == 0


def test_no_step_is_certified_once_the_state_has_left():
    class Kicked(gym.Wrapper):
        def step(self, action):
            self.steps += 1
            if self.steps == 5:
                self.unwrapped.reset(options={"state": [-1.3]})
            return self.env.step(action)

    inner = Kicked(gym.make(ONE_D))
    env, inner.steps = ShieldWrapper(inner, outside="best-effort", learn=False), 0
    env.reset(seed=0)
    steps = [env.step(np.zeros(1)) for _ in range(100)]
    assert [step[4]["certified"] for step in steps] == [True] * 4 + [False] * 96
    assert env.shield.contains(steps[-1][0])
    env.reset()
    assert env.step(np.zeros(1))[4]["certified"]


def test_a_trusted_policy_gathers_data_where_the_prior_certifies_nothing():
    env = gym.make(
        "safe_gym/Plant-v0", text=text_of().replace("norm_bound = 2.0", "norm_bound = 10")
    )
    agent = SafeAgent(PPO, env, seed=0, n_steps=64, n_epochs=1)
    with pytest.raises(UncertifiedStateError, match=r"explore\(steps, policy="):
        agent.explore(10)
    report = agent.explore(600, policy=lambda observation: -observation)
    assert report.uncertified == agent.history.uncertified == 600
    assert report.growth[0][1] == 0 < report.growth[-1][1]
    assert (agent.learn(64).history.uncertified, agent.history.violations) == (600, 0)


def test_exploring_in_mode_stabilize_is_counted_as_uncertified():
    shield = shield_for(built_in(cells=400), mode="stabilize")
    agent = SafeAgent(PPO, gym.make("safe_gym/Regulate1D-v0"), shield=shield, seed=0, n_steps=64)
    report = agent.explore(100)
    assert "100 steps were not certified" in str(report)
    assert agent.learn(64).history.uncertified == 100


def test_predict_takes_a_reading_that_rounding_puts_past_a_closed_wall():
    text = """
    time = "continuous"
    dt = 1
    cells = 50
    states = { x = [0, 0.1] }
    inputs = { u = [1, 2] }
    dynamics = { x = "u*(0.1 - x)" }
    safety = { constraints = ["1 - x"] }
    simulation = { reward = "x" }
    """
    agent = SafeAgent(PPO, gym.make("safe_gym/Plant-v0", text=text), seed=0)
    assert float(np.float32(0.1)) > 0.1
    assert 1 <= agent.predict(np.float32([0.1]))[0][0] <= 2
    with pytest.raises(UncertifiedStateError):
        agent.predict([0.1001])
