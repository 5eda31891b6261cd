"""The rows of a log that are transitions: one hold of dt, within one episode."""

from typing import NamedTuple

import numpy as np
import scipy

from ...errors import SafeGymError
from ...learning.transitions import regressors
from ...learning.transitions.steps import Steps as Transitions
from ...learning.transitions.structure import require_measurable, structure
from ...plant.system import System
from ...support.arrays import Array
from . import clock, jumps, repeats
from .inputs import delayed, read_inputs, read_signals
from .starts import Starts, ends_on_time
from .tally import Tally
from .variables import Block, Variables

# Shares of the steps. More jumps than these are a wrong model, and not resets or glitches.
_MOST_RESETS, _MOST_GLITCHES, _MOST_JUMPS_IN_RUNS = 0.12, 0.02, 0.005
_MOST_CHANCE_TIES = 0.05
_LONG_LOG = 100_000  # Steps. So many with no jump beyond the prior's reach have no hidden resets.
_SLIP_OF_A_RUN = 0.1  # Of a reading's error.


class Steps(NamedTuple):
    rows: Array  # Where each starts in the table.
    states: Array  # A hidden one is within its precision of the middle of its range.
    actions: Array  # The inputs that acted, after any delay, and then the signals.
    next_states: Array
    precision: Array  # Of each state, then each action. The sensors' error comes on top.
    continues: Array  # Whether each starts at the very instant that the one above ended.
    may_integrate: Array  # Whether each was tested for a jump by the integrator.
    is_first: Array  # Whether each surely begins an episode.
    slip: Array  # How far each state may move between dt and the step's true end.
    fingerprints: Array
    starts: Starts | None  # Only if the plant's steps are averaged.
    tally: Tally


class WrongModelError(SafeGymError):
    """Too many steps are impossible for them to be resets."""


