"""Telling a damaged file from a whole one, and moving it out of the way with nothing lost."""

import itertools
from pathlib import Path

from safe_gym.support import archives, files


def is_damaged_zip(path: Path, *members: str) -> bool:
    """Whether it is cut short, fails its digest or a checksum, or lacks one of `members`."""
    if not path.exists():
        return False
    data = files.read_bytes(path, archives.MAX_ARCHIVE_BYTES)
    try:
        with archives.opened(data) as archive:
            return not set(members) <= set(archive.namelist())
    except MemoryError:
        raise
    except Exception:  # One wrong byte can name any decompressor, and each has its own error.
        return True


def unused_name(folder: Path) -> Path:
    return next(path for n in itertools.count(1) if not (path := folder / f"damaged-{n}").exists())


def set_aside(path: Path, aside: Path) -> None:
    aside.mkdir(exist_ok=True)
    path.rename(aside / path.name)
