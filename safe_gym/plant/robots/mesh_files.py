"""Finds the mesh files that a URDF names, though nothing says where its packages are."""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ...errors import SafeGymError

_SCHEME = re.compile(r"^\w+://|^\$\(find ([^)]*)\)")
_PACKAGE = re.compile(r"(?:(?:package|model):/+|\$\(find )([^/)]+)")


class _Match(NamedTuple):
    path: Path
    root: Path  # The folder that stands for `owner`.
    owner: str  # The name's package, or else the folders that were dropped from it.
    is_guess: bool


class MeshFiles:
    """`names` are all that the model has, and `folders` are where a search starts."""

    def __init__(self, names: Iterable[str], folders: Sequence[Path]) -> None:
        self._names, self._folders, self._warned = sorted({*names}), folders, set[str]()
        self._matches: dict[str, _Match | None] = {}

    def find(self, name: str) -> Path:
        if (match := self._best(name)) is None:
            raise SafeGymError("it is not in the model's folder or in any above it")
        if not match.is_guess:
            return match.path
        for other in filter(_package, self._names) if _package(name) else ():
            rival = self._best(other)
            if rival and rival.root == match.root and rival.owner != match.owner:
                raise SafeGymError(
                    f"the package {match.owner} was not found, and {match.path} may be a file of "
                    f"{rival.owner}. Give each package a folder of its name, above the model or "
                    "beside one that is"
                )
        if match.owner not in self._warned:
            self._warned.add(match.owner)
            warnings.warn(
                f"{match.owner} was not found, so {match.root} is taken for it, and the mesh "
                f"{name} is read from {match.path}. Check that this is the right file",
                stacklevel=1,
            )
        return match.path

    def _best(self, name: str) -> _Match | None:
        if name not in self._matches:
            found = (match for folder in self._folders for match in _matches(name, folder))
            try:
                self._matches[name] = min(found, key=lambda match: match.is_guess, default=None)
            except OSError as error:
                raise SafeGymError(f"cannot look for {name}: {error.strerror}") from None
        return self._matches[name]


def _package(name: str) -> str:
    found = _PACKAGE.match(name.strip().replace("\\", "/"))
    return found[1] if found else ""


def _matches(name: str, folder: Path) -> Iterator[_Match]:
    """Ever shorter ends of the name are tried on the way up, and last the file's name alone."""
    path, package = Path(_SCHEME.sub(r"\1", name.strip().replace("\\", "/"))), _package(name)
    parts, roots = path.parts[bool(path.anchor) :], [folder.resolve(), *folder.resolve().parents]
    if not package and (folder / path).is_file():
        yield _Match(folder / path, folder, "", False)
        return
    for cut in range(len(parts)):
        dropped = [part for part in parts[:cut] if part != ".."]
        for root in roots[: 1 if cut == len(parts) - 1 else None]:
            if not (place := root.joinpath(*parts[cut:])).is_file():
                continue
            if dropped:
                is_guess = not _is_folder_of(package or dropped[-1], root)
                yield _Match(place, root, package or "/".join(dropped), is_guess)
            else:
                yield _Match(place, (root / package).resolve(), package, False)


def _is_folder_of(package: str, folder: Path) -> bool:
    """By its manifest, or else by its name, to which a download adds a branch: kit-main."""
    if (manifest := folder / "package.xml").is_file():
        name = re.escape(package.encode())
        return bool(re.search(rb"<name>\s*%s\s*</name>" % name, manifest.read_bytes()))
    return folder.name == package or folder.name.startswith(f"{package}-")
