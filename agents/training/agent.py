"""`Agent`: an SB3 algorithm with its environment, its history and, in `SafeAgent`, a shield."""

from __future__ import annotations

import inspect
import warnings
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import (
    BaseCallback,
    CallbackList,
    ConvertCallback,
    EvalCallback,
)
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import get_device
from stable_baselines3.common.vec_env import VecEnv, VecTransposeImage

from safe_gym import SafeGymError, System
from safe_gym.support.arrays import Array, whole
from safe_gym.support.files import PathLike

from ..patches.evaluations import replace_environments
from ..patches.saving import extend_saves
from ..patches.tensorboard import own_run
from ..wrappers.callbacks import ShieldLogger
from ..wrappers.guard import Guard
from ..wrappers.observing import onto_walls
from ..wrappers.single import attribute
from ..wrappers.time_steps import TimeStepCheck, TimeStepError, shown_by
from . import archive, stack, stored_env
from .copies import Copies, Copy, EnvSource
from .in_flight import InFlight
from .layers import History, LearnerView, Recorder, scale_for
from .normalising import BatchedNormalize
from .observations import batch_of
from .penalty import Penalty
from .watch import Watch

_EVALUATION_STREAM = 2**31  # No copy of training has this index.
_MOST_FRESH_CALLS = 8  # In a row, before `predict` suspects that its `state` is being dropped.


