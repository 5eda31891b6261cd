"""`audit` on plants of random structure, which between them use every key of the plant file.

python -m benchmarks.random_plants FIRST STOP [STATES] repeats a range of them.
"""

import sys
from collections import Counter
from typing import Any

import numpy as np

from safe_gym import Shield, System
from safe_gym.agents.experiments.audit import Outcome, tally
from safe_gym.agents.experiments.trial import FAULTS, PARAMETER_FAULT, Trial

from .common import header, row

PLANTS, DELTA = 300, 0.01
FEATURES = (
    *("parameters", "disturbances", "zero_mean", "sensors", "slope", "kernel", "unmeasured"),
    *("definitions", "wraps", "values", "goal", "barrier_rate", "continuous", "discrete"),
)

_CELLS = {1: 400, 2: 70, 3: 22}


class Draft:
    """A chain of states. Each is driven by an input, or else by the next state, its rate."""

    def __init__(self, random: np.random.Generator, states: int) -> None:
        self._random, self._names = random, [f"x{axis}" for axis in range(states)]
        self._angle = self._names[0] if states > 1 and self._maybe(0.35) else None
        self._walled = [name for name in self._names if name != self._angle]
        tables = ("inputs", "unknowns", "parameters", "disturbances", "sensors", "definitions")
        self._tables: dict[str, dict[str, Any]] = {table: {} for table in tables}

    def _maybe(self, chance: float) -> bool:
        return bool(self._random.random() < chance)

    def _number(self, low: float, high: float) -> float:
        return round(float(self._random.uniform(low, high)), 3)

    def _pick(self, options: list[Any]) -> Any:
        return options[self._random.integers(len(options))]

    def _add(self, table: str, entry: Any) -> str:
        name = f"{table[:3]}{len(self._tables[table])}"
        self._tables[table][name] = entry
        return name

    def _shape(self) -> str:
        """A function of one state, at most 1 in size."""
        x = self._pick(self._names)
        periodic = [f"sin({x})", f"cos({x})", f"abs(sin({x}))"]
        return str(self._pick(periodic if x == self._angle else [*periodic, x, f"{x}^2"]))

    def _input(self) -> str:
        if self._maybe(0.25):
            values = self._pick([[-1, 1], [1, 0, -1], [-1, -0.3, 0.1, 1.2]])
            return self._add("inputs", {"values": values})
        return self._add("inputs", [-self._number(0.8, 1.3), self._number(0.8, 1.3)])

    def _parameter(self, middle: float, spread: float) -> str:
        ends = [middle - self._number(0.1 * spread, spread), middle + self._number(0, spread)]
        return self._add("parameters", ends)

    def _disturbance(self) -> str:
        ends = [-self._number(0.005, 0.1), self._number(0.005, 0.1)]
        is_balanced = self._maybe(0.4)
        return self._add(
            "disturbances", {"range": ends, "zero_mean": True} if is_balanced else ends
        )

    def _unknown(self) -> str:
        count = 2 if len(self._names) > 1 and self._maybe(0.25) else 1
        of = self._random.choice(self._names, count, replace=False).tolist()
        table: dict[str, Any] = {"of": of, "noise": self._number(0.002, 0.03)}
        if self._maybe(0.6):
            table |= {"bound": self._number(0.05, 0.25), "slope": self._number(0.05, 0.8)}
            if self._maybe(0.5):
                del table["noise"]
        else:
            table |= {"scale": self._number(0.03, 0.12), "norm_bound": 2.0}
            table |= {"lengthscale": self._number(0.7, 1.5), "kernel": "rbf"}
            if self._angle in of:
                table |= {"kernel": "periodic", "period": 2 * np.pi}
        return self._add("unknowns", table)

    def _force(self) -> str:
        """The rate of a state that an input drives."""
        push = self._input()
        if self._maybe(0.4):
            push = self._pick(["{}*{}", "{}/{}", "{}/{}^2"]).format(push, self._parameter(1, 0.2))
        elif self._maybe(0.15):
            push = f"{push}*(1 + {self._unknown()})"
        terms = [push, f"{self._number(-0.4, 0.4)}*{self._shape()}"]
        if self._maybe(0.35):
            form = self._pick(["{}*{}", "0.3*sin(3*{} + {})"])
            terms.append(form.format(self._parameter(0, 0.2), self._shape()))
        if self._maybe(0.6):
            terms.append(self._unknown())
        if self._maybe(0.5):
            terms.append(self._pick(["{}", "{}*{}"]).format(self._disturbance(), self._shape()))
        force = " + ".join(terms)
        return self._add("definitions", force) if self._maybe(0.4) else force

    def _constraint(self) -> str:
        x = self._pick(self._walled)
        edge = self._pick([f"- {x}", f"+ {x}", f"- {x}^2", f"- {x} + 0.15*{self._shape()}"])
        uncertain = [name for table in ("unknowns", "disturbances") for name in self._tables[table]]
        if uncertain and self._maybe(0.4):
            edge += f" + {self._pick(uncertain)}"
        elif self._maybe(0.2):
            edge += f" + {self._parameter(0, 0.1)}"
        return f"{self._number(0.6, 0.9)} {edge}"

    def keys(self, time: str | None = None) -> dict[str, Any]:
        names, dt, rates = self._names, self._pick([0.05, 0.1, 0.2]), {}
        for axis, name in enumerate(names):
            is_position = (len(names) - axis) % 2 == 0 and (len(names) > 2 or self._maybe(0.6))
            rates[name] = names[axis + 1] if is_position else self._force()
        time = time or self._pick(["continuous", "discrete"])
        if time == "discrete":
            rates = {name: f"{name} + {dt}*({rate})" for name, rate in rates.items()}
        constraints = [self._constraint() for _ in range(self._random.integers(1, 3))]
        if self._maybe(0.4):
            noisy = [name for name in names if self._maybe(0.7)]
            self._tables["sensors"] = {name: self._number(0.001, 0.02) for name in noisy}
        keys = {
            "time": time,
            "dt": dt,
            "states": {x: [-np.pi, np.pi] if x == self._angle else [-1, 1] for x in names},
            "dynamics": rates,
            "constraints": constraints,
            "wraps": [self._angle] if self._angle else None,
            "goal": f"{self._pick(self._walled)} - 0.45" if self._maybe(0.25) else None,
            "cells": _CELLS.get(len(names)),
            **self._tables,
        }
        if self._maybe(0.15) and not any("dis" in text for text in constraints):
            keys["barrier_rate"] = self._number(3, 10)
        return {key: value for key, value in keys.items() if value}


