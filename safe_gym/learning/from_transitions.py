"""Takes transitions: as samples of the unknowns, as hard bounds, and as noise to average."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from ..errors import AssumptionError
from ..plant.system import System
from ..plant.unknown import AnyUnknown, Unknown
from ..support.arrays import Array
from ..support.threads import one_blas_thread
from . import from_runs, replay
from .confidence import PlannedSamples
from .estimators import Estimator
from .from_long_holds import FULL_CREDIT, FromLongHolds
from .from_robot_steps import FromRobotSteps
from .transitions import averaging, misses, regressors, strips
from .transitions.causes import Cause, Usage, is_used
from .transitions.long_holds import Integrator
from .transitions.observed import Run
from .transitions.parameters import Parameters
from .transitions.review import Review
from .transitions.set_membership import explain
from .transitions.steps import Knowledge, Steps
from .transitions.structure import structure

_DIRECT_CHUNK, _LEAST_CHUNK, _MOST_CHUNK = 20_000, 256, 4096
_RECENT_STEPS = 256  # They are explained again with each new batch, as the bounds narrow.
_USEFUL_BIAS = 1 / 8  # Of the band's width. Samples with more would only swell beta.
_MEMORY_OF_LOSSES = 4096  # Steps.
_NOTICEABLY_NARROWER = 0.95

Lender = Callable[[System], Integrator]


class FromTransitions:
    def __init__(
        self,
        system: System,
        estimators: list[Estimator],
        parameters: Parameters,
        screen: replay.Screen,
    ) -> None:
        self._system, self._estimators = system, estimators
        self._parameters, self._screen = parameters, screen
        self.recent = Steps.stored(system, {})
        self.refutation = ""  # What the transitions have shown to be false, if anything.
        self.losses = np.zeros(2)  # Of the recent terms of averages: those lost, and all.
        self.budget = np.array([FULL_CREDIT, 0])  # That of `FromLongHolds`.
        self.run_budget = np.array([from_runs.FULL_CREDIT, 0, 0])

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.losses, self.budget = np.zeros(2), np.array([FULL_CREDIT, 0])
        self.run_budget = np.array([from_runs.FULL_CREDIT, 0, 0])
        vars(self).update(state)
        self.recent = Steps.stored(self._system, self.recent.to_arrays())

    def add(
        self,
        steps: Steps,
        runs: Sequence[tuple[Run, int]],
        origin: replay.Origin | None,
        lend: Lender,
    ) -> Usage:
        """Learn from transitions. `lend` is called only if they need an integrator.

        `runs` are as those of `Observed`. With none, these steps follow no earlier ones.
        """
        system, is_kept = self._system, ~np.isnan(steps.next_states.sum(axis=1))
        with one_blas_thread(), np.errstate(all="ignore"):
            causes = np.full(np.count_nonzero(is_kept), Cause.SPARED)
            if system.is_measured.all():
                causes = self._take_singly(steps, origin, lend)
            if structure(system).needs_runs and len(is_kept):
                runs = runs or [(Run(system), len(is_kept))]
                causes = np.minimum(causes, self._take_runs(steps, runs, lend)[is_kept])
        return Usage.of(causes)._replace(has_learned=self._has_learned())

    def _take_runs(self, steps: Steps, runs: Sequence[tuple[Run, int]], lend: Lender) -> Array:
        if not self.refutation:
            lent, budget = cache(lambda: lend(self._system)), self.run_budget
            taker = from_runs.FromRuns(self._knowledge, self._parameters, lent, budget, self._keep)
            try:
                return taker.take(steps, runs)
            except AssumptionError as error:
                self.refutation = str(error)
        return np.full(len(steps.states), Cause.USED)

    def _take_singly(self, steps: Steps, origin: replay.Origin | None, lend: Lender) -> Array:
        """Returns a `Cause` for each step that was not lost."""
        shape, causes, start = structure(self._system), [np.empty(0, np.intp)], 0
        while start < len(steps.states):
            size = _DIRECT_CHUNK if shape.is_direct else min(max(start, _LEAST_CHUNK), _MOST_CHUNK)
            part = slice(start, start + size)
            chunk, start = steps.take(part), start + size
            if shape.averages:
                counts = chunk.is_averaged
                self._average(chunk.take(counts), origin and (origin[0], origin[1][part][counts]))
            chunk = chunk.without_lost()
            if len(chunk.states):
                causes.append(self._take(chunk, lend))
        return np.concatenate(causes)

    def _has_learned(self) -> bool:
        """Whether any range or band is noticeably narrower than it was stated."""
        system, known = self._system, self._knowledge
        widths = [
            band.nodes.width[..., 0].min() / 2 / band.unknown.max_value for band in known.bands
        ]
        stated = np.ptp(system.parameter_box, axis=1)
        return bool(
            min(widths, default=1.0) < _NOTICEABLY_NARROWER
            or known.spokes is not None
            or (np.ptp(known.parameters, axis=1) < _NOTICEABLY_NARROWER * stated).any()
        )

    def _take(self, steps: Steps, lend: Lender) -> Array:
        """Returns a `Cause` for each step."""
        shape, count = structure(self._system), len(steps.states)
        ends = steps.states, steps.next_states, steps.error
        if not shape.formulas:
            return np.where(regressors.stays_inside(self._system, *ends), Cause.USED, Cause.WALL)
        integrate, suspects = None, steps
        try:
            review = self._take_by_equations(steps)
            is_late = steps.has_unknown_input(self._system) & (review.causes[-count:] != Cause.USED)
            causes = np.where(is_late, Cause.LATE, review.causes[-count:])
            if review.needs_integrating and not self.refutation:
                is_open = (review.is_long[-count:] | ~is_used(causes)) & steps.may_integrate
                is_open &= (causes != Cause.INPUT) & ~is_late
                rows = np.flatnonzero(is_open & regressors.stays_inside(self._system, *ends))
                if len(rows):
                    integrate, suspects = lend(self._system), steps.take(rows)
                    causes[rows] = self._integrate(suspects, causes[rows], integrate)
        except AssumptionError as error:
            if not self.refutation:
                self.refutation = str(error)  # It must stand, whatever becomes of the diagnosis.
                sizes = misses.of_steps(self._knowledge, suspects, integrate)
                self.refutation += misses.in_words(self._system, sizes)
            return np.full(count, Cause.USED)
        return causes

    @property
    def _knowledge(self) -> Knowledge:
        bands = [each.band for each in self._estimators[: len(self._system.unknowns)]]
        return Knowledge(self._system, bands, self._parameters.box, self._parameters.spokes)

    def _take_by_equations(self, steps: Steps) -> Review:
        system = self._system
        if not system.inverse_dynamics:
            is_direct = structure(system).is_direct
            return self._take_direct(steps) if is_direct else self._take_jointly(steps)
        # A robot has no equation for a step. Those that a log has not tested are spared.
        is_inside = regressors.stays_inside(system, steps.states, steps.next_states, steps.error)
        is_far = regressors.has_far_input(system, steps.boxes(system)[1])
        tests = is_far, ~steps.may_integrate, ~is_inside
        causes = np.select(tests, [Cause.INPUT, Cause.SPARED, Cause.WALL], Cause.SPARED)
        return Review(causes, np.ones(len(causes), bool), np.zeros(0, bool))

    def _take_direct(self, steps: Steps) -> Review:
        system = self._system
        linear, review = regressors.under_prior(system, steps)
        found = strips.estimates(linear, len(system.unknowns))
        usable: Array = np.all(np.isfinite(found.bias), axis=1)
        for index, unknown in enumerate(system.unknowns):
            self._take_estimates(index, found, usable, unknown.noise or 0.0)
        for second in self._estimators[len(system.unknowns) :]:
            squares, noise = found.values[usable, 0] ** 2 / 2, system.unknowns[0].noise or 0.0
            second.add(found.states[usable], squares, found.bias[usable, 0], noise)
        is_dropped = is_used(review.causes) & ~usable
        return review._replace(causes=np.where(is_dropped, Cause.APART, review.causes))

    def _take_estimates(self, index: int, found: strips.Estimates, kept: Array, noise: Any) -> None:
        unknown = self._system.unknowns[index]
        bias = _own_bias(found, index, unknown)[kept]
        points = found.states[kept][:, unknown.axes]
        self._estimators[index].add(points, found.values[kept, index], bias, noise)

    def _take_jointly(self, steps: Steps) -> Review:
        """The review begins with the recent steps."""
        context = self.recent.then(steps)
        self.recent = context.take(slice(-_RECENT_STEPS, None))
        known, linear, review = explain(self._knowledge, self._parameters, context)
        self._keep(known, linear.take(slice(-len(steps.states), None)))
        return review

    def _integrate(self, steps: Steps, causes: Array, integrate: Integrator) -> Array:
        """`causes` are those of one equation for each step. Returns the better of the two."""
        kind = FromRobotSteps if self._system.inverse_dynamics else FromLongHolds
        taker = kind(self._knowledge, self._parameters, integrate, self.budget)
        result = np.where(is_used(causes), causes, Cause.SPARED)
        for rows, found, linear in taker.take(steps):
            self._keep(taker.known, linear)
            is_worse = is_used(causes[rows]) & (found > causes[rows])
            result[rows] = np.where(is_worse, causes[rows], found)
        self._keep_bands(taker.known)
        return result

    def _keep_bands(self, known: Knowledge) -> None:
        for estimator, band in zip(self._estimators, known.bands, strict=False):
            estimator.band = band

    def _keep(self, known: Knowledge, linear: strips.Strips) -> None:
        """Keep the bands, and give kernels the samples that these strips make."""
        system = self._system
        self._keep_bands(known)
        if system.unknowns and not system.is_zero_mean.any():
            found = strips.estimates(linear, len(system.unknowns))
            useful = found.bias < _USEFUL_BIAS * known.at(found.states).width[:, : len(known.bands)]
            for index, unknown in enumerate(system.unknowns):
                if isinstance(unknown, Unknown):
                    self._take_estimates(index, found, useful[:, index], 0.0)

    def _average(self, steps: Steps, origin: replay.Origin | None) -> None:
        """Each choice here precedes the step's own disturbances, or they would not cancel."""
        system, k = self._system, len(self._system.unknowns)
        if not len(steps.states):
            return
        doubt = replay.doubt(origin, k) + np.zeros(len(steps.states))
        terms = averaging.terms(self._knowledge, steps, doubt)
        is_lost = terms.is_lost.any(axis=1)
        residuals = np.where(is_lost, 0.0, strips.surprise(terms.seen))
        samples = np.column_stack([steps.states, residuals])
        is_exact = np.isfinite(residuals) & ~is_lost
        terms = terms.take(
            self._screen.fresh(k, samples, residuals, is_exact, origin, may_tie=True)
        )
        if system.parameter_names:
            each = terms.mixed(strips.gains(terms.planned, slice(k))[:, k:])
            self._parameters.accumulate(strips.without_unknowns(each.at_worst(), k))
        if k:
            self._average_unknowns(terms.mixed(strips.isolating(terms.planned, k)))
        fading = np.exp(-len(steps.states) / _MEMORY_OF_LOSSES)
        self.losses = fading * self.losses + [np.count_nonzero(is_lost), len(steps.states)]

    def _average_unknowns(self, terms: averaging.Terms) -> None:
        planned, seen = strips.solved(terms.planned), strips.solved(terms.seen)
        lost_share, middles = self.losses[0] / max(self.losses[1], 1.0), terms.noise_middle
        for index, unknown in enumerate(self._system.unknowns):
            estimator, noise = self._estimators[index], planned.noise[:, index]
            harm = planned.bias[:, index] + noise * estimator.lasting_harm(lost_share)
            counts = harm < 2 * _USEFUL_BIAS * terms.planned.z.width[:, index]
            samples = PlannedSamples(
                points=planned.states[:, unknown.axes],
                values=seen.values[:, index],
                bias=_own_bias(seen, index, unknown),
                noise=noise,
                noise_middle=middles[:, index],
                planned_bias=_own_bias(planned, index, unknown),
                is_lost=terms.is_lost[:, index],
            )
            estimator.add_planned(samples.take(counts))


def _own_bias(found: strips.Estimates, index: int, unknown: AnyUnknown) -> Array:
    """Without the tolerance, which an estimator adds again."""
    return np.asarray(np.maximum(found.bias[:, index] - unknown.tolerance, 0.0))
