"""The layers of a wrapped environment."""

from collections.abc import Iterator
from typing import Any


def layers(env: Any, inner: str = "env") -> Iterator[Any]:
    """An environment and all that it wraps, outermost first."""
    while env is not None:
        yield env
        env = vars(env).get(inner)
