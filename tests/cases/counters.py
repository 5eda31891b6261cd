"""A counter with whole-numbered, skewed noise of mean 0, whose episodes end at a threshold.

Its steps tie, repeat and end because of their noise, so any filter that reads them moves the mean.
"""

import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from safe_gym import AssumptionError, Shield, System, observe_log

DRIFT, TIME_LIMIT = 1.0, 40
TILT = 1e-7  # Of the unknown, in logs of readings: each state then has values of its own.
LEARNED = ("parameter", "slope", "kernel")
LOG_SHAPES = ("next", "done", "episode", "last state", "blank end", "gap", "overlap", "readings")
WRAPPERS = ("single", "next step", "same step", "sb3")
_PRIORS = {
    "slope": {"bound": 3.0, "slope": 1e-3},
    # On the box, one bump of height 1 is within the tolerance of 1.
    "kernel": {"kernel": "rbf", "lengthscale": 1e4, "scale": 1, "norm_bound": 3, "tolerance": 1e-4},
}


@dataclass(frozen=True)
class Counter:
    """The noise is `leap`, or else 1 the other way. Leaps are what cross the threshold."""

    learned: str = "parameter"
    leap: int = 4
    seed: int = 0
    is_whole: bool = False  # Whether starts and actions are whole numbers too.
    threshold: int = 2
    slack: float = 1.0  # By which the stated range of the noise is too wide.
    may_tie: bool = True

    def noise(self, random, count=None):
        leaps = random.random(count) < 1 / (abs(self.leap) + 1)
        return np.where(leaps, self.leap, -np.sign(self.leap))

    def start(self, random):
        return -np.sign(self.leap) * (random.integers(4) if self.is_whole else 4 * random.random())

    def has_ended(self, x):
        return bool(x * np.sign(self.leap) >= self.threshold)

    def action(self, random, count=None):
        """A push of 1 toward the threshold is undone by the usual noise."""
        push = np.minimum((1 + 0.3 * self.may_tie) * random.random(count), 1)
        return np.sign(self.leap) * (np.round(push) if self.is_whole else push) - DRIFT

    def shield(self):
        low, high = sorted([self.leap, -np.sign(self.leap)])
        keys = {"parameters": {"b": [-3, 3]}}
        if self.learned != "parameter":
            keys = {
                "unknowns": {"b": {"of": ["x"], "noise": (high - low) / 2, **_PRIORS[self.learned]}}
            }
        gust = {"range": [low - self.slack, high + self.slack], "zero_mean": True}
        system = System(
            time="discrete",
            dt=1.0,
            cells=60,
            states={"x": [-90, 90]},
            inputs={"u": [-20, 20]},
            disturbances={"w": gust},
            dynamics={"x": "x + u + b + w"},
            constraints=["85 - x"],
            **keys,
        )
        return Shield(system)

    def steps(self, count):
        """Columns of the state, the action, the next state, and whether the episode ended."""
        random, rows, age = np.random.default_rng(self.seed), [], 0
        x = self.start(random)
        for u, w in zip(self.action(random, count), self.noise(random, count), strict=True):
            after, age = x + (u + DRIFT + w), age + 1
            rows.append((x, u, after, self.has_ended(after) or age == TIME_LIMIT))
            x, age = (self.start(random), 0) if rows[-1][3] else (after, age)
        return np.array(rows, float).T

    def logs(self, shape, count):
        x, u, after, done = self.steps(count)
        episode, ends = np.cumsum(done) - done, np.flatnonzero(done)
        whole = {"x": x, "u": u, "next_x": after}
        if shape == "readings":
            x = x[np.arange(count) // 8]  # The plant dwells at each state.
            values = DRIFT + TILT * x + self.noise(np.random.default_rng([self.seed, 1]), count)
            return [{"x": x[half::2], "b": values[half::2]} for half in range(2)]
        if shape == "overlap":
            parts = slice(count // 2), slice(count // 4, None), slice(None)
            return [{name: column[part] for name, column in whole.items()} for part in parts]
        last_states = {"x": after[ends], "u": np.nan, "episode": episode[ends]}
        series = {"x": x, "u": u, "episode": episode}
        log = {
            "next": whole | {"done": done},
            "done": {"x": x, "u": u, "done": done},
            "episode": series,
            "last state": {k: np.insert(series[k], ends + 1, last_states[k]) for k in series},
            "blank end": whole | {"next_x": np.where(done, np.nan, after)},
            "gap": {"x": x, "u": u, "t": np.arange(count) + 7 * episode},
        }[shape]
        return [log]

    def from_logs(self, shape, count, precision=0):
        shield = self.shield()
        with tempfile.TemporaryDirectory() as folder:
            for log in self.logs(shape, count):
                rows, path = np.column_stack(list(log.values())), Path(folder, "log.csv")
                np.savetxt(path, rows, "%.17g", ",", header=",".join(log), comments="")
                observe_log(shield, path, precision=precision)
        return shield

    def from_wrapper(self, kind, count, copies=4, **options):
        from stable_baselines3.common.vec_env import DummyVecEnv

        from safe_gym.agents import ShieldWrapper, VecShieldWrapper, VectorShieldWrapper

        shield, random = self.shield(), np.random.default_rng(self.seed)
        makers = [lambda i=i: CounterEnv(self, i, **options) for i in range(copies)]
        if kind == "single":
            env, copies = ShieldWrapper(makers[0](), shield), 1
        elif kind == "sb3":
            env = VecShieldWrapper(DummyVecEnv(makers), shield)
        else:
            mode = AutoresetMode.SAME_STEP if kind == "same step" else AutoresetMode.NEXT_STEP
            env = VectorShieldWrapper(SyncVectorEnv(makers, autoreset_mode=mode), shield)
        env.reset()
        for actions in self.action(random, (count // copies, copies, 1)):
            if kind != "single":
                env.step(actions)
            elif any(env.step(actions[0])[2:4]):
                env.reset()
        env.close()
        return shield


class CounterEnv(gym.Env):
    """`measures` is "never", "always", or "not last": at each step that ends no episode."""

    observation_space = gym.spaces.Box(-90, 90, (1,), np.float64)
    action_space = gym.spaces.Box(-20, 20, (1,), np.float64)

    def __init__(self, counter, index, in_place=False, measures="never"):
        self.counter, self.in_place, self.measures = counter, in_place, measures
        self.random, self.x = np.random.default_rng([counter.seed, 2, index]), np.zeros(1)

    def _observation(self):
        return self.x if self.in_place else self.x.copy()

    def reset(self, *, seed=None, options=None):
        self.x[:], self.age = self.counter.start(self.random), 0
        return self._observation(), {}

    def step(self, action):
        self.x += action[0] + DRIFT + self.counter.noise(self.random)
        self.age += 1
        has_ended, info = self.counter.has_ended(self.x[0]), {}
        if self.measures == "always" or (self.measures == "not last" and not has_ended):
            info["measurement"] = np.array([DRIFT + self.counter.noise(self.random)])
        return self._observation(), 0.0, has_ended, self.age == TIME_LIMIT, info


def learned_range(shield):
    """Of the drift, at each of some states."""
    if shield.system.parameter_names:
        return np.array(shield.certify().parameter_bounds["b"])[:, None]
    return np.array(shield.certify().bounds(np.linspace(-12, 12, 25)[:, None]))[..., 0]


def goes_wrong(teach):
    """Whether the truth is lost, or an alarm is raised though every assumption holds."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the noise of these samples repeats")
            low, high = learned_range(teach())
    except AssumptionError:
        return True
    return bool(((low > DRIFT + 12 * TILT) | (high < DRIFT - 12 * TILT)).any())