def read_steps(variables: Variables, leeway: float = 1.0, is_for_fit: bool = False) -> Steps:
    """A step is impossible if it needs more than `leeway` times the stated ranges."""
    system, table = variables.system, variables.table
    require_measurable(system)
    before, after = variables.states, variables.next_states()
    tally, ends = Tally("transitions", len(table.is_cut)), clock.episode_ends(table)
    is_chained = np.arange(tally.rows) < tally.rows - 1
    if variables.has_next:
        is_chained = are_chained(system, before, after)
    durations = clock.durations(table, system.dt, is_chained, ends)
    variables.require_inside(whole_turns=True)
    issued, is_saturated = read_inputs(variables)
    tally.skip(table.is_cut, "cut short")
    if not variables.has_next:
        tally.skip(np.array([-1]), "at the end of the series")
    tally.skip(ends & is_chained, "across a reset")
    is_gap = np.abs(durations / system.dt - 1) > clock.MOST_JITTER
    signals, is_beyond, is_fast = read_signals(variables, durations, tally.kept & ~is_gap)
    is_empty = before.is_empty | issued.is_empty | signals.is_empty | after.is_empty
    tally.skip(is_empty | np.isnan(durations), "with an empty cell")
    tally.skip(is_gap, "across a gap in time")
    variables.skip_outside(tally, before, after)
    tally.skip(is_saturated, "with an input outside its bounds")
    tally.skip(is_beyond, "with a signal outside its range")
    tally.skip(is_fast, "at a jump of a signal, taken for a reset")
    is_first = clock.episode_starts(table)

    def acted(is_step: Array) -> Block:
        """A row that is no step may hide a reset, so no action is followed across it."""
        inputs = delayed(system, issued, is_step & is_chained, is_first)
        return (
            Block(*map(np.hstack, zip(inputs, signals, strict=True)))
            if signals.values.size
            else inputs
        )

    steps, held = tally.used, acted(tally.kept)
    are_ties = _ties(variables, before, held, after, tally.kept)
    # A coarse sensor often ties. Skipping those steps would break every run, and bias a fit.
    if is_for_fit or not system.is_measured.all():
        are_ties &= system.is_measured & (system.sensor_errors == 0)
    tally.skip(_is_held(are_ties, is_chained, tally.kept), "with a held state")
    follows_tie = _follows_tie(are_ties, before, is_chained)
    every_start, is_step = before, tally.kept.copy()

    rows = np.flatnonzero(tally.kept)
    variables.note_coarse(tally, before, system.state_names, system.state_box)
    variables.note_coarse(tally, issued, system.input_names, system.input_box)
    before, after = before.at(rows), after.at(rows)
    if system.delays.any():  # Look for resets first, or the steps after each would fail too.
        unaided = acted(np.zeros(tally.rows, bool)).at(rows)
        is_step[rows] = ~jumps.reach(system, before, unaided, after, durations[rows], leeway)[0]
    held = acted(is_step).at(rows)
    is_impossible, slip = jumps.reach(system, before, held, after, durations[rows], leeway)
    least = np.pad(system.precision, (0, len(system.signal_names)))
    of_states = np.maximum(before.error, after.error + slip)
    error = np.maximum(np.hstack([of_states, held.error]), least)
    sensed = error + np.pad(system.sensor_errors, (0, held.values.shape[1]))
    arrays = (before.values, held.values, after.values)
    is_far, is_tested = jumps.long_reach(system, Transitions.apart(*arrays, sensed), leeway)
    is_impossible |= is_far
    follows = (np.diff(rows) == 1) & is_chained[rows[:-1]]
    clash = np.zeros(len(follows), bool)
    if follows.any() and (len(rows) < _LONG_LOG or is_impossible.any()):
        clash = jumps.clashes(system, *arrays, sensed, leeway)
        clash &= follows & ~is_impossible[:-1] & ~is_impossible[1:]
    unseen = round(is_far.sum() * (~is_tested).sum() / max(is_tested.sum(), 1))
    is_jump = _resets(variables, is_impossible, clash, unseen, steps, is_chained.mean() > 0.5)
    tally.skip(rows[is_jump], "at a jump that the model cannot make, taken for a reset")
    is_step[rows[is_jump]] = False
    every_input = acted(is_step)
    if system.delays.any():
        held = every_input.at(rows)
        error = np.maximum(np.hstack([of_states, held.error]), least)
    margins = sensed[:, : len(system.state_names)] * system.is_measured
    is_inside = regressors.stays_inside(system, before.values, after.values, margins)
    tally.skip(rows[~is_inside], "within rounding of the edge of the box")

    prints = repeats.fingerprints(before, system.state_box, after, system.state_box)
    (is_copy, is_match), _ = repeats.within(prints)
    if not system.is_measured.all():  # Readings that recur need not be the same states.
        is_copy = repeats.in_stretches(is_match)
    tally.skip(rows[is_copy], "that repeat an earlier row")
    kept = tally.kept[rows]
    states, actions, next_states = (each.values[kept] for each in (before, held, after))
    continues = np.append(False, follows & kept[:-1])[: len(rows)][kept]
    error = error[kept]
    if kept.any() and not structure(system).is_direct and system.is_measured.all():
        continues, error = _in_steady_runs(system, continues, error, slip[kept])
    starts = None
    if structure(system).averages:
        is_last = ends & is_chained
        is_last[rows[is_impossible]] = True
        is_averaged = ~(follows_tie | ends_on_time(is_last))
        begun = np.flatnonzero(~(every_start.is_empty | every_input.is_empty | is_saturated))
        start, action = every_start.at(begun), every_input.at(begun)
        # The clock's last slip stands in for the next, which is not known yet.
        last_slip = np.pad(slip, ((1, 0), (0, 0)))[np.searchsorted(rows, begun)]
        precision = np.maximum(np.hstack([start.error + last_slip, action.error]), least)
        compared = tally.kept[rows] | is_match
        parts = begun, start.values, action.values, precision, is_averaged[begun]
        starts = Starts(*parts, rows[compared], is_match[compared])
    flags = continues & ~is_first[rows[kept]], is_tested[kept], is_first[rows[kept]], slip[kept]
    return Steps(
        rows[kept], states, actions, next_states, error, *flags, prints[kept], starts, tally
    )


