"""Drives a new copy of a plant's simulator with no shield, for `check`."""

from __future__ import annotations

import random
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

import numpy as np

from safe_gym import System
from safe_gym.checking.transitions import Transitions
from safe_gym.plant.action_queue import ActionQueue
from safe_gym.support.arrays import Array

from .plant import Driven, Plant
from .simulator import blaming_simulator, require_size

_FEWEST_EPISODES = 8
_PATIENCE = 4  # Steps at a wall of the box, where nothing is tested.
_HOLDS, _SIZES = (1, 1, 4, 16), (1.0, 1.0, 0.3, 0.1)


class _Step(NamedTuple):
    observation: Array
    inputs: Array
    next_observation: Array  # NaN if the simulator ended the episode, and may have done anything.
    measurement: Array
    is_first: bool


def drive(plant: Plant, steps: int, seed: int) -> Transitions:
    """Episodes of random inputs. No other simulator or random generator is touched."""
    system, generator, taken = plant.system, np.random.default_rng(seed), list[_Step]()
    longest = min(max(steps // _FEWEST_EPISODES, 25), system.horizon or steps)
    with (
        _own_global_generators(seed),
        closing((driven := plant.driven()).env),
        blaming_simulator("under random inputs"),
    ):
        while len(taken) < steps:
            taken += _episode(system, driven, min(longest, steps - len(taken)), generator)
    before, inputs, after, measurements, is_first = map(np.array, zip(*taken, strict=True))
    observed = Transitions.observed(system, before, inputs, after, ~is_first)
    return observed._replace(measurements=measurements, follows_reset=is_first)


@contextmanager
def _own_global_generators(seed: int) -> Iterator[None]:
    """Some simulators draw from these, and so does the training that follows."""
    saved = random.getstate(), np.random.get_state()  # noqa: NPY002
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(saved[0])
        np.random.set_state(saved[1])  # noqa: NPY002


def _episode(
    system: System, driven: Driven, most: int, generator: np.random.Generator
) -> Iterator[_Step]:
    queue, at_wall = ActionQueue(system), 0
    pending = queue.at_start(1)
    seen = np.array(
        driven.observed(driven.env.reset(seed=int(generator.integers(2**31)))[0]), float
    )
    require_size(system, seen)
    for step, wanted in enumerate(_inputs(system, most, generator)):
        inputs = queue.slewed(pending, wanted[None])
        pending = queue.issue(pending, inputs)[1]
        observation, _, terminated, truncated, info = driven.env.step(driven.action_of(inputs[0]))
        last, seen = seen, np.array(driven.observed(observation), float)
        measurement = np.ravel(info.get("measurement", ())).astype(float)
        if len(measurement) != len(system.unknowns):
            measurement = np.full(len(system.unknowns), np.nan)
        yield _Step(last, inputs[0], seen * (np.nan if terminated else 1), measurement, not step)
        at_wall = 0 if _is_within(system, seen, -1) else at_wall + 1
        if terminated or truncated or at_wall == _PATIENCE or not _is_within(system, seen, 1):
            return


def _is_within(system: System, observation: Array, margin: float) -> bool:
    """Of the box, when it is widened by `margin` times the readings' error."""
    states = system.split_observations(observation)[0]
    error = margin * system.reading_error
    is_in = (states >= system.state_box[:, 0] - error) & (states <= system.state_box[:, 1] + error)
    return bool((is_in | (system.turns > 0) | ~system.is_measured).all())


def _inputs(system: System, count: int, generator: np.random.Generator) -> Array:
    """Quick changes show a delay, long holds reach far, and gentle ones spare a fragile plant."""
    low, high = system.action_box.T
    hold, size = generator.choice(_HOLDS), generator.choice(_SIZES)
    swings = generator.uniform(-1.2, 1.2, (count, len(low))).clip(-1, 1)
    changes = np.cumsum(generator.random(swings.shape) < 1 / hold, axis=0) - 1
    level = generator.choice([0, 1]) * (1 - size) * generator.uniform(-1, 1, len(low))
    shares = (1 + level + size * np.take_along_axis(swings, changes, axis=0)) / 2
    inputs = (low + shares * (high - low)).clip(low, high).astype(np.float32).astype(float)
    for axis, values in enumerate(system.input_values):
        if values:
            inputs[:, axis] = generator.choice(values, count)[changes[:, axis]]
    return np.asarray(inputs)
