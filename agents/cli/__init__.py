"""The `safe-gym` command. Each command imports what it needs, so that --help is quick."""

import logging
import sys
from collections.abc import Sequence

import typer

from safe_gym import SafeGymError

from . import audit, certify, check, comparing, evaluate, export, plant_files
from .terminal import Warnings, complain
from .ticker import status

_app = typer.Typer(
    help="Reinforcement learning behind a certified shield. With no command, it runs `train`.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
)
for _command in (
    comparing.train,
    comparing.compare,
    evaluate.evaluate,
    export.export,
    check.check,
    certify.certify,
    audit.audit,
    plant_files.new,
    plant_files.fit,
):
    _app.command()(_command)
_app.command(context_settings={"ignore_unknown_options": True})(plant_files.norm)


def _normalised(arguments: Sequence[str]) -> list[str]:
    """Supply `train` if no command is named, and let --methods take several words."""
    words: list[str] = []
    for word in arguments:
        if words[-2:-1] == ["--methods"] and not word.startswith("-"):
            words[-1] += f",{word}"
        else:
            words.append(word)
    has_command = words and (not words[0].startswith("-") or words[0] == "--help")
    return words if has_command else ["train", *words]


def main(arguments: Sequence[str] | None = None) -> None:
    log, handler = logging.getLogger("safe_gym"), Warnings(logging.WARNING)
    log.addHandler(handler)
    words = _normalised(sys.argv[1:] if arguments is None else arguments)
    try:
        with status.running():
            _app(words, prog_name="safe-gym")
    except (SafeGymError, OSError) as error:
        complain(f"error: {error}")
        sys.exit(1)
    finally:
        log.removeHandler(handler)
