"""Writes one shielded graph where that is sound, and otherwise the policy and the shield apart."""

from __future__ import annotations

import warnings
from pathlib import Path

from safe_gym import SafeGymError
from safe_gym.export.grid import obstacle
from safe_gym.support import files

from ..wrappers.guard import Guard
from ..wrappers.mapped_actions import MappedBox
from . import assembly, checking


def write(path: Path, parts: assembly.Parts, guard: Guard) -> list[Path]:
    if path.suffix.lower() != ".onnx":
        raise SafeGymError(f"{path}: the name must end in .onnx")
    if hasattr(parts.policy, "lstm_actor"):
        raise SafeGymError(
            "a recurrent policy cannot be exported, as the graph has no memory. Use `predict`"
        )
    if isinstance(parts.actions, MappedBox) and not parts.actions.map.is_affine:
        raise SafeGymError(
            "environment.action: a graph can find the inputs for a proposal only if this map is "
            "affine. Put what is not into [dynamics], or use `predict`"
        )
    parts.certificate.require_nonempty()
    for reason in guard.shield.void_reasons:
        warnings.warn(f"the exported shield has no guarantee: {reason}", stacklevel=3)
    why_apart = obstacle(parts.certificate)
    if guard.own_state_map is not None:
        why_apart = why_apart or "its state map is Python code"
    if why_apart is None:
        data = assembly.shielded_graph(parts).SerializeToString()
        checking.check_shielded(parts, data)
        files.write_atomically(path, data)
        return [path]
    data = assembly.policy_graph(parts).SerializeToString()
    checking.check_policy(parts, data)
    shield = path.with_suffix(".shield.npz")
    guard.shield.save(shield)  # First, so that the policy is never there without it.
    files.write_atomically(path, data)
    warnings.warn(
        f"{path} holds the policy alone, and is NOT shielded: {why_apart}. Give each `proposal` to "
        f"a pilot of {shield}, as examples/fly_exported.py does",
        stacklevel=3,
    )
    return [path, shield]
