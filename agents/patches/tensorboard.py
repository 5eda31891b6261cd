"""Each agent's own TensorBoard run. SB3 would go on with the newest, whoever began it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import configure
from stable_baselines3.common.utils import get_latest_run_id


@contextmanager
def own_run(model: BaseAlgorithm, runs: dict[str, int], name: str, is_new: bool) -> Iterator[None]:
    """`runs` has the number of this agent's run under each name, and is kept up to date."""
    root = model.tensorboard_log
    if root is None or model._custom_logger:
        yield
        return
    if is_new or name not in runs or not Path(root, f"{name}_{runs[name]}").is_dir():
        runs[name] = get_latest_run_id(str(root), name) + 1
    folder, logger = str(Path(root, f"{name}_{runs[name]}")), getattr(model, "_logger", None)
    if logger is None or logger.dir != folder:
        logger = configure(folder, ["stdout"] * (model.verbose > 0) + ["tensorboard"])
    model.set_logger(logger)
    try:
        yield
    finally:
        model._custom_logger = False
