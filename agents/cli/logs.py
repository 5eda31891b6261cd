"""`--log` and the flags that go with it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from safe_gym import SafeGymError
from safe_gym.logs.reading import read_log

from ..experiments.plant import Plant
from .terminal import progress

_QUICK_BYTES = 4 * 1024**2


def with_log(
    plant: Plant,
    path: Path | None,
    precisions: list[str] | None,
    columns: list[str] | None,
    *,
    for_fit: bool = False,
) -> Plant:
    reading = log_options(path, precisions, columns)
    if path is None:
        return plant
    is_quick = not path.is_file() or path.stat().st_size < _QUICK_BYTES
    with progress("Reading the log", is_quick=is_quick) as bar:
        task = bar.add_task("Reading the log", total=1)
        log = read_log(
            path,
            plant.system,
            **reading,
            trust_prior=not for_fit,
            with_digest=not for_fit,
            progress=lambda share: bar.update(task, completed=share),
        )
    return replace(plant, log=log)


def log_options(
    path: Path | None, precisions: list[str] | None, columns: list[str] | None
) -> dict[str, Any]:
    """The flags, as keywords for a reader of logs."""
    if path is None and (precisions or columns):
        raise SafeGymError("--log-precision and --log-column need --log")
    sizes = pairs(precisions, "--log-precision", "NAME=ERROR")
    names = pairs(columns, "--log-column", "NAME=COLUMN")
    return {
        "precision": {name: _size(name, text) for name, text in sizes.items()},
        "columns": {name: column or None for name, column in names.items()},
    }


def pairs(words: list[str] | None, flag: str, form: str) -> dict[str, str]:
    found = {}
    for word in words or ():
        name, equals, value = map(str.strip, word.partition("="))
        if not equals or name in found:
            raise SafeGymError(f"{flag}: expected {form}, once for each name; got {word!r:.60}")
        found[name] = value
    return found


def _size(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise SafeGymError(f"--log-precision: {name} needs a number, got {text!r:.60}") from None
