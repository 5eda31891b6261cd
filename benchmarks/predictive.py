"""A tube's pilot beside the predictive filter, under random proposals held for 25 steps."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from safe_gym import Shield, System
from safe_gym.agents import ShieldWrapper
from safe_gym.agents.experiments.filtered import tuned_back_off
from safe_gym.agents.experiments.predictive import PredictiveFilter

from .common import header, row

_CART_POLE = Path(__file__).parents[1] / "examples" / "inverted_pendulum.toml"
_HELD, _EPISODE, _EPISODES = 25, 250, 8


class _CartPole(gym.Wrapper):
    """MuJoCo's, with the cost that our plants give."""

    def __init__(self) -> None:
        super().__init__(gym.make("InvertedPendulum-v5", max_episode_steps=_EPISODE))
        self.system = System.from_toml(_CART_POLE)

    def step(self, action: Any) -> Any:
        state, *rest, info = self.env.step(action)
        is_safe = self.system.in_box(state) and abs(state[1]) <= 0.2
        return state, *rest, info | {"cost": float(not is_safe)}


PLANTS: dict[str, Callable[[], Any]] = {
    "inverted_pendulum": _CartPole,
    "planar_quadrotor": lambda: gym.make("safe_gym/PlanarQuadrotor-v0"),
    "quadrotor": lambda: gym.make("safe_gym/Quadrotor-v0"),
}


def taught(make: Callable[[], Any], steps: int = 2000) -> Shield:
    """A shield that has learned from its own flights."""
    env = ShieldWrapper(make())
    env.reset(seed=0)
    env.action_space.seed(0)
    for step in range(steps):
        if step % _HELD == 0:
            proposal = env.action_space.sample()
        if any(env.step(proposal)[2:4]):
            env.reset()
    env.shield.certify()
    return env.shield


def episode(env: Any, reset: Any, act: Any, seed: int) -> list[tuple[float, ...]]:
    """For each step: the seconds, the cost, the reward, and the correction in half ranges."""
    env.action_space.seed(seed)
    state, steps, half = env.reset(seed=seed)[0], [], env.action_space.high - env.action_space.low
    reset(state)
    for step in range(_EPISODE):
        if step % _HELD == 0:
            proposal = env.action_space.sample()
        start = time.thread_time()
        action = act(state, proposal)
        seconds = time.thread_time() - start
        state, reward, terminated, _, info = env.step(action.astype(np.float32))
        steps.append(
            (seconds, info["cost"], reward, np.linalg.norm(2 * (action - proposal) / half))
        )
        if terminated:
            break
    return steps


def main() -> None:
    names = (
        "Mean, ms",
        "99th percentile, ms",
        "Maximum, ms",
        "Mean / ours",
        "Violations",
        "Return",
        "Correction",
    )
    header("Plant", "Filter", *names)
    for name, make in PLANTS.items():
        shield, back_off = taught(make), tuned_back_off(make())
        pilot = shield.pilot()
        filters = {"tube": (pilot.reset, pilot.act)}
        for solver in ("fatrop", "ipopt"):
            peer = PredictiveFilter(shield.system, back_off, solver)
            filters[f"{solver}, back-off {back_off:.0%}"] = (lambda _, p=peer: p.reset(), peer.act)
        steps: dict[str, list[Any]] = {label: [] for label in filters}
        for seed in range(_EPISODES):  # In turns, so that a change in load hits all alike.
            for label, calls in filters.items():
                steps[label] += episode(make(), *calls, seed)
        ours = np.mean(steps["tube"], axis=0)[0]
        for label, rows in steps.items():
            seconds, costs, rewards, corrections = np.transpose(rows)
            times = (f"{1e3 * t:.2f}" for t in (seconds.mean(), *np.quantile(seconds, [0.99, 1])))
            outcome = f"{costs.sum():.0f}", f"{rewards.sum() / _EPISODES:.1f}"
            row(
                name,
                label,
                *times,
                f"{seconds.mean() / ours:.1f}",
                *outcome,
                f"{corrections.mean():.2f}",
            )
