"""Shield wrappers, and an agent that explores and learns behind one."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .wrappers.single import ShieldWrapper
from .wrappers.vector import VectorShieldWrapper

if TYPE_CHECKING:
    from .training.safe_agent import SafeAgent
    from .wrappers.callbacks import ShieldKeeper, ShieldLogger
    from .wrappers.sb3 import VecShieldWrapper

__all__ = [
    "SafeAgent",
    "ShieldKeeper",
    "ShieldLogger",
    "ShieldWrapper",
    "VecShieldWrapper",
    "VectorShieldWrapper",
]

# These import torch, which takes seconds and which a controller may not have.
_ON_DEMAND = {
    "SafeAgent": ".training.safe_agent",
    "ShieldKeeper": ".wrappers.callbacks",
    "ShieldLogger": ".wrappers.callbacks",
    "VecShieldWrapper": ".wrappers.sb3",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_DEMAND:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_ON_DEMAND[name], __name__), name)
