"""SB3 callbacks that share, save and log the shield of a plain model."""

from __future__ import annotations

from collections import deque
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, unwrap_vec_wrapper

from safe_gym import SafeGymError, Shield

from ..patches.evaluations import evaluations_in
from ..patches.saving import extend_saves, save_as
from .guard import Learn
from .sb3 import VecShieldWrapper
from .sources import SHIELD_FILE, shield_bytes, unzipped_shield


def _wrapper_in(env: VecEnv, role: str) -> VecShieldWrapper:
    wrapper = unwrap_vec_wrapper(env, VecShieldWrapper)
    if wrapper is None:
        raise SafeGymError(f"ShieldKeeper needs a VecShieldWrapper in the environment of {role}")
    return wrapper


def _share(shield: Shield, wrapper: VecShieldWrapper, learn: Learn) -> None:
    if wrapper.shield.system.to_dict() != shield.system.to_dict():
        raise SafeGymError(
            "the shield of training is for another plant than this environment's shield is"
        )
    wrapper.use(shield, learn)


class NormalizeWithShield(VecNormalize):
    """Its file holds the shield too, since scripts load no other file for an environment."""

    def __getstate__(self) -> dict[str, Any]:
        guard = _wrapper_in(self.venv, "training").guard
        guard.flush()
        return super().__getstate__() | {"saved_shield": shield_bytes(guard.shield)}

    def set_venv(self, venv: VecEnv) -> None:
        super().set_venv(venv)
        data = vars(self).pop("saved_shield")
        wrapper = unwrap_vec_wrapper(venv, VecShieldWrapper)
        if wrapper is None:
            save_as(self, VecNormalize)
        else:
            _share(unzipped_shield(data), wrapper, wrapper.guard.learn)


class ShieldKeeper(BaseCallback):
    """For a plain SB3 model behind a `VecShieldWrapper`. A `SafeAgent` needs none.

    Each `EvalCallback` gets the shield of training, and teaches it nothing. The shield is saved as
    shield.npz beside each file of the model, and comes back with `VecNormalize.load`.

    verbose: as for any SB3 callback. This one prints nothing.
    """

    def _on_training_start(self) -> None:
        self._wrapper = _wrapper_in(self.training_env, "training")
        for evaluation in evaluations_in(self.locals["callback"]):
            wrapper = _wrapper_in(evaluation.eval_env, "evaluation")
            if wrapper is not self._wrapper:
                _share(self._wrapper.shield, wrapper, learn=False)
        statistics = self.model.get_vec_normalize_env()
        if type(statistics) is VecNormalize:
            save_as(statistics, NormalizeWithShield)
        if "save" not in vars(self.model):
            extend_saves(self.model, self._save_beside)

    def _save_beside(self, data: bytes, path: Path | None) -> bytes:
        if path is not None:
            self._wrapper.guard.flush()
            self._wrapper.shield.save(path.with_name(SHIELD_FILE))
        return data

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        self._wrapper.guard.certify()


class ShieldLogger(BaseCallback):
    """Logs rollout/ep_cost_mean and rollout/ep_corrections_mean, in any order of wrappers.

    window: the number of episodes in each mean.
    """

    def __init__(self, window: int = 100) -> None:
        super().__init__()
        self._episodes: deque[tuple[float, float]] = deque(maxlen=window)

    def _last_infos(self) -> Any:
        """ARS tells its callbacks nothing of a step."""
        wrapper = unwrap_vec_wrapper(self.training_env, VecShieldWrapper)
        if wrapper is not None:
            return wrapper.last_infos
        return getattr(self.training_env.unwrapped, "buf_infos", ())

    def _on_step(self) -> bool:
        for info in self.locals.get("infos") or self._last_infos():
            if "episode_cost" in info:
                self._episodes.append((info["episode_cost"], info["episode_corrections"]))
                cost, corrections = np.mean(self._episodes, axis=0)
                self.logger.record("rollout/ep_cost_mean", cost)
                self.logger.record("rollout/ep_corrections_mean", corrections)
        return True
