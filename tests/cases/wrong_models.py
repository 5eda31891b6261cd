"""Simulators written by hand, and plant files that describe them rightly or wrongly."""

import gymnasium as gym
import numpy as np
from scipy.integrate import solve_ivp

from safe_gym.checking.transitions import Transitions


class Rig(gym.Env):
    """A pendulum on a motor. Each option is one way in which it may differ from its file."""

    def __init__(
        self, period=0.05, late=0, euler=0, gravity=6.0, gust=0.0, noise=0.0, lag=0.0, drawn=0.0
    ):
        vars(self).update(locals())
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float32)
        self.action_space = gym.spaces.Box(-1, 1, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.queue = np.append(self.np_random.uniform(-1, 1, 2), 0), [0.0] * self.late
        self.pull = self.gravity + self.drawn * self.np_random.uniform(-1, 1)
        return self._observation(), {}

    def _observation(self):
        angle, speed = self.x[:2] + self.noise * self.np_random.uniform(-1, 1, 2)
        return np.float32([np.cos(angle), np.sin(angle), speed])

    def step(self, action):
        self.queue.append(2 * float(action[0]))
        asked, gust = self.queue.pop(0), self.gust * self.np_random.choice([-1, 1])

        def rates(_, x):
            torque = x[2] if self.lag else asked
            speeding = -self.pull * np.sin(x[0]) - 0.3 * x[1] + 1.5 * torque + gust
            return np.array([x[1], speeding, (asked - x[2]) / self.lag if self.lag else 0])

        for _ in range(self.euler):
            self.x = self.x + self.period / self.euler * rates(0, self.x)
        if not self.euler:
            self.x = solve_ivp(rates, (0, self.period), self.x, rtol=1e-10, atol=1e-10).y[:, -1]
        return self._observation(), 0.0, False, False, {}


RIG = """
time = "continuous"
dt = 0.05
wraps = ["angle"]
states = { angle = [-3.141592653589793, 3.141592653589793], speed = [-8, 8] }
inputs = { torque = [-2, 2] }
parameters = { pull = [5, 7], drag = [0.1, 0.5] }
disturbances = { gust = [-0.02, 0.02] }
safety = { constraints = ["7 - speed"] }

[dynamics]
angle = "speed"
speed = "-pull*sin(angle) - drag*speed + 1.5*torque + gust"

[environment]
id = "cases.wrong_models:Rig"
options = {}
state = { angle = "atan2(obs[1], obs[0])", speed = "obs[2]" }
action = ["torque/2"]
"""


def edited(text, *pairs):
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text, old
        text = text.replace(old, new)
    return text


def rig(options="", *pairs):
    return edited(RIG, "options = {}", f"options = {{ {options} }}", *pairs)


def as_steps(system, recorded):
    """What `check` takes, from episodes of `recorded_episodes`."""
    steps = Transitions.observed(system, *recorded[:3], ~recorded.is_first)
    return steps._replace(follows_reset=recorded.is_first)
