"""`project` beside cbfpy and DAQP, NumPy in and out; and the time to a first projection."""

import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import daqp
import jax
import numpy as np

from safe_gym import Shield
from safe_gym.agents.experiments.plant import Plant
from safe_gym.support.arrays import Array

from .common import LINE, header, medians, row, safe_states, teach
from .peers import safety_filter

_BATCH, _BATCHES, _PASSES = 1024, 20, 50

_OUR_START = """
import safe_gym
safe_gym.Shield(safe_gym.System.from_toml("envs/plants/uncertain_1d.toml")).project([0.1], [0.5])
"""
_THEIR_START = f"""
import numpy as np
from benchmarks.peers import safety_filter
np.asarray(safety_filter({LINE!r})(np.array([0.1]), np.array([0.5])))
"""


def _one_by_one(project: Callable[..., Any], pairs: list[tuple[Array, Array]]) -> None:
    for state, action in pairs:
        np.asarray(project(state, action))


def _in_a_batch(project: Callable[..., Any], states: Array, actions: Array) -> None:
    for _ in range(_BATCHES):
        np.asarray(project(states, actions))


def _daqp(state: Array, action: Array, program: tuple[Array, ...]) -> Any:
    """The solve alone: the barrier's row is fixed here, where a filter would have to compute it."""
    return daqp.solve(program[0], -action, *program[1:])[0]


def _longest(project: Callable[..., Any], pairs: list[tuple[Array, Array]]) -> list[str]:
    """The 99.9th percentile and the maximum of single calls."""
    times = []
    for state, action in pairs * _PASSES:
        start = time.perf_counter()
        np.asarray(project(state, action))
        times.append(time.perf_counter() - start)
    return [f"{1e6 * each:,.0f}" for each in np.quantile(times, [0.999, 1])]


def _measure(name: str, random: np.random.Generator) -> None:
    plant = Plant.named(name)
    shield, theirs = teach(Shield(plant.system), plant, 3000), safety_filter(name)
    states, box = safe_states(shield, _BATCH, random), plant.system.input_box
    actions = random.uniform(*box.T, (_BATCH, len(box)))
    pairs = list(zip(states, actions, strict=True))
    filters = {"safe-gym": shield.project, "cbfpy": theirs}
    if name == LINE:
        program = (np.eye(1), np.array([[-5.0]]), np.array([1, 1e30]), np.array([-1, -2.0]))
        filters["DAQP"] = partial(_daqp, program=(*program, np.zeros(2, np.intc)))
    # All take turns in one run, so that each has one time and every ratio is to the same one.
    singly = medians(*(partial(_one_by_one, each, pairs) for each in filters.values()), repeats=41)
    batched = (shield.project, jax.jit(jax.vmap(theirs)))
    at_once = medians(*(partial(_in_a_batch, f, states, actions) for f in batched), repeats=41)
    in_a_batch = [
        (f"{1e6 * each / _BATCH / _BATCHES:.3g}", f"{each / at_once[0]:.1f}") for each in at_once
    ]
    for index, (label, project) in enumerate(filters.items()):
        alone = f"{1e6 * singly[index] / _BATCH:.3g}", f"{singly[index] / singly[0]:.1f}"
        batch = in_a_batch[index] if index < len(in_a_batch) else ("", "")
        row(name, label, *alone, *_longest(project, pairs), *batch)


def main() -> None:
    alone = "One state, µs", "Over ours", "99.9th percentile, µs", "Maximum, µs"
    header("Plant", "Filter", *alone, "In a batch, µs", "Over ours")
    random = np.random.default_rng(0)
    for name in (LINE, "Pendulum-v0", "Boat-v0"):
        _measure(name, random)
    starts = [
        partial(subprocess.run, [sys.executable, "-c", script], check=True)
        for script in (_OUR_START, _THEIR_START)
    ]
    ours, peer = medians(*starts, repeats=7)
    print(
        f"\nFrom the start of Python to a first projection takes {ours:.2f} s, "
        f"and {peer:.2f} s with cbfpy."
    )
