"""results.json, with a digest of what it says, so that no changed figure passes for a result."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from safe_gym import SafeGymError
from safe_gym.support import files

RESULTS_FORMAT = 1

_DIGEST, _SETTINGS_DIGEST = "sha256", "settings_sha256"
_OPENING = b'{"kind": "results", "format": '

# Files of earlier releases have no digest, so damage shows only where it breaks their form.
_OLD_KEYS = {"kind", "format", "settings", "versions", "runs", "failures", "certificate", "audit"}
_OLD_SETTINGS = {
    *("command", "env", "plant", "log_sha256", "methods", "seeds", "seed", "algo", "steps", "name"),
    *("delta", "mode", "method", "n_envs", "construction", "penalty", "lagrangian_rate", "rule"),
    *("correction_penalty", "exploration_steps", "hyperparameters", "plants"),
}
_OLD_RUN = {
    *("method", "seed", "steps", "violations", "return", "evaluation", "void_reasons", "episodes"),
    *("corrected_share", "uncertified_steps", "trajectory", "certified_share", "share_samples"),
    *("growth", "correction_penalty", "shield_off", "random_return", "cost_multiplier", "back_off"),
}
_OLD_EVALUATION = {"return", "violations", "corrected_share", "steps"}


def _digest(results: Mapping[str, Any]) -> str:
    """Of the values as they read back, so that spacing and the order of keys do not count."""
    text = json.dumps(json.loads(json.dumps(results)), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def pack(results: Mapping[str, Any]) -> bytes:
    """The settings come early, with a digest of their own, so that they outlast most damage."""
    first = {key: results[key] for key in ("kind", "format", "settings")}
    whole = {**first, _SETTINGS_DIGEST: _digest(results["settings"]), **results}
    return json.dumps(whole | {_DIGEST: _digest(whole)}).encode()


def unpack(data: bytes) -> dict[str, Any]:
    """Undo `pack`. Call it inside `files.reading`."""
    results = dict(json.loads(data))
    files.require_format(results, "results", RESULTS_FORMAT)
    if _DIGEST not in results:
        _require_old_form(results)
    elif results.pop(_DIGEST) != _digest(results):
        raise ValueError("its values do not match their digest, as after an edit")
    results.pop(_SETTINGS_DIGEST, None)
    return results


def is_damaged(data: bytes) -> bool:
    """A whole file of another kind, or of a newer format, is not."""
    try:
        results = json.loads(data)
    except (ValueError, RecursionError):
        return True
    try:
        if isinstance(results, dict):
            unpack(data)
    except SafeGymError:
        return False
    except (LookupError, ValueError, TypeError, AttributeError):
        return True
    return False


def begins_like_ours(data: bytes) -> bool:
    return data.startswith(_OPENING)


def is_barely_begun(data: bytes) -> bool:
    """As a crash may leave it: too short to tell whose it is."""
    return _OPENING.startswith(data.rstrip(b"\0"))


def shows_settings(damaged: bytes, settings: Mapping[str, Any]) -> bool:
    """Whether a damaged file was surely written for these settings."""
    if _SETTINGS_DIGEST.encode() in damaged:
        return _digest(settings).encode() in damaged
    return f'"settings": {json.dumps(settings)}'.encode() in damaged


def _require_old_form(results: Mapping[str, Any]) -> None:
    settings = results["settings"]
    tables = [(results, _OLD_KEYS), (settings, _OLD_SETTINGS)]
    for run in results["runs"]:
        tables.append((run, _OLD_RUN))
        for evaluation in (run["evaluation"], run.get("shield_off", run["evaluation"])):
            tables.append((evaluation, _OLD_EVALUATION))
            if evaluation["steps"] <= 0:
                raise ValueError("an evaluation has no steps")
        if run["method"] not in settings["methods"] or run["seed"] not in settings["seeds"]:
            raise ValueError(f"its settings have no run {run['method']!r} of seed {run['seed']}")
        for rows in ("episodes", "trajectory", "growth"):
            np.array(run.get(rows, ()), float)  # It raises for rows of unequal length.
    for table, known in tables:
        if unknown := table.keys() - known:
            raise ValueError(f"it has the unknown key {min(unknown)!r}")
