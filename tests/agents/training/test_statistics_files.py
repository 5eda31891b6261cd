"""The file of statistics that `CheckpointCallback` writes for an agent."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import A2C
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

from safe_gym import SafeGymError
from safe_gym.agents import SafeAgent, ShieldWrapper, VecShieldWrapper

from cases.tanks import Tank, tank_shield

ONE = np.float32(1)


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoints")
    agent = SafeAgent(A2C, Tank, shield=tank_shield(), seed=0, learning_rate=0.0)
    agent.model.policy.action_net.bias.data += 0.9
    agent.learn(60, CheckpointCallback(60, folder, save_vecnormalize=True))
    return SafeAgent.load(folder), folder / "rl_model_vecnormalize_60_steps.pkl"


def evaluated(policy, env):
    costs = []

    def note(values, _):
        costs.append(values["info"]["cost"])

    return evaluate_policy(policy, env, 2, callback=note, warn=False)[0], sum(costs)


@pytest.mark.parametrize("is_training", [True, False])
def test_an_agent_earns_with_it_what_it_earns_without(checkpoint, is_training):
    agent, path = checkpoint
    env = VecNormalize.load(path, VecMonitor(DummyVecEnv([Tank] * 2)))
    env.training = is_training
    assert evaluated(agent, env) == (pytest.approx(evaluated(agent, Tank())[0], rel=1e-5), 0)


def test_the_model_alone_is_refused_unless_the_environment_has_a_shield(checkpoint):
    agent, path = checkpoint
    with pytest.raises(SafeGymError, match=r"no shield.*evaluation_env"):
        evaluated(agent.model, VecNormalize.load(path, DummyVecEnv([Tank])))
    for env in (
        VecShieldWrapper(DummyVecEnv([Tank]), agent.shield, learn=False),
        DummyVecEnv(
            [lambda: gym.wrappers.RescaleAction(ShieldWrapper(Tank(), tank_shield()), -ONE, ONE)]
        ),
    ):
        assert evaluated(agent.model, VecNormalize.load(path, env))[1] == 0


def test_an_environment_that_would_alter_the_agents_actions_is_refused(checkpoint):
    agent, path = checkpoint
    env = DummyVecEnv([lambda: gym.wrappers.RescaleAction(Tank(), -ONE, ONE)])
    with pytest.raises(SafeGymError, match="RescaleAction changes actions"):
        evaluated(agent, VecNormalize.load(path, env))