class Agent:
    """Without a guard it is the unsafe baseline, trained through the same layers."""

    _fresh_calls = 0

    def __init__(
        self,
        algorithm: type[BaseAlgorithm],
        env: EnvSource | Copies,
        *,
        seed: int | None = None,
        n_envs: int = 1,
        penalty: Penalty | None = None,
        guard: Guard | None = None,
        **hyperparameters: Any,
    ) -> None:
        if not (isinstance(algorithm, type) and issubclass(algorithm, BaseAlgorithm)):
            raise SafeGymError(f"algorithm: must be an SB3 class such as PPO, got {algorithm!r}")
        self.history, self.penalty = History(), penalty or Penalty()
        self.guard, self._seed = guard, seed
        self._runs: dict[str, int] = {}
        copies = env if isinstance(env, Copies) else Copies(env)
        self._repeat = copies.first.repeat
        self._connect(copies, whole(n_envs, "n_envs"), issubclass(algorithm, OnPolicyAlgorithm))
        policy = _usual_policy(algorithm, self._normalised.observation_space)
        options: dict[str, Any] = {"policy": policy, "device": "cpu", **hyperparameters}
        self._adopt(algorithm(env=self._normalised, seed=seed, **options))

    def _connect(self, copies: Copies, count: int, scale_rewards: bool, space: Any = None) -> None:
        """`space` is the one that the policy learned to act in; by default, the environment's."""
        self._copies, self.env = copies, copies.first.env
        if not isinstance(self.env.observation_space, spaces.Box | spaces.Dict):
            raise SafeGymError("an agent needs Box or Dict observations; use ShieldWrapper")
        self._action_space = self.env.action_space if space is None else space
        self._scale = scale_for(self._action_space)
        training = copies.fill(count, self._next_seed())
        plant: VecEnv = stack.vector_of(training)
        if self.guard is not None:
            plant = stack.shielded(plant, self.guard, self.guard.learn)
            self.guard = plant.guard
        shield, monitors = self.guard and self.guard.shield, [each.outer for each in training]
        self._recorder = Recorder(plant, self.history, shield, monitors)
        system, self._in_flight = shield.system if shield else _system_of(self.env), None
        if isinstance(system, System) and system.pending:
            self._in_flight = InFlight(system, self.env.observation_space, self._action_space)
        seen = stack.with_actions(stack.repeated(self._recorder, self._repeat), self._in_flight)
        view = LearnerView(seen, self._scale, self.penalty)
        self._normalised = BatchedNormalize(view, norm_reward=scale_rewards)
        self._watch: Watch | None = None

    def _adopt(self, model: BaseAlgorithm) -> None:
        self.model = model
        extend_saves(model, self._completed)
        self._normalised.gamma = getattr(model, "gamma", self._normalised.gamma)

    def _next_seed(self) -> list[int] | None:
        return None if self._seed is None else [self._seed, self.history.steps]

    def evaluation_env(self, env: EnvSource | VecEnv | None = None) -> VecEnv:
        """`env`, or a new copy, as `model` must see it: for `EvalCallback` and `evaluate_policy`.

        It follows the statistics and the certificate of training, and changes neither. Its rewards
        are the environment's own.

        env: a bare environment, a function that makes one, or a VecEnv of such.
        """
        layers = self.guard, self._scale, self._repeat, self._in_flight
        result: VecEnv = stack.for_evaluation(env, self._normalised, self._copies, *layers)
        if env is None and (seed := self._next_seed()):
            result.seed(int(np.random.default_rng([*seed, _EVALUATION_STREAM]).integers(2**31)))
        has_images = isinstance(self.model.env, VecTransposeImage)
        return VecTransposeImage(result) if has_images else result

    def _callbacks(self) -> list[BaseCallback]:
        return [ShieldLogger()]

    def learn(self, total_timesteps: float, callback: Any = None, **options: Any) -> Self:
        """Train for this many more steps. As in SB3, the last rollout is always completed.

        total_timesteps: of all copies together.
        callback: one of SB3's, a function, or a list of those.
        options: for the algorithm's own `learn`.
        """
        steps = step_count(total_timesteps, "total_timesteps")
        given = callback if isinstance(callback, list | tuple) else [callback]
        callbacks = self._callbacks() + [_as_callback(each) for each in given if each is not None]
        replace_environments(CallbackList(callbacks), self._environment_for)
        options = {"reset_num_timesteps": False, **options}
        usual = inspect.signature(type(self.model).learn).parameters.get("tb_log_name")
        name = options.get("tb_log_name", usual.default if usual else type(self.model).__name__)
        self._resume_episodes()
        end = steps + (0 if options["reset_num_timesteps"] else self.model.num_timesteps)
        with own_run(self.model, self._runs, name, options["reset_num_timesteps"]):
            self.model.learn(steps, callbacks if callbacks[1:] else callbacks[0], **options)
        if self.model.num_timesteps >= end:  # Stopped by a callback, SB3 misses its last step.
            self._watch = Watch(each.env for each in self._copies.training)
        return self

    def _environment_for(self, evaluation: EvalCallback) -> VecEnv:
        if vars(evaluation.eval_env).get("leader") is self._normalised:
            return evaluation.eval_env
        try:
            return self.evaluation_env(evaluation.eval_env)
        except SafeGymError as error:
            raise SafeGymError(
                f"{type(evaluation).__name__} cannot use its environment: {error}. "
                "Give it agent.evaluation_env(), or that of a bare environment"
            ) from None

    def _resume_episodes(self) -> None:
        """They start afresh if exploring, evaluating or an error may have moved a plant."""
        watch, self._watch = self._watch, None
        is_unmoved = watch is not None and watch.end()
        if is_unmoved and self.guard is not None:
            is_unmoved = self.guard.watch.stale() is None
        if is_unmoved and self.model.get_vec_normalize_env() is self._normalised:
            return
        self.model.set_env(self._normalised)
        if isinstance(buffer := getattr(self.model, "replay_buffer", None), HerReplayBuffer):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The last trajectory")
                buffer.truncate_last_trajectory()

    def _proposals(self, batch: Any, *arguments: Any, **options: Any) -> tuple[Array, Any]:
        normalised: Any = self._normalised.normalize_obs(batch)
        actions, state = self.model.predict(normalised, *arguments, **options)
        return self._scale(actions), state

    def _own_actions(self, seen: Any) -> Array:
        return self._proposals(seen, deterministic=True)[0]

    def propose(self, observation: Any, deterministic: bool = True) -> Array:
        """The policy's own action for the environment, with no shield.

        observation: one or a batch, in the environment's own units.
        deterministic: False draws it from the policy's distribution.
        """
        if self._in_flight is not None:
            raise SafeGymError(
                "`propose` has no memory, and with a `delay` or an input's `rate` the policy needs "
                "the actions in flight. Use `predict`, and pass its `state` back"
            )
        batch = batch_of(self.env.observation_space, observation)
        return batch.answer(self._proposals(batch.values, deterministic=deterministic)[0])

    def predict(
        self,
        observation: Any,
        state: tuple[Array, ...] | None = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, tuple[Array, ...] | None]:
        """The action for one observation or a batch, shielded if there is a shield.

        observation: in the environment's own units. Any other scaling cannot be seen, and voids
            the proof. The action is proved for one step of the plant.
        state: the second result of the last call. It is None where nothing needs remembering.
            With a `delay`, a `rate` or a hidden state, None means that every copy was just reset.
        episode_start: whether each copy has just been reset.
        deterministic: False draws the proposal from the policy's distribution.
        """
        options: dict[str, Any] = {"deterministic": deterministic}
        has_past = self._in_flight or (self.guard and self.guard.shield.system.keys_with_memory)
        if has_past and getattr(observation, "is_own", False):
            return self._for_evaluation(observation, state, episode_start, options)
        batch = batch_of(self.env.observation_space, observation)
        starts = None if episode_start is None else np.full(batch.size, episode_start, bool)
        fresh = np.full(batch.size, state is None) | (False if starts is None else starts)
        if has_past:
            self._notice_dropped_state(state is None and not np.all(starts))
        guard, seen, kept = (
            self.guard and self.guard.fork(batch.size),
            batch.values,
            [*(state or ())],
        )
        if self.guard is not None and guard is not None:
            states = onto_walls(guard.shield, self.guard.first_states(batch.given))
            if not guard.has_memory:
                fresh[:] = True
            elif state is not None:
                guard.recall(kept.pop())
                # An environment that repeats has taken steps which it never saw.
                if self._repeat > 1 and not has_past:
                    fresh |= guard.are_lost(states)
            if fresh.any():
                guard.admit(states[fresh], fresh)
            if takes_masks(self.model):
                options["action_masks"] = guard.masks(states)
        if (in_flight := self._in_flight) is not None:
            pending = in_flight.queue.at_start(batch.size)
            if state is not None:
                if not kept or np.shape(kept[-1]) != pending.shape:
                    raise SafeGymError(
                        "state: must be what `predict` last gave for these same copies"
                    )
                pending[~fresh] = kept.pop()[~fresh]
            seen = in_flight.joined(seen, pending)
        actions, own = self._proposals(seen, tuple(kept) or None, starts, **options)
        if guard is not None:
            actions = guard.act(states, actions).actions
        later = [*(own or ()), *([in_flight.after(pending, actions)] if in_flight else [])]
        later += [guard.remembered()] if guard is not None and guard.has_memory else []
        return batch.answer(actions), tuple(later) or None

    def _for_evaluation(
        self, observation: Any, state: Any, starts: Any, options: dict[str, Any]
    ) -> tuple[Array, Any]:
        """`evaluation_env` has its own pilot, and a second would not know what that one changed."""
        batch = batch_of(self._normalised.observation_space, observation)
        actions, state = self._proposals(batch.values, state, starts, **options)
        return batch.answer(actions), state

    def _notice_dropped_state(self, is_fresh: bool) -> None:
        self._fresh_calls = self._fresh_calls + 1 if is_fresh else 0
        if self._fresh_calls == _MOST_FRESH_CALLS:
            warnings.warn(
                "`predict` keeps being called with no `state`, so it takes each step as the first "
                "of an episode. Within an episode of this plant that voids the proof: pass back "
                "its second result. If these are starts, say episode_start=True",
                stacklevel=3,
            )

    def _members(self) -> dict[str, bytes]:
        details = {
            "seed": self._seed,
            "n_envs": self._normalised.num_envs,
            "copies_are_made": self._copies.are_made,
            "history": archive.stored_history(self.history),
            "penalty": archive.stored_penalty(self.penalty),
            "scale_rewards": self._normalised.norm_reward,
            "normalisation": self._normalised.statistics(),
            "tensorboard_runs": self._runs,
            "action_repeat": self._repeat,
            "check_dt": self.guard is None or self.guard.check_dt,
        }
        members = archive.members_of(self.model, self.guard, details)
        return members | stored_env.pack(self.env, self._action_space)

    def _completed(self, model_file: bytes, _: object) -> bytes:
        return archive.zipped(self._members(), onto=model_file)

    def save(self, folder: PathLike) -> None:
        """Write agent.zip, which holds everything, atomically; and shield.npz beside it.

        folder: it is made if need be.
        """
        archive.write(folder, self.model, self._members())

    @classmethod
    def load(
        cls, folder: PathLike, env: EnvSource | None = None, device: torch.device | str = "cpu"
    ) -> Self:
        """Restore an agent, with its own environment or `env`. Load only files that you trust.

        folder: that of `save`; or a file that an SB3 callback wrote for `model`, or its folder.
        env: needed only to train on, and only if the old one cannot be made again.
        device: torch's, for the policy.
        """
        try:
            device = get_device(device)
        except (RuntimeError, TypeError) as error:
            raise SafeGymError(f"device: {error}") from None
        agent = cls.__new__(cls)
        agent._restore(archive.Stored(folder), env, device)
        return agent

    def _restore(self, stored: archive.Stored, env: EnvSource | None, device: torch.device) -> None:
        with stored.reading():
            details, self.guard = stored.details, stored.guard()
            self.history = archive.history_from(details["history"])
            self.penalty = archive.penalty_from(details["penalty"])
            self._seed, self._runs = details["seed"], details.get("tensorboard_runs", {})
            if env is None:
                env = stored_env.unpack(stored.members, details.get("copies_are_made", False))
            space = stored_env.action_space(stored.members)
            settings = details["n_envs"], details["scale_rewards"], space
            repeat = whole(details.get("action_repeat", 1), "action_repeat")
        copies = Copies(env)
        self._repeat = copies.first.repeat if copies.first.repeat > 1 else repeat
        if self.guard is not None:
            self.guard.check_dt = _checks_dt(self.guard, copies.first, details.get("check_dt"))
        self._connect(copies, *settings)
        with stored.reading():
            self._adopt(stored.model(self._normalised, device))
            self._normalised.restore(details["normalisation"])


