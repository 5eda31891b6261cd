"""The environments of a user's `EvalCallback`s."""

from collections.abc import Callable, Iterator
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback, EvalCallback
from stable_baselines3.common.vec_env import VecEnv


def evaluations_in(callback: Any) -> Iterator[EvalCallback]:
    """Every `EvalCallback` in a tree of callbacks."""
    if isinstance(callback, EvalCallback):
        yield callback
    for name in ("callback", "callback_on_new_best"):
        if isinstance(child := getattr(callback, name, None), BaseCallback):
            yield from evaluations_in(child)
    for child in getattr(callback, "callbacks", ()):
        yield from evaluations_in(child)


def replace_environments(callback: Any, replacement: Callable[[EvalCallback], VecEnv]) -> None:
    for evaluation in evaluations_in(callback):
        evaluation.eval_env = replacement(evaluation)
