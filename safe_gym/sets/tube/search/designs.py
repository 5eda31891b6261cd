"""The ways to look for a haven at one resting place, from the likeliest to the least."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ....plant.system import System
from ....support.arrays import Array
from ..proof.model import Model
from ..proof.symmetries import free_axes
from .linear import linear_model, stage_holds
from .resting import Nominal, Rest, passive_axes
from .shapes import PROBE, Design, shape_of
from .tuning import MAX_SUBSTEPS, Tuner

_WIDTHS = (1.0, 0.7, 0.35, 0.15, 0.0)
_SPANS = (0.5, 0.15)  # Shares of half a range, where the unknowns are too wide over all of it.
_TIME_CONSTANTS_PER_SUBSTEP = 0.4
_FEWEST_STAGES = 8  # In an episode.


def tuners(
    system: System, model: Model, rest: Rest, only: Design | None = None
) -> Iterator[tuple[Design, Tuner]]:
    stiffness, seen = Nominal(system, model).stiffness, set()
    for design in [only] if only else _designs(system, model, rest):
        # A plant that is stiffer than that is left to the substeps that adapt.
        substeps = int(np.ceil(stiffness * design.holds / _TIME_CONSTANTS_PER_SUBSTEP))
        fine = model._replace(substeps=max(substeps, 1) if substeps <= MAX_SUBSTEPS else 1)
        if (shape := shape_of(system, fine, rest, design)) is None:
            continue
        key = (design.holds, shape.fixed.tobytes(), shape.linear.b.tobytes())
        if key not in seen:
            seen.add(key)
            for span in _spans(system, model, rest, shape.slides):
                yield design, Tuner(fine, rest, shape, design.holds, span)


def _fewest_holds(model: Model) -> int:
    """So many that the stages in flight have slots, though a plan's first two may be short."""
    inputs = model.variables[model.states : model.states + model.inputs]
    queues = inputs["slots"] - 1 - (inputs["step"] < np.inf)
    is_long = inputs["delay"] > np.maximum(queues, 0)
    return int(np.ceil(inputs["delay"][is_long] / (queues[is_long] - 1)).max(initial=1))


def _designs(system: System, model: Model, rest: Rest) -> Iterator[Design]:
    prompt, p = model.variables.copy(), model.physical
    holds = fewest = _fewest_holds(model)
    prompt["slots"], prompt["step"] = 0, np.inf
    probe = np.full(model.states, PROBE)
    if linear := linear_model(model._replace(variables=prompt), rest.state, rest.action, probe, 1):
        moved = ~free_axes(system, p) & ~passive_axes(system)
        holds = stage_holds(linear.only(np.arange(p)), moved)
        holds = max(min(holds, model.horizon // _FEWEST_STAGES), fewest)
    yield from (Design(holds, width) for width in _WIDTHS)
    yield Design(holds, spares_bounds=False)
    yield Design(holds, traps_all=True)
    while holds > fewest:
        holds = max(holds // 4, fewest)
        yield Design(holds)


def axes_of_unknowns(system: System, model: Model) -> Array:
    return np.isin(np.arange(model.states), [a for each in system.unknowns for a in each.axes])


def _spans(system: System, model: Model, rest: Rest, slides: Array) -> Iterator[Array]:
    box, halves = model.box[: model.states], model.halves[: model.states]
    yield box
    axes = slides & axes_of_unknowns(system, model)
    varies = any(
        np.ptp(model.table(index), axis=(0, 1, 2)).any() for index in range(len(model.tables))
    )
    for share in _SPANS if axes.any() and varies else ():
        near = rest.state[:, None] + share * np.outer(halves, [-1, 1])
        yield np.where(axes[:, None], np.clip(near, box[:, :1], box[:, 1:]), box)
