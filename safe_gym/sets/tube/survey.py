"""Looks over the whole box for havens, and for the length of plan that reaches them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...plant.system import System
from ...support.arrays import Array
from .havens import Builder
from .model import Model, free_axes
from .planner import Planner
from .resting import Nominal, Rest
from .workspace import HAVEN, MAX_HOLDS, MAX_SUBSTEPS, Record

MAX_HAVENS = 32
_SEEDS, _MOST_NEW, _MOST_FAILURES = 24, 12, 3
_SPANS = (0.5, 0.15)  # Shares of half a range, where the unknowns are too wide over all of it.
_HORIZONS = (12, 22, 32, 46, 70, MAX_HOLDS)
_PROBES, _ENOUGH = 12, 0.7
# How many times shorter its plans must be, for a finer model or a bulkier haven to be chosen.
_PRICE_OF_REFINING, _PRICE_OF_BULK = 1.8, 2.0


def resting_places(system: System, model: Model) -> Iterator[Rest]:
    """The middle of the box comes first, and then where the unknowns are best known."""
    nominal, n = Nominal(system, model), model.states
    seeds = np.random.default_rng(0).uniform(-1, 1, (512, n))
    widths = np.ptp(nominal.unknowns(nominal.middle[:n] + nominal.halves[:n] * seeds), axis=2)
    best_known = np.argsort(
        (widths / np.ptp(system.unknown_box, axis=1)).sum(axis=1), kind="stable"
    )
    for seed in (np.zeros(n), *seeds[best_known[:2]], *seeds[-_SEEDS:]):
        if (rest := nominal.rest_near(seed)) is not None:
            yield rest


def resting_action(system: System) -> Array | None:
    """Inputs that hold the plant still, as far as the prior can tell."""
    return next((rest.action for rest in resting_places(system, Model.of(system))), None)


def survey(system: System, model: Model, *, one_only: bool = False) -> Planner:
    free, n = free_axes(system), model.states
    # Along the other free axes, two resting places are as one.
    telling = ~free | np.isin(np.arange(n), [a for each in system.unknowns for a in each.axes])
    planner, weights = Planner(model, np.zeros(0, HAVEN), MAX_HOLDS), None
    failures: list[Array] = []
    for rest in resting_places(system, model):
        place = (rest.state / model.halves[:n])[telling]
        if any(np.abs(place - other).max(initial=0) < 0.2 for other in failures):
            continue
        if planner.reaches(rest.state, planner.horizon) or _is_covered(planner, rest):
            continue
        is_served = planner.reaches(rest.state, min(2 * planner.horizon, MAX_HOLDS))
        for span in _spans(model, rest, free & telling):
            builder = Builder(model, rest, free, span)
            if found := builder.find(weights, may_tune=not is_served):
                choices, weights = found
                if one_only:
                    return Planner(model, np.array(choices, HAVEN), MAX_HOLDS)
                havens = np.array([*planner.havens, choices[0]], HAVEN)
                planner = (
                    replace(planner, havens=havens) if len(havens) > 1 else _best(model, choices)
                )
                break
        else:
            failures.append(place)
        if len(failures) == (1 if one_only else _MOST_FAILURES) or len(planner.havens) == _MOST_NEW:
            break
    return planner


def _spans(model: Model, rest: Rest, axes: Array) -> Iterator[Array]:
    box, halves = model.box[: model.states], model.halves[: model.states]
    yield box
    varies = any(
        np.ptp(model.table(index), axis=(0, 1, 2)).any() for index in range(len(model.tables))
    )
    for share in _SPANS if axes.any() and varies else ():
        near = rest.state[:, None] + share * np.outer(halves, [-1, 1])
        yield np.where(axes[:, None], np.clip(near, box[:, :1], box[:, 1:]), box)


def _best(model: Model, choices: list[Record]) -> Planner:
    """The haven, substeps and horizon that serve sampled states with the least work."""
    models = (
        [model, model.refined()]
        if model.duration and 2 * model.substeps <= MAX_SUBSTEPS
        else [model]
    )
    rivals = [
        Planner(each, np.array([haven], HAVEN), MAX_HOLDS) for each in models for haven in choices
    ]
    prices = np.outer(
        (1.0, _PRICE_OF_REFINING)[: len(models)], (_PRICE_OF_BULK, 1.0)[-len(choices) :]
    )
    random, centre = np.random.default_rng(0), choices[0].centre[: model.states]
    ablest = rivals[-len(choices)]
    needs: list[list[float]] = []
    for attempt in range(4 * _PROBES):
        # If few are served, draw nearer to the haven.
        share = 0.9 if attempt < 2 * _PROBES or len(needs) > 3 else 0.4
        state = centre + share * (random.uniform(*model.box[: model.states].T) - centre)
        if any(ablest.reaches(state, horizon) for horizon in _HORIZONS[1::2]):
            needs.append([_least_horizon(rival, state) for rival in rivals])
        if len(needs) == _PROBES:
            break
    if not needs:
        return rivals[0]
    holds = np.minimum(needs, 2 * MAX_HOLDS)
    best = int(np.argmin(np.exp(np.log(holds).mean(axis=0)) * prices.ravel()))
    served = holds[holds[:, best] <= MAX_HOLDS, best]
    horizon = np.quantile(served, _ENOUGH, method="higher") if len(served) else MAX_HOLDS
    return replace(rivals[best], horizon=int(horizon))


def _least_horizon(planner: Planner, state: Array) -> float:
    return next((horizon for horizon in _HORIZONS if planner.reaches(state, horizon)), np.inf)


def _is_covered(planner: Planner, rest: Rest) -> bool:
    """Whether it lies in some haven's envelope, at some anchor."""
    model, havens = planner.model, planner.havens
    reach = (havens["highest"] + havens["envelope"], havens["lowest"] - havens["envelope"])
    high, low = (each[:, : model.states] for each in reach)
    return bool(((low <= rest.state) & (rest.state <= high)).all(axis=1).any())
