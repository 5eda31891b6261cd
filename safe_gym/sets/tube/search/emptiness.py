"""Says why a plant has no haven, by testing which narrower range would give one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....plant.system import System
from ..proof.model import Model
from .resting import resting_places
from .survey import survey

_SHARES = (0.5, 0.25, 0.1, 0.0)


def why_no_haven(system: System, model: Model) -> str:
    if next(resting_places(system, model), None) is None:
        return (
            "the plant has no resting place: no state inside the constraints was found where an "
            "input within its bounds holds it still. Check the dynamics and the inputs' bounds"
        )
    sources = _sources(system, model)

    def share_that_serves(indices: Sequence[int]) -> float | None:
        served = None
        for share in _SHARES[::-1]:
            if not len(survey(system, _narrowed(model, indices, share), one_only=True).havens):
                break
            served = share
        return served

    together = share_that_serves(list(sources))
    if together is None:
        return (
            "no haven was found, even with nothing uncertain: no linear feedback was proved to "
            "hold the plant near a resting place. A shorter dt or stronger inputs may help"
        )
    alone = {name: share_that_serves([index]) for index, name in sources.items()}
    cures = [f"{name} {_narrowing(share)}" for name, share in alone.items() if share is not None]
    if not cures:
        cures = [f"each of these {_narrowing(together)}: {', '.join(sources.values())}"]
    return (
        f"too much is uncertain for a haven. One is proved with {', or with '.join(cures)}. "
        "Data narrow unknowns and parameters; the rest needs a better plant or stronger inputs"
    )


def _narrowing(share: float) -> str:
    return f"at {share:.0%} of its range" if share else "known exactly"


def _sources(system: System, model: Model) -> dict[int, str]:
    """All that is uncertain, by its variable in the model. A state stands for its sensor."""
    first = model.states + model.inputs
    kinds = {
        "parameter": system.parameter_names,
        "unknown": system.unknown_names,
        "disturbance": system.disturbance_names,
    }
    names = [f"the {kind} {name}" for kind, each in kinds.items() for name in each]
    sensed = np.flatnonzero(system.sensor_errors).tolist()
    sensors = {axis: f"the sensor error of {system.state_names[axis]}" for axis in sensed}
    return dict(enumerate(names, first)) | sensors


def _narrowed(model: Model, indices: Sequence[int], share: float) -> Model:
    result = model._replace(variables=model.variables.copy(), cells=model.cells.copy())
    for index in indices:
        variable, unknown = result.variables[index], index - model.carried
        if index < model.states:
            variable.sensor *= share
        elif 0 <= unknown < len(model.tables):
            cells = result.table(unknown)
            cells += (1 - share) * (cells.mean(axis=-1, keepdims=True) - cells)
        else:
            inset = (1 - share) * (variable.high - variable.low) / 2
            variable.low = variable.low + inset
            variable.high = max(variable.high - inset, variable.low)
    return result
