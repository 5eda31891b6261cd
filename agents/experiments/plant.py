"""The plant that a command names, in a form that travels to a worker with no shared disk."""

from __future__ import annotations

import json
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec

from safe_gym import Construction, SafeGymError, Shield, System
from safe_gym.logs import reading
from safe_gym.plant.document import read_plant_text, split_plant
from safe_gym.plant.environment import Environment
from safe_gym.plant.maps import flattened
from safe_gym.plant.stock.catalogue import STOCK
from safe_gym.support import files
from safe_gym.support.arrays import Array, suggestion

from ..wrappers.mapped_actions import actions_for
from ..wrappers.single import ShieldWrapper, attribute
from ..wrappers.stock_physics import stock_plant
from . import shares
from .simulator import Simulator, unshielded

NO_TRUTH = "it needs the true unknowns and parameters, which only [simulation] gives"


class Driven(NamedTuple):
    env: gymnasium.Env[Any, Any]  # With no shield.
    observed: Callable[[Any], Array]  # From its observation to the plant's.
    action_of: Callable[[Array], Any]  # From a row of the plant's inputs to its action.


@dataclass(frozen=True)
class Plant:
    """`env_id` is None for a plant file, whose `text` then names or is the whole environment.

    It is `is_foreign` if its simulator is someone else's. That is not made until it is needed.
    """

    env_id: str | None
    text: str
    system: System
    can_simulate: bool
    log: reading.Log | None = None
    is_foreign: bool = False
    registration: EnvSpec | None = None  # Of its id, which a worker may never have seen.

    @staticmethod
    def named(name: str) -> Plant:
        """From a Gymnasium id, with or without `safe_gym/`, or from the path of a plant file."""
        env_id = _registered_id(name)
        text = read_plant_text(name) if env_id is None else None
        with files.blaming(name):
            plant = _of_file(text) if text is not None else _of_id(str(env_id))
            if plant.can_simulate and not plant.is_foreign:
                plant.make_env().close()  # A fault in [simulation] should name the file.
        return plant

    def register(self) -> None:
        if self.registration is not None:
            gymnasium.registry.setdefault(self.registration.id, self.registration)

    def make_env(self) -> gymnasium.Env[Any, Any]:
        """A new copy, with no shield. Someone else's simulator comes as a `Simulator`."""
        if self.is_foreign:
            return Simulator(self.system, self.env_id)
        if self.env_id is None:
            return gymnasium.make("safe_gym/Plant-v0", text=self.text)
        return gymnasium.make(self.env_id)

    def driven(self) -> Driven:
        """A new copy of its simulator, of either kind, with the maps to drive it by."""
        env = self.make_env()
        if isinstance(env, Simulator):
            return Driven(env, env.observed, env.action_of)
        actions = actions_for(self.system, env.action_space)
        return Driven(env, flattened, lambda row: actions.actions(np.array([row], float))[0])

    @cached_property
    def simulation(self) -> Any:
        """What holds the truth, or None."""
        if not self.can_simulate:
            return None
        with closing(self.make_env()) as env:
            found = attribute(env, "simulation")
        if not self.is_foreign:
            return found
        # Another file may describe one of our simulators, in variables of its own.
        own = getattr(found, "system", None)
        is_same = isinstance(own, System) and own.to_dict() == self.system.to_dict()
        return found if is_same else None

    @cached_property
    def episode_steps(self) -> int:
        if not self.is_foreign:
            return int(self.simulation.steps)
        with closing(self.make_env()) as env:
            return int(attribute(env, "episode_steps"))

    @cached_property
    def violations_by(self) -> str | None:
        """What counts them on a foreign simulator. To find out, a copy takes one step."""
        if not self.is_foreign:
            return None
        with closing(Simulator(self.system, self.env_id)) as simulator:
            return simulator.try_out()

    @cached_property
    def action_space(self) -> gymnasium.Space[Any]:
        with closing(self.make_env()) as env:
            return env.action_space

    @property
    def truth(self) -> dict[str, Any] | None:
        """The true unknowns and parameters, if anything here knows them."""
        if self.simulation is not None:
            return dict(self.simulation.truth)
        return None if self.system.unknowns or self.system.parameter_names else {}

    def make_shield(
        self,
        delta: float,
        mode: str,
        construction: Construction,
        method: str = "auto",
        report: Callable[[str], None] = lambda line: None,
    ) -> Shield:
        """`report` is told how many rows of the log were used."""
        shield = Shield(self.system, delta, mode, method=method, construction=construction)
        if self.log is not None:
            for tally in reading.feed(shield, self.log):
                report(f"{self.log.path}: {tally}")
        return shield

    def make_oracle(self, delta: float, mode: str, method: str = "auto") -> Shield:
        """A shield that knows the truth, and still faces the disturbances and sensor errors."""
        if self.truth is None:
            raise SafeGymError(NO_TRUTH)
        return Shield(self.system.assuming(self.truth), delta, mode, method=method)

    def certified_share(self, shield: Shield) -> float:
        """The share of the true safe set that is certified."""
        return shares.certified_share(shield, self.simulation).value

    def safe_share_of_box(self) -> float:
        return shares.safe_share_of_box(self.simulation)

    def describe(self) -> dict[str, Any]:
        """What identifies it in saved results."""
        environment = self.system.environment
        return {
            "env": self.env_id or (environment.id if environment else "safe_gym/Plant-v0"),
            "plant": self.text,
            "log_sha256": None if self.log is None else self.log.sha256,
        }


def shielded(env: gymnasium.Env[Any, Any], shield: Shield, **options: Any) -> ShieldWrapper:
    """Round what `Plant.make_env` gave."""
    own = env.shield_options if isinstance(env, Simulator) else {}
    return ShieldWrapper(env, shield, **own, **options)


def _of_file(text: str) -> Plant:
    arguments, simulation = split_plant(text)
    system = System(**arguments)
    if system.environment is None:
        return Plant(None, text, system, simulation is not None)
    return _on_another_simulator(None, text, system)


def _of_id(env_id: str) -> Plant:
    with Environment({"id": env_id}).make() as made:
        env, guard = unshielded(made)
        if guard is not None:
            system = guard.shield.system
            return _on_another_simulator(env_id, json.dumps(system.to_dict(), indent=1), system)
        simulation = attribute(env, "simulation")
        if isinstance(getattr(simulation, "system", None), System):
            return Plant(env_id, simulation.text, simulation.system, True)
        if stock := stock_plant(env):
            return _on_another_simulator(env_id, stock.text, stock.system)
    raise SafeGymError("it has no plant model. Give a plant file that names it under [environment]")


def _on_another_simulator(env_id: str | None, text: str, system: System) -> Plant:
    name = env_id or (system.environment.id if system.environment else "")
    registration = gymnasium.registry.get(name)  # One after `module:` registers itself.
    return Plant(env_id, text, system, True, is_foreign=True, registration=registration)


def _registered_id(name: str) -> str | None:
    """None if the name is a file's."""
    for env_id in (f"safe_gym/{name}", name):
        if env_id in gymnasium.registry:
            return env_id
    try:
        if Path(name).exists() or name.lower().endswith(".toml"):
            return None
    except OSError as error:
        raise SafeGymError(f"--env: {error.strerror}") from None
    if ":" in name:  # Gymnasium imports the module before the colon, which registers the id.
        return name
    ours = [env_id for env_id in gymnasium.registry if env_id.startswith("safe_gym/")]
    ours += [stock.id for stock in STOCK.values() if stock.can_fall]
    raise SafeGymError(f"--env: {name!r} is neither an id nor a file. {suggestion(name, ours)}")
