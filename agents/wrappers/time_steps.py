"""Compares the plant's `dt` with the time for which a simulator says that it holds an action."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from types import SimpleNamespace
from typing import Any, NamedTuple

from safe_gym import SafeGymError, System

from ..patches.nesting import is_from_a_library, layers
from ..patches.simulators import Simulators

_OWN_PLANT, _MUJOCO = "system.dt", "model.opt.timestep * frame_skip"
# In order of trust. The doubtful ones also name clocks, counters, torques and time constants.
_CLEAR = ("control_dt", "step_dt", "dt")
_DOUBTFUL = ("control_timestep", "time_step", "timestep", "delta_t", "sample_time", "tau")
STEP_NAMES = frozenset((*_CLEAR, *_DOUBTFUL, "frame_skip"))

_SUBSTEPS = re.compile("skip|repeat|sub_?steps|decimation|_per_", re.IGNORECASE)
_REPEATS = re.compile("skip|repeat", re.IGNORECASE)
_ROUNDING = 1e-6  # A simulator may keep its step in float32.


class Shown(NamedTuple):
    """`steps` is by name, in order of trust. An action lasts one of `multiples` times as long."""

    steps: dict[str, float]
    multiples: set[int]


class TimeStepError(SafeGymError):
    """The simulator's step is not the plant's."""


def _attribute(holder: Any, *names: str) -> Any:
    for name in names:
        try:
            holder = getattr(holder, name)
        except Exception:  # A property may need a simulator that has not started.
            return None
    return holder


def _is_duration(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


def _counts(layer: Any, names: re.Pattern[str] | None = None) -> set[int]:
    return {
        int(value)
        for name, value in (*vars(type(layer)).items(), *vars(layer).items())
        if isinstance(value, Integral) and _is_duration(value) and (not names or names.search(name))
    }


def _steps_of(layer: Any, is_simulator: bool) -> dict[str, float]:
    own = _attribute(layer, "system")
    found = {_OWN_PLANT: own.dt} if isinstance(own, System) else {}
    found |= {name: _attribute(layer, name) for name in _CLEAR}
    if is_simulator:
        parts = _attribute(layer, "model", "opt", "timestep"), _attribute(layer, "frame_skip")
        if all(map(_is_duration, parts)):
            found[_MUJOCO] = math.prod(parts)
        doubtful = ((name, _attribute(layer, name)) for name in _DOUBTFUL)
        found |= {name: value for name, value in doubtful if not isinstance(value, Integral)}
    return {name: float(value) for name, value in found.items() if _is_duration(value)}


def shown_by(env: Any) -> Shown:
    """What the outermost layer that shows a step shows, and what the layers round it repeat."""
    multiples, stack = {1}, list(layers(env))
    for layer in stack:
        if steps := _steps_of(layer, layer is stack[-1]):
            first = next(iter(steps.values()))
            # Elsewhere than in MuJoCo, a count of substeps may divide the step or multiply it.
            is_whole = _OWN_PLANT in steps or steps.get(_MUJOCO) == first
            own = {1} if is_whole else {1} | _counts(layer, _SUBSTEPS)
            return Shown(steps, {a * b for a in multiples for b in own})
        if not is_from_a_library(layer):
            counts = _counts(layer)
            own = counts if counts and _REPEATS.search(type(layer).__name__) else counts | {1}
            multiples = {a * b for a in multiples for b in own}
    return Shown({}, multiples)


def _is_in_dynamics(system: System, name: str, value: float) -> bool:
    """Then it is a time constant, and no step."""
    keys = system.to_dict()
    text = " ".join(str(keys.get(key, "")) for key in ("dynamics", "definitions"))
    numbers = map(float, re.findall(r"\d*\.?\d+(?:[eE][-+]?\d+)?", text))
    is_named = re.search(rf"\b{name}\b", text) is not None
    return is_named or any(math.isclose(x, y) for x in numbers for y in (value, 1 / value))


class TimeStepCheck:
    """Made from what each simulator first shows, which it checks."""

    def __init__(self, system: System, first: Sequence[Shown | None]) -> None:
        self._system, self._has_warned = system, False
        # A clock or a torque starts at 0, and so is not among the names that are first shown.
        seen = {pair for shown in first if shown for pair in shown.steps.items()}
        self._names = {_OWN_PLANT, _MUJOCO, *_CLEAR}
        for name, value in seen:
            if name != "tau" or not _is_in_dynamics(system, name, value):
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
