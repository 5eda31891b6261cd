"""What users of Stable-Baselines3 do next with an agent."""

import copy
import sys
import threading
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import ARS, RecurrentPPO
from stable_baselines3 import A2C, PPO, SAC, HerReplayBuffer
from stable_baselines3.common.callbacks import CallbackList, CheckpointCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

from safe_gym import SafeGymError, Shield
from safe_gym.agents import (
    SafeAgent,
    ShieldKeeper,
    ShieldWrapper,
    VecShieldWrapper,
    VectorShieldWrapper,
)
from safe_gym.agents.training import stored_env
from safe_gym.agents.training.copies import Copies
from safe_gym.agents.training.penalty import Penalty

from cases.plants import (
    NOISY,
    ONE_D,
    text_of,
)

torch.set_num_threads(1)

# Its input is far from [-1, 1], so that a missing scale shows.
WIDE = "cells = 200\n" + text_of().replace("u = [-1.0, 1.0]", "u = [-50.0, 50.0]")
WIDE = WIDE.replace("2*u", "0.04*u").replace("0.04*u**2", "1e-5*u**2")
QUICK = {"n_steps": 20, "batch_size": 20, "n_epochs": 1}
OFF_POLICY = {"buffer_size": 500, "batch_size": 8, "train_freq": 10, "learning_starts": 30}
STATES = np.linspace(-0.3, 0.3, 7)[:, None]


def plant(steps=20, **options):
    start = WIDE.replace("x = [-0.2, 0.2]", "x = [0.1, 0.1]")
    return gym.make("safe_gym/Plant-v0", text=start, steps=steps, **options)


@cache
def prior():
    return Shield(plant().unwrapped.system)


def agent_on(env, algorithm=PPO, **options):
    usual = {PPO: QUICK, RecurrentPPO: QUICK, SAC: OFF_POLICY}.get(algorithm, {})
    return SafeAgent(algorithm, env, seed=0, **usual | options)


def pushy(env):
    agent = agent_on(env, learning_rate=0.0)
    agent.model.policy.action_net.bias.data += 0.9
    return agent


EVALUATIONS = {
    "its own": lambda agent: agent.evaluation_env(),
    "given": lambda agent: agent.evaluation_env(plant),
    "plain": lambda agent: plant(),
    "that of training": lambda agent: agent.env,
    "the model's": lambda agent: agent.model.get_env(),
    "shielded": lambda agent: Monitor(ShieldWrapper(plant())),
    "normalised": lambda agent: VecNormalize(VecMonitor(DummyVecEnv([plant] * 2)), training=False),
}


@pytest.mark.filterwarnings("error:Evaluation environment", "error:Training and eval")
@pytest.mark.parametrize("kind", EVALUATIONS)
def test_an_eval_callback_sees_what_predict_would_earn(kind):
    agent, earned = pushy(plant()), []
    callback = EvalCallback(EVALUATIONS[kind](agent), n_eval_episodes=2, eval_freq=30, verbose=0)

    def judge(*_):
        if callback.n_calls == 30:
            earned.append(evaluate_policy(agent, Monitor(plant()), 1)[0])
        return True

    agent.learn(40, [CallbackList([callback]), judge])
    assert callback.last_mean_reward == pytest.approx(earned[0], rel=1e-4)
    assert agent.history.steps == agent.shield.samples == 40
    assert [row[2] for row in agent.history.episodes] == [20, 20]


def test_an_evaluation_env_serves_the_agent_and_its_model_alike():
    agent = pushy(plant()).learn(40)
    env, expected = agent.evaluation_env(), evaluate_policy(agent, Monitor(plant()), 1)[0]
    for each in (agent, agent.model):
        assert evaluate_policy(each, env, 1)[0] == pytest.approx(expected, rel=1e-4)
    with pytest.raises(SafeGymError, match="whole batch"):
        agent.predict(env.reset()[0])


@pytest.mark.filterwarnings("ignore:The environment is already wrapped")
def test_an_eval_callback_that_cannot_work_says_what_to_use():
    agent, one = agent_on(plant()), np.float32(1)
    for env in (
        gym.wrappers.RescaleAction(plant(), -one, one),
        VecMonitor(VecNormalize(DummyVecEnv([plant]))),
        VecMonitor(agent.evaluation_env()),
        gym.make("Pendulum-v1"),
    ):
        with pytest.raises(SafeGymError, match=r"agent\.evaluation_env\(\)"):
            agent.learn(20, EvalCallback(env))
    assert agent.history.steps == 0


