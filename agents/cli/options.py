"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from safe_gym import Construction

DEFAULT_ENV = "safe_gym/Uncertain1D-v0"

Env = Annotated[str, Option(help="A Gymnasium id, or a plant file.")]
Algo = Annotated[
    str, Option(help="ppo or a2c; sac or td3 for continuous inputs; dqn for a finite one.")
]
Steps = Annotated[int, Option(help="Steps for each run, exploration included.")]
Seed = Annotated[int, Option(help="The random seed.")]
Delta = Annotated[float, Option(help="The chance that the guarantee fails, for the whole run.")]
Mode = Annotated[str, Option(help="invariant keeps the plant safe; stabilize also settles it.")]
Method = Annotated[str, Option(help="The proof: grid (up to 3 states), tube (up to 24) or auto.")]
Copies = Annotated[int | None, Option(help="Copies of the plant; by default 5 for ppo, else 1.")]
Log = Annotated[Path | None, Option(help="A log to start from: CSV, xlsx, MAT, Parquet or NPZ.")]
LogPrecision = Annotated[
    list[str] | None,
    Option(metavar="NAME=ERROR", help="A bound on a logged variable's error. May be repeated."),
]
LogColumn = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=COLUMN",
        help="The log's column for a name: its heading, or its number from 1. May be repeated.",
    ),
]
Out = Annotated[Path | None, Option(help="The output folder; by default a new one under runs/.")]
Check = Annotated[bool, Option(help="First test the file on a few unshielded steps of a copy.")]
Jobs = Annotated[int | None, Option(min=1, help="Processes to use; by default one a core.")]
Correction = Annotated[str, Option(help="Reward lost for each unit of correction, or auto.")]
Beta = Annotated[
    str,
    Option(help="The band's width: corrected, paper, or a number of deviations (no guarantee)."),
]
Product = Annotated[
    str,
    Option(
        help="How an unknown times its slope is bounded: interval, or second-gp (no guarantee)."
    ),
]
Margins = Annotated[str, Option(help="Margins between grid points: local, or the paper's global.")]


def correction(text: str) -> Any:
    """A number, or else a word for `Settings` to judge."""
    try:
        return float(text)
    except ValueError:
        return text


def construction(beta: str, product: str, margins: str) -> Construction:
    try:
        return Construction(float(beta), product, margins)
    except ValueError:
        return Construction(beta, product, margins)
