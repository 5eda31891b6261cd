"""Every wrapper on plants with signals, late actions and hidden states."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv

from safe_gym import AssumptionError, SafeGymError, Shield, System, UncertifiedStateError
from safe_gym.agents import ShieldWrapper, VecShieldWrapper, VectorShieldWrapper

from cases.real_world_plants import (
    EVERYTHING,
    everything_env,
    everything_shield,
    everything_text,
    text_of,
)

PUSH, MOST_CHANGE = np.array([3.0]), 1.5


class Cart(gym.Env):
    """`EVERYTHING`, as a user would write it."""

    observation_space = gym.spaces.Box(-5, 5, (2,), np.float32)
    action_space = gym.spaces.Box(-3, 3, (1,), np.float32)

    def __init__(self, first_x=0.0):
        self.first_x = first_x

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.v, self.wall, self.queue, self.given = self.first_x, 0.03, 1.3, [0, 0], [0]
        return np.float32([self.x, self.wall]), {}

    def step(self, action):
        self.given.append(float(action[0]))
        self.queue.append(float(action[0]))
        push = self.queue.pop(0) / 1.05
        self.x, self.v = self.x + 0.1 * self.v + 0.005 * push, self.v + 0.1 * push
        return np.float32([self.x, self.wall]), 0.0, False, False, {"cost": self.x > self.wall}


def started(env=None, push=PUSH, **options):
    env = ShieldWrapper(env or Cart(), everything_shield(), learn=False, **options)
    env.reset(seed=0)
    for _ in range(3):
        env.step(push)
    return env


def vector(kind, shield):
    makers = [lambda steps=steps: everything_env(steps=steps) for steps in (25, 32)]
    if kind == "sb3":
        env = VecShieldWrapper(DummyVecEnv(makers), shield)
        env.seed(0)
        return env
    if kind == "native":
        text = everything_text()
        return VectorShieldWrapper(
            gym.make_vec("safe_gym/Plant-v0", 2, text=text, steps=25), shield
        )
    return VectorShieldWrapper(SyncVectorEnv(makers, autoreset_mode=kind), shield)


@pytest.mark.parametrize(
    "kind", ["sb3", "native", AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP]
)
def test_copies_that_end_apart_each_keep_their_proof_and_teach_the_truth(kind):
    shield = copy.deepcopy(everything_shield())
    env, furthest, costs = vector(kind, shield), -2, 0
    env.reset() if kind == "sb3" else env.reset(seed=0)
    for _ in range(70):
        observations, *_, info = env.step(np.tile(PUSH, (2, 1)))
        for each in info if kind == "sb3" else [info]:
            costs += np.sum(each.get("cost", 0))
            assert np.all(each["certified"])
        furthest = max(furthest, observations[:, 0].max())
    env.close()
    low, high = shield.parameter_bounds["mass"]
    assert not costs and furthest > 0.7 and low <= 1.05 <= high < low + 0.19


def test_a_users_simulator_is_flown_within_its_rate():
    env = started()
    assert not any(env.step(PUSH)[4]["cost"] for _ in range(40))
    assert env.unwrapped.x > 0.7 and np.abs(np.diff(env.unwrapped.given)).max() <= MOST_CHANGE


def test_a_copy_of_a_wrapper_goes_on_with_the_actions_in_flight():
    env = started()
    twin = pickle.loads(pickle.dumps(env))
    for each in (env, twin):
        assert all(each.step(PUSH)[4]["certified"] for _ in range(15))
    assert twin.unwrapped.x == pytest.approx(env.unwrapped.x, abs=0.05)


@pytest.mark.parametrize(("name", "value"), [("x", 0.5), ("v", 1.0), ("wall", 1.1)])
def test_a_state_or_a_signal_that_is_set_behind_the_shield_is_stale(name, value):
    env = started()
    setattr(env.unwrapped, name, value)
    with pytest.raises(UncertifiedStateError, match=f"behind the shield .* `{name}` has changed"):
        env.step(PUSH)
    env.reset()
    assert env.step(PUSH)[4]["certified"]


def test_a_change_that_moves_nothing_is_not_taken_for_a_move():
    class Counting(Cart):
        effort = 0.5

        def step(self, action):
            self.effort += 0.25
            return super().step(action)

    env = started(Counting())
    for _ in range(6):
        env.unwrapped.effort = 0.125
        assert env.step(-PUSH)[4]["certified"]


def test_a_signal_that_outruns_its_rate_is_named():
    class Closing(Cart):
        def step(self, action):
            self.wall -= 0.05 * (len(self.given) == 3)
            return super().step(action)

    with pytest.raises(AssumptionError, match=r"the signal wall went from 1\.3 to 1\.25"):
        started(Closing()).step(PUSH)


@pytest.mark.parametrize(("first_x", "push"), [(0.0, PUSH), (0.0, 0 * PUSH), (1.25, PUSH)])
def test_best_effort_keeps_the_rate_and_claims_no_proof_until_a_reset(first_x, push):
    """A proof begun in mid-episode would be wrong about the speed and the actions in flight."""
    env = started(Cart(first_x), push, outside="best-effort")
    env.unwrapped.x += 0.01
    assert not any(env.step(push)[4]["certified"] for _ in range(12))
    assert np.abs(np.diff(env.unwrapped.given)).max() <= MOST_CHANGE + 1e-5
    env.unwrapped.first_x = 0.0
    env.reset()
    assert env.step(PUSH)[4]["certified"]


def test_an_observation_of_the_wrong_size_is_told_what_it_must_hold():
    env = Cart()
    env.observation_space = gym.spaces.Box(-5, 5, (3,))
    with pytest.raises(SafeGymError, match="measured states and signals, x, wall"):
        ShieldWrapper(env, everything_shield())
    env.observation_space = gym.spaces.Box(-5, 5, (2,))
    with pytest.raises(SafeGymError, match=r"too coarse for signals\.wall"):
        started(state=lambda seen: (seen[0], np.float16(seen[1])))


def test_masks_hold_only_the_values_that_the_rate_can_reach():
    stepped = {"u": {"values": [-2, -1, 0, 1, 2], "delay": 1, "rate": 10}}
    plant = {key: EVERYTHING[key] for key in ("dt", "states")} | {"inputs": stepped}
    plant |= {"dynamics": {"x": "v", "v": "u - v"}, "constraints": ["1 - x"]}
    bare = gym.make("safe_gym/Plant-v0", text=text_of(plant))
    env, last = ShieldWrapper(bare, Shield(System(**plant))), 2
    env.reset(seed=0)
    assert env.action_masks().tolist() == [False, True, True, True, False]
    for _ in range(25):
        allowed = np.flatnonzero(env.action_masks())
        assert np.abs(allowed - last).max() <= 1
        info = env.step(last := allowed[-1])[4]
        assert not (info["intervened"] or info["cost"])


def test_certified_starts_have_certified_layouts():
    plant = {
        "dt": 0.1,
        "states": {"x": [-2, 2], "v": [-2, 2]},
        "inputs": {"u": [-1, 1]},
        "signals": {"wall": {"range": [0, 1], "rate": 0}},
        "dynamics": {"x": "v", "v": "u"},
        "constraints": ["wall - x"],
    }
    text = text_of(plant, start={"v": [1, 1]}, start_certified=True)
    env = ShieldWrapper(gym.make("safe_gym/Plant-v0", text=text))
    first = env.shield.certificate
    walls = [env.reset(seed=seed)[0][2] for seed in range(12)]
    assert min(walls) > 0.5 and len(set(walls)) == 12 and env.shield.certificate is first
