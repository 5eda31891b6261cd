"""`SafeAgent`: any SB3 algorithm, behind a shield."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal, Self

import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback

from safe_gym import SafeGymError, Shield
from safe_gym.plant.maps import StateMap
from safe_gym.support.files import PathLike

from ..wrappers.guard import Guard, Learn
from ..wrappers.single import attribute
from ..wrappers.sources import SHIELD_FILE, ShieldSource, resolve_shield
from . import archive
from .agent import Agent, step_count, takes_masks
from .copies import Copies, EnvSource
from .exploration import Exploration, explore
from .penalty import Penalty
from .tuning import PenaltyTuner


class SafeAgent(Agent):
    """Measures, updates the GP, certifies and projects, in training and in `predict`.

    algorithm: an SB3 class, such as PPO.
    env: in the plant's units, or a function that makes one. To give a state map or `outside`, put a
        `ShieldWrapper` round it. An action repeat goes round that.
    seed: for the algorithm and every copy of the environment.
    shield: a Shield, a System, or the path of a plant file or a saved shield; by default, the
        environment's own plant.
    n_envs: the copies of the environment, which share the shield.
    correction_penalty: taken from the reward for each unit of correction, with inputs in [-1, 1].
        "auto" finds the size at which the policy no longer needs the shield.
    check_dt: False says that an action is held for the plant's `dt`, whatever `env` shows.
    learn: as for `ShieldWrapper`, whose own it keeps by default. With "background", the process
        that learns ends with the agent.
    hyperparameters: for the algorithm, which sees normalised observations and actions. With a
        `delay` or an input's `rate`, its observations also hold the actions in flight.
    """

    guard: Guard
    _tuner: PenaltyTuner | None = None  # It outlives `learn`, as calls may be short.

    def __init__(
        self,
        algorithm: type[BaseAlgorithm],
        env: EnvSource,
        *,
        seed: int | None = None,
        shield: ShieldSource = None,
        n_envs: int = 1,
        correction_penalty: float | Literal["auto"] = 0.0,
        check_dt: bool = True,
        learn: Learn = True,
        **hyperparameters: Any,
    ) -> None:
        penalty, copies = Penalty.for_corrections(correction_penalty), Copies(env)
        guard = copies.first.guard
        if guard is None:
            ask = partial(attribute, copies.first.env)
            guard = Guard(
                resolve_shield(shield, copies.first.env, ask), None, learn, "error", check_dt
            )
        elif shield is not None:
            raise SafeGymError("this environment already has a ShieldWrapper; one shield is enough")
        else:
            check_dt = check_dt and guard.check_dt
            learn = guard.learn if learn is True else learn
            guard = Guard(guard.shield, guard.state_map, learn, guard.outside, check_dt)
        super().__init__(
            algorithm,
            copies,
            seed=seed,
            n_envs=n_envs,
            penalty=penalty,
            guard=guard,
            **hyperparameters,
        )

    @property
    def shield(self) -> Shield:
        return self.guard.shield

    @property
    def correction_penalty(self) -> float:
        """Its present size."""
        return self.penalty.correction

    def _callbacks(self) -> list[BaseCallback]:
        if not self.penalty.is_tuned:
            return super()._callbacks()
        if self._tuner is None:
            parts = self.guard, self._normalised, self._own_actions, self._in_flight
            self._tuner = PenaltyTuner(self.penalty, *parts)
        return [*super()._callbacks(), self._tuner]

    def explore(
        self, steps: float, rule: str = "frontier", *, policy: Callable[[Any], Any] | None = None
    ) -> Exploration:
        """Grow the certified set with no RL. Print the result to see what limits it.

        steps: of all copies together. Each waits for learning, even with learn="background".
        rule: "frontier" goes where it could grow; "paper" where the rates are least certain;
            "random" takes random certified actions.
        policy: maps an observation to an action, and acts with no shield, for a plant of which the
            prior certifies nothing. Its steps are marked uncertified.
        """
        count = step_count(steps, "steps")
        # Each leg is planned on all that the last one showed, so nothing is left to the background.
        with self.guard.in_foreground():
            result = explore(self._recorder, self.guard, count, rule, self._next_seed(), policy)
        self.history.note_certificate(result.certificate)
        return result

    def learn(self, total_timesteps: float, callback: Any = None, **options: Any) -> Self:
        """Train for this many more steps, then certify with all that they showed.

        total_timesteps: of all copies together. As in SB3, the last rollout is always completed.
        callback: one of SB3's, a function, or a list of those.
        options: for the algorithm's own `learn`.
        """
        super().learn(total_timesteps, callback, **options)
        self.history.note_certificate(self.guard.certify())
        return self

    def export(self, path: PathLike) -> list[Path]:
        """Write the deterministic `predict` as one ONNX graph, and return the files written.

        A shield that no graph can hold is saved beside it, with a warning. The graph's one output
        is then `proposal`, for a pilot.

        path: the graph's file.
        """
        if not (find_spec("onnx") and find_spec("onnxruntime")):
            raise SafeGymError(
                'export needs the `onnx` extra. In the safe-gym folder: pip install ".[onnx]"'
            )
        from ..export import assembly, writing

        parts = assembly.Parts(
            self.model.policy,
            self._normalised,
            self._scale,
            self.guard.actions,
            takes_masks(self.model),
            self.shield.certificate,
            self.guard.state_map if isinstance(self.guard.state_map, StateMap) else None,
            self._in_flight,
        )
        return writing.write(Path(path), parts, self.guard)

    def _restore(self, stored: archive.Stored, env: EnvSource | None, device: torch.device) -> None:
        if SHIELD_FILE not in stored.members:
            raise SafeGymError("this agent was trained with no shield, so it is not a SafeAgent")
        super()._restore(stored, env, device)
