"""Certified shields for reinforcement learning on a plant that is only partly known."""

from pathlib import Path as _Path

from . import registration as _registration
from .certificate import Certificate
from .construction import Construction
from .errors import AssumptionError, SafeGymError, UncertifiedStateError
from .logs import observe_log
from .plant.system import System
from .registration import register_plant
from .shield import Shield

__all__ = [
    "AssumptionError",
    "Certificate",
    "Construction",
    "SafeGymError",
    "Shield",
    "System",
    "UncertifiedStateError",
    "observe_log",
    "register_plant",
]

# In a checkout, `envs` and `agents` lie beside this package. Installed, they lie inside it.
_here = _Path(__file__).parent
if not (_here / "envs" / "__init__.py").exists():
    __path__.append(str(_here.parent))

_registration.register_built_in()
