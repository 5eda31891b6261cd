"""Whether a step is ever late, in a loop that is paced at `dt` while its shield learns.

python -m benchmarks.lateness [--steps 100000] [--together] [--in-loop] [PLANT ...]

A step is *late* if it ends more than `dt` after it was due. Beside each loop, another process
keeps the same pace and does nothing, which shows what the machine itself costs.
"""

import argparse
import gc
import multiprocessing
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import gymnasium as gym
import numpy as np

from safe_gym.agents import ShieldWrapper
from safe_gym.support.arrays import Array

from .common import header, row

PLANTS, STEPS = ("PlanarQuadrotor-v0", "Quadrotor-v0"), 100_000
_HELD = 25


def _paced(
    step: Callable[[int], object], pause: Callable[[], bool], dt: float, steps: int
) -> Array:
    """For each step: the seconds from when it was due until its end, and its thread's CPU time.

    `pause` is called between steps. It says whether an episode began, and the clock with it.
    """
    times, due = np.zeros((steps, 2)), time.perf_counter()
    for count in range(steps):
        time.sleep(max(due - time.perf_counter(), 0))
        start = time.thread_time()
        step(count)
        end = time.perf_counter()
        times[count] = end - due, time.thread_time() - start
        due = time.perf_counter() if pause() else max(due + dt, end)  # A delay counts once.
    return times


def _idle(dt: float, steps: int) -> Array:
    return _paced(lambda _: None, lambda: False, dt, steps)


def _flight(name: str, steps: int, learn: Any) -> tuple[Array, Array, list[object]]:
    env = ShieldWrapper(gym.make(f"safe_gym/{name}"), learn=learn)
    shield = env.shield
    env.action_space.seed(0)
    proposals = np.array([env.action_space.sample() for _ in range(steps // _HELD + 1)])
    newest, has_ended = shield.certificate, False
    violations = certificates = collections = 0

    def step(count: int) -> None:
        nonlocal newest, has_ended, violations, certificates
        *_, is_over, is_cut, info = env.step(proposals[count // _HELD])
        violations += info["cost"] > 0
        certificates += shield.certificate is not newest
        newest, has_ended = shield.certificate, is_over or is_cut

    def pause() -> bool:
        return has_ended and bool(env.reset())

    def note(phase: str, details: dict[str, int]) -> None:
        nonlocal collections
        collections += phase == "start" and details["generation"] == 2

    with _pool(1) as pool:
        pool.submit(_idle, 0.0, 1).result()
        env.reset(seed=0)
        gc.callbacks.append(note)
        idle = pool.submit(_idle, shield.system.dt, steps)
        times = _paced(step, pause, shield.system.dt, steps)
        gc.callbacks.remove(note)
        env.close()
        counts = [certificates, shield.samples, collections, violations]
        return times, idle.result(), [shield.system.dt, *counts]


def _pool(width: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(width, multiprocessing.get_context("spawn"))


def main(
    plants: Sequence[str] = PLANTS,
    steps: int = STEPS,
    together: bool = False,
    in_loop: bool = False,
) -> None:
    header(
        *("Plant", "Loop", "Mean, ms", "99th percentile, ms", "Maximum, ms", "Late steps"),
        *("Most CPU in a step, ms", "Certificates", "Samples", "Full collections", "Violations"),
    )
    learn = True if in_loop else "background"
    with _pool(len(plants) if together else 1) as pool:
        flights = [pool.submit(_flight, name, steps, learn) for name in plants]
        for name, flight in zip(plants, flights, strict=True):
            own, idle, (dt, *counts) = flight.result()
            for label, times, rest in (("shielded", own, counts), ("idle", idle, [""] * 4)):
                waits, work = 1e3 * times.T
                figures = waits.mean(), np.quantile(waits, 0.99), waits.max()
                late = f"{np.count_nonzero(times[:, 0] > dt):,} of {steps:,}"
                row(name, label, *(f"{x:.2f}" for x in figures), late, f"{work.max():.2f}", *rest)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", default=PLANTS)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--together", action="store_true", help="fly the plants at the same time")
    parser.add_argument("--in-loop", action="store_true", help="learn=True, to compare")
    main(**vars(parser.parse_args()))
