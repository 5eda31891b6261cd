"""Many copies of a plant, stepped as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from safe_gym.support.arrays import Array, choice, whole
from safe_gym.support.files import PathLike

from . import simulation
from .actions import applied
from .episodes import Episodes
from .plant_env import PlantEnv


class PlantVectorEnv(VectorEnv[Array, Array, Array], Episodes):
    """Each copy resets by itself, on the step after its episode ends.

    `render` gives a frame of each copy. Mode "human" shows the first.
    """

    metadata = PlantEnv.metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}
    _scenes: Sequence[Any] = ()

    def __init__(
        self,
        num_envs: int = 1,
        path: PathLike | None = None,
        *,
        text: str | None = None,
        built_in: str | None = None,
        steps: int | None = None,
        measurements: bool = True,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        self.num_envs = whole(num_envs, "num_envs")
        plant = simulation.load(path, text, built_in)
        spaces = self._set_up(plant, steps, measurements, self.num_envs)
        if max_episode_steps not in (None, -1):  # As in `gym.make`, it can only cut an episode.
            self._steps = min(self._steps, whole(max_episode_steps, "max_episode_steps"))
        if render_mode is not None:
            self.render_mode = choice(render_mode, self.metadata["render_modes"], "render_mode")
        self.single_observation_space, self.single_action_space = spaces
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._states = np.tile(plant.start_box.mean(axis=1), (num_envs, 1))
        self._elapsed, self._ended = np.zeros(num_envs, int), np.zeros(num_envs, bool)
        self._costs = np.zeros(num_envs)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_scenes": ()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_costs": np.zeros(state["num_envs"])} | state)
        if "_ended" not in state:  # In format 1 all copies shared one clock.
            self._elapsed = np.full(self.num_envs, state["_elapsed"])
            self._ended = self._elapsed >= self._steps

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._states, observations = self._starts(self.num_envs, options)
        self._elapsed[:], self._ended[:] = 0, False
        if self.render_mode == "human":
            self.render()
        return observations, self._true_states()

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        from .rendering import Scene  # Training should not pay for this import.

        count = 1 if self.render_mode == "human" else self.num_envs
        self._scenes = self._scenes or [Scene(self.simulation) for _ in range(count)]
        frames = tuple(
            scene.draw(state, bool(cost and step), int(step))
            for scene, state, cost, step in zip(
                self._scenes, self._states, self._costs, self._elapsed, strict=False
            )
        )
        if self.render_mode == "rgb_array":
            return frames
        self._scenes[0].show(frames[0], self.metadata["render_fps"])
        return None

    def close_extras(self, **kwargs: Any) -> None:
        for scene in self._scenes:
            scene.close()
        self._scenes = ()

    def _true_states(self) -> dict[str, Any]:
        if not self.simulation.hides_state:
            return {}
        states = self._states[:, : len(self.system.state_names)].copy()
        return {"state": states, "_state": np.ones(self.num_envs, bool)}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        copies, ended = self.num_envs, self._ended
        inputs, restarts = applied(self.system, actions, copies), np.count_nonzero(ended)
        observations = np.empty((copies, len(self.system.observation_names)))
        rewards, terminated = np.zeros(copies), np.zeros(copies, bool)
        info: dict[str, Any] = {}
        if restarts < copies:
            rows: Any = ~ended if restarts else slice(None)  # A slice copies nothing.
            rewards[rows], terminated[rows], info = self._advance(rows, inputs[rows])
            observations[rows] = self._observed(self._states[rows])
        if restarts:
            self._states[ended], observations[ended] = self._starts(int(restarts), None, ended)
            self._elapsed[ended] = 0
        truncated = self._elapsed >= self._steps
        self._ended = terminated | truncated
        if self.render_mode == "human":
            self.render()
        return observations, rewards, terminated, truncated, info | self._true_states()

    def _advance(self, rows: Any, inputs: Array) -> tuple[Any, Any, dict[str, Any]]:
        """Step the copies `rows`. Gives their rewards, which reached the goal, and the info."""
        step = self._stepped(rows, self._states[rows], inputs)
        info = {"cost": np.zeros(self.num_envs), "_cost": ~self._ended}
        info["cost"][rows] = self._costs[rows] = step.violated
        if (measured := self._measurement_noise(len(inputs))) is not None:
            for column, values in enumerate(step.unknowns):
                measured[:, column] += values
            info["measurement"] = np.zeros((self.num_envs, len(step.unknowns)))
            info["measurement"][rows], info["_measurement"] = measured, ~self._ended
        reward = np.array(step.reward)  # It may be a view of the states that are about to change.
        for column, values in enumerate(step.states):
            self._states[rows, column] = values
        self._elapsed[rows] += 1
        return reward, step.at_goal, info