def draw(index: int, states: int | None = None) -> dict[str, Any]:
    """The arguments of `System` for plant number `index`."""
    random = np.random.default_rng([11, index])
    return Draft(random, states or random.choice([1, 2, 3], p=[0.4, 0.5, 0.1])).keys()


def features(keys: dict[str, Any]) -> set[str]:
    tables = (keys.get(name, {}).values() for name in ("inputs", "unknowns", "disturbances"))
    inner = {key for table in tables for each in table if isinstance(each, dict) for key in each}
    if any("noise" not in each for each in keys.get("unknowns", {}).values()):
        inner.add("unmeasured")
    return {*keys, *inner, keys["time"]} & set(FEATURES)


def audited(index: int, states: int | None = None) -> Outcome:
    trial = Trial(Shield(System(**draw(index, states)), DELTA), [11, index])
    trial.run()
    return trial.faults, trial.steps


def main(first: int = 0, stop: int = PLANTS, states: int | None = None) -> None:
    results: list[Outcome] = []
    flown: Counter[str] = Counter()
    for index in range(first, stop):
        results.append(audited(index, states))
        faults, steps = results[-1]
        flown.update(features(draw(index, states)) if steps else ())
        if faults:
            print(f"Plant {index}: {', '.join(sorted(faults))}", flush=True)
    total = tally(results, (*FAULTS, PARAMETER_FAULT))
    header("Fault", "Plants", "95% interval")
    for name, fault in total["faults"].items():
        row(name, fault["plants"], "{:.2%} to {:.2%}".format(*fault["interval"]))
    count = sum(steps > 0 for _, steps in results)
    print(f"\n{count} of {len(results)} plants were certified, and flew {total['steps']:,} steps.")
    print("Among those:", ", ".join(f"{name} {flown[name]}" for name in FEATURES))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
