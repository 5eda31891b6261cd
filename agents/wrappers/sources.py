"""From whatever a user gives as `shield` to a `Shield`."""

from __future__ import annotations

import os
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from safe_gym import SafeGymError, Shield, System
from safe_gym.support import files

from .stock_physics import stock_plant

ShieldSource = Shield | System | files.PathLike | None

SHIELD_FILE = "shield.npz"


def resolve_shield(source: ShieldSource, env: Any, ask: Callable[[str], Any]) -> Shield:
    """`ask` reads an attribute of the environment, or gives None."""
    source = ask("system") if source is None else source
    if source is None:
        if (stock := stock_plant(env)) is None:
            raise SafeGymError(
                "this environment has no plant of its own. Pass a Shield, a System or a plant file"
            )
        source = stock.system
    if isinstance(source, Shield | System):
        return source if isinstance(source, Shield) else Shield(source)
    if not isinstance(source, str | os.PathLike):
        raise SafeGymError(f"shield: must be a Shield, a System or a path, got {source!r:.60}")
    path = Path(source, SHIELD_FILE) if Path(source).is_dir() else Path(source)
    # A plant file may be a pipe, which can be read only once.
    if path.is_file() and zipfile.is_zipfile(path):
        with files.reading(path, "shield"), zipfile.ZipFile(path) as archive:
            if SHIELD_FILE in archive.namelist():  # An agent's file.
                return unzipped_shield(archive.read(SHIELD_FILE))
    elif path.suffix.lower() not in (".npz", ".zip"):
        return Shield(System.from_toml(source))
    return Shield.load(path)


@contextmanager
def known_as(copy: files.PathLike, name: str) -> Iterator[None]:
    """Errors about a temporary copy name the file that the user has."""
    try:
        yield
    except SafeGymError as error:
        raise type(error)(str(error).replace(str(copy), name)) from None


def unzipped_shield(data: bytes) -> Shield:
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, SHIELD_FILE)).write_bytes(data)
        with known_as(path, SHIELD_FILE):
            return Shield.load(path)


def shield_bytes(shield: Shield) -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        shield.save(path := Path(scratch, SHIELD_FILE))
        return path.read_bytes()
