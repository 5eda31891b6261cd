"""Turns a proposed set and law into a haven, by `verify`, or refuses them."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ....plant.system import System
from ....support.arrays import Array
from . import margins, walls
from .model import NO_HORIZON, Model
from .records import HAVEN, PLAN, START, Haven, Plan, Start
from .symmetries import free_axes, is_conserved
from .verify import LANDED, verify
from .workspace import Workspace

MOST_RETURN = 400  # Stages that a haven may take to return into itself.
MOST_RUN = 10**6  # Stages that it may be followed for, to the horizon.

_FAR = 1e50


@dataclass(frozen=True)
class Proposal:
    """The states e from `centre` with |frame e| <= 1, under action + gain e held for `holds`."""

    centre: Array
    action: Array
    gain: Array
    holds: int
    frame: Array
    slides: Array  # The axes along which it may be moved, while its envelope stays in `span`.
    span: Array
    traps: Array  # The axes that are said to keep within their sides by the sign of their rate.
    pieces: Array  # Each parameter is constant, so each part of its range may have its own proof.
    observer: Array = field(default_factory=lambda: np.zeros((0, 0)))  # See `observer.py`.


def pieces(model: Model, counts: Array) -> Iterator[Model]:
    """The model with each parameter's range cut into so many parts, in every combination."""
    cuts = [
        itertools.pairwise(np.linspace(low, high, count + 1))
        for (low, high), count in zip(model.parameters, counts, strict=True)
    ]
    for parameters in itertools.product(*cuts):
        yield model.with_bounds(model.cells, np.reshape(parameters, (-1, 2)))


def outline(proposal: Proposal) -> tuple[Start, Haven] | None:
    """The set as a zonotope that holds it, and as a haven that is not yet proved.

    Any e in it is spokes (frame e) + (I - spokes frame) e, so the inverse need not be exact.
    """
    frame, centre = proposal.frame, proposal.centre
    try:
        n, m, spokes = len(frame), len(proposal.action), np.linalg.inv(frame)
    except np.linalg.LinAlgError:
        return None
    sides, is_face = np.abs(spokes).sum(axis=1), np.count_nonzero(frame, axis=1) > 1
    for row in frame[~is_face]:
        sides[np.flatnonzero(row)] = 1 / np.abs(row).max()
    missed = np.abs(np.eye(n) - spokes @ frame) + 4 * margins.ROUNDING * np.abs(spokes) @ np.abs(
        frame
    )
    slack = missed @ (2 * sides) + 4 * margins.ROUNDING * np.abs(spokes) @ np.abs(frame) @ np.abs(
        centre
    )
    if not (missed @ sides < sides / 4).all():  # Else 2 * sides might not bound e.
        return None
    start, haven = np.zeros(1, START)[0], np.zeros(1, HAVEN)[0]
    start.centre[:n], start.radius[:n], start.spokes[:n, :n], start.count = centre, slack, spokes, n
    haven.centre[:n] = haven.lowest[:n] = haven.highest[:n] = centre
    haven.sides[:n], haven.face_count = sides, is_face.sum()
    haven.faces[: haven.face_count, :n] = frame[is_face]
    haven.action[:m], haven.gain[:m, :n], haven.holds = (
        proposal.action,
        proposal.gain,
        proposal.holds,
    )
    haven.observer[: len(proposal.observer), : proposal.observer.shape[1]] = proposal.observer
    start.holds = proposal.holds
    return start, haven


def law_of(haven: Haven, length: int) -> Plan:
    plan: Plan = np.zeros(1, PLAN)[0]
    plan.references[:2], plan.actions[0], plan.holds[0] = haven.centre, haven.action, haven.holds
    plan.gain, plan.stages, plan.length = haven.gain, 1, length
    return plan


def surroundings(model: Model, proposal: Proposal, sides: Array) -> Model:
    """The model as the haven meets it at any anchor: traps for walls, and no constraints."""
    is_spanned = proposal.slides & margins.UNKNOWN_AT_ANY_ANCHOR
    result = model.smeared(is_spanned, proposal.span)._replace(
        constraints=0,
        generators=model.haven_generators,
        has_goal=False,
        limits_inputs=False,
        variables=model.variables.copy(),
        tape=model.tape[: model.first_rate + model.physical],
    )
    for axis, state in enumerate(result.variables[: model.states]):
        centre = proposal.centre[axis]
        if proposal.traps[axis]:
            reach = sides[axis] + margins.ROUNDING * (sides[axis] + abs(centre))
            state.low, state.high = max(state.low, centre - reach), min(state.high, centre + reach)
            state.is_closed_below = state.is_closed_above = True
        elif proposal.slides[axis] and not state.turn:
            state.low, state.high = -_FAR, _FAR
            state.is_closed_below = state.is_closed_above = False
    return result


