"""Looks over the whole box for havens, and for the length of plan that reaches them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ....plant.system import System
from ....support.arrays import Array
from ..proof.model import Model
from ..proof.records import MAX_STAGES
from ..proof.symmetries import free_axes
from .havens import Builder
from .linear import linear_model, stage_holds
from .planner import Destination, Planner
from .resting import Nominal, Rest, resting_places
from .shapes import Design, passive_axes, shape_of

MAX_HAVENS, MAX_SUBSTEPS = 32, 8

_MOST_NEW, _MOST_FAILURES = 12, 3
_SPANS = (0.5, 0.15)  # Shares of half a range, where the unknowns are too wide over all of it.
_WIDTHS = (1.0, 0.7, 0.35, 0.15, 0.0)
_TIME_CONSTANTS_PER_SUBSTEP = 0.4
_LENGTHS = (6, 12, 22, 32, 46, 70, MAX_STAGES)
_PROBES, _ENOUGH = 12, 0.7
# How many times shorter its plans must be, for a finer model or a bulkier haven to be chosen.
_PRICE_OF_REFINING, _PRICE_OF_BULK = 1.8, 2.0


def survey(system: System, model: Model, *, one_only: bool = False) -> Planner:
    free, n = free_axes(system), model.states
    # Along the other free axes, two resting places are as one.
    telling = ~free | np.isin(np.arange(n), [a for each in system.unknowns for a in each.axes])
    planner, last = Planner(model, ()), None
    failures: list[Array] = []
    for rest in resting_places(system, model):
        place = (rest.state / model.halves[:n])[telling]
        if any(np.abs(place - other).max(initial=0) < 0.2 for other in failures):
            continue
        if planner.reaches(rest.state, planner.stages) or _is_covered(planner, rest):
            continue
        is_served = planner.reaches(rest.state, min(2 * planner.stages, MAX_STAGES))
        found = _build(system, model, rest, free & telling, last, may_tune=not is_served)
        if found is None:
            failures.append(place)
        elif one_only:
            return Planner(found[0][0].model, tuple(found[0]))
        elif planner.destinations:
            planner = replace(planner, destinations=(*planner.destinations, found[0][0]))
        else:
            planner = _best(found[0])
        last = found[1] if found else last
        if len(failures) == (1 if one_only else _MOST_FAILURES) or len(planner.havens) == _MOST_NEW:
            break
    return planner


def _designs(system: System, model: Model, rest: Rest) -> Iterator[Design]:
    """From the likeliest to the least."""
    sides, free = np.full(model.states, 0.04), free_axes(system)[: model.sensed]
    linear, holds = linear_model(model, *rest, sides, 1), 1
    if linear is not None:
        holds = min(stage_holds(linear, ~free & ~passive_axes(system)), max(model.horizon // 8, 1))
    yield from (Design(holds, width) for width in _WIDTHS)
    yield Design(holds, spares_bounds=False)
    yield Design(holds, traps_all=True)
    while holds > 1:
        holds = max(holds // 4, 1)
        yield Design(holds)


def _build(
    system: System,
    model: Model,
    rest: Rest,
    axes: Array,
    last: tuple[Design, Array] | None,
    *,
    may_tune: bool,
) -> tuple[list[Destination], tuple[Design, Array]] | None:
    """Havens at one resting place, with their design and weights. `last` has some that served."""
    stiffness, seen = Nominal(system, model).stiffness, set()
    for design in [last[0]] if last else _designs(system, model, rest):
        substeps = int(np.ceil(stiffness * design.holds / _TIME_CONSTANTS_PER_SUBSTEP))
        fine = model._replace(substeps=max(substeps, 1) if substeps <= MAX_SUBSTEPS else 1)
        if (shape := shape_of(system, fine, rest, design)) is None:
            continue
        key = (design.holds, shape.fixed.tobytes(), shape.linear.b.tobytes())
        if key in seen:
            continue
        seen.add(key)
        for span in _spans(model, rest, axes & shape.slides):
            builder = Builder(system, fine, rest, shape, design.holds, span)
            if found := builder.find(last[1] if last else None, may_tune=may_tune):
                return found[0], (design, found[1])
    return None


def _spans(model: Model, rest: Rest, axes: Array) -> Iterator[Array]:
    box, halves = model.box[: model.states], model.halves[: model.states]
    yield box
    varies = any(
        np.ptp(model.table(index), axis=(0, 1, 2)).any() for index in range(len(model.tables))
    )
    for share in _SPANS if axes.any() and varies else ():
        near = rest.state[:, None] + share * np.outer(halves, [-1, 1])
        yield np.where(axes[:, None], np.clip(near, box[:, :1], box[:, 1:]), box)


def _best(choices: list[Destination]) -> Planner:
    """The haven, substeps and length of plan that serve sampled states with the least work."""
    model = choices[0].model
    finer = model._replace(substeps=2 * model.substeps)
    models = [model, finer] if model.dt and finer.substeps <= MAX_SUBSTEPS else [model]
    rivals = [Planner(each, (choice,)) for each in models for choice in choices]
    prices = np.outer(
        (1.0, _PRICE_OF_REFINING)[: len(models)], (_PRICE_OF_BULK, 1.0)[-len(choices) :]
    )
    random, centre = np.random.default_rng(0), choices[0].home[: model.sensed]
    ablest = rivals[-len(choices)]
    needs: list[list[float]] = []
    for attempt in range(4 * _PROBES):
        # If few are served, draw nearer to the haven.
        share = 0.9 if attempt < 2 * _PROBES or len(needs) > 3 else 0.4
        state = centre + share * (random.uniform(*model.box[: model.sensed].T) - centre)
        if any(ablest.reaches(state, stages) for stages in _LENGTHS[::2]):
            needs.append([_least_length(rival, state) for rival in rivals])
        if len(needs) == _PROBES:
            break
    if not needs:
        return rivals[0]
    lengths = np.minimum(needs, 2 * MAX_STAGES)
    best = int(np.argmin(np.exp(np.log(lengths).mean(axis=0)) * prices.ravel()))
    served = lengths[lengths[:, best] <= MAX_STAGES, best]
    stages = np.quantile(served, _ENOUGH, method="higher") if len(served) else MAX_STAGES
    return replace(rivals[best], stages=int(stages))


def _least_length(planner: Planner, state: Array) -> float:
    return next((stages for stages in _LENGTHS if planner.reaches(state, stages)), np.inf)


def _is_covered(planner: Planner, rest: Rest) -> bool:
    """Whether it lies in some haven's envelope, at some anchor."""
    n, havens = planner.model.states, planner.havens
    low = havens["lowest"][:, :n] + havens["below"][:, :n]
    high = havens["highest"][:, :n] + havens["above"][:, :n]
    return bool(((low <= rest.state) & (rest.state <= high)).all(axis=1).any())
