"""Proposes sets around one resting place, until one is proved a haven.

Sizes are shares of half a range.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from ....plant.system import System
from ....support.arrays import Array
from ..proof.invariance import MOST_RETURN, Proposal, establish, pieces
from ..proof.records import HAVEN, MAX_STAGES
from .approaches import approach_to, wake
from .planner import Destination, scratch
from .slanting import slanted_frame
from .tuning import POINT, Law, Tuner

_SIDES = (0.15, 0.11, 0.08, 0.06, 0.045, 0.03, 0.015, 0.007, 0.002, 1e-4)
_SMALL = 0.045  # A haven is not made smaller than this only to be snug.
_SNUG = 0.1  # An envelope should keep within this, or no haven lies near a limit.
# A haven's least sides, over those of a tube at rest and of one that has just come to rest.
_ROOMS = ((2.0, 1.4), (1.5, 1.0), (1.5, 0.7), (1.5, 0.0), (1.25, 0.0), (1.05, 0.0))
_SLANTED_ROOMS = ((2.0, 1.0), (1.6, 1.0), (1.3, 0.7), (1.15, 0.3), (1.05, 0.0))
_SCANT_ROOMS = ((1.0, 0.3), (0.9, 0.0))  # Round a tube that may never settle.
_SLANTED_SIDE = 0.02
_AMPLE, _MOST_CUTS = 0.07, 4  # Parameters are cut into pieces unless the sides are ample.
_THIN, _WIDELY = 0.1, 0.5
_GENTLER = 1.5
_QUICKLY_TUNED = 4  # States.


class _Rung(NamedTuple):
    proposal: Proposal
    snug: Array  # An envelope within this is small enough.


def find_havens(
    system: System, tuner: Tuner, weights: Array | None, *, may_tune: bool
) -> tuple[list[Destination], Array] | None:
    """Havens from the largest to the snuggest, and their weights. Those given are tried first."""
    if weights is not None and (found := _havens(system, tuner, weights)):
        return found, weights
    if not may_tune:
        return None
    weights = tuner.tuned(weights, 1.0)
    found, n = _havens(system, tuner, weights), tuner.model.states
    if not found and tuner.model.has_observer and tuner.refine():  # Noise makes its inputs jump.
        found = _havens(system, tuner, weights)
    if not found or (found[0].haven.sides[:n] < _AMPLE * tuner.halves[:n])[tuner.shape.roomy].any():
        for _ in range(_MOST_CUTS):
            tuner.cut_further(weights)
        found = (tuner.base.pieces.prod() > 1 and _havens(system, tuner, weights)) or found
    if not found and (found := _havens(system, tuner, weights - _GENTLER)):
        return found, weights - _GENTLER
    if not found and tuner.base.pieces.prod() > 1:
        weights = tuner.tuned(weights, 1.0)
        found = _havens(system, tuner, weights)
    return (found, weights) if found else None


def finds_haven_quickly(system: System, tuner: Tuner) -> bool:
    """Where it only matters whether there is one. A large plant is hardly tuned."""
    effort = min((_QUICKLY_TUNED / tuner.model.states) ** 2, 1.0)
    return bool(_havens(system, tuner, tuner.tuned(None, effort), is_quick=True))


def _havens(
    system: System, tuner: Tuner, weights: Array, *, is_quick: bool = False
) -> list[Destination]:
    """The largest that is proved, and the largest with a snug envelope if that is another."""
    model, shape, n, law = tuner.model, tuner.shape, tuner.model.states, tuner.law(weights)
    if law is None:
        return []
    frame, steady = tuner.frame(law), np.full(n, POINT)
    is_slanted = np.count_nonzero(frame, axis=1) > 1
    for piece in pieces(tuner.inner, tuner.base.pieces):
        if len(trace := tuner.trace(piece, law, 0.0)) < tuner.length:
            return []
        supports = np.abs(frame @ tuner.last_generators()).sum(axis=1)
        steady = np.maximum(steady, np.where(is_slanted, supports, trace[:, :n].max(axis=0)))
    # What must land in it is the tube of a plan, which carries all the parameters' box.
    landing = tuner.trace(tuner.inner, law, 0.0)[: tuner.length // 2].max(axis=0, initial=0)
    steady, point = np.maximum(steady, landing[:n] * ~is_slanted), tuner.boxed(law, 0.0)
    approach = approach_to(system, model, point, shape, landing[n:] * tuner.halves[n:])
    if is_quick:
        boxes = _boxes(tuner, law, steady, 0 * steady, _ROOMS[::4], _SIDES[1::3])
        ladders = chain(boxes, _slanted(tuner, law, 0 * steady, trace, _SLANTED_ROOMS[2::2]))
    else:
        arrival = wake(model, point, shape, approach)
        # Every joint's side adds to how far a link must stay from an obstacle.
        sizes = (_ROOMS[-3:], _SIDES[-3:]) if system.robot else (_ROOMS, _SIDES)
        boxes = _boxes(tuner, law, steady, arrival, *sizes)
        ladders = chain(boxes, _slanted(tuner, law, arrival, trace, _SLANTED_ROOMS))
    found: list[Destination] = []
    for ladder in ladders:
        for proposal, snug in ladder:
            haven = establish(system, model, scratch(model)[0], proposal)
            new = haven is not None and Destination(proposal, model, haven, approach)
            if new and new.home() is not None:
                found[1:] = [new]
                envelope = np.maximum(new.haven.above, -new.haven.below)[:n] / tuner.halves[:n]
                if is_quick or ((envelope <= snug)[shape.slides].all() and _fits_widely(new)):
                    return found
        if found and _fits_widely(found[-1]):
            break
    return found


def _fits_widely(found: Destination) -> bool:
    """Whether it is safe at a good share of the anchors where a far thinner one would be."""
    thin, n = np.array([found.haven], HAVEN)[0], found.model.states
    is_narrow = thin.sides[:n] < found.model.halves[:n] / 2
    for envelope in (thin.below, thin.above):
        envelope[:n] *= np.where(is_narrow, _THIN, 1.0)
    own, most = (len(list(each.anchors())) for each in (found, found._replace(haven=thin)))
    return own >= _WIDELY * most


def _boxes(
    tuner: Tuner,
    law: Law,
    steady: Array,
    arrival: Array,
    rooms: tuple[tuple[float, float], ...],
    least_sides: tuple[float, ...],
) -> Iterator[list[_Rung]]:
    """Ladders of sets, each from large to small."""
    narrow, roomy, tried = tuner.shape.narrow, tuner.shape.roomy, set()
    leeway = tuner.leeway(law)
    for room, share in rooms:
        wanted, ladder = np.maximum(room * steady, share * arrival) * narrow, []
        for sides in (np.maximum(wanted, least * leeway) for least in least_sides):
            if sides.tobytes() not in tried:
                tried.add(sides.tobytes())
                is_small = sides[roomy].min(initial=1) <= _SMALL
                snug = np.maximum(np.inf if is_small else _SNUG, 2 * wanted)
                ladder.append(_Rung(tuner.boxed(law, sides), snug))
        yield ladder


def _slanted(
    tuner: Tuner, law: Law, arrival: Array, reach: Array, rooms: tuple[tuple[float, float], ...]
) -> Iterator[list[_Rung]]:
    """Where a box's corners ask too much, a slanted set hugs the tube at rest."""
    shape, length = tuner.shape, MOST_RETURN * tuner.length // MAX_STAGES
    parts = []
    for piece in pieces(tuner.inner, tuner.base.pieces):
        tuner.trace(piece, law, 0.0, length)
        parts.append(tuner.last_generators())
    choices = [(parts, each) for each in rooms]
    # A plan's tube carries all the parameters' box, so a set that holds that is the better one.
    if len(parts) > 1 and len(tuner.trace(tuner.inner, law, 0.0, length)) >= tuner.length:
        whole = [tuner.last_generators()]
        choices[:0] = [(whole, each) for each in (*rooms, *_SCANT_ROOMS)]
    frame, leeway = tuner.frame(law), tuner.leeway(law)
    for ends, (room, share) in choices if shape.narrow.any() else ():
        sides = share * np.maximum(arrival, _SLANTED_SIDE * leeway)
        sides = np.maximum(sides, np.where(shape.roomy, _SIDES[-1], POINT)) * shape.narrow
        held = [np.hstack([room * each, np.diag(sides)]) for each in ends]
        slanted = slanted_frame(shape, tuner.closed_loop(law), frame, held, reach, tuner.limits)
        yield [_Rung(tuner.proposal(law, slanted), np.inf + arrival)]
