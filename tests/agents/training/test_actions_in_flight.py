"""An agent's policy sees the actions in flight: in training, in `predict`, and after loading."""

import copy
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.evaluation import evaluate_policy

from safe_gym import SafeGymError
from safe_gym.agents import SafeAgent, ShieldWrapper
from safe_gym.agents.experiments.evaluation import play
from safe_gym.agents.training.agent import Agent
from safe_gym.agents.training.in_flight import KEY, InFlight

from cases.real_world_plants import everything_env, everything_shield

SMALL = {"seed": 0, "n_steps": 32, "batch_size": 32, "n_epochs": 1}


def shielded(env=None, **options):
    return ShieldWrapper(env or everything_env(), copy.deepcopy(everything_shield()), **options)


@cache
def trained():
    agent = SafeAgent(PPO, shielded(), n_envs=2, correction_penalty="auto", **SMALL)
    agent.explore(20)
    return agent.learn(64)


def shown(agent, monkeypatch):
    """A list that gets each observation of the policy, before it is normalised."""
    seen, normalise = [], agent._normalised.normalize_obs
    monkeypatch.setattr(
        agent._normalised, "normalize_obs", lambda x: seen.append(x) or normalise(x)
    )
    return seen


def watched(agent, steps):
    """Each step's observation after it, its info, and whether it was the last."""
    steps_seen = []

    def note(values, _):
        observation = agent._normalised.old_obs
        row = (
            {k: v[0] for k, v in observation.items()}
            if isinstance(observation, dict)
            else observation[0]
        )
        steps_seen.append((row, values["infos"][0], values["dones"][0]))
        return True

    agent.learn(steps, note)
    return steps_seen


def test_training_shows_what_the_shield_gave_and_start_after_a_reset():
    agent, given = SafeAgent(PPO, shielded(everything_env(steps=10)), **SMALL), [0, 0]
    for observation, info, is_last in watched(agent, 32):
        given = [0, 0] if is_last else [info["executed_action"][0], given[0]]
        assert observation[2:].tolist() == given
        assert not is_last or info["terminal_observation"].shape == (4,)
    assert agent.history.corrections and not agent.history.violations


def test_a_baseline_sees_its_actions_as_the_actuator_slews_them():
    agent, given = Agent(PPO, everything_env(), **SMALL), [0.0]
    given += [observation[2] for observation, _, _ in watched(agent, 32)]
    assert np.abs(np.diff(given)).max() == pytest.approx(1.5)
    assert np.isfinite(play(agent, 1)[0].states).all()


def test_dict_observations_get_a_key_and_a_repeat_counts_each_step():
    space = gym.spaces.Dict({"seen": everything_env().observation_space})
    env = gym.wrappers.TransformObservation(everything_env(), lambda x: {"seen": x}, space)

    class Thrice(gym.Wrapper):
        def step(self, action):
            total = 0.0
            for _ in range(3):
                observation, reward, terminated, truncated, info = self.env.step(action)
                total += reward
                if terminated or truncated:
                    break
            return observation, total, terminated, truncated, info

    env = Thrice(shielded(env, state=lambda x: x["seen"]))
    agent = SafeAgent(SAC, env, seed=0, learning_starts=8, batch_size=4, buffer_size=50)
    for observation, info, _ in watched(agent, 10):
        assert observation[KEY].tolist() == [
            s["executed_action"][0] for s in info["inner_steps"][:0:-1]
        ]
    assert evaluate_policy(agent, agent.evaluation_env(), 1)[0] > -100
    assert not agent.history.violations


def test_an_image_gets_them_beside_it():
    image, system = gym.spaces.Box(0, 255, (4, 4, 3), np.uint8), everything_shield().system
    in_flight = InFlight(system, image, everything_env().action_space)
    joined = in_flight.joined(frame := image.sample(), np.array([1.0, 2.0]))
    assert joined in in_flight.space and in_flight.split(joined)[0] is frame


@pytest.mark.parametrize("is_loaded", [False, True])
def test_predict_carries_them_in_its_state(is_loaded, tmp_path, monkeypatch):
    agent = trained()
    if is_loaded:
        agent.save(tmp_path)
        agent = SafeAgent.load(tmp_path)
    envs, seen = [everything_env(steps=steps) for steps in (7, 30)], shown(agent, monkeypatch)
    observations = np.array([env.reset(seed=0)[0] for env in envs])
    state, starts, given = None, np.ones(2, bool), np.zeros((2, 2))
    for _ in range(20):
        actions, state = agent.predict(observations, state, starts, deterministic=False)
        assert (seen[-1] == np.hstack([observations, given])).all()
        assert np.abs(actions[:, 0] - given[:, 0]).max() <= 1.5
        given = np.column_stack([actions, given[:, 0]])
        for row, env in enumerate(envs):
            observations[row], _, _, starts[row], info = env.step(actions[row])
            assert not info["cost"]
            if starts[row]:
                observations[row], given[row] = env.reset()[0], 0
    monkeypatch.undo()
    if is_loaded:
        assert agent.learn(64).history.violations == 0


def test_evaluations_agree():
    agent, scores = trained(), []
    for model in (agent, agent.model):
        (env := agent.evaluation_env(everything_env())).seed(5)
        scores.append(evaluate_policy(model, env, 1)[0])
    (episode,) = play(agent, 1, seed=5)
    assert scores == pytest.approx([episode.reward] * 2, abs=1e-3)
    assert episode.states.shape == (41, 3) and not episode.violations


def test_the_tuner_asks_the_policy_with_them():
    assert np.isfinite(trained()._tuner._corrections()).all()


def test_what_has_no_memory_is_refused_or_warned_of():
    agent, observation = trained(), everything_env().reset(seed=0)[0]
    with pytest.raises(SafeGymError, match="`propose` has no memory"):
        agent.propose(observation)
    with pytest.raises(SafeGymError, match='rule "paper" cannot serve a plant with `delay`'):
        agent.explore(10, "paper")
    with pytest.raises(SafeGymError, match="state: must be what `predict` last gave"):
        agent.predict(observation, agent.predict(observation)[1][1:])
    with pytest.warns(UserWarning, match="keeps being called with no `state`"):
        for _ in range(8):
            agent.predict(observation)
