"""Unshielded episodes of the judge's worlds, as a user would hand them to a shield."""

from typing import NamedTuple

import numpy as np

from safe_gym import AssumptionError, System

from cases.stiff_plants import Learner
from judges.real_world import RealWorld
from judges.tube_truth import corners


class Recorded(NamedTuple):
    """A row for each step, episode by episode."""

    observations: np.ndarray
    actions: np.ndarray  # As they were issued.
    next_observations: np.ndarray
    is_first: np.ndarray
    parameters: np.ndarray

    def take(self, rows):
        return Recorded(*(part[rows] for part in self))


def cart(**changes):
    plant = {
        "dt": 0.1,
        "states": {"x": [-4.0, 4.0], "v": [-3.0, 3.0]},
        "inputs": {"u": [-3.0, 3.0]},
        "parameters": {"k": [0.5, 1.5]},
        "dynamics": {"x": "v", "v": "k*u - 0.3*v"},
        "constraints": ["3.5 - x"],
    }
    return plant | changes


def as_map(plant):
    steps = {name: f"{name} + {plant['dt']}*({rate})" for name, rate in plant["dynamics"].items()}
    return plant | {"time": "discrete", "dynamics": steps}


def hidden(low, high):
    return {"measured": False, "start": [low, high]}


def _is_per_episode(plant):
    return np.array(["varies" in each for each in plant.get("parameters", {}).values()], bool)


def record(world, random, episodes=4, length=40, hold=4, is_kind=False, force=1.0):
    """Whatever is not controlled is at the ends of its range, unless the world `is_kind`.

    Inputs change about every `hold` steps. An episode ends before it leaves the box.
    """

    def signs(*shape):
        return random.uniform(-1, 1, shape) if is_kind else random.choice([-1.0, 1.0], shape)

    def within(box):
        return box.mean(axis=1) + signs(episodes, len(box)) * np.ptp(box, axis=1) / 2

    lasting = random.uniform(*world.parameters.T)
    p = np.where(
        _is_per_episode(world.stated), corners(world.parameters, episodes, random), lasting
    )
    x, alive, rows = within(world.start), np.ones(episodes, bool), []
    y, issued = world.observe(x, signs(*x.shape)), [np.tile(world.first_input, (episodes, 1))] * 51
    u, gusts = issued[0], [within(world.disturbances)]
    for step in range(length):
        changes = random.random((episodes, 1)) < (1 / hold if step else 1)
        drawn = world.nearest_input(within(force * world.inputs))
        issued.append(u := np.where(changes, drawn, u))
        if is_kind or step % 5 == 0:
            gusts = [within(world.disturbances) for _ in range(1 + step % 2)]
            jump = world.jumps * signs(*x.shape)
        acting = np.transpose([issued[-1 - late][:, j] for j, late in enumerate(world.delays)])
        after, _, is_inside = world.step(x, acting, p, gusts, jump)
        alive = alive & is_inside
        x = np.where(alive[:, None], after, x)
        last, y = y, world.observe(x, signs(*x.shape))
        rows.append((last, u, y, np.full(episodes, step == 0), p, alive))
    *parts, is_kept = (np.stack(each, axis=1) for each in zip(*rows, strict=True))
    return Recorded(*(part[is_kept] for part in parts))


def recorded(plant, truth=None, seed=0, start=None, **options):
    return record(RealWorld(plant, truth, start), np.random.default_rng(seed), **options)


def taught(plant, steps, knows_starts=True, **options):
    shield = Learner(System(**plant))
    shield.observe_transitions(*steps[:3], episode_starts=steps.is_first & knows_starts, **options)
    return shield


def ranges_of(shield):
    return np.reshape(list(shield.parameter_bounds.values()), (-1, 2))


def holds_truth(shield, steps):
    """Of every episode."""
    try:
        low, high = ranges_of(shield).T
    except AssumptionError:
        return False
    return bool(((low <= steps.parameters) & (steps.parameters <= high)).all())


def holds_unknowns(shield, world, random):
    x = random.uniform(*world.box.T, (500, len(world.box)))
    low, high = shield.bounds(x[:, : len(world.names)])
    truth = np.reshape(list(world.unknowns(x).values()), (-1, len(x))).T
    return bool(((low <= truth) & (truth <= high)).all())


def shares(shield):
    """Each range's width, over that which was stated."""
    return np.ptp(ranges_of(shield), axis=1) / np.ptp(shield.system.parameter_box, axis=1)


def as_columns(plant, steps, marks=("episode",), has_next=False):
    """A log of these steps. `marks` may have "episode" and "step"."""
    system, places = System(**plant), np.arange(len(steps.actions))
    columns = dict(zip(system.observation_names, steps.observations.T, strict=True))
    columns |= dict(zip(system.input_names, steps.actions.T, strict=True))
    if has_next:
        names = (f"next_{name}" for name in system.observation_names)
        columns |= dict(zip(names, steps.next_observations.T, strict=True))
    known = {
        "episode": np.cumsum(steps.is_first),
        "step": places - np.maximum.accumulate(places * steps.is_first),
    }
    return columns | {mark: known[mark].astype(float) for mark in marks}
