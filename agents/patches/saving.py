"""Lets SB3's own callbacks and scripts save what a model needs besides its weights."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from safe_gym.support import files

Extension = Callable[[bytes, Path | None], bytes]


def plain_file(
    model: BaseAlgorithm, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None
) -> bytes:
    """What SB3 alone would write."""
    type(model).save(model, buffer := io.BytesIO(), [*(exclude or ()), "save"], include)
    return buffer.getvalue()


def extend_saves(model: BaseAlgorithm, extend: Extension) -> None:
    """From now on `model.save` writes `extend(SB3's file, its path)`, atomically."""
    vars(model)["save"] = partial(_save, model, extend)


def save_as(statistics: VecNormalize, kind: type[VecNormalize]) -> None:
    """A script holds this very object, so only a change of its class can change its file."""
    statistics.__class__ = kind


def _save(
    model: BaseAlgorithm, extend: Extension, path: Any, exclude: Any = None, include: Any = None
) -> None:
    data = plain_file(model, exclude, include)
    if isinstance(path, str | os.PathLike):
        target = Path(path) if Path(path).suffix else Path(f"{Path(path)}.zip")
        files.write_atomically(target, extend(data, target))
    else:
        path.write(extend(data, None))
