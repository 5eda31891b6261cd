"""Random plants on small grids, half in discrete time, through three rounds of learning.

Each is then saved, loaded and spot-checked. In discrete time, where that is cheap, it is flown as
`audit` does too. Any error is counted as a crash.
python -m benchmarks.grid_rounds FIRST STOP repeats a range of them.
"""

import itertools
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from safe_gym import Shield, System
from safe_gym.agents.experiments.drawn_plant import DrawnPlant
from safe_gym.agents.experiments.trial import Trial
from safe_gym.sets import spot_check
from safe_gym.support.arrays import Array

from .common import header, row
from .random_plants import Draft

PLANTS, ROUNDS, DELTA = 500, 3, 0.001
TIMES = ("discrete", "continuous")

_CELLS = {1: (40, 200), 2: (16, 48), 3: (8, 16)}
_SUBSTEPS, _STEP_ERROR = 32, 1e-4
_SAMPLES = 20  # In the first round. Each has three times as many as the one before.


def draw(index: int) -> tuple[dict[str, Any], str]:
    """The arguments of `System` for plant number `index`, and its mode."""
    for attempt in itertools.count():
        random = np.random.default_rng([12, index, attempt])
        states = random.choice([1, 2, 3], p=[0.2, 0.45, 0.35])
        keys = Draft(random, states).keys(TIMES[index % 2])
        if "unknowns" in keys or "parameters" in keys:
            break
    keys["cells"] = random.integers(*_CELLS[states], states, endpoint=True).tolist()
    walled = [name for name in keys["states"] if name not in keys.get("wraps", ())]
    first, last = walled[0], walled[-1]
    if random.random() < 0.5:  # A rate, on a constraint whose slopes depend on several variables.
        shift = next(iter(keys.get("unknowns", ())), "0")
        forms = [f"1.1 - {first}*{last}", f"2.2 - 2^({first}*{last}^2 + {shift})"]
        keys["constraints"] = [str(random.choice(forms))]
        keys["barrier_rate"] = float(random.choice([1, 3, 10]))
    if "goal" in keys or random.random() < 0.75:
        return keys, "invariant"
    lyapunov = " + ".join([*(f"{name}^2" for name in walled), f"{first}*{last}/2"])
    return keys | {"lyapunov": lyapunov, "lyapunov_rate": 0.1}, "stabilize"


def _held(plant: DrawnPlant, states: Array, disturbances: Array, actions: Array) -> Array:
    """By the midpoint rule. The plant's own integrator takes seconds over kinks."""
    if plant.system.time == "discrete":
        return plant.field(states, disturbances, actions)
    step = plant.system.dt / _SUBSTEPS
    for _ in range(_SUBSTEPS):
        middle = states + step / 2 * plant.field(states, disturbances, actions)
        states = states + step * plant.field(middle, disturbances, actions)
    return states


def _teach(shield: Shield, plant: DrawnPlant, count: int, random: np.random.Generator) -> None:
    """Measurements if every unknown has them, and transitions otherwise or for the parameters."""
    system = shield.system

    def uniform(box: Array) -> Array:
        return random.uniform(*box.T, (count, len(box)))

    def seen(states: Array) -> Array:
        return system.wrapped(states + uniform(np.outer(system.sensor_errors, [-1, 1])))

    states, noise = uniform(system.state_box), [each.noise for each in system.unknowns]
    if is_measured := bool(noise) and None not in noise:
        shield.observe(seen(states), random.normal(plant.unknowns(states), noise))
    if system.parameter_names or not is_measured:
        actions = uniform(system.input_box)
        for column in np.flatnonzero(system.is_finite):
            actions[:, column] = random.choice(system.input_values[column], count)
        calm = system.disturbance_box * ~system.is_zero_mean[:, None]
        after = _held(plant, states, uniform(calm), actions)
        precision = [_STEP_ERROR] * states.shape[1] + [0.0] * actions.shape[1]
        shield.observe_transitions(seen(states), actions, seen(after), precision=precision)


def outcome(index: int) -> set[str]:
    """Its faults, and whether it was "certified" and "grew"."""
    (keys, mode), seed = draw(index), [12, index]
    shield = Shield(System(**keys), DELTA, mode)
    plant = DrawnPlant(shield.system, np.random.default_rng(seed))  # The one that `Trial` draws.
    random, found = np.random.default_rng([13, index]), set()
    for number in range(ROUNDS):
        before = shield.certificate
        _teach(shield, plant, _SAMPLES * 3**number, random)
        after = shield.certify()
        if not np.all(after.contains(before.points())):
            found.add("shrank")
        if after.share > before.share:
            found.add("grew")
    with tempfile.TemporaryDirectory() as folder:
        shield.save(path := Path(folder, "shield.npz"))
        shield = Shield.load(path)
    if spot_check.counterexample(shield.certificate.problem, shield.certificate.region):
        found.add("refuted")
    trial = Trial(shield, seed)
    if keys["time"] == "discrete":
        trial.run()
    return found | trial.faults | ({"certified"} if shield.certificate.share else set())


def main(first: int = 0, stop: int = PLANTS) -> None:
    counts = {time: Counter[str]() for time in TIMES}
    for index in range(first, stop):
        try:
            found = outcome(index)
        except Exception:
            traceback.print_exc()
            found = {"crash"}
        if faults := found - {"certified", "grew"}:
            print(f"Plant {index}: {', '.join(sorted(faults))}", flush=True)
        counts[TIMES[index % 2]].update({"all", *found, *["fault"] * bool(faults - {"crash"})})
    header("Time", "Plants", "Certified", "Grew", "Crashes", "Other faults")
    for time, count in counts.items():
        row(time, *(count[name] for name in ("all", "certified", "grew", "crash", "fault")))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
