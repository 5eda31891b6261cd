"""A digest of a module's source, and of every source in its package that it comes to import."""

import ast
import hashlib
import sys
from collections.abc import Iterator
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

_first_read: dict[Path, bytes] = {}


def digest(module: str) -> bytes:
    """Raises OSError if a source is missing, or may not be the one that this process runs."""
    sources: dict[str, bytes] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        if name not in sources:
            path = _file_of(name)
            if path is None:
                raise FileNotFoundError(f"{name} has no source file in a package")
            sources[name] = path.read_bytes()
            if _first_read.setdefault(path, sources[name]) != sources[name]:
                raise OSError(f"{path} changed after it was imported")
            package = name if path.name == "__init__.py" else name.rpartition(".")[0]
            pending += _imports_within(package, sources[name])
    return hashlib.sha256(repr(sorted(sources.items())).encode()).digest()


def _file_of(module: str) -> Path | None:
    top, *inner = module.split(".")
    for root in getattr(sys.modules.get(top), "__path__", ()):
        stem = Path(root, *inner)
        for path in (stem / "__init__.py", stem.with_name(f"{stem.name}.py")):
            if path.is_file():
                return path
    return None


@cache
def _imports_within(package: str, source: bytes) -> tuple[str, ...]:
    top = package.partition(".")[0]
    named = (name for node in _statements(ast.parse(source)) for name in _bound_by(node, package))
    return tuple(name for name in named if name.partition(".")[0] == top)


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """At any depth. `ast.walk` would visit every expression too, at each import of the package."""
    for block in ("body", "orelse", "finalbody", "handlers", "cases"):
        for inner in getattr(node, block, ()):
            yield inner
            yield from _statements(inner)


def _bound_by(node: ast.AST, package: str) -> Iterator[str]:
    """The modules that a statement gives access to. Parents that merely run are not among them."""
    if isinstance(node, ast.ImportFrom):
        origin = resolve_name("." * node.level + (node.module or ""), package)
        for alias in node.names:
            submodule = f"{origin}.{alias.name}"
            yield submodule if alias.name != "*" and _file_of(submodule) else origin
    elif isinstance(node, ast.Import):
        for alias in node.names:
            parts = alias.name.split(".")
            first = len(parts) if alias.asname else 1  # `import a.b` binds `a` as well.
            yield from (".".join(parts[:count]) for count in range(first, len(parts) + 1))
