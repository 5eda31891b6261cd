"""`new`, `fit` and `norm`: help with writing a plant file."""

from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import gymnasium
import typer

from safe_gym import SafeGymError, System
from safe_gym.expressions.parser import plain
from safe_gym.plant.schema import toml_value
from safe_gym.plant.stock.catalogue import STOCK
from safe_gym.plant.unknown import AnyUnknown, SlopeUnknown
from safe_gym.support.arrays import choice, positive
from safe_gym.support.files import blaming, write_atomically

from ..experiments.plant import Plant
from . import options, robot_files
from .logs import pairs, with_log
from .robot_verdict import first_verdict
from .terminal import say
from .ticker import doing

_MODEL_SUFFIXES = (".urdf", ".xml", ".mjcf", ".xacro")
_ESTIMATES = """\
# These are estimates from the log, not bounds, and the guarantee rests on them.
# A log says nothing of states that it never visits. The lengthscale is shortened, and the norm
# bound and noise are raised, from the best fit; widen them further with what you know."""
_RANGES = """\
# These are estimates from the log, not bounds, and the guarantee rests on them.
# A log says nothing of states that it never visits, or of a gust that it never met. Each number
# is wider than the best fit; widen it further with what you know."""


def new(
    path: Annotated[Path, typer.Argument(help="Where to write.")] = Path("plant.toml"),
    source: Annotated[
        str | None,
        typer.Option(
            "--from",
            help="A robot's URDF or MJCF file, the id of a MuJoCo simulator such as Reacher-v5, "
            f"or one of Gymnasium's {', '.join(STOCK)}.",
        ),
    ] = None,
) -> None:
    """Write a commented plant file to start from."""
    if path.exists():
        raise SafeGymError(f"{path} already exists; choose another name")
    text = _first_text(source, path)
    write_atomically(path, text.encode())
    command = "check" if "\n[environment]" in text else "certify"
    say(f"Wrote {path}. Edit it, then run: safe-gym {command} --env {path}")
    if "\n[robot]" in text:
        doing("Trying to certify it")
        say(first_verdict(path))


def _first_text(source: str | None, path: Path) -> str:
    if source is None:
        return files(__package__).joinpath("template.toml").read_text(encoding="utf-8")
    if source in STOCK:
        return STOCK[source].text
    with blaming("--from"):
        if Path(source).suffix.lower() in _MODEL_SUFFIXES:
            return robot_files.text_for_file(Path(source), path)
        if source in gymnasium.registry or ":" in source:
            return robot_files.text_for_simulator(source)
    return choice(source, [*STOCK, "Reacher-v5", "ROBOT.urdf", "ROBOT.xml"], "--from")


def fit(
    log: Annotated[Path, typer.Option(help="A log of measurements or transitions.")],
    env: options.Env = options.DEFAULT_ENV,
    log_precision: options.LogPrecision = None,
    log_column: options.LogColumn = None,
) -> None:
    """Estimate ranges, slopes and kernel settings from a log. Prints TOML."""
    from safe_gym.logs.fitting.suggestions import suggest

    plant = with_log(Plant.named(env), log, log_precision, log_column, for_fit=True)
    assert plant.log is not None
    doing("Fitting")
    with blaming(log):
        found = suggest(plant.system, plant.log)
    for samples in plant.log.kinds:
        say(f"# The fit {samples.tally}.")
    say(_ESTIMATES if any("kernel" in each.entries for each in found) else _RANGES)
    for table in found:
        _print_table(*table)


def norm(
    formulas: Annotated[
        list[str],
        typer.Argument(help="What the unknown may be, each in quotes."),
    ],
    env: options.Env = options.DEFAULT_ENV,
    unknown: Annotated[str | None, typer.Option(help="Which, if the plant has several.")] = None,
    ranges: Annotated[
        list[str] | None,
        typer.Option(
            "--range", metavar="NAME=LOW,HIGH", help="A constant's range. May be repeated."
        ),
    ] = None,
    tolerance: Annotated[
        float | None, typer.Option(help="The most to allow; by default it is traded for the norm.")
    ] = None,
) -> None:
    """Prove a norm bound and tolerance, or a bound and slope, for formulas. Prints TOML."""
    from safe_gym.learning.gp.norms import cover

    # Unknown flags arrive here, because a formula may start with a minus.
    for flag in (text for text in formulas if text.startswith("--")):
        raise SafeGymError(f"no such option: {flag:.60}")
    system = _with_ranges(Plant.named(env).system, ranges)
    stated = _chosen(system, unknown)
    if tolerance is not None:
        positive(tolerance, "--tolerance")
        if isinstance(stated, SlopeUnknown):
            raise SafeGymError(
                f"--tolerance: {stated.name} has a slope, and only a kernel takes it"
            )
    doing("Proving the bound")
    found = cover(system, stated, formulas, tolerance)
    say("# Proved on the whole state box, for each formula and any weighted mean of them.")
    _print_table(("unknowns", found.name), found.to_table(system.state_names), [])


def _chosen(system: System, name: str | None) -> AnyUnknown:
    names = system.unknown_names
    if not names:
        raise SafeGymError("this plant has no unknowns")
    if name is None and len(names) > 1:
        raise SafeGymError(f"--unknown: choose one of {', '.join(names)}")
    return system.unknowns[names.index(choice(plain(name or names[0]), names, "--unknown"))]


def _with_ranges(system: System, words: list[str] | None) -> System:
    data, ranges = system.to_dict(), {}
    for name, text in pairs(words, "--range", "NAME=LOW,HIGH").items():
        try:
            low, high = map(float, text.strip("[]").split(","))
        except ValueError:
            raise SafeGymError(f"--range: {name} needs LOW,HIGH, got {text!r:.60}") from None
        ranges[name] = [low, high]
    with blaming("--range"):
        return System(**data | {"parameters": data.get("parameters", {}) | ranges})


def _print_table(title: tuple[str, ...], entries: Mapping[str, object], notes: list[str]) -> None:
    say(f"\n[{'.'.join(map(_key, title))}]" if entries else "")
    for name, value in entries.items():
        say(f"{_key(name)} = {toml_value(value)}")
    for note in notes:
        say(f"# {note}")


def _key(name: str) -> str:
    return name if name.isascii() else f'"{name}"'
