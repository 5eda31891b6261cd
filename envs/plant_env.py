"""A plant file as a Gymnasium environment. docs/environments.md describes each one."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np

from safe_gym.support.arrays import Array, choice
from safe_gym.support.files import PathLike

from . import simulation
from .actions import applied
from .episodes import Episodes

Transition = tuple[Array, float, bool, bool, dict[str, Any]]


class PlantEnv(gymnasium.Env[Array, Any], Episodes):
    """The plant of the file at `path`, or of its `text`.

    `steps` overrides the episode length, up to the plant's `horizon`. `measurements=False` leaves
    them out of `info`.
    """

    metadata = {"render_modes": ["rgb_array", "human"], "render_fps": 30}  # noqa: RUF012

    def __init__(
        self,
        path: PathLike | None = None,
        *,
        text: str | None = None,
        built_in: str | None = None,
        steps: int | None = None,
        measurements: bool = True,
        render_mode: str | None = None,
    ) -> None:
        plant = simulation.load(path, text, built_in)
        self.observation_space, self.action_space = self._set_up(plant, steps, measurements)
        if render_mode is not None:
            choice(render_mode, self.metadata["render_modes"], "render_mode")
        self.render_mode = render_mode
        self._state = plant.start_box.mean(axis=1)
        self._violated, self._elapsed = False, 0
        self._scene: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        (self._state,), (observation,) = self._starts(1, options)
        self._violated, self._elapsed = False, 0
        if self.render_mode == "human":
            self.render()
        return observation, self._true_state()

    def _true_state(self) -> dict[str, Any]:
        if not self.simulation.hides_state:
            return {}
        return {"state": self._state[: len(self.system.state_names)].copy()}

    def step(self, action: Any) -> Transition:
        step = self._stepped(0, self._state, applied(self.system, action, 1)[0])
        self._state, self._violated = np.array(step.states), bool(step.violated)
        self._elapsed += 1
        info: dict[str, Any] = {"cost": float(self._violated)}
        if (noise := self._measurement_noise()) is not None:
            info["measurement"] = noise + step.unknowns
        if self.simulation.hides_state:
            info |= self._true_state()
        if self.render_mode == "human":
            self.render()
        observation, truncated = self._observed(self._state), self._elapsed >= self._steps
        return observation, float(step.reward), bool(step.at_goal), truncated, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        from .rendering import Scene  # Training should not pay for this import.

        self._scene = self._scene or Scene(self.simulation)
        frame = self._scene.draw(self._state, self._violated, self._elapsed)
        if self.render_mode == "rgb_array":
            return frame
        self._scene.show(frame, self.metadata["render_fps"])
        return None

    def close(self) -> None:
        if self._scene is not None:
            self._scene.close()
        self._scene = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_scene": None}
