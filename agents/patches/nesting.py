"""The layers of a wrapped environment."""

from collections.abc import Iterator
from typing import Any


def layers(env: Any, inner: str = "env") -> Iterator[Any]:
    """An environment and all that it wraps, outermost first."""
    while env is not None:
        yield env
        env = vars(env).get(inner)


def is_from_a_library(layer: Any) -> bool:
    return type(layer).__module__.startswith(("gymnasium.", "stable_baselines3."))
