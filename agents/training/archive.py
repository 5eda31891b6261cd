"""An agent on disk: one zip file, so that a checkpoint is replaced whole or not at all.

`save` writes agent.zip, with SB3's file inside it. SB3's callbacks write SB3's file, with the same
members added to it, so that SB3 can still read it. Either is sealed with a digest.
"""

from __future__ import annotations

import io
import json
import pickle
import sys
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import cloudpickle
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from safe_gym import SafeGymError
from safe_gym.support import archives, files

from ..patches import loading
from ..patches.saving import plain_file
from ..wrappers.guard import Guard
from ..wrappers.sources import SHIELD_FILE, shield_bytes, unzipped_shield
from .copies import UNPICKLABLE
from .layers import History
from .penalty import Penalty
from .stored_env import Absent

AGENT_FORMAT = 3
AGENT_FILE = "agent.zip"

_HEADER, _MODEL, _BUFFER = "agent.json", "model.zip", "replay_buffer.pkl"
_STATE_MAP, _STATE_MAP_CODE = "state_map.pkl", "state_map_code.pkl"

_Absent = Absent  # Stored agents of format 1 name it here.

# Each stored key, and the field that it fills. Format 1 lacks some, which keep their defaults.
_HISTORY = {
    "steps": "steps",
    "violations": "violations",
    "corrections": "corrections",
    "uncertified": "uncertified",
    "episodes": "episodes",
    "growth": "growth",
}
_PENALTY = {
    "cost": "cost",
    "learning_rate": "learning_rate",
    "correction": "correction",
    "is_tuned": "is_tuned",
    "reward_spread": "reward_spread",
    "last_size": "last_size",
}


def stored_history(history: History) -> dict[str, Any]:
    history.measured_growth()
    return {key: getattr(history, field) for key, field in _HISTORY.items()}


def history_from(stored: Mapping[str, Any]) -> History:
    return History(**{_HISTORY[key]: value for key, value in stored.items()})


def stored_penalty(penalty: Penalty) -> dict[str, Any]:
    return {key: getattr(penalty, field) for key, field in _PENALTY.items()}


def penalty_from(stored: Mapping[str, Any]) -> Penalty:
    return Penalty(**{_PENALTY[key]: value for key, value in stored.items()})


def members_of(model: BaseAlgorithm, guard: Guard | None, details: Any) -> dict[str, bytes]:
    """All but the model and the environment."""
    header = {
        "kind": "agent",
        "format": AGENT_FORMAT,
        "algorithm": [type(model).__module__, type(model).__name__],
        "learn": guard and guard.learn,
        "outside": guard and guard.outside,
        "void_reasons": guard and guard.shield.void_reasons,
        "details": details,
    }
    members = {_HEADER: json.dumps(header).encode()}
    if guard is not None:
        guard.flush()
        members[SHIELD_FILE] = shield_bytes(guard.shield)
        members |= _state_map_members(guard.own_state_map)
    return members


def _state_map_members(state_map: Any) -> dict[str, bytes]:
    """By name, and as code: its module is often the environment's, which may not be there."""
    try:
        members = {_STATE_MAP: cloudpickle.dumps(state_map)}
    except UNPICKLABLE as error:
        raise SafeGymError(f"the state map cannot be saved: {error}") from None
    module = sys.modules.get(getattr(state_map, "__module__", ""))
    if module and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
        cloudpickle.register_pickle_by_value(module)
        try:
            with suppress(*UNPICKLABLE):
                members[_STATE_MAP_CODE] = cloudpickle.dumps(state_map)
        finally:
            cloudpickle.unregister_pickle_by_value(module)
    return members


