"""Looks over the whole box for havens, and for the length of plan that reaches them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ....plant.system import System
from ....support.arrays import Array
from ..proof.model import Model
from ..proof.records import MAX_STAGES
from ..proof.symmetries import free_axes
from .approaches import variants
from .designs import axes_of_unknowns, tuners
from .havens import find_havens
from .planner import Destination, Planner
from .resting import Rest, resting_places
from .tuning import MAX_SUBSTEPS

MAX_HAVENS = 32

_MOST_NEW, _MOST_FAILURES = 12, 3
_LARGE = 16  # States, past which each haven is so dear that fewer are sought.
_DEAR_STAGE = 20_000  # Its substeps times the square of the states. Past that, fewer are tried.
_MOST_VAIN, _LEAST_VAIN, _FEW_OWN = 72, 2, 2  # Designs that find nothing; states of the law.
_LENGTHS = (6, 12, 22, 32, 46, 70, MAX_STAGES)
_PROBES, _ENOUGH = 12, 0.7
_MISSES, _NEARER, _NEAREST = 8, 0.4, 0.05
# How many times shorter its plans must be, for a finer model or a bulkier haven to be chosen.
_PRICE_OF_REFINING, _PRICE_OF_BULK = 1.8, 2.0


def survey(
    system: System, model: Model, *, one_only: bool = False, most: int = _MOST_NEW
) -> Planner:
    """It stops at about `most` havens, or with `one_only` at the first, which it does not tune."""
    # Along the other free axes, two resting places are as one.
    telling = ~free_axes(system, model.states) | axes_of_unknowns(system, model)
    planner, design, weights = Planner(model, ()), None, None
    failures: list[Array] = []
    effort = min((_LARGE / model.states) ** 2, 1.0)
    # The law's own states make each vain design dearer, and there may be dozens.
    patience = _MOST_VAIN * min(_FEW_OWN / max(model.states - model.physical, 1), 1.0) ** 2
    for rest in resting_places(system, model):
        place = (rest.state / model.halves[: model.states])[telling]
        if any(np.abs(place - other).max(initial=0) < 0.2 for other in failures):
            continue
        if planner.reaches(rest.reading, planner.stages) or _is_covered(planner, rest):
            continue
        is_served = planner.reaches(rest.reading, min(2 * planner.stages, MAX_STAGES))
        for tried, tuner in tuners(system, model, rest, design):
            if found := find_havens(system, tuner, weights, may_tune=not is_served):
                design, (choices, weights) = tried, found
                if one_only:
                    return Planner(model, (choices[0],))
                effort = min(effort, _affordable(choices[0]))
                planner = _with(planner, choices[0]) if planner.destinations else _best(choices)
                break
            if (patience := patience - 1) <= -_LEAST_VAIN:
                return planner
        else:
            failures.append(place)
        if (
            len(failures) >= (1 if one_only else effort * _MOST_FAILURES)
            or len(planner.destinations) >= effort * most
        ):
            break
    return planner


def _affordable(found: Destination) -> float:
    """The share of the usual trials. In discrete time each hold of a stage is a substep."""
    model = found.model
    substeps = model.substeps if model.dt else found.haven.holds
    return min(_DEAR_STAGE / (substeps * model.states**2), 1.0)


def _with(planner: Planner, new: Destination) -> Planner:
    new.approach.given = planner.destinations[-1].approach.given
    return replace(planner, destinations=(*planner.destinations, new))


def _best(choices: list[Destination]) -> Planner:
    """The haven, substeps and length of plan that serve sampled states with the least work."""
    model = choices[0].model
    finer = model._replace(substeps=2 * model.substeps)
    models = [model, finer] if model.dt and finer.substeps <= MAX_SUBSTEPS else [model]
    bulks = (_PRICE_OF_BULK, 1.0)[-len(choices) :]
    priced = [
        (Planner(each, (choice._replace(approach=approach),)), refining * bulk)
        for each, refining in zip(models, (1.0, _PRICE_OF_REFINING), strict=False)
        for choice, bulk in zip(choices, bulks, strict=True)
        for approach in variants(model, choice.approach)
    ]
    rivals, prices = [rival for rival, _ in priced], [price for _, price in priced]
    random, centre = np.random.default_rng(0), next(choices[0].anchors())
    ablest = [each for each in rivals if each.model is models[-1]][
        : len(rivals) // len(models) // len(choices)
    ]
    needs: list[list[float]] = []
    share, misses, probes = 0.9, 0, max(int(_PROBES * _affordable(choices[0])), 2)
    for _ in range(4 * probes):
        state = centre + share * (random.uniform(*model.reading_box.T) - centre)
        if any(each.reaches(state, stages) for each in ablest for stages in _LENGTHS[::2]):
            needs.append([_least_length(rival, state) for rival in rivals])
            misses = 0
        elif (misses := misses + 1) == _MISSES:  # Few are served, so draw nearer to the haven.
            share, misses = share * _NEARER, 0
        if len(needs) == probes or share < _NEAREST:
            break
    if not needs:
        return rivals[0]
    lengths = np.minimum(needs, 2 * MAX_STAGES)
    best = int(np.argmin(np.exp(np.log(lengths).mean(axis=0)) * prices))
    served = lengths[lengths[:, best] <= MAX_STAGES, best]
    stages = np.quantile(served, _ENOUGH, method="higher") if len(served) else MAX_STAGES
    # Keep a second haven behind the first, if it serves states that the first does not.
    extra = ((lengths[:, best] > MAX_STAGES)[:, None] & (lengths <= MAX_STAGES)).sum(axis=0)
    extra *= [each.model is rivals[best].model for each in rivals]
    second = rivals[int(np.argmax(extra))].destinations if extra.any() else ()
    destinations = (*second, *rivals[best].destinations)
    return replace(rivals[best], destinations=destinations, stages=int(stages))


def _least_length(planner: Planner, state: Array) -> float:
    return next((stages for stages in _LENGTHS if planner.reaches(state, stages)), np.inf)


def _is_covered(planner: Planner, rest: Rest) -> bool:
    """Whether it lies in some haven's envelope, at some anchor."""
    n, havens = planner.model.states, planner.havens
    low = havens["lowest"][:, :n] + havens["below"][:, :n]
    high = havens["highest"][:, :n] + havens["above"][:, :n]
    return bool(((low <= rest.state) & (rest.state <= high)).all(axis=1).any())