def test_the_files_of_sb3s_callbacks_hold_the_whole_agent(tmp_path):
    agent = agent_on(plant(), SAC)
    best = EvalCallback(plant(), eval_freq=40, best_model_save_path=tmp_path / "best", verbose=0)
    every = CheckpointCallback(20, tmp_path, save_replay_buffer=True, save_vecnormalize=True)
    actions = []
    agent.learn(100, [best, every, lambda *_: actions.append(agent.predict(STATES)[0]) or True])
    for place, steps in (("rl_model_60_steps.zip", 60), ("rl_model_60_steps", 60), ("", 100)):
        loaded = SafeAgent.load(tmp_path / place)
        assert np.array_equal(loaded.predict(STATES)[0], actions[steps - 1])
        assert loaded.shield.samples == loaded.history.steps == steps
        assert loaded.model.replay_buffer.size() == steps - 1
    loaded = SafeAgent.load(tmp_path / "best", device="cpu")
    before = loaded.shield.samples
    assert loaded.learn(20).shield.samples == before + 20 and not loaded.history.violations
    assert SAC.load(tmp_path / "best" / "best_model").num_timesteps == before
    PPO("MlpPolicy", plant()).save(tmp_path / "plain")
    with pytest.raises(SafeGymError, match="has no shield or statistics"):
        SafeAgent.load(tmp_path / "plain.zip")
    with pytest.raises(SafeGymError, match="device"):
        SafeAgent.load(tmp_path, device="abacus")
    with pytest.raises(SafeGymError, match="not like the one of training"):
        SafeAgent.load(tmp_path, gym.make("safe_gym/Plant-v0", text=WIDE.replace("-2.0", "-3")))


def test_each_agent_has_a_tensorboard_run_of_its_own(tmp_path):
    first, second = (agent_on(plant(), tensorboard_log=str(tmp_path / "logs")) for _ in range(2))
    first.learn(20), second.learn(20), first.learn(20).save(tmp_path)
    assert sorted(path.name for path in (tmp_path / "logs").iterdir()) == ["PPO_1", "PPO_2"]
    for agent in (first, SafeAgent.load(tmp_path).learn(20)):
        assert agent.model.logger.dir.endswith("PPO_1")
    assert first.learn(20, reset_num_timesteps=True).model.logger.dir.endswith("PPO_3")


def test_short_calls_of_learn_continue_an_episode_unless_the_plant_was_moved():
    env = plant(steps=25)
    agent = agent_on(env, A2C, gamma=0.9)
    for _ in range(5):
        agent.learn(1e1)
        copy.deepcopy(env).reset()
    assert [row[2] for row in agent.history.episodes] == [25, 25]
    assert agent.model.get_vec_normalize_env().gamma == 0.9
    for move in (
        lambda: env.reset(options={"state": [1.5]}),
        lambda: env.step(np.zeros(1)),
        lambda: setattr(env.unwrapped, "_state", np.array([1.5])),
        lambda: agent.explore(3),
    ):
        move()
        agent.learn(5)
        assert env.unwrapped._elapsed == 5
    assert agent.history.violations == 0
    with pytest.raises(SafeGymError, match="whole number"):
        agent.learn(2.5)


@pytest.mark.parametrize("text", [WIDE, NOISY], ids=["alone", "beside a pilot's"])
def test_predict_carries_a_recurrent_state(text):
    agent = agent_on(gym.make("safe_gym/Plant-v0", text=text), RecurrentPPO).learn(20)
    first, state = agent.predict([0.1])
    assert agent.predict([0.1], state)[0] != first
    assert agent.predict([0.1], state, episode_start=[True])[0] == first


