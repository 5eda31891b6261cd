"""`check`: a plant file against its simulator or a log. `train` and `compare` run a short one."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from safe_gym import SafeGymError
from safe_gym.checking import measurements
from safe_gym.checking.shifts import shift_notes
from safe_gym.checking.verdict import Verdict, affordable_steps, percent
from safe_gym.logs.evidence import Evidence, read_evidence
from safe_gym.support.files import write_atomically

from ..experiments.driving import drive
from ..experiments.plant import Plant
from ..experiments.settings import require_seed
from ..experiments.store import default_folder
from . import options
from .logs import log_options
from .terminal import complain, say, show_table
from .ticker import doing

_STEPS, _FIRST_STEPS = 2000, 200

_Log = Annotated[Path | None, typer.Option(help="A log to test it on, in place of a simulator.")]
_Steps = Annotated[
    int | None,
    typer.Option(min=1, max=100_000, help=f"Steps of the simulator; by default up to {_STEPS:,}."),
]


def check(
    env: options.Env = options.DEFAULT_ENV,
    log: _Log = None,
    log_precision: options.LogPrecision = None,
    log_column: options.LogColumn = None,
    steps: _Steps = None,
    seed: options.Seed = 0,
    out: options.Out = None,
) -> None:
    """Test a plant file against a log, or its simulator with no shield. Exits with 1 if refuted."""
    plant, reading = Plant.named(env), log_options(log, log_precision, log_column)
    system, findings, is_untested = plant.system, [], False
    if log is None:
        evidence = _driven(plant, env, steps, require_seed(seed))
    elif steps is not None:
        raise SafeGymError("--steps counts the steps of a simulator, and --log replaces that")
    else:
        doing("Reading the log")
        evidence = read_evidence(log, system, **reading)
    for note in evidence.notes:
        say(f"{note}.")
    if evidence.steps is not None:
        doing("Checking")
        verdict = Verdict(
            system,
            evidence.steps,
            "step" if log is None else "row",
            every_step=log is None,
            are_resets_marked=evidence.are_resets_marked,
        )
        settings = plant.describe() | {"log": str(log), "steps": steps, "seed": seed}
        _show(verdict, out or default_folder("check", settings))
        doing("Testing likely causes")
        findings, is_untested = verdict.findings(), not verdict.tested
        for note in [] if findings else shift_notes(system, verdict.given, with_doubts=bool(log)):
            complain(f"warning: {note}.")
    if evidence.measured is not None:
        say(f"Tested {len(evidence.measured.states):,} measurements of the unknowns.")
        findings += filter(None, [measurements.refutation(system, evidence.measured)])
    if is_untested:
        complain("Undecided: no step could be tested. Check the units, the maps and [states].")
    elif findings:
        complain("Refuted.")
    else:
        say("Passed: the data do not refute the file. They say nothing of what they never visited.")
        return
    for line in findings:
        say(line)
    raise typer.Exit(1)


def _driven(plant: Plant, name: str, steps: int | None, seed: int) -> Evidence:
    if not plant.can_simulate:
        raise SafeGymError(
            f"{name} has no [simulation] or [environment] to be checked against. Add one, or give "
            "--log"
        )
    steps = steps or min(_STEPS, affordable_steps(plant.system))
    say(f"Driving a new copy of the simulator for {steps:,} random steps, with no shield.")
    doing("Driving the simulator")
    taken = drive(plant, steps, seed)
    return Evidence(taken, measurements.among(plant.system, taken))


def _show(verdict: Verdict, folder: Path) -> None:
    from ..reports.residuals import figure

    system, fit, unit, untested = verdict.system, verdict.fit, verdict.unit, verdict.why_untested()
    left_out = f" Left out {untested}." if untested else ""
    say(f"Tested {verdict.tested:,} of {fit.steps.size:,} {unit}s.{left_out}")
    for note in verdict.notes:
        say(f"{note}.")
    if not verdict.tested:
        return
    rows = [["Equation", "Room used", f"Worst {unit}", "Off by", "Allowed"]]
    for axis, name in enumerate(system.state_names):
        share, number, gap, room = verdict.worst(axis)
        cells = [percent(share), f"{number:,}", f"{gap:.2g}", f"{room:.2g}"]
        rows.append([name, *(cells if system.is_measured[axis] else ["hidden", "", "", ""])])
    show_table(rows)
    values = zip(system.parameter_names, fit.usual, system.is_per_episode, strict=True)
    if fitted := [f"{name} = {value:.4g}" for name, value, varies in values if not varies]:
        say(f"The parameters that fit best: {', '.join(fitted)}.")
    say(f"Never visited: {'; '.join(verdict.unvisited) or 'no tenth of any range'}.")
    doing("Drawing")
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / "residuals.png", figure(verdict))
    say(f"The figure is {folder / 'residuals.png'}")


def require_unrefuted(plant: Plant, name: str) -> None:
    """The short check. Its simulator is its own, so no run sees or counts these steps."""
    steps = min(_FIRST_STEPS, affordable_steps(plant.system) // 5)
    say(f"Checking the file on a copy of the simulator: {steps} unshielded steps, not counted.")
    doing("Checking the file")
    try:
        verdict = Verdict(plant.system, drive(plant, steps, 0), quick=True)
    except SafeGymError as error:  # It may well bear a shield's gentler inputs.
        complain(f"warning: the file was not checked: {error}")
        return
    if verdict.is_refuted:
        advice = f"`safe-gym check --env {name}` says more. --no-check runs with the file as it is"
        lines = ["the simulator refutes the plant file.", *verdict.findings(), advice]
        raise SafeGymError("\n".join(lines))
    if not verdict.tested:
        complain(f"warning: the file was not checked. Of the steps, {verdict.why_untested()}")
    for note in verdict.notes:
        complain(f"warning: {note}.")
