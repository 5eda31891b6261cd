"""Keeps a stock plant file off a simulator whose physics is not as Gymnasium publishes it."""

from __future__ import annotations

import inspect
import re
from functools import cache, partial
from typing import Any

import numpy as np

from safe_gym import SafeGymError, System
from safe_gym.plant.stock.catalogue import STOCK, Stock, stock_for, stock_of
from safe_gym.support.arrays import Array

from ..patches import hooks
from ..patches.simulators import Simulators

# The methods that move a plant, or show it.
_METHODS = ("step", "do_simulation", "_step_mujoco_simulation", "_get_obs")
_MUJOCO_PHYSICS = re.compile("(body|jnt|dof|actuator|tendon|eq|pair)_|geom_con|site_pos|qpos")
_MUJOCO_DERIVED = ("_acc0", "_invweight0", "_M0", "_subtreemass")  # A change is named by its cause.
_MUJOCO_FORCES = ("qfrc_applied", "xfrc_applied")
_WRITES = ("env_method", "call", "call_async", "set_attr")


def _fields(holder: Any) -> dict[str, Any]:
    named = ((name, getattr(holder, name)) for name in dir(holder) if not name.startswith("_"))
    return {name: value for name, value in named if not callable(value)}


def _is_derived(name: str) -> bool:
    return name.endswith(_MUJOCO_DERIVED)


def _mujoco_physics(simulator: Any) -> dict[str, Any]:
    """Its arrays are views, which follow any later change."""
    model = simulator.model
    arrays = sorted(filter(_MUJOCO_PHYSICS.match, dir(model)), key=_is_derived)
    return {
        **{f"model.opt.{name}": value for name, value in _fields(model.opt).items()},
        **{f"model.{name}": getattr(model, name) for name in arrays},
        **{f"data.{name}": getattr(simulator.data, name) for name in _MUJOCO_FORCES},
    }


@cache
def _published(kind: type) -> dict[str, Any]:
    return _mujoco_physics(kind())


def _is_replaced(simulator: Any, name: str) -> bool:
    """Our own hooks, and their copies, stand in for a method without changing it."""
    method = inspect.unwrap(vars(simulator).get(name, getattr(type(simulator), name, None)))
    while isinstance(method, partial):
        method = method.func
    return method is not None and not getattr(method, "__module__", "").startswith("gymnasium.")


def _change(stock: Stock, simulator: Any) -> str | None:
    """How an unwrapped simulator of this stock's class differs from the published one."""
    found: dict[str, Any] = {name: getattr(simulator, name, None) for name in stock.settings}
    wanted = dict(stock.settings)
    if hasattr(simulator, "model"):
        found |= _mujoco_physics(simulator)
        wanted |= _published(next(filter(stock.describes, type(simulator).__mro__)))
    for name, value in wanted.items():
        if not np.array_equal(found[name], value):
            now, then = (np.asarray(each).tolist() for each in (found[name], value))
            return f"`{name}` is {now!r:.100}, not {then!r:.100}"
    return None


def _change_in(env_id: str, env: Any) -> str:
    """Empty if there is none, or if it is no such simulator: then the user chose its file."""
    stock = STOCK[env_id]
    return (stock_for(env.unwrapped) is stock and _change(stock, env.unwrapped)) or ""


def _refusal(env_id: str, change: str) -> SafeGymError:
    return SafeGymError(
        f"this is not {env_id} as Gymnasium publishes it: {change}. The stock plant file proves "
        f"nothing of it. Write one with `safe-gym new FILE --from {env_id}`, and edit it to match"
    )


def _identity(env: Any) -> tuple[str, tuple[str, ...]] | None:
    """The id of its stock file, and those of its methods that are not Gymnasium's."""
    stock = stock_for(env.unwrapped)
    replaced = tuple(name for name in _METHODS if _is_replaced(env.unwrapped, name))
    return None if stock is None else (stock.id, replaced)


def stock_plant(env: Any) -> Stock | None:
    """The stock file for an environment of any kind, or None. Raises if that would not do."""
    simulators = Simulators(env)
    found = set(simulators.map(_identity))
    if len(found) != 1 or (identity := found.pop()) is None:
        return None
    env_id, replaced = identity
    if not STOCK[env_id].can_fall:
        raise SafeGymError(
            f"{env_id} has no plant of its own, as it has no constraint. Write its file with "
            f"`safe-gym new FILE --from {env_id}`, and state one there"
        )
    if replaced:
        raise _refusal(env_id, f"its `{replaced[0]}` is not Gymnasium's")
    _require_published(env_id, simulators)
    return STOCK[env_id]


def _require_published(env_id: str, simulators: Simulators) -> None:
    for change in filter(None, simulators.map(partial(_change_in, env_id))):
        raise _refusal(env_id, change)


class _Glance:
    """What may change in one simulator, in a form that is quick enough to read at every step."""

    def __init__(self, stock: Stock, simulator: Any) -> None:
        self._simulator, self._names = simulator, (*stock.settings, "model", "data")
        physics = _mujoco_physics(simulator) if hasattr(simulator, "model") else {}
        self._views: list[Array] = [x for x in physics.values() if np.ndim(x) and np.size(x)]
        self._options = [
            name.removeprefix("model.opt.") for name, x in physics.items() if not np.ndim(x)
        ]
        self._first = self._read()

    def _read(self) -> list[Any]:
        own = vars(self._simulator)
        options = own["model"].opt if self._options else None
        return [
            *map(own.get, self._names),
            *(getattr(options, name) for name in self._options),
            b"".join(map(np.ndarray.tobytes, self._views)),
        ]

    def is_same(self) -> bool:
        try:
            return self._read() == self._first
        except ValueError:  # An array has taken a number's place.
            return False


class PhysicsWatch:
    """Raises at once, and then from `require`, if the physics of any copy has been changed."""

    def __init__(self, env_id: str, simulators: Simulators) -> None:
        self._id, self._simulators = env_id, simulators
        self._look()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_glances": [], "_must_look": True}

    def _look(self) -> None:
        self._must_look, simulators, stock = True, self._simulators, STOCK[self._id]
        _require_published(self._id, simulators)
        own = (env.unwrapped for env in simulators.local)
        self._glances = [_Glance(stock, each) for each in own if stock_for(each) is stock]
        if simulators.are_remote:
            hooks.listen(simulators.vector, _WRITES, self)
        self._must_look = False

    def hear(self, target: Any, method: str, arguments: tuple[Any, ...]) -> None:
        self._must_look = True

    def require(self, is_start: bool = False) -> None:
        """To ask workers costs a step. So they are asked at each start, and after a call to one."""
        must_look = self._must_look or (is_start and self._simulators.are_remote)
        if must_look or not all(each.is_same() for each in self._glances):
            self._look()


def watch_for(system: System, simulators: Simulators) -> PhysicsWatch | None:
    stock = stock_of(system)
    return None if stock is None else PhysicsWatch(stock.id, simulators)