class Reaching(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        keys = "observation", "achieved_goal", "desired_goal"
        self.observation_space = gym.spaces.Dict(dict.fromkeys(keys, env.observation_space))

    def observation(self, state):
        return {"observation": state, "achieved_goal": state, "desired_goal": np.ones(1)}

    def compute_reward(self, achieved, desired, info):
        return -np.abs(achieved - desired).sum(axis=-1)


def test_dict_observations_and_her(tmp_path):
    env = ShieldWrapper(Reaching(plant()), state=lambda seen: seen["observation"])
    options = {"replay_buffer_class": HerReplayBuffer, "correction_penalty": "auto"}
    agent = agent_on(env, SAC, **options)
    agent.explore(10, policy=lambda seen: -seen["observation"])
    evaluation = EvalCallback(Reaching(plant()), eval_freq=50, n_eval_episodes=1, verbose=0)
    agent.learn(50, [evaluation, CheckpointCallback(50, tmp_path / "bare")]).save(tmp_path)
    loaded, seen = SafeAgent.load(tmp_path), env.reset()[0]
    assert loaded.predict(seen)[0] == agent.predict(seen)[0] and evaluation.last_mean_reward > 0
    assert loaded.predict(dict.fromkeys(seen, STATES))[0].shape == (7, 1)
    for each in (loaded, SafeAgent.load(tmp_path / "bare")):
        updates = each.model._n_updates
        assert each.learn(50).model._n_updates > updates and not each.history.violations
    with pytest.raises(SafeGymError, match="a dict with the keys"):
        loaded.predict([0.0])
    with pytest.warns(UserWarning, match="NOT shielded"):
        assert len(loaded.export(tmp_path / "agent.onnx")) == 2


def test_ars_trains_and_trains_on(tmp_path):
    agent = agent_on(plant(), ARS, n_delta=2).learn(80)
    agent.save(tmp_path)
    loaded = SafeAgent.load(tmp_path)
    assert agent.model.weights.any() and torch.equal(loaded.model.weights, agent.model.weights)
    assert (loaded.learn(80).history.steps, loaded.history.violations) == (160, 0)


KEYS = "episode_cost", "episode_corrections"


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("is_outside", [False, True])
def test_a_monitor_with_a_file_gets_every_copys_episodes(as_function, is_outside, tmp_path):
    def make():
        if is_outside:
            return Monitor(ShieldWrapper(plant()), str(tmp_path), info_keywords=KEYS)
        return Monitor(plant(), str(tmp_path))

    agent = agent_on(make if as_function else make(), n_envs=2).learn(40)
    evaluate_policy(agent, agent.evaluation_env(), 1)
    agent.learn(40).save(tmp_path)
    assert SafeAgent.load(tmp_path).learn(40).history.steps == 120
    rows = np.genfromtxt(tmp_path / "monitor.csv", delimiter=",", names=True, skip_header=1)
    episodes = np.array(agent.history.episodes)
    assert sorted(rows["r"]) == pytest.approx(sorted(episodes[:, 1]), abs=1e-4)
    if is_outside:
        assert rows["episode_corrections"].sum() == agent.history.corrections


def test_environments_that_cannot_serve_say_why():
    locked, one = plant(), np.float32(1)
    locked.lock = threading.Lock()
    for env, message in (
        (locked, "Pass a function that makes one"),
        (lambda: locked, "a new environment at each call"),
        (lambda: None, "one Gymnasium environment"),
        (gym.wrappers.RescaleAction(ShieldWrapper(plant()), -one, one), "not RescaleAction"),
    ):
        with pytest.raises(SafeGymError, match=message):
            agent_on(env, n_envs=2)


def test_a_saved_shields_path_serves_as_a_shield(tmp_path):
    agent_on(plant()).learn(20).save(tmp_path)
    for path in (tmp_path, tmp_path / "agent.zip", str(tmp_path / "shield.npz")):
        assert agent_on(plant(), shield=path).shield.samples == 20
    assert VecShieldWrapper(make_vec_env(plant), path).shield.samples == 20
    with pytest.raises(SafeGymError, match=r"other\.npz: cannot read"):
        ShieldWrapper(plant(), tmp_path / "other.npz")


MODULE = """
import itertools, types, gymnasium, numpy as np

handles = itertools.count()

def state_of(observation):
    return observation[:1]

class Own(gymnasium.Env, gymnasium.utils.EzPickle):
    observation_space = gymnasium.spaces.Box(-2, 2, (2,), np.float64)
    action_space = gymnasium.spaces.Box(-60, 60)

    def __init__(self):
        gymnasium.utils.EzPickle.__init__(self)
        self.bonus, self.task, self.handle = 0.0, types.SimpleNamespace(aim=0), next(handles)

    def reset(self, seed=None, options=None):
        return np.zeros(2), {}
"""


def test_load_keeps_attributes_and_predicts_without_the_environments_module(tmp_path, monkeypatch):
    (tmp_path / "own_plant.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    env = gym.make(gym.envs.registration.EnvSpec("Own-v0", "own_plant:Own", max_episode_steps=9))
    env.unwrapped.bonus, env.unwrapped.task.aim, env._max_episode_steps = 3.0, [1, 2], 5
    state_of = sys.modules["own_plant"].state_of
    agent = agent_on(ShieldWrapper(env, prior(), state=state_of), n_envs=2)
    agent.save(tmp_path / "first")
    with monkeypatch.context() as absent:
        absent.setitem(sys.modules, "own_plant", None)
        loaded = SafeAgent.load(tmp_path / "first")
        assert loaded.predict([0.1, 1])[0] == agent.predict([0.1, 1])[0]
        with pytest.raises(SafeGymError, match=r"own_plant.*load\(folder, env\)"):
            loaded.learn(1)
        loaded.save(tmp_path / "second")
    loaded = SafeAgent.load(tmp_path / "second")
    for each in loaded.model.get_env().unwrapped.envs:
        assert (each.unwrapped.bonus, each.unwrapped.task.aim) == (3.0, [1, 2])
        assert each._max_episode_steps == 5
    assert loaded.env.unwrapped.handle != env.unwrapped.handle
    del sys.modules["own_plant"]


def test_a_mujoco_models_settings_survive_copying_and_saving():
    env = gym.make("InvertedPendulum-v5")
    env.unwrapped.model.body_mass[1], env.unwrapped.model.opt.timestep = 7.0, 0.01
    env.reset(seed=0)
    for other in (Copies(env).spare().env, stored_env.unpack(stored_env.pack(env, None), False)):
        assert np.array_equal(other.reset(seed=1)[0], env.reset(seed=1)[0])
        assert np.array_equal(other.step([1.0])[0], env.step([1.0])[0])


def test_make_vec_takes_a_time_limit_and_renders():
    env = gym.make_vec(ONE_D, 2, max_episode_steps=3, render_mode="rgb_array")
    env.reset(options={"state": [[-0.5], [0.5]]})
    assert [env.step(np.zeros((2, 1)))[3].all() for _ in range(3)] == [False, False, True]
    first, second = env.render()
    assert first.ndim == 3 and (first != second).any()
    with pytest.raises(SafeGymError, match="render_mode"):
        gym.make_vec(ONE_D, 2, render_mode="ansi")


def test_a_step_of_six_values_says_what_to_wrap_it_in():
    class Six(gym.Wrapper):
        def step(self, action):
            observation, reward, *rest = self.env.step(action)
            return observation, reward, 0.0, *rest

    single = ShieldWrapper(Six(plant()))
    vector = VectorShieldWrapper(gym.vector.SyncVectorEnv([lambda: Six(plant())]))
    single.reset(), vector.reset()
    for call in (
        lambda: single.step([0.0]),
        lambda: vector.step(np.zeros((1, 1))),
        lambda: agent_on(Six(plant())).learn(1),
    ):
        with pytest.raises(SafeGymError, match="SafetyGymnasium2Gymnasium"):
            call()


def test_a_keeper_shares_a_plain_models_shield_and_saves_it(tmp_path):
    def stack():
        return VecShieldWrapper(make_vec_env(plant))

    training, other = VecNormalize(stack()), stack()
    evaluation = EvalCallback(VecNormalize(other), eval_freq=20, verbose=0)
    model = PPO("MlpPolicy", training, **QUICK).learn(40, [ShieldKeeper(), evaluation])
    model.save(tmp_path / "model")
    training.save(tmp_path / "statistics.pkl")
    assert other.shield is training.venv.shield
    assert Shield.load(tmp_path / "shield.npz").certificate.samples == 40
    assert VecNormalize.load(tmp_path / "statistics.pkl", stack()).venv.shield.samples == 40
    with pytest.raises(SafeGymError, match="needs a VecShieldWrapper"):
        PPO("MlpPolicy", plant(), **QUICK).learn(1, ShieldKeeper())


def test_the_automatic_penalty_follows_the_policy_and_the_rewards_scale(tmp_path):
    def trained(bias, scale=1.0):
        env = gym.make(
            "safe_gym/Plant-v0",
            text=WIDE.replace('reward = "', f'reward = "{scale}*x + 0*'),
            steps=50,
        )
        options = {"n_envs": 20, "n_steps": 50, "batch_size": 1000, "learning_rate": 0.0}
        agent = agent_on(env, correction_penalty="auto", **options)
        agent.model.policy.action_net.bias.data += bias
        return agent, agent.learn(1000).correction_penalty

    (leaning, first), (_, larger) = trained(1.0), trained(1.0, 100.0)
    assert larger == pytest.approx(100 * first, rel=0.05)
    leaning.save(tmp_path)
    assert SafeAgent.load(tmp_path).learn(1000).correction_penalty > 1.2 * first
    with pytest.raises(SafeGymError, match='a number or "auto"'):
        agent_on(plant(), correction_penalty="automatic")


def test_the_automatic_penalty_falls_when_unneeded_and_stays_bounded():
    penalty = Penalty.for_corrections("auto")
    for sizes, bound in ((np.ones(100), 40), (np.zeros(100), 0.1)):
        for _ in range(200):
            penalty.tune(sizes, 2.0, 1000)
        assert penalty.correction == pytest.approx(bound)