def _system_of(env: Any) -> Any:
    """That of a simulator of ours, or of the referee that watches someone else's."""
    return attribute(env, "system") or getattr(attribute(env, "referee"), "system", None)


def _checks_dt(guard: Guard, first: Copy, stored: bool | None) -> bool:
    """`stored` is None in a file from before the check, whose owner had no way to waive it."""
    if first.guard is not None:
        return first.guard.check_dt and stored is not False
    if stored is None:
        try:
            TimeStepCheck(guard.shield.system, [shown_by(first.env)])
        except TimeStepError as error:
            warnings.warn(f"this agent's proof may not hold: {error}", stacklevel=1)
            return False
    return stored is not False


def takes_masks(model: BaseAlgorithm) -> bool:
    return "action_masks" in inspect.signature(model.predict).parameters


def step_count(value: Any, key: str) -> int:
    """SB3's users write 1e5."""
    is_whole_float = isinstance(value, float | np.floating) and float(value).is_integer()
    return whole(int(value) if is_whole_float else value, key, least=0)


def _usual_policy(algorithm: type[BaseAlgorithm], observations: spaces.Space[Any]) -> str:
    kind = "MultiInput" if isinstance(observations, spaces.Dict) else "Mlp"
    recurrent = f"{kind}LstmPolicy"
    return recurrent if recurrent in algorithm.policy_aliases else f"{kind}Policy"


def _as_callback(callback: Any) -> BaseCallback:
    return callback if isinstance(callback, BaseCallback) else ConvertCallback(callback)
