"""Simulators that someone else might have written, and plant files for them."""

import gymnasium
import numpy as np
from gymnasium import spaces

from safe_gym.agents import ShieldWrapper


class Dial(gymnasium.Env):
    """angle' = 0.2 + push, which must stay under 1. It shows a cosine and a sine, and takes the
    push, of -2 to 4, as an action of -1 to 1. Its reward draws it over the limit."""

    dt = 0.1

    def __init__(self, form="array", actions=None, gives_cost=False, weights=None, is_late=False):
        self.form, self.gives_cost, self.weights = form, gives_cost, weights
        self.is_late = is_late
        self.action_space = spaces.Box(-1, 1, (1,)) if actions is None else spaces.Discrete(actions)
        pair, one = (spaces.Box(-1, 1, (size,), np.float64) for size in (2, 1))
        self.observation_space = {
            "array": spaces.Box(-1, 1, (3,), np.float64),
            "tuple": spaces.Tuple((one, pair)),
            "dict": spaces.Dict({"pointer": pair, "clock": one}),
        }[form]

    def _observation(self):
        clock, pointer = np.array([0.5]), np.array([np.cos(self.angle), np.sin(self.angle)])
        forms = {"tuple": (clock, pointer), "dict": {"pointer": pointer, "clock": clock}}
        return forms.get(self.form, np.concatenate([clock, pointer]))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.angle, self.sent = self.np_random.uniform(-0.3, 0.3), 0.0
        return self._observation(), {}

    def step(self, action):
        if isinstance(self.action_space, spaces.Discrete):
            push = [4.0, 0.0, -2.0][action]
        else:
            push = 1 + 3 * float(np.clip(action[0], -1, 1))
        if self.is_late:
            push, self.sent = self.sent, push
        self.angle += self.dt * (0.2 + push)
        # A stricter limit than the file's, to tell which is counted.
        info = {"cost": 1.0} if self.gives_cost else {}
        return self._observation(), float(np.sin(self.angle)), False, False, info


def dial(options="", action='["(push - 1)/3"]', push="[-2.0, 4.0]", more="", name="Dial-v0"):
    return f"""{more}
time = "continuous"
[environment]
id = "{__name__}:{name}"
options = {{ {options} }}
state = {{ angle = "atan2(obs[2], obs[1])" }}
action = {action}
[states]
angle = [-2.0, 2.0]
[inputs]
push = {push}
[parameters]
drift = [0.0, 0.5]
[dynamics]
angle = "drift + push"
[safety]
constraints = ["1 - angle"]
"""


LISTED = {
    "options": "actions = 3",
    "push": "{ values = [-2.0, 0.0, 4.0] }",
    "action": '"1 - 5*push/12 + push^2/24"',
}


def _angle(observation):
    return [np.arctan2(observation[2], observation[1])]


def _shielded_dial():
    from safe_gym import System

    plant = System(
        dt=0.1,
        states={"angle": [-2, 2]},
        inputs={"u": [-1, 1]},
        dynamics={"angle": "1.2 + 3*u"},
        constraints=["1 - angle"],
    )
    return ShieldWrapper(Dial(), plant, state=_angle)


gymnasium.register("Dial-v0", f"{__name__}:Dial", max_episode_steps=40)
gymnasium.register("ShieldedDial-v0", f"{__name__}:_shielded_dial", max_episode_steps=40)
