"""The errors that the library raises."""

from collections.abc import Callable
from typing import Any


class SafeGymError(Exception):
    """Base of every error of the library. Its message names the cause."""

    def add_diagnosis(self, diagnose: Callable[[], str]) -> None:
        """Let the message end with what `diagnose` says. It is called when that is first read."""
        vars(self).setdefault("_diagnose", diagnose)

    def __str__(self) -> str:
        if (diagnose := vars(self).pop("_diagnose", None)) and (diagnosis := diagnose()):
            self.args = (f"{super().__str__()}\n{diagnosis}",)
        return super().__str__()

    def __reduce__(self) -> str | tuple[Any, ...]:
        str(self)
        return super().__reduce__()


class UncertifiedStateError(SafeGymError):
    """An action was asked for at a state outside the certified set, which may be empty."""


class AssumptionError(SafeGymError):
    """The data contradict the stated norm bound, kernel or noise. The data are kept."""


class RefutingStateError(AssumptionError, UncertifiedStateError):
    """A pilot saw a state that its proof rules out. Catch it as either of its bases."""
