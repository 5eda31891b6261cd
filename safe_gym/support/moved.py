"""Modules and classes under their old names. Stored agents hold pickles that use those."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# A package takes its modules along.
_MOVED = {
    "arrays": "support.arrays",
    "certified_set": "sets.interface",
    "construction": "sets.construction",
    "files": "support.files",
    "gp": "learning.gp",
    "gp.belief": "learning.belief",
    "grid": "sets.grid",
    "learning.parameters": "learning.transitions.parameters",
    "learning.steps": "learning.transitions.steps",
    "plant.formula": "expressions.stored_trees",
    "plant.functions": "expressions.stored_trees",
    "plant.interval": "expressions.interval",
    "registration": "plant.registration",
    "sets.grid.halo": "sets.grid.detour_legs",
    "agents.agent": "agents.training.agent",
    "agents.archive": "agents.training.archive",
    "agents.exploration": "agents.training.exploration",
    "agents.normalising": "agents.training.normalising",
    "agents.safe_agent": "agents.training.safe_agent",
    "agents.training_env": "agents.training.layers",
    "agents.training.monitors": "agents.patches.monitors",
    "agents.wrappers.keeper": "agents.wrappers.callbacks",
    "agents.wrappers.saving": "agents.patches.saving",
}
# By the old name of a module above: the classes that were renamed as it moved.
_RENAMED = {"sets.grid.halo": {"Halo": "DetourLegs"}}
_PREFIX = "safe_gym."


def _present_name(old: str) -> str | None:
    package, _, module = old.partition(".")
    if old in _MOVED:
        return _MOVED[old]
    return f"{_MOVED[package]}.{module}" if package in _MOVED else None


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        present = name.startswith(_PREFIX) and _present_name(name.removeprefix(_PREFIX))
        return ModuleSpec(name, self, origin=_PREFIX + present) if present else None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ and module.__spec__.origin
        present = sys.modules[module.__name__] = import_module(module.__spec__.origin)
        for old, new in _RENAMED.get(module.__name__.removeprefix(_PREFIX), {}).items():
            setattr(present, old, getattr(present, new))


def forward_old_names() -> None:
    # First, or Python would load a moved package's files a second time under the old name.
    sys.meta_path.insert(0, _Forwarder())
