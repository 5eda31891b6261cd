"""Takes runs of steps along which something is carried that nobody reads, within a budget.

That is a hidden state, or a parameter that is drawn for each episode. Any choice of windows is
sound. docs/learning.md has the proof, under "Runs".
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..errors import AssumptionError
from ..plant.system import System
from ..support.arrays import Array
from .transitions import innovations, misses, pieces, set_membership, strips
from .transitions.causes import Cause
from .transitions.long_holds import Integrator, spread_order
from .transitions.observed import Run
from .transitions.observer import Observer, Trace, Window, common, is_empty
from .transitions.parameters import Parameters, cuts_of
from .transitions.steps import Knowledge, Steps
from .transitions.structure import structure

# Work is counted in calls of the integrator, for a small plant: what a shield starts with, what
# each step earns, and what is at hand again once the bounds narrow.
FULL_CREDIT, _CREDIT_OF_A_STEP, _CREDIT_AFTER_A_GAIN = 6000.0, 1 / 32, 2000.0
_CREDIT_TO_MONITOR = 1000.0  # The most, where nothing can be learned.
_READINGS_IN_A_WINDOW, _SHORTEST, _LONGEST = 128, 12, 48
_WINDOWS_IN_A_STRETCH = 8  # Each starts from the box that the one before it left.
_STEPS_BETWEEN_LOOKS = 8  # At a run that comes one step at a time.
_SUBSTEPS, _FINE_SUBSTEPS = 8, 64
_MOST_TURNS, _WORTH_A_TURN, _GAIN = 6, 0.5, 0.8  # Shares of a width.
_GROWTH_BETWEEN_SEARCHES, _SAMPLED_STRETCHES, _FINEST_SPAN = 4, 4, 0.001
# A search is paid for apart. It goes on for so much work after such a gain, and so much in all.
_PATIENCE, _PROGRESS, _LONGEST_SEARCH = 2500.0, 0.95, 6000.0


class _Stretch(NamedTuple):
    rows: Array  # Its places among the new steps, or -1 for those that were waiting.
    window: Window
    run: Run | None  # If the run may go on from its end.


class _Study(NamedTuple):
    trace: Trace  # Its box has been cut by the strips.
    strips: strips.Strips


def window_length(system: System) -> int:
    return int(np.clip(_READINGS_IN_A_WINDOW // system.is_measured.sum(), _SHORTEST, _LONGEST))


def _hull(boxes: list[Array]) -> Array:
    return np.column_stack([np.min(boxes, axis=0)[:, 0], np.max(boxes, axis=0)[:, 1]])


def _stretches(system: System, steps: Steps, runs: Sequence[tuple[Run, int]]) -> Iterator[_Stretch]:
    most, end = _WINDOWS_IN_A_STRETCH * window_length(system), 0
    is_hidden = not system.is_measured.all()
    for run, count in runs:
        rows, end = np.arange(end, end + count), end + count
        parts, box = zip(run.waiting, steps.take(rows), strict=True), run.box
        own = Steps(*map(np.concatenate, parts))
        own.continues[-count] = True  # If it did not, the run would have been forgotten.
        rows = np.append(np.full(len(run.waiting.states), -1), rows)
        run.forget(system)
        for first, last in pairwise([0, *np.flatnonzero(~own.continues[1:]) + 1, len(rows)]):
            if last - first == 1 and last < len(rows) and is_hidden and not own.is_first[first]:
                continue
            is_lost = bool(np.isnan(own.next_states[last - 1]).any())
            for start in range(first, last - is_lost, most):
                part = slice(start, min(start + most, last - is_lost))
                before = box if not start else run.box
                if own.is_first[start]:
                    before = np.concatenate([system.start_box, system.parameter_box])
                window = Window(own.take(part), before)
                yield _Stretch(rows[part], window, run if part.stop == len(rows) else None)


class FromRuns:
    """It serves one batch.

    `budget`, which lasts, has the credit, the steps offered so far, and those at the last search.
    `keep` is given what is known after each window, and its strips on the unknowns.
    """

    def __init__(
        self,
        known: Knowledge,
        parameters: Parameters,
        lend: Callable[[], Integrator],
        budget: Array,
        keep: Callable[[Knowledge, strips.Strips], None],
    ) -> None:
        self._known, self._parameters, self._lend = known, parameters, lend
        self._system, self._budget, self._keep = known.system, budget, keep
        self._n, self._lasting = len(known.system.state_box), ~known.system.is_per_episode
        self._price = 1 + (self._n / 6) ** 2
        self._sample: list[tuple[float, Window]] = []

    def take(self, steps: Steps, runs: Sequence[tuple[Run, int]]) -> Array:
        """Returns a `Cause` for each step."""
        budget, count = self._budget, len(steps.states)
        budget[:2] += _CREDIT_OF_A_STEP * count, count
        can_learn = structure(self._system).formulas
        budget[0] = min(budget[0], FULL_CREDIT if can_learn else _CREDIT_TO_MONITOR)
        causes = np.full(count + 1, Cause.SPARED)  # The last is for the steps that were waiting.
        if not self._system.is_measured.all():
            causes[:-1][~(steps.continues | np.append(steps.continues[1:], False))] = Cause.ALONE
        stretches = list(_stretches(self._system, steps, runs))
        for turn, index in enumerate(spread_order(len(stretches))):
            causes[stretches[index].rows] = self._take_stretch(stretches[index])
            is_due = budget[1] >= _GROWTH_BETWEEN_SEARCHES * budget[2]
            if is_due and turn + 1 == min(len(stretches), _SAMPLED_STRETCHES):
                self._search()
        return causes[:-1]

    def _take_stretch(self, stretch: _Stretch) -> Array:
        (steps, box), run, length = stretch.window, stretch.run, window_length(self._system)
        count = len(steps.states)
        causes = np.full(count, Cause.SPARED)
        for first in range(0, count, length):
            part = slice(first, first + length)
            window = Window(steps.take(part), box)
            size = len(window.steps.states)
            may_grow = run is not None and size < length
            if run is not None and may_grow:
                run.waiting, run.box = window
            is_dripping = may_grow and np.count_nonzero(stretch.rows >= 0) == 1
            if count == 1 and not steps.is_first[0] and not self._system.is_measured.all():
                causes[part] = Cause.ALONE
            elif is_dripping and size % _STEPS_BETWEEN_LOOKS and size not in (1, 2, 4):
                causes[part] = Cause.USED
            elif self._budget[0] < length * self._price:  # Or short windows would use it all.
                if run is not None:
                    run.forget(self._system)
                break
            else:
                causes[part], box = self._take_window(window)
                if run is not None and first + length == count:  # Only there does the run end.
                    run.box = box
        return causes

    def _within(self, window: Window, parameters: Array) -> Window:
        box = np.concatenate([window.box[: self._n], common(window.box[self._n :], parameters)])
        return window._replace(box=box)

    def _study(
        self, window: Window, substeps: int, is_thorough: bool = True, jumps: Array | float = 0.0
    ) -> _Study | None:
        """None if nothing in the window's box explains it. A narrower box makes a tighter tube."""
        observer, n = Observer(self._known, self._lend(), substeps, jumps), self._n
        for _ in range(_MOST_TURNS):
            if is_empty(window.box):
                return None
            trace = observer.follow(window)
            self._budget[0] -= trace.work * self._price
            if is_empty(trace.box):
                return None
            mixes = np.zeros((1, 0))
            if len(trace.values):
                mixes = innovations.least_squares_mixes(trace)
            if len(trace.values) and is_thorough:
                aims = np.arange(len(trace.half))
                mixes = np.vstack([mixes, innovations.sharpest_mixes(trace, aims)])
            found = innovations.on_parameters(trace, mixes)
            if (box := innovations.contracted(found)) is None:
                return None
            trace.box[n:], found.z.low[0], found.z.high[0] = box, *box.T
            if not (np.ptp(box, axis=1) < _WORTH_A_TURN * np.ptp(window.box[n:], axis=1)).any():
                break
            if pieces.spans(self._system, window.box[n:]).max() < _FINEST_SPAN:
                break
            window = self._within(window, box)
        return _Study(trace, found)

    def _take_window(self, window: Window) -> tuple[Array, Array]:
        """Returns the causes, and the box where it ends."""
        system, parameters, before = self._system, self._parameters, self._known
        if (study := self._study(self._within(window, parameters.box), _SUBSTEPS)) is None:
            raise self._refuted(window)
        trace, found = study
        box = np.where(self._lasting[:, None], trace.box[self._n :], system.parameter_box)
        cuts = cuts_of(strips.lasting(system, found))
        if not (parameters.narrow(box) and (not self._lasting.any() or parameters.cut(cuts))):
            raise self._refuted(window)
        self._known, points = before._replace(parameters=parameters.box), window.steps.states[:1]
        if trace.visits:
            linear = strips.lasting(system, innovations.on_unknowns(system, trace))
            self._known = set_membership.narrowed(self._known, parameters, [linear])
            self._keep(self._known, linear)
            points = linear.points
        widths = [each.at(points).width.mean(axis=0) for each in (before, self._known)]
        if (widths[1] < _GAIN * widths[0]).any():
            self._budget[0] = max(self._budget[0], _CREDIT_AFTER_A_GAIN)
        shown = np.linalg.norm(trace.innovations[:, np.flatnonzero(self._lasting)])
        # A long window shows most, since what is hidden at its start must first be found.
        self._sample.append(
            (np.count_nonzero(trace.causes == Cause.USED) * (1 + float(shown)), window)
        )
        return self._graded(trace.causes, found, widths), trace.box

    def _graded(self, causes: Array, found: strips.Strips, widths: list[Array]) -> Array:
        """A window is vague if it narrowed nothing, and could not narrow the stated ranges."""
        system = self._system
        effects = np.abs(found.slopes[0]) @ (np.ptp(system.parameter_box, axis=1) * self._lasting)
        if (widths[1] < widths[0]).any() or (effects > 2 * found.radius[0]).any():
            return causes
        vague = Cause.READINGS if system.sensor_errors.any() else Cause.DISTURBED
        is_excited = system.unknowns or (effects > 1e-6 * found.radius[0]).any()
        return np.where(causes == Cause.USED, vague if is_excited else Cause.UNEXCITED, causes)

    def _search(self) -> None:
        """Drop the pieces of the parameters' box that cannot explain a sample, from its ends in.

        A product of a parameter and a hidden state is nearly linear only on a small piece.
        """
        system, box = self._system, self._parameters.box
        best = [window for _, window in sorted(self._sample, key=lambda each: -each[0])]
        totals = np.cumsum([0, *(len(window.steps.states) for window in best)])
        if totals[-1] < _SHORTEST:
            return
        self._budget[2], (steps, start) = self._budget[1], best[0]
        sample = best[: np.count_nonzero(totals <= window_length(system))]
        if totals[1] > 2 * _SHORTEST:  # A few steps often settle a piece.
            sample.insert(0, Window(steps.take(slice(_SHORTEST)), start))
        left, hull, credit = [box], box, self._budget[0]
        floor, deadline = credit - _LONGEST_SEARCH, credit - _PATIENCE
        ends = [(axis, side) for axis in np.flatnonzero(self._lasting) for side in (0, 1)]
        while ends and self._budget[0] > max(floor, deadline):
            axis, side = end = ends.pop(0)
            # Of those that reach equally far, the newest, which is the smallest.
            reach = np.array([piece[axis, side] * (2 * side - 1) for piece in left])
            outermost = len(left) - 1 - int(reach[::-1].argmax())
            spans = pieces.lasting_spans(system, left[outermost])
            if spans.max() < _FINEST_SPAN:
                continue
            parts = map(
                partial(self._explaining, sample),
                pieces.halves(left.pop(outermost), spans.argmax()),
            )
            if not (left := left + [part for part in parts if part is not None]):
                raise self._refuted(*sample)
            ends.append(end)
            if (np.ptp(_hull(left), axis=1) < _PROGRESS * np.ptp(hull, axis=1)).any():
                hull, deadline = _hull(left), self._budget[0] - _PATIENCE
        hull, self._budget[0] = _hull(left), credit
        self._parameters.narrow(hull)
        self._known = self._known._replace(parameters=self._parameters.box)
        if (np.ptp(hull, axis=1) < _GAIN * np.ptp(box, axis=1)).any():
            self._budget[0] = max(self._budget[0], _CREDIT_AFTER_A_GAIN)
            for window in best[:_SAMPLED_STRETCHES]:
                self._take_window(window)

    def _explaining(self, sample: list[Window], piece: Array) -> Array | None:
        """A part of a piece that holds all that may explain the sample."""
        widths = np.ptp(piece, axis=1)
        for window in sample:
            study = self._study(self._within(window, piece), _FINE_SUBSTEPS, is_thorough=False)
            if study is None:
                return None
            piece = np.where(self._lasting[:, None], study.trace.box[self._n :], piece)
            if (np.ptp(piece, axis=1) < _GAIN * widths).any():
                break
        return piece

    def _refuted(self, *windows: Window) -> AssumptionError:
        """These windows alone may fit, and clash only with what earlier ones left."""
        system, box = self._system, self._parameters.box

        def is_explained(parameters: Array, jumps: Array) -> bool:
            within = (self._within(window, parameters) for window in windows)
            return all(self._study(window, _SUBSTEPS, jumps=jumps) for window in within)

        middle = np.where(self._lasting[:, None], box.mean(axis=1, keepdims=True), box)
        sizes = misses.by_trial(system, partial(is_explained, box))
        sizes = sizes if sizes.any() else misses.by_trial(system, partial(is_explained, middle))
        error = set_membership.parameters_refuted(self._known)
        return AssumptionError(f"{error}{misses.in_words(system, sizes)}")
