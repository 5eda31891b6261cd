"""The text of a plant file to its tables."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ..errors import SafeGymError
from ..support.arrays import whole
from ..support.files import PathLike, blaming, decode, read_bytes, require_format
from . import schema
from .robots import embedding

PLANT_FORMAT = 3
MAX_FILE_BYTES = 100_000

_OPTIONS = (
    *("name", "cells", "wraps", "model_error", "simulation", "environment", "robot"),
    *("unknowns", "parameters", "disturbances", "signals", "sensors", "definitions"),
)
_SAFETY_OPTIONS = ("barrier_rate", "lyapunov", "lyapunov_rate", "goal", "horizon")
_SIMULATION_KEYS = ("truth", "reward", "start", "steps", "start_certified")

# A comment or a string, which must stay as it is, or else a bare word or a no-break space.
_PIECE = re.compile(
    r'''#[^\n]*|""".*?"""|\'\'\'.*?\'\'\'|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|(\w+|\u00a0)''', re.DOTALL
)


def read_plant_text(path: PathLike) -> str:
    """The text, and after it what a robot's model file holds."""
    data = read_bytes(path, MAX_FILE_BYTES)
    with blaming(path):
        text = decode(data)
        if "robot" not in text:
            return text
        return embedding.with_model(text, _tables(text), Path(path).parent)


def _legal_toml(piece: re.Match[str]) -> str:
    """TOML wants quotes round a key such as a Greek letter; people do not type them."""
    word = piece[1]
    if word is None or word.isascii():
        return piece[0]
    return " " if word.isspace() else f'"{word}"'


def _tables(text: str) -> dict[str, Any]:
    if re.search(r"(?:\.[^.=\n]*){1000}", text):  # tomllib takes quadratic time over these.
        raise SafeGymError("a key is nested deeper than any plant needs")
    try:
        document = tomllib.loads(_PIECE.sub(_legal_toml, text))
    except (ValueError, RecursionError) as error:
        raise SafeGymError(f"not valid TOML: {error}") from None
    version = whole(document.pop("format", PLANT_FORMAT), "format")
    require_format({"kind": "plant", "format": version}, "plant", PLANT_FORMAT)
    return document


def split_plant(text: str) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """The arguments of `System`, and apart from them the [simulation] table, if there is one."""
    document = _tables(text)
    if "environment" in document:
        document.setdefault("dt", None)  # The simulator may show it.
        if "simulation" in document:
            raise SafeGymError("give one simulator: either [environment] or [simulation]")
    tables = ("time", "dt", "states", "inputs", "dynamics", "safety")
    has_robot = "robot" in document
    if has_robot and embedding.TABLE in document:
        model = document.pop(embedding.TABLE)
        document["robot"] = schema.table(document["robot"], "robot") | {"model": model}
    required = ("dt",) if has_robot else tables
    arguments = schema.keyed(document, "", required, (*tables, *_OPTIONS))
    safety, needed = arguments.pop("safety", {}), [] if has_robot else ["constraints"]
    arguments |= schema.keyed(safety, "safety", needed, ("constraints", *_SAFETY_OPTIONS))
    if "simulation" not in arguments:
        return arguments, None
    return arguments, schema.keyed(arguments.pop("simulation"), "simulation", [], _SIMULATION_KEYS)