def zipped(members: Mapping[str, bytes], onto: bytes = b"") -> bytes:
    buffer = io.BytesIO(onto)
    with zipfile.ZipFile(buffer, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return archives.sealed(buffer.getvalue())


def write(folder: files.PathLike, model: BaseAlgorithm, members: dict[str, bytes]) -> None:
    members = members | {_MODEL: plain_file(model)}
    if isinstance(model, OffPolicyAlgorithm):
        model.save_replay_buffer(buffer := io.BytesIO())
        members[_BUFFER] = buffer.getvalue()
    files.write_atomically(Path(folder, AGENT_FILE), zipped(members))
    if SHIELD_FILE in members:  # A copy for controllers that have no torch.
        files.write_atomically(Path(folder, SHIELD_FILE), members[SHIELD_FILE])


def _steps_in(path: Path) -> int:
    """-1 for a zip file that is not an agent's."""
    data = files.read_bytes(path, archives.MAX_ARCHIVE_BYTES)
    with files.reading(path, "agent"), archives.opened(data) as archive:
        if _HEADER not in archive.namelist():
            return -1
        return int(json.loads(archive.read(_HEADER))["details"]["history"]["steps"])


def find(place: files.PathLike) -> Path:
    """The file itself; or in a folder agent.zip, or else the agent that has trained longest."""
    path = Path(place)
    usual, named = path / AGENT_FILE, Path(f"{path}.zip")
    if path.is_dir():
        found = [] if usual.exists() else sorted(path.glob("*.zip"))
        return max(found, key=_steps_in, default=usual)
    if path.exists() or path.suffix == ".zip":
        return path
    return named if named.exists() else usual


class Stored:
    """An agent's file, opened. Its parts are built inside `reading`."""

    def __init__(self, place: files.PathLike) -> None:
        self.path = find(place)
        data = files.read_bytes(self.path, archives.MAX_ARCHIVE_BYTES)
        with self.reading(), archives.opened(data) as archive:
            self.members = {name: archive.read(name) for name in archive.namelist()}
            if _HEADER not in self.members and "policy.pth" in self.members:
                raise SafeGymError(
                    "SB3 wrote this for a model that is not a SafeAgent's, so it has no shield or "
                    "statistics. Open it with its algorithm's own `load`"
                )
            self._header = json.loads(self.members[_HEADER])
            files.require_format(self._header, "agent", AGENT_FORMAT)
            archives.require_seal(data, self._header)
            self.details: dict[str, Any] = self._header["details"]
            self._model = self.members.get(_MODEL, data)

    @contextmanager
    def reading(self) -> Iterator[None]:
        with files.reading(self.path, "agent"):
            try:
                yield
            except ImportError as error:
                raise SafeGymError(f"it needs code that cannot be imported here: {error}") from None

    def guard(self) -> Guard | None:
        if SHIELD_FILE not in self.members:
            return None
        shield = unzipped_shield(self.members[SHIELD_FILE])
        try:
            state_map = pickle.loads(self.members[_STATE_MAP])
        except (ImportError, AttributeError):
            if _STATE_MAP_CODE not in self.members:
                raise
            state_map = pickle.loads(self.members[_STATE_MAP_CODE])
        return Guard(shield, state_map, self._header["learn"], self._header["outside"])

    def model(self, env: VecEnv, device: torch.device) -> BaseAlgorithm:
        module, name = self._header["algorithm"]
        algorithm = getattr(import_module(module), name)
        try:
            model: BaseAlgorithm = algorithm.load(io.BytesIO(self._model), env, device=device)
        except ValueError as error:
            if "spaces do not match" not in str(error):
                raise
            raise SafeGymError(f"env: it is not like the one of training. {error}") from None
        loading.forget_seeds(env)
        if isinstance(model, OffPolicyAlgorithm):
            self._fill_buffer(model)
        loading.restore_search_weights(model)
        return model

    def _fill_buffer(self, model: OffPolicyAlgorithm) -> None:
        data = self.members.get(_BUFFER)
        ending = f"{model.num_timesteps}_steps"  # As `CheckpointCallback` names its files.
        beside = self.path.with_name(
            f"{self.path.stem.removesuffix(ending)}replay_buffer_{ending}.pkl"
        )
        if data is None and beside.exists():
            data = files.read_bytes(beside, archives.MAX_ARCHIVE_BYTES)
        if data is not None:
            with warnings.catch_warnings():  # Training on does start a new episode.
                warnings.filterwarnings("ignore", "The last trajectory")
                model.load_replay_buffer(io.BytesIO(data))
        else:
            loading.wait_for_an_episode(model)
