"""A wrapper learns a stiff plant from its simulator, or says why it cannot."""

import gymnasium as gym
import numpy as np
import pytest

from safe_gym import Shield, System
from safe_gym.agents import ShieldWrapper

LAG = """
time = "continuous"
dt = 0.1
cells = 40
states = {{ x = [-1, 1] }}
inputs = {{ u = [-1, 1] }}
parameters = {{ b = [0.8, 1.2] }}
dynamics = {{ x = "{rate}" }}
safety = {{ constraints = ["0.9 - x"] }}
simulation = {{ truth = {{ b = 1.2 }}, reward = "x", steps = 50 }}
"""


def flown(rate, tmp_path, size=1.0):
    (path := tmp_path / "lag.toml").write_text(LAG.format(rate=rate))
    shield, random = Shield(System.from_toml(path), method="tube"), np.random.default_rng(0)
    env = ShieldWrapper(gym.make("safe_gym/Plant-v0", path=path), shield)
    for episode in range(8):
        env.reset(seed=episode)
        for _ in range(50):
            env.step(np.float32(size * random.uniform(-1, 1, 1)))
    env.close()
    return shield


@pytest.mark.filterwarnings("error:Learning can use")
def test_a_wrapper_learns_a_stiff_plant(tmp_path):
    shield = flown("300*(0.5*b*u - x - x^3)", tmp_path)
    low, high = shield.parameter_bounds["b"]
    assert shield.samples == 400 and 1.199 < low <= 1.2 <= high


def test_a_wrapper_says_once_why_it_learns_nothing(tmp_path):
    with pytest.warns(UserWarning, match="does not depend on the parameters") as caught:
        flown("3000*b*(0.5*u - x)", tmp_path)
    assert len(caught) == 1
