import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, SAC
from stable_baselines3.common.atari_wrappers import MaxAndSkipEnv
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor

from safe_gym import SafeGymError
from safe_gym.agents import SafeAgent, ShieldWrapper

from cases.tanks import FULL, Skip, Tank, tank_shield

Repeat = getattr(gym.wrappers, "RepeatAction", Skip)  # It came with Gymnasium 1.3.


def pushy(env, **options):
    agent = SafeAgent(A2C, env, seed=0, learning_rate=0.0, **options)
    agent.model.policy.action_net.bias.data += 9
    return agent


def repeated(times=4, kind=Repeat, method="grid", steps=30):
    plant = gym.wrappers.TimeLimit(Tank(dt=0.1), steps)
    return kind(ShieldWrapper(plant, tank_shield(method), learn=False), times)


@pytest.mark.parametrize("kind", [Repeat, Skip])
@pytest.mark.parametrize("method", ["grid", "tube"])
def test_the_learner_sees_what_the_users_own_wrappers_would_give(kind, method):
    lengths = iter([7, 30, 18] * 2)  # So the copies end at different steps of a repeat.

    def make():
        return repeated(4, kind, method, next(lengths))

    agent = pushy(make, n_envs=3)
    ours, theirs = agent.model.get_env().venv, DummyVecEnv([make] * 3)
    assert np.array_equal(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).uniform(0.3, 1, (20, 3, 1)).astype(np.float32):
        for got, expected in zip(ours.step(actions)[:3], theirs.step(2 * actions), strict=False):
            assert got == pytest.approx(expected, rel=1e-6)
    history = agent.history
    assert history.corrections and not (history.violations or history.uncertified)
    assert history.steps == sum(env.unwrapped.flows for env in theirs.envs)


@pytest.mark.parametrize("method", ["grid", "tube"])
def test_it_explores_trains_evaluates_and_resumes(method, tmp_path):
    env = Monitor(Repeat(ShieldWrapper(Tank(), tank_shield(method)), 4))
    agent = pushy(env, n_envs=2, correction_penalty="auto")
    agent.explore(20)
    assert agent.history.steps == 20
    agent.learn(20, EvalCallback(repeated(), eval_freq=5, n_eval_episodes=1, verbose=0))
    assert agent.history.steps == 20 + 2 * (30 + 8)
    agent.save(tmp_path)
    loaded = SafeAgent.load(tmp_path).learn(10)
    assert loaded.history.steps == 96 + 2 * 20
    assert not (loaded.history.violations or loaded.history.uncertified)
    low, high = loaded.shield.parameter_bounds["gain"]
    assert 0.99 < low <= 1 <= high < 1.01
    for given, decisions in (
        (loaded.evaluation_env(), 8),
        (loaded.evaluation_env(Tank), 8),
        (repeated(method=method), 8),
        (Tank(), 30),
    ):
        costs = []

        def note(values, _, costs=costs):
            costs.append(values["info"]["cost"])

        evaluate_policy(loaded, given, 1, callback=note, warn=False)
        assert costs == [0] * decisions


def test_every_correction_of_a_repeat_is_penalised():
    plain, penalised = (
        pushy(repeated(30), correction_penalty=size).model.get_env().venv for size in (0, 1)
    )
    plain.reset(), penalised.reset()
    single = repeated(1)
    single.reset()
    changes = [(2 - single.step(FULL)[4]["executed_action"][0]) / 2 for _ in range(30)]
    lost = plain.step(np.ones((1, 1)))[1] - penalised.step(np.ones((1, 1)))[1]
    assert lost == pytest.approx(sum(changes), rel=1e-5) and sum(changes) > 5


def test_masks_and_a_replay_buffer():
    class Valve(Tank):
        action_space = gym.spaces.Discrete(3)

        def step(self, action):
            return super().step([[-1, 1, 2][action]])

    shield = tank_shield(inputs={"flow": {"values": [-1, 1, 2]}})
    options = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "n_envs": 2, "seed": 0}
    agent = SafeAgent(MaskablePPO, Repeat(ShieldWrapper(Valve(), shield), 7), **options).learn(32)
    assert agent.history.corrections and not agent.history.violations
    agent = SafeAgent(SAC, Repeat(repeated(2), 5), buffer_size=50, learning_starts=50).learn(6)
    assert (agent.model.replay_buffer.size(), agent.history.steps) == (6, 60)


def test_what_is_no_plain_repeat_is_refused_without_contradiction():
    class Bonus(Skip):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward + 1, *rest

    class Fading(gym.Wrapper):
        def step(self, action):
            return self.env.step(action), self.env.step(action / 2)

    for outer in (MaxAndSkipEnv, Bonus, lambda env, _: Fading(env)):
        with pytest.raises(SafeGymError, match="plain action repeat") as refusal:
            pushy(repeated(kind=outer))
        assert outer is not MaxAndSkipEnv or "goes inside" not in str(refusal.value)
    with pytest.raises(SafeGymError, match=r"RepeatAction\(ShieldWrapper\(env\), n\)"):
        pushy(MaxAndSkipEnv(Tank(), 4), shield=tank_shield())
    with pytest.raises(SafeGymError, match="one at a time"):
        pushy(repeated()).evaluation_env(VecMonitor(DummyVecEnv([Tank] * 2)))