def _in_steady_runs(
    system: System, continues: Array, error: Array, slip: Array
) -> tuple[Array, Array]:
    """Along a run the errors of inner readings cancel, but the slips of an uneven clock add up.

    So a run ends once they exceed a budget, and each of its two ends is charged half of that.
    """
    budget = _SLIP_OF_A_RUN * (system.sensor_errors + error[:, : slip.shape[1]].min(axis=0))
    spent = np.floor(np.cumsum((slip / budget).max(axis=1)))
    charge = np.pad(np.minimum(budget, slip.sum(axis=0)) / 2, (0, error.shape[1] - slip.shape[1]))
    return continues & (np.diff(spent, prepend=0) == 0), error + charge


def are_chained(system: System, before: Block, after: Block) -> Array:
    """Whether the next row starts where each ends."""
    distance = np.abs(system.difference(after.values[:-1], before.values[1:]))
    return np.append((distance <= after.digits[:-1] + before.digits[1:]).all(axis=1), False)


def _ties(variables: Variables, before: Block, held: Block, after: Block, kept: Array) -> Array:
    """For each step and state, whether the reading stays and may be a held one."""
    system, are_ties = variables.system, (before.values == after.values) & kept[:, None]
    tied = np.flatnonzero(are_ties.any(axis=1))
    start, action, end = before.at(tied), held.at(tied), after.at(tied)
    are_ties[tied] &= ~jumps.must_rest(system, start, action)
    if structure(system).averages:  # A disturbance may well leave an exact reading where it was.
        is_impossible, _ = jumps.reach(system, start, action, end, np.full(len(tied), system.dt), 1)
        are_ties[tied] &= is_impossible[:, None] | ~variables.are_exact
    return np.asarray(are_ties)


def _follows_tie(are_ties: Array, before: Block, is_chained: Array) -> Array:
    """Steps that may start from a held reading, as far as the rows up to their own can show."""
    if not are_ties.any():
        return np.zeros(len(are_ties), bool)
    moves = np.abs(np.diff(before.values, axis=0)) > 0
    # A state that has never moved may be at rest for good, while the others teach.
    counts = np.logical_or.accumulate(moves) | ~moves.any(axis=1, keepdims=True)
    return np.append(False, (are_ties[:-1] & counts).any(axis=1) & is_chained[:-1])


def _is_held(are_ties: Array, is_chained: Array, kept: Array) -> Array:
    """Steps on which a state's sensor may have stood still, and those on which it caught up."""
    is_held = np.zeros(len(kept), bool)
    for is_tie in are_ties.T:
        ties = np.count_nonzero(is_tie)
        if 0 < ties < np.count_nonzero(kept):  # A state that never moves is at rest.
            if ties <= _MOST_CHANCE_TIES * len(kept):
                is_tie = scipy.ndimage.binary_opening(is_tie, np.ones(2, bool))
            is_held |= is_tie | np.append(False, (is_tie & is_chained)[:-1])
    return is_held


def _resets(
    variables: Variables,
    is_impossible: Array,
    clash: Array,
    unseen: int,
    steps: int,
    may_reset: bool,
) -> Array:
    """Resets are rare and stand alone. A wrong model fails often, or several times in a row.

    `unseen` is about how many more would fail among the steps that were not tested.
    """
    count = unseen + np.count_nonzero(is_impossible) + (np.count_nonzero(clash) + 1) // 2
    if not count:
        return is_impossible
    is_jump = is_impossible | np.append(clash, False) | np.append(False, clash)
    may_reset &= variables.table.marks.keys().isdisjoint(("episode", "done"))
    # One bad row spoils two steps, and those clash with one more on each side.
    in_runs = np.count_nonzero(
        scipy.ndimage.binary_opening(is_impossible, np.ones(3, bool))
        | scipy.ndimage.binary_opening(is_jump, np.ones(5, bool))
    )
    most = max((_MOST_RESETS if may_reset else _MOST_GLITCHES) * steps, min(2, steps / 4))
    if count > most or in_runs > _MOST_JUMPS_IN_RUNS * steps:
        raise WrongModelError(
            f"{count:,} of {steps:,} steps are jumps that the model cannot make in dt = "
            f"{variables.system.dt:g}, which is too many, or too close together, for resets. Check "
            "the dynamics, dt, the units, the stated ranges and bounds, and that each row's input "
            "is the one applied after its state. Give noisy states their error under [sensors], "
            "and mark short episodes by a column. The columns are "
            f"{', '.join(variables.table.header):.200}"
        )
    return np.asarray(is_jump)
