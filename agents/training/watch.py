"""Notices if anything moves or changes the plants between two calls of `learn`.

Users do evaluate on the environment that they train on. If nothing did, the episodes go on.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import gymnasium

from ..patches import attributes, hooks


class Watch:
    def __init__(self, envs: Iterable[gymnasium.Env[Any, Any]]) -> None:
        self._plants, self._has_moved = [env.unwrapped for env in envs], False
        self._attributes = [attributes.read(plant) for plant in self._plants]
        for plant in self._plants:
            hooks.listen(plant, ("reset", "step"), self)

    def hear(self, target: Any, method: str, arguments: tuple[Any, ...]) -> None:
        self._has_moved = True
        hooks.stop_listening(target, self)

    def end(self) -> bool:
        """Whether every plant is as it was left."""
        for plant in self._plants:
            hooks.stop_listening(plant, self)
        if self._has_moved:
            return False
        return self._attributes == [attributes.read(plant) for plant in self._plants]
