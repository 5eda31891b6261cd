"""An episode ends at the plant's `horizon`, and a step after it is an error of its own."""

import copy
import gc
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from stable_baselines3 import A2C
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

from safe_gym import AssumptionError, UncertifiedStateError
from safe_gym.agents import SafeAgent, ShieldWrapper, VecShieldWrapper, VectorShieldWrapper
from safe_gym.agents.experiments.evaluation import play

from cases.tanks import FULL, Skip, Tank, tank_shield

HORIZON, BOTH = 7, np.array([FULL, FULL])
both_methods = pytest.mark.parametrize("method", ["grid", "tube"])


@cache
def _shield(method):
    return tank_shield(method, horizon=HORIZON)


def shield(method="tube"):
    return copy.deepcopy(_shield(method))


def assert_is_past_horizon(call, *arguments):
    with pytest.raises(UncertifiedStateError, match="7 steps that `horizon` allows") as caught:
        call(*arguments)
    assert not isinstance(caught.value, AssumptionError)


@both_methods
def test_a_pilot(method):
    pilot = shield(method).pilot()
    for _ in range(2):
        pilot.reset([level := 2.0])
        for _ in range(HORIZON):
            level += 0.1 * pilot.act([level], FULL)[0]
        assert level <= 3
        for each in (pilot, pilot, copy.copy(pilot)):
            assert_is_past_horizon(each.act, [level], FULL)


@both_methods
def test_one_wrapper_truncates_and_then_refuses(method):
    env = ShieldWrapper(gym.wrappers.RecordEpisodeStatistics(Tank()), shield(method))
    for _ in range(2):
        env.reset(), env.step(FULL)
        env = copy.deepcopy(env)
        steps = [env.step(FULL) for _ in range(HORIZON - 1)]
        assert [step[3] for step in steps] == [False] * (HORIZON - 2) + [True]
        assert steps[-1][4]["episode"]["l"] == HORIZON
        assert_is_past_horizon(env.step, FULL)


def test_an_environment_is_its_own_again_without_the_wrapper():
    ShieldWrapper(plant := Tank(), shield()).reset()
    gc.collect()
    assert not any(plant.step(FULL)[3] for _ in range(2 * HORIZON))


def test_steps_are_those_of_the_plant_and_not_of_a_finer_simulator():
    class Fine(Tank):
        def step(self, action):
            return super().step(action / 2)

    env = ShieldWrapper(Skip(Fine(), 2), shield())
    env.reset()
    assert [env.step(FULL)[3] for _ in range(HORIZON)].index(True) == HORIZON - 1


@both_methods
def test_best_effort_goes_on_safely_and_promises_nothing(method):
    env = ShieldWrapper(Tank(), shield(method), outside="best-effort")
    env.reset()
    infos = [env.step(FULL)[4] for _ in range(25)]
    assert [info["certified"] for info in infos] == [True] * HORIZON + [False] * 18
    assert not any(info["cost"] for info in infos)


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_gymnasiums_vectors_reset_there(kind, mode):
    options = {"context": "fork"} if kind is AsyncVectorEnv else {}
    env = VectorShieldWrapper(kind([Tank] * 2, autoreset_mode=mode, **options), shield())
    env.reset()
    ends = [step for step in range(16) if env.step(BOTH)[3].all()]
    env.close()
    assert ends == [6, 13 + (mode == AutoresetMode.NEXT_STEP)]


@pytest.mark.parametrize("kind", [DummyVecEnv, lambda makers: SubprocVecEnv(makers, "fork")])
def test_sb3s_vectors_reset_there_and_their_monitors_know(kind):
    env = VecShieldWrapper(kind([lambda: Monitor(Tank())] * 2), shield())
    env.reset()
    infos = [env.step(BOTH)[3][1] for _ in range(15)]
    env.close()
    assert [step for step, info in enumerate(infos) if info["TimeLimit.truncated"]] == [6, 13]
    assert infos[13]["episode"]["l"] == HORIZON


def test_a_native_vector_that_goes_on_is_refused():
    text = """
        time = "continuous"
        dt = 0.1
        states.level = [-5, 8]
        inputs.flow = [-2, 2]
        dynamics.level = "flow"
        safety.constraints = ["3 - level"]
        simulation = {}
    """
    env = VectorShieldWrapper(gym.make_vec("safe_gym/Plant-v0", 2, text=text), shield())
    env.reset(seed=0)
    for _ in range(HORIZON):
        env.step(BOTH)
    assert_is_past_horizon(env.step, BOTH)


@both_methods
def test_an_agent_never_meets_it_but_in_predict(method, tmp_path):
    SafeAgent(A2C, Skip(ShieldWrapper(Tank(), shield(method)), 3), n_envs=2, seed=0).save(tmp_path)
    agent = SafeAgent.load(tmp_path)
    agent.explore(30)
    history = agent.learn(20).history
    assert {row[2] for row in history.episodes} == {HORIZON} and not history.uncertified
    assert len(play(agent, 1)[0].states) == HORIZON + 1
    env, state = Tank(), None
    for _ in range(2):
        observation, _ = env.reset()
        for step in range(HORIZON):
            action, state = agent.predict(observation, state, not step)
            observation = env.step(action)[0]
        assert_is_past_horizon(agent.predict, observation, state)
