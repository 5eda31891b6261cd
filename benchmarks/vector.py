"""A shielded, learning vector of 1,024 copies: its speed, and a soak of 10^7 outward pushes."""

import time
from typing import Any

import gymnasium as gym
import numpy as np

from safe_gym.agents import VectorShieldWrapper
from safe_gym.support.arrays import Array

from .common import LINE, header, resident_mb, row

_COPIES, _STEPS, _PARTS = 1024, 10**7, 10


def _run(env: Any, actions: Array, steps: int) -> tuple[list[float], int]:
    """The seconds of each step of the whole vector, and the violations."""
    times, violations = [], 0
    for _ in range(steps):
        start = time.perf_counter()
        info = env.step(actions)[4]
        times.append(time.perf_counter() - start)
        violations += int(np.sum(info.get("cost", 0)))
    return times, violations


def main() -> None:
    random = np.random.default_rng(0)
    peer = gym.make_vec("Pendulum-v1", _COPIES, "sync")
    peer.reset(seed=0)
    torques = random.uniform(-2, 2, (_COPIES, 1)).astype(np.float32)
    names = "Ours", "Pendulum-v1", "Ratio", "Maximum, all copies", "Violations", "Memory gained"
    header("Proposals", *names)
    for label, actions in (("random", torques / 2), ("outward", np.sign(torques))):
        env = VectorShieldWrapper(gym.make_vec(f"safe_gym/{LINE}", _COPIES))
        env.reset(seed=0)
        steps, violations, times, peer_times, memory = (
            _STEPS // _COPIES // _PARTS + 6,
            0,
            [],
            [],
            [],
        )
        for _ in range(_PARTS):
            part, violated = _run(env, actions, steps)
            times, violations = times + part, violations + violated
            peer_times += _run(peer, torques, 20)[0]
            memory.append(resident_mb())
        assert env.shield.samples >= _STEPS
        ours, theirs = 1e6 * sum(times) / env.shield.samples, 1e6 * np.mean(peer_times) / _COPIES
        speeds = f"{ours:.2f} µs", f"{theirs:.1f} µs", f"{theirs / ours:.0f}x"
        longest, gained = f"{1e3 * max(times):.0f} ms", f"{memory[-1] - memory[0]:.1f} MB"
        row(label, *speeds, longest, violations, gained)
