"""The copies of an environment that an agent runs. They share none of their noise."""

from __future__ import annotations

import copy
import math
import pickle
import random
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import torch
from gymnasium.utils import EzPickle

from safe_gym import SafeGymError

from ..patches import attributes, monitors
from ..patches.monitors import OuterMonitors
from ..patches.nesting import layers
from ..patches.repeats import repeat_count
from ..wrappers import order
from ..wrappers.guard import Guard
from ..wrappers.single import ShieldWrapper

EnvSource = gymnasium.Env[Any, Any] | Callable[[], gymnasium.Env[Any, Any]]

UNPICKLABLE = (pickle.PicklingError, TypeError, AttributeError, RuntimeError, ValueError)


class Copy(NamedTuple):
    """An environment with no shield, and what a `ShieldWrapper` and those round it added."""

    env: gymnasium.Env[Any, Any]
    outer: OuterMonitors | None = None
    guard: Guard | None = None
    repeat: int = 1

    @staticmethod
    def of(source: EnvSource) -> Copy:
        env = source() if callable(source) and not isinstance(source, gymnasium.Env) else source
        if not isinstance(env, gymnasium.Env):
            raise SafeGymError(
                "env: must be one Gymnasium environment, or a function that makes one; for "
                f"copies, set n_envs. Got {env!r:.60}"
            )
        stack = list(layers(env))
        for depth, layer in enumerate(stack):
            if isinstance(layer, ShieldWrapper):
                outer = [each for each in stack[:depth] if monitors.is_monitor(each)]
                repeat = math.prod(_repeat_of(each) for each in stack[:depth] if each not in outer)
                return Copy(layer.env, OuterMonitors(outer) if outer else None, layer.guard, repeat)
        return Copy(env)

    def writing(self) -> list[Any]:
        return monitors.writing([self.env, *(self.outer.wrappers if self.outer else ())])


def _repeat_of(wrapper: Any) -> int:
    if count := repeat_count(wrapper):
        return count
    name = type(wrapper).__name__
    advice = "A wrapper that leaves actions alone goes inside the ShieldWrapper"
    try:
        order.require_plant_units((kind.__name__ for kind in type(wrapper).__mro__), True)
    except SafeGymError:
        advice = "Leave it out, or train a plain SB3 model on this environment"
    raise SafeGymError(
        "env: only a Monitor, RecordEpisodeStatistics or a plain action repeat may be outside the "
        f"ShieldWrapper, not {name}. A plain repeat holds each action for a fixed number of steps, "
        "sums their rewards and gives the last observation. SafeAgent rescales and normalises by "
        f"itself. {advice}"
    )


class Copies:
    """From the user's function if there is one, and else by copying the first."""

    def __init__(self, source: EnvSource) -> None:
        self._source, self.first = source, Copy.of(source)
        self.are_made = not isinstance(source, gymnasium.Env)
        self.training = [self.first]

    def fill(self, count: int, seed: list[int] | None) -> list[Copy]:
        for index in range(1, count):
            self.training.append(self._another(seed and [*seed, index]))
        monitors.share_files(self._writing())
        return self.training

    def _writing(self) -> list[Any]:
        return [monitor for each in self.training for monitor in each.writing()]

    def holds(self, env: gymnasium.Env[Any, Any]) -> bool:
        return any(env.unwrapped is each.env.unwrapped for each in self.training)

    def _another(self, seed: Any) -> Copy:
        if not self.are_made:
            return _independent(self.first, seed)
        made = Copy.of(self._source)
        if self.holds(made.env):
            raise SafeGymError("env: the function must make a new environment at each call")
        return made

    def spare(self) -> Copy:
        """One more, for evaluation. It leaves the files of training's monitors as they are."""
        logs = {monitors.file_of(each) for each in self._writing()}
        kept = {path: path.read_bytes() for path in logs if self.are_made and path.exists()}
        try:
            spare = self._another(None)
        finally:
            for path, data in kept.items():  # A new Monitor empties its file.
                path.write_bytes(data)
        for monitor in spare.writing():
            if monitors.file_of(monitor) in logs:
                monitors.stop_writing(monitor, close=self.are_made)
        return spare


def _independent(original: Copy, seed: Any) -> Copy:
    """A deep copy, with a new seed for every generator that it holds, however deep."""
    env, outer = original.env, original.outer
    copied = {id(each.results_writer): each.results_writer for each in original.writing()}
    try:
        with outer.apart() if outer else nullcontext():
            clone = Copy(*copy.deepcopy((env, outer), copied))
    except UNPICKLABLE as error:
        raise SafeGymError(
            f"env: it cannot be copied ({error}). Pass a function that makes one, as in "
            "SafeAgent(PPO, lambda: gym.make(...))"
        ) from None
    if isinstance(env.unwrapped, EzPickle):  # Its copy is made anew from its arguments.
        changed = attributes.differing(attributes.read(env), attributes.read(clone.env))
        attributes.write(clone.env, changed)
    seeds = np.random.default_rng(seed)
    for part in copied.values():
        if isinstance(part, np.random.Generator):
            bits: Any = part.bit_generator
            bits.state = type(bits)(seeds.integers(2**63)).state
        elif isinstance(part, np.random.RandomState | random.Random):
            part.seed(int(seeds.integers(2**32)))
        elif isinstance(part, torch.Generator):
            part.manual_seed(int(seeds.integers(2**63)))
    return clone
