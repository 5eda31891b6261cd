"""A planner as arrays. Each haven is proved again, from the stored bounds on what was learned."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from ...plant.system import System
from ...support.arrays import Array
from ...support.files import shaped
from ...support.threads import one_blas_thread
from .proof.invariance import Proposal, establish
from .proof.model import Model
from .proof.records import MAX_STAGES
from .proof.symmetries import free_axes
from .search.approaches import rollout_steps, spare_for
from .search.planner import Destination, Planner, scratch
from .search.records import APPROACH, Approach
from .search.resting import Nominal
from .search.signal_cells import survey_by_signals
from .search.style_fitting import MOST_ROLLOUT_STEPS, is_fully_actuated, planner_in
from .search.styles import Pattern, Style
from .search.survey import MAX_HAVENS
from .search.tuning import MAX_SUBSTEPS

_MOST_HOLDS, _MOST_PIECES = 2**14, 256

# Bounds, proposals of which one should pass under them, and how plans come to it.
_Claim = tuple[Model, list[Proposal], Approach]


def pack(planner: Planner, prefix: str) -> dict[str, Array]:
    """A haven is stored with the bounds that it was proved under. The newest come first."""
    model = planner.model
    found = [each for each in planner.destinations if isinstance(each.proposal, Proposal)]
    n, m = model.states, model.inputs
    models = list({id(each.cells): each for each in (model, *(d.model for d in found))}.values())
    places = [id(each.cells) for each in models]
    proposals = [cast(Proposal, each.proposal) for each in found]
    approaches = planner.approaches[~planner.havens["is_local"]]
    counts = [
        [
            places.index(id(each.model.cells)),
            each.model.substeps,
            each.haven.holds,
            each.approach.given,
        ]
        for each in found
    ]
    arrays = {
        "counts": np.array([model.substeps, planner.stages, len(found), len(models)], np.int64),
        "cells": np.array([each.cells for each in models]),
        "parameters": np.array([each.parameters for each in models]),
        "haven_counts": np.array(counts, np.int64),
        "centre": np.array([each.centre for each in proposals]),
        "action": np.array([each.action for each in proposals]),
        "gain": np.array([each.gain for each in proposals]),
        "frame": np.array([each.frame for each in proposals]),
        "span": np.array([each.span for each in proposals]),
        "slides": np.array([each.slides for each in proposals], bool),
        "traps": np.array([each.traps for each in proposals], bool),
        "pieces": np.array([each.pieces for each in proposals], np.int64),
        "brake": approaches["brake"][:, :m, :n],
        "plan_gain": approaches["gain"][:, :m, :n],
        "metric": approaches["metric"][:, :m, :m],
        "room": approaches["room"][:, :m],
    }
    for pattern in (each.proposal for each in planner.destinations):
        if isinstance(pattern, Pattern):
            style, arrays["rest"] = pattern.style, pattern.rest
            steps = style.holds, style.substeps, style.rollout_steps
            arrays["style_counts"] = np.array(steps, np.int64)
            arrays["poles"] = np.array([style.slow, style.fast, style.plan_slow, style.plan_fast])
            arrays["amplitude_and_stopping"] = np.array([style.amplitude, style.stopping])
    if slanted := [place for place, each in enumerate(models) if len(each.spokes)]:
        arrays["spokes"] = np.array([models[place].spokes for place in slanted])
        arrays["has_spokes"] = np.isin(np.arange(len(models)), slanted)
    if model.signals:
        arrays["signals"] = np.array([each.model.signal_box for each in found])
    if model.has_observer:
        arrays["observer"] = np.array([each.observer for each in proposals])
    return {f"{prefix}_{name}": array for name, array in arrays.items()}


class _Reader:
    """Checks each array, because compiled code reads them."""

    def __init__(self, system: System, arrays: Mapping[str, Array], prefix: str) -> None:
        self._system, self._arrays, self._prefix = system, arrays, prefix
        self._prior = Model.of(system)
        self._n, self._m = self._prior.states, self._prior.inputs
        self._models: list[Model] = []

    def read(self, name: str, *shape: int, dtype: type = np.float64) -> Array:
        array = shaped(self._arrays[f"{self._prefix}_{name}"], shape, dtype)
        if not np.isfinite(array).all():
            raise ValueError(f"{self._prefix}_{name} is not finite")
        return array

    def planner(self) -> tuple[Planner, bool]:
        """With the havens that pass, and whether all did."""
        if f"{self._prefix}_envelope" in self._arrays:
            substeps, stages, count = self.read("counts", 3, dtype=np.int64).tolist()
            model = self._model(self.read("cells", *self._prior.cells.shape), self._ranges())
            claims = self._claims_of_format_2
        else:
            substeps, stages, count, bounds = self.read("counts", 4, dtype=np.int64).tolist()
            cells = self.read("cells", bounds, *self._prior.cells.shape)
            self._models = list(map(self._model, cells, self._ranges(bounds), self._spokes(bounds)))
            model, claims = self._models[0], self._claims
        if not (
            1 <= substeps <= MAX_SUBSTEPS and 1 <= stages <= MAX_STAGES and 0 <= count <= MAX_HAVENS
        ):
            raise ValueError("its counts are out of range")
        model = model._replace(substeps=substeps)
        if f"{self._prefix}_poles" in self._arrays:
            return planner_in(self._style(), self._system, model, self.read("rest", self._n)), True
        found = [self._proved(*claim) for claim in claims(model, count)] if count else []
        proved = tuple(each for each in found if each is not None)
        return Planner(model, proved, stages), len(proved) == count

    def _style(self) -> Style:
        holds, substeps, steps = self.read("style_counts", 3, dtype=np.int64).tolist()
        poles, sizes = self.read("poles", 4), self.read("amplitude_and_stopping", 2)
        is_counted = 1 <= holds <= _MOST_HOLDS and 1 <= substeps <= MAX_SUBSTEPS
        is_counted &= 1 <= steps <= MOST_ROLLOUT_STEPS
        is_stable = (np.abs(poles) < 1).all() and (sizes > 0).all()
        if not (is_counted and is_stable and is_fully_actuated(self._prior)):
            raise ValueError("its style is out of range")
        (slow, fast, plan_slow, plan_fast), (amplitude, stopping) = poles.tolist(), sizes.tolist()
        return Style(
            holds=holds,
            substeps=substeps,
            rollout_steps=steps,
            slow=slow,
            fast=fast,
            plan_slow=plan_slow,
            plan_fast=plan_fast,
            amplitude=amplitude,
            stopping=stopping,
        )

    def _ranges(self, *count: int) -> Array:
        return self.read("parameters", *count, *self._prior.parameters.shape)

    def _spokes(self, count: int) -> list[Array | None]:
        if f"{self._prefix}_has_spokes" not in self._arrays:
            return [None] * count
        flags, size = self.read("has_spokes", count, dtype=np.bool_), len(self._prior.parameters)
        stored = iter(self.read("spokes", int(flags.sum()), size, size + 1))
        return [next(stored) if has_some else None for has_some in flags]

    def _model(self, cells: Array, parameters: Array, spokes: Array | None = None) -> Model:
        if (np.diff(cells) < 0).any() or (np.diff(parameters) < 0).any():
            raise ValueError("its tables disagree")
        return self._prior.with_bounds(cells, parameters, spokes).with_walls(self._system)

    def _proved(
        self, model: Model, proposals: list[Proposal], approach: Approach
    ) -> Destination | None:
        for proposal in proposals:
            if (haven := establish(self._system, model, scratch(model)[0], proposal)) is not None:
                approach.holds, approach.spare = proposal.holds, spare_for(model)
                approach.rollout_steps = rollout_steps(Nominal(self._system, model), proposal.holds)
                return Destination(proposal, model, haven, approach)
        return None

    def _approaches(self, count: int, gain: str) -> Array:
        n, m, approaches = self._n, self._m, np.zeros(count, APPROACH)
        approaches["brake"][:, :m, :n] = self.read("brake", count, m, n)
        approaches["gain"][:, :m, :n] = self.read(gain, count, m, n)
        approaches["given"] = 1
        approaches["metric"][:, :m, :m] = self.read("metric", count, m, m)
        return approaches

    def _sets(self, count: int) -> list[Array]:
        """The centres, actions, gains and frames."""
        n, m = self._n, self._m
        shapes = {"centre": (n,), "action": (m,), "gain": (m, n), "frame": (n, n)}
        return [self.read(name, count, *shape) for name, shape in shapes.items()]

    def _claims(self, model: Model, count: int) -> Iterator[_Claim]:
        n, approaches = self._n, self._approaches(count, "plan_gain")
        approaches["room"][:, : self._m] = self.read("room", count, self._m)
        counts, spans = (
            self.read("haven_counts", count, 4, dtype=np.int64),
            self.read("span", count, n, 2),
        )
        slides, traps = (self.read(name, count, n, dtype=np.bool_) for name in ("slides", "traps"))
        pieces = self.read("pieces", count, len(model.parameters), dtype=np.int64)
        most = len(self._models) - 1, MAX_SUBSTEPS, _MOST_HOLDS, MAX_STAGES
        is_cut_sanely = (pieces >= 1).all() and (
            pieces.prod(axis=1, dtype=float) <= _MOST_PIECES
        ).all()
        if not ((counts >= (0, 1, 1, 1)).all() and (counts <= most).all() and is_cut_sanely):
            raise ValueError("its counts are out of range")
        for k, (centre, action, gain, frame) in enumerate(zip(*self._sets(count), strict=True)):
            place, substeps, holds, approaches[k].given = counts[k].tolist()
            proposal = Proposal(
                centre, action, gain, holds, frame, slides[k], spans[k], traps[k], pieces[k]
            )
            if model.has_observer:
                observers = self.read("observer", count, 2 * model.physical + 1, n + self._m)
                proposal = replace(proposal, observer=observers[k])
            own = self._models[place]._replace(substeps=substeps)
            if model.signals:
                box, stated = self.read("signals", count, model.signals, 2)[k], model.signal_box
                own = own.with_signals(np.clip(np.sort(box), stated[:, :1], stated[:, 1:]))
            yield own, [proposal], approaches[k]

    def _claims_of_format_2(self, model: Model, count: int) -> Iterator[_Claim]:
        """It held each haven's anchors and envelope, and not its span or its pieces."""
        n, approaches, free = (
            self._n,
            self._approaches(count, "gain"),
            free_axes(self._system, self._n),
        )
        lowest, highest, envelope = (
            self.read(name, count, n) for name in ("lowest", "highest", "envelope")
        )
        box, size = model.box[:n], len(model.parameters)
        cuts = [np.full(size, parts) for parts in (1, 2, 4, 16) if parts**size <= _MOST_PIECES]
        for k, (centre, action, gain, frame) in enumerate(zip(*self._sets(count), strict=True)):
            span = np.stack(
                [lowest[k] - 1.001 * envelope[k], highest[k] + 1.001 * envelope[k]], axis=1
            )
            span = np.where(free[:, None], np.clip(span, box[:, :1], box[:, 1:]), box)
            proposals = [
                Proposal(centre, action, gain, 1, frame, free, span, np.zeros(n, bool), c)
                for c in cuts
            ]
            yield model, proposals, approaches[k]


def unpack(system: System, arrays: Mapping[str, Array], prefix: str) -> Planner:
    """If a haven no longer passes, others are sought in its place."""
    with one_blas_thread():
        planner, is_whole = _Reader(system, arrays, prefix).planner()
        if is_whole:
            return planner
        new = survey_by_signals(system, planner.model)
    return replace(new, destinations=(*planner.destinations, *new.destinations)[-MAX_HAVENS:])
