"""The diagnosis that an alarm carries. It is worked out only if the message is read."""

from collections.abc import Callable

from ..errors import SafeGymError
from ..plant.system import System
from .transitions import Transitions
from .verdict import Verdict


def explain(
    alarm: SafeGymError,
    system: System,
    evidence: Callable[[], Transitions | None],
    unit: str,
    *,
    are_resets_marked: bool = True,
) -> None:
    """`evidence` gives the steps that led to it. The other arguments are those of `Verdict`."""

    def diagnosis() -> str:
        try:
            if (steps := evidence()) is None:
                return ""
            verdict = Verdict(system, steps, unit, quick=True, are_resets_marked=are_resets_marked)
            heading = f"A check of {verdict.tested:,} {unit}s refutes the file."
            return "\n".join([heading, *verdict.findings()]) if verdict.is_refuted else ""
        except Exception as error:  # Nothing may hide the alarm itself.
            return f"Its diagnosis failed: {type(error).__name__}: {error}"

    alarm.add_diagnosis(diagnosis)