def _return_set(system: System, proposal: Proposal, haven: Haven) -> Haven:
    """What the tube must come back into: each row of the frame that might be left."""
    rows = [
        row
        for row in proposal.frame
        if not (is_conserved(system, row) or not margins.ONLY_CONSERVED_FACES_ARE_KEPT)
    ]
    target: Haven = haven.copy()  # type: ignore[attr-defined]
    n, target.sides, target.face_count, target.is_proved = len(proposal.frame), np.inf, 0, True  # type: ignore[assignment]
    for row in rows:
        axes = np.flatnonzero(row)
        if len(axes) > 1:
            target.faces[target.face_count, :n] = row
            target.face_count += 1
        elif not proposal.traps[axes[0]]:
            target.sides[axes] = haven.sides[axes]
    return target


def _traps_hold(system: System, model: Model, inner: Model, proposal: Proposal, box: Array) -> bool:
    """Whether each trap's faces are closed, while the states and inputs are in this box."""
    own, box = inner.box[: len(box)], np.clip(box, *inner.box[: len(box)].T[:, :, None])
    is_whole = np.pad(proposal.traps | proposal.slides, (0, model.inputs))
    box[is_whole] = np.where(proposal.slides[:, None], proposal.span, own[: model.states])[
        is_whole[: model.states]
    ]
    box[: model.physical][system.turns > 0] = system.state_box[system.turns > 0]
    for axis, side in itertools.product(np.flatnonzero(proposal.traps).tolist(), range(2)):
        is_wall = box[axis, side] == model.box[axis, side]
        if is_wall and model.variables[axis][("is_closed_below", "is_closed_above")[side]]:
            continue
        if not walls.is_closed(system, inner.ranges(box), axis, side):
            return False
    return True


def _is_well_formed(system: System, model: Model, proposal: Proposal, haven: Haven) -> bool:
    turns, n = model.variables["turn"][: model.states], model.states
    is_whole_turn = (turns > 0) & (haven.sides[:n] >= turns / 2)
    may_trap = (turns == 0) & (np.arange(n) < model.physical) & ~proposal.slides
    box, span = model.box[:n][proposal.slides], proposal.span[proposal.slides]
    return bool((box[:, :1] <= span).all() and (span <= box[:, 1:]).all()) and not (
        (proposal.slides & ~free_axes(system, n)).any()
        or (proposal.traps & ~may_trap).any()
        or haven.faces[: haven.face_count, :n][:, is_whole_turn].any()
    )


def _place_anchors(model: Model, proposal: Proposal, haven: Haven) -> None:
    """As far along each sliding axis as the envelope stays in the span, or a wall holds it."""
    for axis in np.flatnonzero(proposal.slides):
        state, (low, high) = model.variables[axis], proposal.span[axis]
        pad = 8 * margins.ROUNDING * max(-low, high)
        below, above = margins.ANCHOR_IN_THE_SPAN * np.array([haven.below[axis], haven.above[axis]])
        is_circle = state.turn and low <= state.low and high >= state.high
        is_held = is_circle or (state.is_closed_below and low <= state.low)
        haven.lowest[axis] = low if is_held else low - below + pad
        is_held = is_circle or (state.is_closed_above and high >= state.high)
        haven.highest[axis] = high if is_held else high - above - pad


def establish(
    system: System, model: Model, work: Workspace, proposal: Proposal, *, may_drift: bool = True
) -> Haven | None:
    """The haven, if its tube returns into it or, with `may_drift`, lasts to the horizon."""
    outlined = outline(proposal)
    if outlined is None or not _is_well_formed(system, model, proposal, outlined[1]):
        return None
    (start, haven), n, size = outlined, model.states, model.states + model.inputs
    haven.signals[:, : model.signals] = model.signal_box.T
    run = -(-model.horizon // proposal.holds)
    is_timed = may_drift and model.horizon < NO_HORIZON and run <= MOST_RUN
    inner, target = surroundings(model, proposal, haven.sides), _return_set(system, proposal, haven)
    inner = inner if is_timed else inner._replace(horizon=NO_HORIZON)
    plan, passed = law_of(haven, run if is_timed else MOST_RETURN), []
    for piece in pieces(inner, proposal.pieces):
        if verify(piece, work, start, plan, target)[0] < LANDED:
            return None
        passed.append([work.tubes[0].least[:size].copy(), work.tubes[0].most[:size].copy()])
        if not margins.EVERY_PIECE:
            break
    box = np.stack([np.min(passed, axis=(0, 1)), np.max(passed, axis=(0, 1))], axis=1)
    if margins.TRAPS_ARE_CHECKED and not _traps_hold(system, model, inner, proposal, box):
        return None
    box[:n][proposal.traps] = inner.box[:n][proposal.traps]
    pad = margins.ROUNDING * np.abs(box[:n]).max(axis=1, keepdims=True) * [-1, 1]
    box[:n] += pad - proposal.centre[:, None]
    haven.below[:size], haven.above[:size] = box.T
    _place_anchors(model, proposal, haven)
    haven.is_proved = bool((haven.lowest <= haven.highest).all())
    return haven if haven.is_proved else None
