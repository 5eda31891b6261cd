"""`evaluate`: a saved agent's return and violations, with its shield and without."""

import io
from pathlib import Path
from typing import Annotated

import typer

from safe_gym import SafeGymError
from safe_gym.support import files
from safe_gym.support.arrays import Array

from ..experiments.settings import EVALUATION_EPISODES, EVALUATION_SEED, require_seed
from ..experiments.store import read_results, runs_of
from .terminal import say, show_table
from .ticker import doing

_FRAME_MILLISECONDS, _MOST_FRAMES = 40, 500


def evaluate(
    folder: Annotated[Path, typer.Argument(help="The folder of train, compare or one agent.")],
    episodes: Annotated[int, typer.Option(min=1, help="How many.")] = EVALUATION_EPISODES,
    seed: Annotated[int, typer.Option(help="The first episode's seed.")] = EVALUATION_SEED,
    gif: Annotated[Path | None, typer.Option(help="Record the first agent's episode.")] = None,
) -> None:
    """Run saved agents, with the shield on and off. It changes nothing in the folder."""
    require_seed(seed)
    folders = _agent_folders(folder)
    doing("Playing episodes")
    from ..experiments.evaluation import play, summarise
    from ..training.agent import Agent

    rows = [["Agent", "Shield", "Return", "Violations", "Steps", "Corrected"]]
    frames: list[Array] = []
    counted_by = None
    for path in folders:
        agent, name = Agent.load(path), path.resolve().name
        for shielded in (True, False) if agent.guard else (False,):
            film = frames if gif and not frames else None
            played = play(agent, episodes, seed, shielded=shielded, frames=film)
            result, counted_by = summarise(played), played[-1].violations_by or counted_by
            cells = "{return:.4g} {violations:,} {steps:,} {corrected_share:.1%}".format(**result)
            rows.append([name, "on" if shielded else "off", *cells.split()])
        for reason in agent.guard.shield.void_reasons if agent.guard else ():
            say(f"{name} has no guarantee: {reason}.")
    show_table(rows)
    if counted_by:
        say(f"Violations are counted by {counted_by}.")
    if gif is not None:
        files.write_atomically(gif, _animation(frames))
        say(f"Saved {gif}")


def _agent_folders(folder: Path) -> list[Path]:
    if (folder / "agent.zip").exists():
        return [folder]
    if (folder / "results.json").exists() and (runs := runs_of(read_results(folder))):
        return [run.folder(folder) for run in runs]
    from ..training.archive import find

    if (checkpoint := find(folder)).exists():
        return [checkpoint]
    raise SafeGymError(f"{folder} holds no agent.zip, and no finished run of train or compare")


def _animation(frames: list[Array]) -> bytes:
    from PIL import Image

    first, *rest = map(Image.fromarray, frames[:: len(frames) // _MOST_FRAMES + 1])
    buffer = io.BytesIO()
    first.save(
        buffer, "GIF", save_all=True, append_images=rest, duration=_FRAME_MILLISECONDS, loop=0
    )
    return buffer.getvalue()
