"""Someone else's simulator, as the commands run it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, SupportsFloat

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from safe_gym import SafeGymError, System
from safe_gym.plant.environment import Environment
from safe_gym.plant.maps import flattened
from safe_gym.support.arrays import Array

from ..patches.nesting import layers
from ..wrappers import order
from ..wrappers.guard import Guard
from ..wrappers.single import ShieldWrapper
from .referee import BY_CONSTRAINTS, BY_COST, Referee

DEFAULT_EPISODE_STEPS = 1000


def unshielded(env: gymnasium.Env[Any, Any]) -> tuple[gymnasium.Env[Any, Any], Guard | None]:
    """The environment with any `ShieldWrapper` taken out of its layers, and that one's guard."""
    outer = None
    for layer in layers(env):
        if isinstance(layer, ShieldWrapper):
            if outer is None:
                return layer.env, layer.guard
            outer.env = layer.env
            return env, layer.guard
        outer = layer
    return env, None


@contextmanager
def blaming_simulator(when: str) -> Iterator[None]:
    """A simulator runs another's code, which may raise anything. This makes it our own error."""
    try:
        yield
    except SafeGymError:
        raise
    except Exception as error:
        raise SafeGymError(
            f"the simulator fails {when}: {type(error).__name__}: {error!s:.300}"
        ) from error


def require_size(system: System, observation: Array) -> None:
    """That a simulator's observation, once mapped, has as many entries as the plant's."""
    if len(observation) != len(system.observation_names):
        raise SafeGymError(
            f"the simulator's observation has {len(observation)} entries, but the plant's has "
            f"{', '.join(system.observation_names)}. Give `state` under [environment]"
        )


class Simulator(gymnasium.Wrapper[Any, Any, Any, Any]):
    """A plant's simulator with no shield. It takes and gives its own actions and observations.

    system: the plant, or its `to_dict()`.
    env_id: the simulator, if it is not the plant's [environment].
    options: more arguments for `gymnasium.make`.

    Each step has a `cost`. An episode also ends at the plant's goal or horizon, or after
    `DEFAULT_EPISODE_STEPS` if nothing limits it. An observation that is a tuple is flattened.
    """

    def __init__(
        self, system: System | dict[str, Any], env_id: str | None = None, **options: Any
    ) -> None:
        system = system if isinstance(system, System) else System(**system)
        environment = system.environment if env_id is None else Environment({"id": env_id})
        assert environment is not None
        env, guard = unshielded(environment.make(**options))
        limit = env.spec.max_episode_steps if env.spec else None
        self.is_cut_short = not (limit or system.horizon)
        steps = min(filter(None, (limit, system.horizon)), default=DEFAULT_EPISODE_STEPS)
        if steps != limit:
            env = gymnasium.wrappers.TimeLimit(env, steps)
        super().__init__(env)
        self._arguments = system, env_id, options
        # What a registered `ShieldWrapper` was told of this simulator, for the next one.
        self.shield_options: dict[str, Any] = {}
        if guard is not None and env_id is not None:
            self.shield_options = {"state": guard.own_state_map, "check_dt": guard.check_dt}
        state_map = self.shield_options.get("state")
        self.referee = Referee(system, env.action_space, state_map)
        self._is_flattened = isinstance(env.observation_space, spaces.Tuple)
        if self._is_flattened:
            if state_map is not None:
                raise SafeGymError(
                    "an agent cannot read an observation that is a tuple. Put FlattenObservation "
                    "inside the ShieldWrapper, or state the map under [environment]"
                )
            size = flattened(env.observation_space.sample()).size
            self.observation_space = spaces.Box(-np.inf, np.inf, (size,), np.float64)
        self._gives_cost = False

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is made anew, since many simulators hold what cannot be copied."""
        return _made_again, self._arguments

    @property
    def spec(self) -> EnvSpec:  # type: ignore[override]
        system, env_id, options = self._arguments
        return EnvSpec(
            "safe_gym/Simulator-v0",
            f"{__name__}:_made",
            max_episode_steps=None,
            order_enforce=False,
            disable_env_checker=True,
            kwargs={"system": system.to_dict(), "env_id": env_id, **options},
        )

    @property
    def episode_steps(self) -> int:
        """The most that an episode has."""
        return int(self.env.get_wrapper_attr("_max_episode_steps"))

    @property
    def violations_by(self) -> str:
        """As far as its steps have shown."""
        return BY_COST if self._gives_cost else BY_CONSTRAINTS

    def observed(self, observation: Any) -> Array:
        """The plant's observation, from one of this environment's."""
        return self.referee.observed(observation)

    def action_of(self, inputs: Array) -> Any:
        """This environment's action, from one row of the plant's inputs."""
        return self.referee.actions.actions(np.array(inputs, float, ndmin=2))[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        observation = flattened(observation) if self._is_flattened else observation
        self.referee.begin(observation)
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        try:
            observation, reward, terminated, truncated, info = self.env.step(action)
        except Exception as error:
            order.explain_failed_step(error)
            raise
        observation = flattened(observation) if self._is_flattened else observation
        is_violation = self.referee.is_violation(action, observation)
        self._gives_cost |= "cost" in info
        cost = info.get("cost", is_violation and not self._gives_cost)
        terminated = bool(terminated) or self.referee.is_at_goal
        return observation, reward, terminated, bool(truncated), {**info, "cost": float(cost)}

    def try_out(self) -> str:
        """Take one step, which shows any misfit with the plant. Returns what counts violations."""
        system = self.referee.system
        with blaming_simulator("in its first step"):
            require_size(system, self.observed(self.reset(seed=0)[0]))
            self.step(self.action_of(system.input_starts.clip(*system.action_box.T)))
        return self.violations_by


def _made(**arguments: Any) -> Simulator:
    """Older releases of Gymnasium take no wrapper class as an entry point."""
    return Simulator(**arguments)


def _made_again(system: System, env_id: str | None, options: dict[str, Any]) -> Simulator:
    return Simulator(system, env_id, **options)
