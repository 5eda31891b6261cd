"""A tank, and simulators of it as other people write them."""

import copy
from functools import cache
from types import SimpleNamespace

import gymnasium as gym
import numpy as np

from safe_gym import Shield, System

TANK = {
    "time": "continuous",
    "dt": 0.1,
    "cells": 200,
    "states": {"level": [-5, 8]},
    "inputs": {"flow": [-2, 2]},
    "parameters": {"gain": [0.8, 1.2]},
    "dynamics": {"level": "gain*flow"},
    "constraints": ["3 - level"],
}
FULL = np.float32([2])


@cache
def _shield(method):
    return Shield(System(**TANK), method=method)


def tank_shield(method="grid", **changes):
    if changes:
        return Shield(System(**TANK | changes), method=method)
    return copy.deepcopy(_shield(method))


class Tank(gym.Env):
    """It rewards a high level, and costs 1 above 3. `shown` are attributes that it never reads."""

    observation_space = gym.spaces.Box(-5, 8, (1,), np.float64)
    action_space = gym.spaces.Box(-2, 2, (1,))

    def __init__(self, **shown):
        vars(self).update(shown)
        self.bonus, self.count, self.log, self.flows = 0.25, 0, [], 0
        self.set_level(0.5)

    def set_level(self, level):
        self.level = level

    def height(self):
        return self.level

    def set_bonus(self, bonus):
        self.bonus = bonus

    def pop_log(self):
        log, self.log, self.flows = self.log, [], 0
        return log

    def observe(self):
        return np.array([self.height()], float)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.set_level((options or {}).get("level", 0.5))
        self.count = 0
        return self.observe(), {}

    def step(self, action):
        self.set_level(self.height() + 0.1 * float(action[0]))
        level, self.count, self.flows = self.height(), self.count + 1, self.flows + 1
        self.log.append(level)
        info = {"cost": float(level > 3)}
        return self.observe(), level + self.bonus, False, self.count >= 30, info


class BufferTank(Tank):
    """Its state is the very array that it returns."""

    def set_level(self, level):
        vars(self).setdefault("buffer", np.zeros(1))[0] = level

    def height(self):
        return float(self.buffer[0])

    def observe(self):
        return self.buffer


class NestedTank(Tank):
    def set_level(self, level):
        self._engine = SimpleNamespace(_bodies=[{"name": "tank", "_levels": (level, 7.0)}])

    def height(self):
        return self._engine._bodies[0]["_levels"][0]


class CentimetreTank(Tank):
    def set_level(self, level):
        self.centimetres = 100 * level + 1000

    def height(self):
        return (self.centimetres - 1000) / 100


class OpaqueTank(Tank):
    """Like a binding to a simulator in C, it holds no number that could be read."""

    def set_level(self, level):
        self.handle = float(level).hex()

    def height(self):
        return float.fromhex(self.handle)


class Skip(gym.Wrapper):
    """Action repeat, as users write it."""

    def __init__(self, env, times):
        super().__init__(env)
        self._k = times

    def step(self, action):
        total = 0.0
        for _ in range(self._k):
            observation, reward, terminated, truncated, info = self.env.step(action)
            total += reward
            if terminated or truncated:
                break
        return observation, total, terminated, truncated, info
