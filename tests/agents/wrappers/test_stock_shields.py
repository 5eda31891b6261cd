"""Gymnasium's own environments, with no file given."""

import copy
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.classic_control import CartPoleEnv
from stable_baselines3.common.vec_env import DummyVecEnv

from safe_gym import SafeGymError, Shield, System
from safe_gym.agents import ShieldWrapper, VecShieldWrapper, VectorShieldWrapper
from safe_gym.agents.experiments.plant import Plant
from safe_gym.plant.stock.catalogue import STOCK

from cases.stock_trials import FALLING, fly, hostile_policies, regulator, starts

POLE, SINGLE, DOUBLE = FALLING


@cache
def shield_of(env_id):
    return ShieldWrapper(gym.make(env_id)).shield


@pytest.mark.parametrize("env_id", FALLING)
def test_every_start_is_accepted_and_no_proposal_ends_an_episode(env_id):
    env = ShieldWrapper(gym.make(env_id), shield := shield_of(env_id))
    assert shield.contains(starts(shield.system, range(200))).all()
    for seed, policy in enumerate(hostile_policies(env, 0).values()):
        has_fallen, passed = fly(env, policy, seed, 40 if env_id == DOUBLE else 200)
        assert not has_fallen and not all(passed)


def test_a_good_controller_passes_on_cart_pole():
    env = ShieldWrapper(gym.make(POLE), shield_of(POLE))
    assert np.mean([fly(env, regulator(env.shield.system), i, 500)[1] for i in range(2)]) >= 0.99


def test_a_cart_mass_within_five_percent_leaves_the_double_pendulum_a_set():
    keys = STOCK[DOUBLE].system.to_dict()
    mass = keys["definitions"].pop("cart")
    shield = Shield(System(**keys, parameters={"cart": [0.95 * mass, 1.05 * mass]}))
    assert shield.contains(np.zeros(6)) and shield.contains(starts(shield.system, range(10))).any()


def heavier(simulator):
    simulator.model.body_mass[1] *= 1.01


CHANGES = [
    (POLE, lambda simulator: setattr(simulator, "length", 0.6), "`length` is 0.6, not 0.5"),
    (POLE, lambda simulator: setattr(simulator, "kinematics_integrator", "semi"), "integrator"),
    (SINGLE, heavier, "`model.body_mass` is"),
    (SINGLE, lambda simulator: setattr(simulator.model.opt, "integrator", 0), "opt.integrator"),
    (SINGLE, lambda simulator: simulator.model.opt.gravity.fill(0), "opt.gravity"),
    (SINGLE, lambda simulator: simulator.data.qfrc_applied.fill(1), "qfrc_applied"),
]


@pytest.mark.parametrize(("env_id", "change", "message"), CHANGES)
def test_changed_physics_is_refused_before_or_after_wrapping(env_id, change, message):
    change((env := gym.make(env_id)).unwrapped)
    for shield in (None, shield_of(env_id)):
        with pytest.raises(SafeGymError, match=f"{message}.*new FILE --from {env_id}"):
            ShieldWrapper(env, shield)
    env = ShieldWrapper(gym.make(env_id), shield_of(env_id))
    for each in (copy.deepcopy(env), env):
        each.reset(seed=0)
        each.step(each.action_space.sample())
        change(each.unwrapped)
        with pytest.raises(SafeGymError, match=message):
            each.step(each.action_space.sample())
        if message != "qfrc_applied":  # A reset clears that.
            with pytest.raises(SafeGymError, match=message):
                each.reset()


def test_arguments_of_make(tmp_path, monkeypatch):
    published = Path(gym.make(SINGLE).unwrapped.fullpath).read_text()
    (path := tmp_path / "other.xml").write_text(published.replace('"100"', '"90"'))
    for options, message in (({"xml_file": str(path)}, "gear"), ({"frame_skip": 4}, "frame_skip")):
        with pytest.raises(SafeGymError, match=message):
            ShieldWrapper(gym.make(SINGLE, **options))
    spec = gym.envs.registration.EnvSpec("Mine-v0", gym.spec(SINGLE).entry_point, kwargs=options)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    with pytest.raises(SafeGymError, match="`frame_skip` is 4, not 2"):
        Plant.named(spec.id)
    ShieldWrapper(gym.make(SINGLE, reset_noise_scale=0.02, max_episode_steps=9), shield_of(SINGLE))
    with pytest.raises(SafeGymError, match="`g` is 5"):
        ShieldWrapper(gym.make("Pendulum-v1", g=5), STOCK["Pendulum-v1"].system)
    with pytest.raises(SafeGymError, match=r"no constraint.*--from Pendulum-v1"):
        ShieldWrapper(gym.make("Pendulum-v1"))


def test_another_step_gets_the_file_only_when_asked():
    class Windy(CartPoleEnv):
        def step(self, action):
            return super().step(action)

    with pytest.raises(SafeGymError, match="its `step` is not Gymnasium's"):
        ShieldWrapper(Windy())
    ShieldWrapper(Windy(), shield_of(POLE))


@pytest.mark.parametrize("mode", ["vector_entry_point", "async", "sb3"])
def test_vectors(mode):
    if mode == "sb3":
        envs = VecShieldWrapper(DummyVecEnv([lambda: gym.make(POLE)] * 2))
    else:
        envs = VectorShieldWrapper(gym.make_vec(POLE, 2, mode))
    envs.reset()
    assert not any(envs.step(np.ones(2, int))[2].any() for _ in range(40))
    if mode == "vector_entry_point":
        envs.unwrapped.gravity = 20
    elif mode == "async":
        envs.unwrapped.set_attr("gravity", [9.8, 20])
    else:
        envs.env_method("set_wrapper_attr", "gravity", 20, indices=1)
    with pytest.raises(SafeGymError, match="`gravity` is 20"):
        envs.step(np.ones(2, int))
    envs.close()
