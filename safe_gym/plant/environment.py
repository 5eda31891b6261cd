"""The table [environment]: someone else's Gymnasium simulator, which the plant describes."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec

from ..errors import SafeGymError
from ..support.arrays import Array, suggestion
from . import schema, shown_step
from .maps import ActionMap, StateMap
from .roles import Roles
from .symbols import Symbols

_DEEPEST = 20


class Environment:
    """`state_map` and `action_map` are None where they are the identity.

    Nothing is imported or made until `make` is called.
    """

    state_map: StateMap | None = None
    action_map: ActionMap | None = None

    def __init__(self, table: object) -> None:
        keys = schema.keyed(table, "environment", ["id"], ["options", "state", "action"])
        if not isinstance(keys["id"], str) or not keys["id"] or keys["id"].count(":") > 1:
            raise SafeGymError(
                'environment.id: must be a Gymnasium id, as "CartPole-v1" or "module:Name-v0"; '
                f"got {keys['id']!r:.60}"
            )
        options = keys.get("options", {})
        schema.table(options, "environment.options")
        self.id, self._keys = keys["id"], keys
        self.options: dict[str, Any] = {
            str(name): _plain_data(value, f"environment.options.{name}", 0)
            for name, value in options.items()
        }

    def read_maps(
        self, observed: tuple[str, ...], symbols: Symbols, roles: Roles, input_box: Array
    ) -> None:
        """`observed` names the entries of the plant's observation."""
        if "state" in self._keys:
            self.state_map = StateMap(self._keys["state"], observed, symbols.constants)
        if "action" in self._keys:
            inputs = [roles.names[index] for index in roles.inputs]
            self.action_map = ActionMap(
                self._keys["action"],
                lambda text, key: symbols.read(text, key, inputs),
                roles.inputs,
                input_box,
            )

    def to_table(self) -> dict[str, Any]:
        table = {
            "id": self.id,
            "options": self.options,
            "state": self.state_map and self.state_map.texts,
            "action": self.action_map and self.action_map.texts,
        }
        return {key: copy.deepcopy(value) for key, value in table.items() if value}

    def make(self, **more: Any) -> gymnasium.Env[Any, Any]:
        """A new copy of the simulator, with no shield.

        more: arguments for `gymnasium.make`, besides or in place of the table's `options`.
        """
        options = {name: _with_arrays(value) for name, value in self.options.items()}
        try:
            return gymnasium.make(_spec_of(self.id), **options | more)
        except SafeGymError:
            raise
        except Exception as error:  # It runs another's code, which may raise anything.
            cause = str(error).partition(" was raised from the environment creator")[0]
            raise SafeGymError(
                f"environment: cannot make {self.id!r}: {type(error).__name__}: {cause:.300}"
            ) from error

    def step_length(self, equations: str) -> float:
        """The `dt` that the simulator shows. `equations` is the text of the plant's own."""
        with self.make() as env:
            layers: list[Any] = [env]
            while isinstance(layers[-1], gymnasium.Wrapper):
                layers.append(layers[-1].env)
            for layer in layers:
                for name, step in shown_step.steps_of(layer, layer is layers[-1]).items():
                    if not shown_step.is_time_constant(name, step, equations):
                        return step
        raise SafeGymError(f"dt: this key is missing, and {self.id} shows no time step of its own")


def _spec_of(name: str) -> EnvSpec | str:
    """After `module:` comes an id that the module registers, or one of its environment classes."""
    module, _, own = name.rpartition(":")
    try:
        kind = getattr(import_module(module), own, None) if module else None
    except ModuleNotFoundError as error:
        raise SafeGymError(
            f"environment.id: cannot import {module}: {error}. Install it, or put its folder on "
            "PYTHONPATH"
        ) from None
    if own in gymnasium.registry:
        return name
    if isinstance(kind, type) and issubclass(kind, gymnasium.Env):
        return EnvSpec(own, entry_point=name, disable_env_checker=True)
    if any(spec.id.rpartition("-v")[0] == own for spec in gymnasium.registry.values()):
        return name  # Gymnasium takes the latest version.
    hint = suggestion(own, gymnasium.registry).partition("Known:")[0]
    raise SafeGymError(
        f"environment.id: {own!r} is not registered. {hint}If a package registers it on import, "
        f'write "package:{own}"'
    )


def _plain_data(value: object, key: str, depth: int) -> Any:
    """As JSON holds it, for a saved shield. An array becomes { array = [...] }."""
    if depth > _DEEPEST:
        raise SafeGymError("environment.options: nested deeper than any simulator needs")
    if isinstance(value, np.ndarray):
        value = {"array": value.tolist()}
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [_plain_data(each, key, depth + 1) for each in value]
    if not (isinstance(value, Mapping) and all(isinstance(name, str) for name in value)):
        raise SafeGymError(
            f"{key}: must be numbers, text, lists or tables, so that it can be saved; got "
            f"{value!r:.60}. Register an id that has this argument"
        )
    table = {name: _plain_data(each, f"{key}.{name}", depth + 1) for name, each in value.items()}
    if table.keys() == {"array"}:
        try:
            np.array(table["array"], float)
        except (TypeError, ValueError, OverflowError):
            raise SafeGymError(f"{key}.array: must be a rectangular list of numbers") from None
    return table


def _with_arrays(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_arrays(each) for each in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {"array"}:
        return np.array(value["array"])
    return {name: _with_arrays(each) for name, each in value.items()}
