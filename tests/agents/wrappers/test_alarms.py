"""A run that stops on an alarm says what is wrong with the file."""

import copy
import pickle
import re

import gymnasium as gym
import numpy as np
import pytest

from safe_gym import AssumptionError, Shield, System
from safe_gym.agents import ShieldWrapper, VectorShieldWrapper

pytestmark = pytest.mark.usefixtures("diagnoses")

TANK = {
    "dt": 0.1,
    "states": {"level": [-5, 8]},
    "inputs": {"flow": [-2, 2]},
    "parameters": {"gain": [0.8, 1.2]},
    "dynamics": {"level": "gain*flow - 0.1*level"},
    "constraints": ["3 - level"],
}
KNOWN = TANK | {"parameters": {}, "dynamics": {"level": "flow - 0.1*level"}}


class Tank(gym.Env):
    observation_space, action_space = gym.spaces.Box(-9, 9, (1,), float), gym.spaces.Box(-2, 2)

    def __init__(self, sign=1, jitter=0.0):
        self.sign, self.jitter = sign, jitter

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = self.np_random.uniform(0, 1, 1)
        return self.sign * self.level, {}

    def step(self, action):
        self.level = self.level + (10 * float(action[0]) - self.level) * -np.expm1(-0.01)
        self.level += self.jitter * self.np_random.choice([-1, 1])
        return self.sign * self.level, 0.0, False, False, {}


def alarm_of(env, low=-2):
    random = np.random.default_rng(0)
    env.reset(seed=0)
    with pytest.raises(AssumptionError) as raised:
        for _ in range(300):
            env.step(random.uniform(low, low + 3, env.action_space.shape).astype("f4"))
    return raised.value


def test_a_pilot_that_loses_its_proof():
    alarm = alarm_of(ShieldWrapper(Tank(sign=-1), Shield(System(**KNOWN))))
    assert "outside the certified set" in str(alarm)
    assert "level is reversed in the state map" in str(alarm)
    assert str(alarm).count("refutes the file") == 1


def test_learning_that_is_contradicted_in_a_vector():
    copies = gym.vector.SyncVectorEnv([lambda: Tank(jitter=2e-5)] * 3)
    alarm = pickle.loads(
        pickle.dumps(alarm_of(VectorShieldWrapper(copies, Shield(System(**TANK)))))
    )
    assert isinstance(alarm, AssumptionError)
    size = re.search(r"as they are: model_error = { level = (\S+) }", alarm.args[0])[1]
    assert float(size) == pytest.approx(2e-5, rel=0.1)


def test_the_steps_are_not_stored():
    env = ShieldWrapper(Tank(), Shield(System(**KNOWN)))
    env.reset(seed=0)
    size = len(pickle.dumps(env.guard.recorder))
    for _ in range(20):
        env.step([0.5])
    assert len(pickle.dumps(env.guard.recorder)) == size
    assert copy.deepcopy(env).step([0.5])[0] == env.step([0.5])[0]
