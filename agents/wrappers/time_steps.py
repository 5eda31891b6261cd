"""Compares the plant's `dt` with the time for which a simulator says that it holds an action."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from types import SimpleNamespace
from typing import Any, NamedTuple

from safe_gym import SafeGymError, System
from safe_gym.plant.shown_step import (
    CLEAR,
    DOUBTFUL,
    MUJOCO,
    attribute,
    is_duration,
    is_time_constant,
    steps_of,
)

from ..patches.nesting import is_from_a_library, layers
from ..patches.simulators import Simulators

_OWN_PLANT = "system.dt"
STEP_NAMES = frozenset((*CLEAR, *DOUBTFUL, "frame_skip"))

_SUBSTEPS = re.compile("skip|repeat|sub_?steps|decimation|_per_", re.IGNORECASE)
_REPEATS = re.compile("skip|repeat", re.IGNORECASE)
_ROUNDING = 1e-6  # A simulator may keep its step in float32.


class Shown(NamedTuple):
    """`steps` is by name, in order of trust. An action lasts one of `multiples` times as long."""

    steps: dict[str, float]
    multiples: set[int]


class TimeStepError(SafeGymError):
    """The simulator's step is not the plant's."""


def _counts(layer: Any, names: re.Pattern[str] | None = None) -> set[int]:
    return {
        int(value)
        for name, value in (*vars(type(layer)).items(), *vars(layer).items())
        if isinstance(value, Integral) and is_duration(value) and (not names or names.search(name))
    }


def _steps_of(layer: Any, is_simulator: bool) -> dict[str, float]:
    own = attribute(layer, "system")
    return ({_OWN_PLANT: own.dt} if isinstance(own, System) else {}) | steps_of(layer, is_simulator)


def shown_by(env: Any) -> Shown:
    """What the outermost layer that shows a step shows, and what the layers round it repeat."""
    multiples, stack = {1}, list(layers(env))
    for layer in stack:
        if steps := _steps_of(layer, layer is stack[-1]):
            first = next(iter(steps.values()))
            # Elsewhere than in MuJoCo, a count of substeps may divide the step or multiply it.
            is_whole = _OWN_PLANT in steps or steps.get(MUJOCO) == first
            own = {1} if is_whole else {1} | _counts(layer, _SUBSTEPS)
            return Shown(steps, {a * b for a in multiples for b in own})
        if not is_from_a_library(layer):
            counts = _counts(layer)
            own = counts if counts and _REPEATS.search(type(layer).__name__) else counts | {1}
            multiples = {a * b for a in multiples for b in own}
    return Shown({}, multiples)


class TimeStepCheck:
    """Made from what each simulator first shows, which it checks."""

    def __init__(self, system: System, first: Sequence[Shown | None]) -> None:
        self._system, self._has_warned = system, False
        # A clock or a torque starts at 0, and so is not among the names that are first shown.
        seen = {pair for shown in first if shown for pair in shown.steps.items()}
        self._names = {_OWN_PLANT, MUJOCO, *CLEAR}
        keys = system.to_dict()
        equations = f"{keys.get('dynamics')} {keys.get('definitions')}"
        for name, value in seen:
            if not is_time_constant(name, value, equations):
                self._names.add(name)
        self.require(first)

    def require(self, everything: Iterable[Shown | None]) -> None:
        for steps, multiples in filter(None, everything):
            name = next((name for name in steps if name in self._names), None)
            holds = [steps[name] * each for each in multiples] if name else []
            if name and not any(math.isclose(x, self._system.dt, rel_tol=_ROUNDING) for x in holds):
                self._object(name, steps[name], min(multiples))

    def _object(self, name: str, step: float, times: int) -> None:
        system, held = self._system, f", and holds each action for {times} steps" * (times > 1)
        message = (
            f"the environment has {name} = {step:.7g}{held}, but the shield certifies dt = "
            f"{system.dt:.7g}. Correct the plant's `dt`; or if an action really is held for "
            f"{system.dt:.7g}, pass check_dt=False"
        )
        # A map from one step to the next is right or wrong whatever time it is said to take.
        if system.time != "discrete" or name == _OWN_PLANT:
            raise TimeStepError(message)
        if system.dt != 1 and not self._has_warned:
            self._has_warned = True
            warnings.warn(f"[dynamics] may be for another step: {message}", stacklevel=1)


def check_for(system: System, simulators: Simulators, ask: Callable[[str], Any]) -> TimeStepCheck:
    """`ask` reads an attribute through a vector, which serves for one that cannot be seen into."""
    first = simulators.map(shown_by)
    if simulators.vector is not None and not any(shown and shown.steps for shown in first):
        first = [shown_by(SimpleNamespace(system=ask("system"), dt=ask("dt")))]
    return TimeStepCheck(system, first)
