"""Makers' arms behind a tube, judged by MuJoCo with masses and friction at their extremes.

`python -m benchmarks.robots PART ...` runs only some of: panda, ur5, reacher, tolerances.
"""

import sys
import time
from typing import Any

import gymnasium as gym
import numpy as np

from safe_gym import Shield
from safe_gym.agents import ShieldWrapper

from .common import header, row
from .makers_robots import EPISODE, FILES, arm, milliseconds, teach, violations
from judges.true_robots import TrueRobot, fly, full_torques, toward, zero_torque

_ARMS, _STATES = ("panda", "ur5"), 100
_TOLERANCES = (0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3)


def _hostile_flights(shield: Shield, robot: TrueRobot, masses: int) -> list[Any]:
    """With all masses at their most, all at their least, and then at random ends."""
    random, flights = np.random.default_rng(0), []
    for seed in range(masses):
        robot.weigh(1 - 2 * seed, 1 - 2 * seed) if seed < 2 else robot.weigh_at_ends(random)
        flights.append(fly(shield.pilot(), robot, full_torques, EPISODE, seed))
        flights.append(fly(shield.pilot(), robot, zero_torque, EPISODE // 2, seed))
    return flights


def _report(label: str, shield: Shield, robot: TrueRobot, flights: list[Any], cpu: float) -> None:
    states = robot.brakeable_states(_STATES, np.random.default_rng(0))
    pushed = fly(shield.pilot(), robot, toward(0), EPISODE)
    row(
        label,
        f"{cpu:.0f} s",
        violations([*flights, pushed]),
        f"{shield.contains(states).mean():.0%}",
        f"{100 * pushed.margins['workspace 0']:.1f} cm",
        *milliseconds([*flights, pushed]),
    )


def _arm(name: str) -> None:
    (system, robot), began = arm(name), time.process_time()
    shield = Shield(system)
    cpu = time.process_time() - began
    if not shield.contains(robot.start()):
        return row(f"{name}, from the prior", f"{cpu:.0f} s", "The start is refused", *[""] * 5)
    flights = _hostile_flights(shield, robot, 3)
    _report(f"{name}, from the prior", shield, robot, flights, cpu)
    began = time.process_time()
    lessons = teach(shield, robot)
    cpu = time.process_time() - began - sum(flight.seconds.sum() for flight in lessons)
    flights = [fly(shield.pilot(), robot, full_torques, EPISODE, seed) for seed in range(4)]
    flights.append(fly(shield.pilot(), robot, zero_torque, EPISODE // 2))
    _report(f"{name}, after 3,000", shield, robot, flights, cpu)
    if any(flight.faults for flight in lessons):
        row(f"{name}, while it learned", "", violations(lessons), *[""] * 5)


def _reacher(episodes: int = 10) -> None:
    """The stock simulator takes the steps, and the judge repeats each to look between them."""
    stock, path = gym.make("Reacher-v5", max_episode_steps=EPISODE), FILES / "reacher.toml"
    own: Any = stock.unwrapped
    env, robot = ShieldWrapper(stock, path), TrueRobot.from_file(path, own.fullpath, dt=own.dt)
    random, holds = np.random.default_rng(0), []
    for seed in range(episodes):
        env.reset(seed=seed)
        for step in range(EPISODE):
            x = np.append(own.data.qpos[:2], own.data.qvel[:2])
            if seed % 2 or step % 50 == 0:
                proposal = (toward(0, 60.0) if seed % 2 else full_torques)(robot, x, random)
            env.step(proposal.astype(np.float32))
            holds.append(robot.hold(x, own.data.ctrl.copy(), lambda _: 0))
    header("Steps on Reacher-v5", "Violations", "Nearest to the post", "Top speed")
    row(
        f"{len(holds):,}",
        sum(min(hold.margins.values()) < 0 for hold in holds),
        f"{100 * min(hold.margins['workspace 0'] for hold in holds):.2f} cm",
        f"{max(hold.top_speed for hold in holds):.2f} rad/s",
    )


def _widest(name: str, payload: list[float] | None) -> tuple[str, str]:
    """The last tolerance before one at which the start is refused, and the violations at it."""
    stated, best = arm(name)[1].keys, None
    load = stated["payload"] | ({"mass": payload} if payload else {})
    for share in (each for each in _TOLERANCES if payload or each >= stated["mass"]):
        system, robot = arm(name, mass=share, payload=load)
        if not (shield := Shield(system)).contains(robot.start()):
            break
        best = share, shield, robot
    if best is None:
        return "None", ""
    return f"{best[0]:.0%}", violations(_hostile_flights(best[1], best[2], 2))


def main(parts: tuple[str, ...] = (*_ARMS, "reacher", "tolerances")) -> None:
    if names := [name for name in _ARMS if name in parts]:
        shares = "Certified, of states that can brake", "Tip to the table"
        header("Arm", "CPU", "Violations", *shares, "Mean step, ms", "99th percentile", "Maximum")
        for name in names:
            _arm(name)
        print()
    if "reacher" in parts:
        _reacher()
        print()
    if "tolerances" in parts:
        header("Arm", "Payload", "Widest tolerance", "Violations")
        for name in _ARMS:
            row(name, "As in its file", *_widest(name, None))
            row(name, "0 to 1 kg", *_widest(name, [0.0, 1.0]))


if __name__ == "__main__":
    main(*([tuple(sys.argv[1:])] if sys.argv[1:] else []))
