"""Puts each suspect to the test: it is named only if the steps then fit."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array
from .fitting import Fit, improved, middle
from .model import Model
from .residuals import window
from .suspects import Case, Family, Suspect, lags, remote_suspects, suspects
from .transitions import spread_rows
from .widening import SLIGHTLY_WIDER, Cause, narrow_bounds, narrow_parameters

_SAMPLE, _SHORTEST_STRETCH = 96, 8  # Steps on which a suspect is tried first.
_REFINEMENTS = 5
_MUCH_NEARER = 0.6  # Of the excess over the room.
_NO_CHANGE = 0.25  # Of the worst share.
_CLEARLY_CLOSER = 0.05  # Of the room.
_NEAR = 2.0  # A share that the room's own change with the constants may account for.
_MOST_NAMED = 5


class _Trial(NamedTuple):
    suspect: Suspect
    fit: Fit
    share: float  # Infinite if it leaves the evidence untested.

    def cause(self, fit: Fit | None = None) -> Cause:
        """`fit` has allowed for a second cause too."""
        fit, words = fit or self.fit, self.suspect.words
        return Cause(self.suspect.kind, words if isinstance(words, str) else words(fit), fit)


class _Court:
    """Holds the evidence: the steps that a refuted fit could test, and those that it fails."""

    def __init__(self, case: Case, fit: Fit) -> None:
        self.case, self.fit = case, fit
        shares = np.abs(fit.residuals.shares)
        self._fails, worst = shares.max(axis=1) > 1, shares.max(axis=0)
        self._counts = fit.residuals.is_tested if fit.share < np.inf else np.ones(len(shares), bool)
        # A hidden state's equation has no share, and may be the one at fault.
        self.failing = [axis for axis in np.argsort(-worst).tolist() if not 0 < worst[axis] <= 1]
        length, count = max(window(fit.model, fit.steps), _SHORTEST_STRETCH), fit.steps.size
        stretches = np.arange(count) // length
        by_stretch = np.maximum.reduceat(shares.max(axis=1), np.arange(0, count, length))
        chosen = np.isin(stretches, np.argsort(-by_stretch)[: max(_SAMPLE // 2 // length, 2)])
        chosen[spread_rows(count, max(_SAMPLE // 2, 2 * length), length)] = True
        self._sample, self._all = np.flatnonzero(chosen), np.arange(count)

    def _tried(self, suspect: Suspect, rows: Array, start: Array) -> _Trial:
        model = suspect.case.model
        fit = improved(Fit.at(model, suspect.case.steps.take(rows), start), 1.0)
        if 1 < fit.share < _NEAR and len(rows) == len(self._all):
            fit = improved(fit, 1.0, moves_room=True)
        if fit.share <= 1:  # Several may fit, and the closest is the likeliest.
            fit = improved(fit)
        is_tested = fit.residuals.is_tested
        is_fair = all(
            2 * (is_tested & each[rows]).sum() >= each[rows].sum()
            for each in (self._fails, self._counts)
        )
        return _Trial(suspect, fit, fit.share if is_fair else np.inf)

    def _screened(self, suspect: Suspect) -> _Trial:
        """The refuted fit has often pushed the parameters to their ends, so this starts afresh."""
        start = middle(suspect.case.model.constant_box)
        if suspect.case.model.has_free:
            start[-1] = self.fit.usual[-1] if suspect.free is None else suspect.free
        return self._tried(suspect, self._sample, start)

    def _best_of(self, family: Family) -> _Trial | None:
        trials: dict[float, _Trial | None] = {}

        def share(value: float) -> float:
            if value not in trials:
                suspect = family.member(value)
                trials[value] = suspect and self._screened(suspect)
            return trial.share if (trial := trials[value]) else np.inf

        values = list(family.values)
        if family.fades and all(
            abs(share(x) / self.fit.share - 1) < _NO_CHANGE for x in values[:2]
        ):
            return None
        past_a_fit = (
            at for at in range(1, len(values)) if share(values[at - 1]) <= min(share(values[at]), 1)
        )
        values = values[: next(past_a_fit, len(values)) + 1]
        for _ in range(_REFINEMENTS + 1):
            best = min(values, key=share)
            if share(best) > self._nearer:
                break
            at = values.index(best)
            between = [(best + each) / 2 for each in values[max(at - 1, 0) : at + 2]]
            values = sorted({*values, *(int(x) if isinstance(best, int) else x for x in between)})
        return trials[best]

    @property
    def _nearer(self) -> float:
        return 1 + _MUCH_NEARER * (min(self.fit.share, 1e300) - 1)

    def _confirmed(self, trial: _Trial) -> _Trial:
        return self._tried(trial.suspect, self._all, trial.fit.usual)

    def hear(self, accused: Iterable[Suspect | Family]) -> list[_Trial]:
        """Those that fit on every step, and the one that comes nearest of the rest."""
        screened = (
            self._best_of(e) if isinstance(e, Family) else self._screened(e) for e in accused
        )
        trials = [each for each in screened if each and each.share <= self._nearer]
        near = [each for each in trials if each.share > 1]
        chosen = [each for each in trials if each.share <= 1][: 2 * _MOST_NAMED]
        chosen += sorted(near, key=lambda each: each.share)[:1]
        return [each for each in map(self._confirmed, chosen) if each.share <= self._nearer]

    def fits(self, model: Model, start: Array) -> Fit | None:
        trial = self._tried(Suspect("", self.case._replace(model=model), ""), self._sample, start)
        return (
            trial.fit if trial.share <= 1 and (trial := self._confirmed(trial)).share <= 1 else None
        )


def _single_causes(court: _Court) -> tuple[list[Cause], list[_Trial]]:
    """Those that explain everything, and the trials that only come near."""
    fit, case = court.fit, court.case
    trials = court.hear(suspects(case, court.failing))
    if fit.share == np.inf:
        return _named(trials), []
    ranges, kinds = list(narrow_parameters(fit, court.fits)), {each.kind for each in _named(trials)}
    if not (kinds or ranges):
        trials += court.hear(chain(remote_suspects(case, court.failing), lags(case)))
    elif "delay" in kinds:  # Under noise, a lag looks much like one.
        trials += court.hear(lags(case))
    return _named(trials) + ranges, trials


def _named(trials: list[_Trial]) -> list[Cause]:
    """Those that fit: first any that fit clearly closer. Of delays and of lags, only the best."""
    fitting = [each for each in trials if each.share <= 1]
    closest = min((each.share for each in fitting), default=0.0)
    fitting.sort(key=lambda each: each.share > closest + _CLEARLY_CLOSER)
    kinds = [each.suspect.kind for each in fitting]
    return [
        each.cause()
        for at, each in enumerate(fitting)
        if kinds[at] not in ("delay", "lag") or kinds[at] not in kinds[:at]
    ]


def likely_causes(case: Case, fit: Fit) -> list[Cause]:
    """Of a refuted `fit`. A cause with a share over 1 explains only a part."""
    causes, trials = _single_causes(_Court(case, fit))
    partial = []
    if not causes and trials:  # There may be two.
        first = min(trials, key=lambda each: each.share)
        rest, _ = _single_causes(_Court(first.suspect.case, first.fit))
        causes = [
            Cause(f"{one.kind}, {other.kind}", f"{one.words}. And also: {other.words}", other.fit)
            for other in rest[:2]
            for one in [first.cause(other.fit)]
        ]
        partial = [] if causes else [first.cause()]
    if fit.share < np.inf:  # Enough noise explains anything, so it must ask little beside others.
        causes += narrow_bounds(fit, SLIGHTLY_WIDER) if causes else narrow_bounds(fit)
    return partial + causes[:_MOST_NAMED]
