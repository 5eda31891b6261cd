"""Rounding to float32, wherever it happens between the plant and the shield."""

from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import A2C
from stable_baselines3.common.vec_env import DummyVecEnv

from safe_gym import SafeGymError
from safe_gym.agents import SafeAgent, ShieldWrapper, VecShieldWrapper, VectorShieldWrapper

from cases.tanks import Tank, tank_shield

FAR = 1e6


@cache
def far_shield():
    return tank_shield(states={"level": [FAR - 5, FAR + 8]}, constraints=[f"{FAR + 3} - level"])


def seen_as(dtype, offset=FAR, key=None):
    space = gym.spaces.Box(-np.inf, np.inf, (1,), dtype)

    def observe(level):
        value = (level + offset).astype(dtype)
        return {key: value, "other": np.float32([FAR])} if key else value

    other = gym.spaces.Box(-np.inf, np.inf, (1,))
    space = gym.spaces.Dict({key: space, "other": other}) if key else space
    return gym.wrappers.TransformObservation(Tank(), observe, space)


WRAPS = [
    ShieldWrapper,
    lambda env, *rest, **options: VecShieldWrapper(DummyVecEnv([lambda: env]), *rest, **options),
    lambda env, *rest, **options: VectorShieldWrapper(
        gym.vector.SyncVectorEnv([lambda: env]), *rest, **options
    ),
]


@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.parametrize(
    ("make", "shield", "state"),
    [
        (lambda: seen_as(np.float64), far_shield, lambda seen: seen.astype(np.float32)),
        (lambda: seen_as(np.float64, 0), far_shield, lambda seen: [np.float32(seen[0] + FAR)]),
        (lambda: seen_as(np.float64, 0), tank_shield, lambda seen: seen.astype(np.float16)),
        (lambda: seen_as(np.float32, key="x"), far_shield, lambda seen: float(seen["x"][0])),
        (lambda: seen_as(np.float32), tank_shield, lambda seen: seen.astype(float) - FAR),
    ],
)
def test_rounding_that_the_proof_does_not_cover_is_refused(wrap, make, shield, state):
    with pytest.raises(SafeGymError, match=r"float(32|16) .*too coarse .*states\.level"):
        wrap(make(), shield(), state=state).reset()


@pytest.mark.parametrize("wrap", WRAPS)
def test_rounding_that_is_covered_or_beside_the_state_is_not(wrap):
    for env, shield, state in (
        (seen_as(np.float64, key="x"), far_shield(), lambda seen: seen["x"]),
        (seen_as(np.float64), tank_shield(), lambda seen: np.float32(seen - FAR)),
        (seen_as(np.float32, 10), tank_shield(), lambda seen: seen - 10),
        (seen_as(np.float32), tank_shield(sensors={"level": 0.04}), lambda seen: seen - FAR),
    ):
        assert wrap(env, shield, state=state).reset() is not None


def test_predict_refuses_it_too():
    agent = SafeAgent(A2C, ShieldWrapper(seen_as(np.float64), far_shield(), state=np.ravel))
    assert agent.predict(np.array([FAR]))[0].shape == (1,)
    with pytest.raises(SafeGymError, match="too coarse"):
        agent.predict(np.float32([FAR]))
