"""Ends each copy's episode at the plant's `horizon`, as a time limit would.

It acts beneath the libraries' own wrappers, so that their monitors and autoresets see the end. That
also reaches a vector's workers, where no wrapper can be added.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import gymnasium

from ..patches import hooks
from ..patches.nesting import is_from_a_library, layers
from ..patches.simulators import Simulators

_in_this_worker: list[StepLimit] = []  # Hooks do not keep their listeners alive.


class StepLimit:
    """It holds for as long as it is kept."""

    def __init__(self, env: gymnasium.Env[Any, Any], horizon: int) -> None:
        own = (layer for layer in layers(env) if not is_from_a_library(layer))
        # A user's wrapper may take several steps for each of the plant's.
        self._layer, self._horizon, self._steps = next(own, env.unwrapped), horizon, 0
        self._listen()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._listen()  # Hooks are not copied.

    def _listen(self) -> None:
        hooks.listen(self._layer, ("reset", "step"), self)

    def hear(self, target: Any, method: str, arguments: tuple[Any, ...]) -> None:
        self._steps = self._steps + 1 if method == "step" else 0

    def amend(self, method: str, result: Any) -> Any:
        if method != "step" or self._steps < self._horizon:
            return result
        *first, _, info = result
        return *first, True, info


def _limit_worker(horizon: int | None, env: gymnasium.Env[Any, Any]) -> None:
    _in_this_worker[:] = [StepLimit(env, horizon)] if horizon else []


def step_limits(simulators: Simulators, horizon: int | None) -> list[StepLimit]:
    """Those of this process. A native vector gets none, as it cannot be made to end one copy."""
    if simulators.are_remote:
        simulators.map(partial(_limit_worker, horizon))
    singles = (env for env in simulators.local if isinstance(env, gymnasium.Env))
    return [StepLimit(env, horizon) for env in singles] if horizon else []
