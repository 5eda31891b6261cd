"""Monitors that a user put round a `ShieldWrapper`, and the files that monitors write."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import gymnasium
from gymnasium.wrappers import RecordEpisodeStatistics
from stable_baselines3.common.monitor import Monitor

from .nesting import layers


class _Echo(gymnasium.Env[Any, Any]):
    """Repeats a step that the plant has already taken."""

    transition: Any = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        return None, {}

    def step(self, action: Any) -> Any:
        return self.transition


def is_monitor(wrapper: Any) -> bool:
    return isinstance(wrapper, Monitor | RecordEpisodeStatistics)


class OuterMonitors:
    """An agent's copies share one shield, outside them all. So these are told of its steps."""

    def __init__(self, wrappers: list[Any]) -> None:
        self.wrappers, self._echo = wrappers, _Echo()

    @contextmanager
    def apart(self) -> Iterator[Any]:
        """The outermost monitor, cut off from the plant for the length of the block."""
        inside = [each.env for each in self.wrappers]
        for monitor, env in zip(self.wrappers, [*self.wrappers[1:], self._echo], strict=True):
            monitor.env = env  # An action repeat may lie between two.
        try:
            yield self.wrappers[0]
        finally:
            for monitor, env in zip(self.wrappers, inside, strict=True):
                monitor.env = env

    def reset(self) -> None:
        with self.apart() as monitor:
            monitor.reset()

    def step(self, reward: float, done: bool, info: dict[str, Any]) -> None:
        truncated = bool(info.get("TimeLimit.truncated"))
        own = {key: value for key, value in info.items() if key != "episode"}
        self._echo.transition = None, reward, done and not truncated, truncated, own
        with self.apart() as monitor:
            monitor.step(info.get("executed_action"))
            if done:
                monitor.reset()


def writing(envs: Iterable[Any]) -> list[Any]:
    """The `Monitor`s among these environments' layers that have a file."""
    found = {id(layer): layer for env in envs for layer in layers(env)}.values()
    return [each for each in found if isinstance(each, Monitor) and each.results_writer]


def file_of(monitor: Any) -> Path:
    return Path(monitor.results_writer.file_handler.name)


def stop_writing(monitor: Any, close: bool) -> None:
    if close:
        monitor.results_writer.close()
    monitor.results_writer = None


def share_files(monitors: list[Any]) -> None:
    """Monitors that opened one file would overwrite each other's rows, so they share a writer."""
    last = {file_of(each): each.results_writer for each in monitors}
    for monitor in monitors:
        if monitor.results_writer is not (writer := last[file_of(monitor)]):
            monitor.results_writer.close()
            monitor.results_writer = writer
