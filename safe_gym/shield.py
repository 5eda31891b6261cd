"""`Shield`: learns the unknowns, certifies, and projects actions."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import shield_file
from .background import custody
from .background.link import Link
from .certificate import Bounds, Certificate, parameter_bounds, value_bounds
from .errors import SafeGymError
from .learning import arguments, replay
from .learning.belief import Belief
from .learning.from_measurements import Measured
from .learning.sample_checks import readable_box, require_samples
from .learning.transitions.causes import FEWEST_TO_JUDGE, Usage
from .learning.transitions.observed import Observed, with_hidden
from .learning.transitions.steps import Steps
from .learning.transitions.structure import require_measurable
from .learning.warm_up import warm_up_learning
from .pilot import Pilot
from .plant.system import System
from .sets import paper
from .sets.construction import Construction
from .sets.interface import CertifiedSet, Problem
from .sets.methods import first_set, integrator_for, kind_of_set, method_for
from .support import archives, files
from .support.arrays import (
    Array,
    choice,
    positive,
)

MODES = ("invariant", "stabilize")

_LEAST_GROWTH, _INFORMATION_GROWTH = 1.001, 1.05
# The work of certifying, in cells, that one sample pays for.
_CELLS_PER_SAMPLE, _CELLS_PER_SAMPLE_IF_DOUBLED = 16, 128


class Shield:
    """Keeps the promises of docs/guarantee.md, with probability 1 - delta over the whole run.

    A new one certifies what it can with no data. Methods take one point or a batch, in the plant's
    units. A call that raises for bad input leaves the shield as it was. Threads may share it.

    system: the plant.
    delta: the chance, over the whole run, that what is learned from noisy samples is wrong.
    mode: "invariant" keeps the constraints; "stabilize" also makes `lyapunov` fall.
    method: "grid" or "tube". "auto" takes the grid for the small plants that it serves.
    construction: the paper's own constructions, some of which void the guarantee.
    """

    certificate: Certificate

    def __init__(
        self,
        system: System,
        delta: float = 0.01,
        mode: str = "invariant",
        *,
        method: str = "auto",
        construction: Construction | None = None,
    ) -> None:
        self._configure(system, delta, mode, method, construction or Construction())
        self._belief = Belief(system, self.delta, self.construction)
        problem = self._problem()
        self.method, region = first_set(problem, method)
        self._adopt(problem, region)

    def _configure(
        self, system: System, delta: float, mode: str, method: str, construction: Construction
    ) -> None:
        if not isinstance(system, System):
            raise SafeGymError("system: must be a System, such as System.from_toml(path)")
        if positive(delta, "delta") >= 1:
            raise SafeGymError(f"delta: must lie between 0 and 1, got {delta}")
        if choice(mode, MODES, "mode") == "stabilize" and not (
            system.lyapunov and system.lyapunov_rate
        ):
            raise SafeGymError('mode "stabilize" needs `lyapunov` and `lyapunov_rate` in [safety]')
        if construction.checks_grid_points:
            paper.terms(system)
        self.system, self.delta, self.mode = system, float(delta), mode
        self.construction, self.method = construction, method_for(system, method)
        self._readable = readable_box(system)

    @property
    def samples(self) -> int:
        """How many it has learned from. In the background, the count of the last report."""
        return self._belief.count if (link := self.link) is None else link.samples

    @property
    def lock(self) -> AbstractContextManager[None]:
        """Whoever holds it has all the data here, and to itself."""
        return custody.holding(self._belief)

    @property
    def link(self) -> Link | None:
        """To the process that learns, if the data are there and not in this thread's reach."""
        return self._belief.link and custody.link_of(self._belief)

    def put_off(self, member: object, method: str, *arguments: Any) -> bool:
        """Leave a call of this shield, or of its teacher, to the background, if there is one."""
        if self._belief.link is None:  # Every step asks, so this is the short way.
            return False
        return (link := self.link) is not None and link.send(member, method, arguments)

    @contextmanager
    def in_background(self) -> Iterator[None]:
        """Within `with`, another process learns and certifies, so a control loop need not wait.

        `observe` and `observe_transitions` then only check their data and hand them on. Each
        `pilot.act` and `certify_if_due` takes up any new certificate, and raises any alarm.
        `certify`, `save` and leaving the block wait until all that was given has been learned.
        """
        lease = self.lease_learner()
        try:
            yield
        finally:
            lease.end()

    def lease_learner(self) -> custody.Lease:
        return custody.Lease(self, self._belief)

    def take_up(self) -> bool:
        """Take up any certificate from the background, and raise any alarm that is new."""
        return (link := self.link) is not None and link.take_up()

    def warm_up(self) -> None:
        """Compile and import all that learning and certifying in this process may need."""
        warm_up_learning(self.system, integrator_for)
        self.certificate.region.warm_up_certifying(self.certificate.problem)

    def __getstate__(self) -> dict[str, Any]:
        with nullcontext() if self.link is None else self.lock:
            return vars(self)

    @property
    def logged_rows(self) -> Array:
        """Sorted fingerprints of the rows that logs have taught. Hold `lock` to update them."""
        return self._belief.logged_rows

    @logged_rows.setter
    def logged_rows(self, fingerprints: Array) -> None:
        self._belief.logged_rows = fingerprints

    @property
    def core_level(self) -> float | None:
        return self.certificate.core_level

    @property
    def void_reasons(self) -> tuple[str, ...]:
        """Why `construction` voids the guarantee; empty when it holds."""
        return self.construction.void_reasons(self.system)

    @property
    def parameter_bounds(self) -> dict[str, tuple[float, float]]:
        """(low, high) on each parameter, from every transition so far. They only shrink."""
        return parameter_bounds(self._problem())

    @property
    def budget(self) -> int | None:
        """The most plans that a tube's pilot checks in one step. A grid has none to set."""
        return self.certificate.region.budget

    @budget.setter
    def budget(self, checks: int) -> None:
        with self.lock:
            old = self.certificate
            self.certificate = Certificate(old.problem, old.region.with_budget(checks), old.samples)

    def pilot(self) -> Pilot:
        """A new pilot, for one copy of the plant."""
        return Pilot(self)

    def project(self, states: ArrayLike, actions: ArrayLike) -> Array:
        """The certified action nearest to each proposal. Raises for an uncertified state.

        states: observations, each taken as the start of an episode.
        actions: a proposal for each.
        """
        return self.certificate.project(states, actions)

    def contains(self, states: ArrayLike) -> Any:
        """Whether each state is in the certified set.

        states: observations, each taken as the start of an episode.
        """
        return self.certificate.contains(states)

    def bounds(self, states: ArrayLike) -> Bounds:
        """(low, high) on the unknowns, each (N, k), from every sample so far.

        states: with every state, hidden or not.

        In the background they are those of the newest certificate, as `parameter_bounds` are.
        """
        return value_bounds(self._problem(), states)

    def observe(
        self, states: ArrayLike, measurements: ArrayLike, *, bias: ArrayLike | None = None
    ) -> None:
        """Learn from values of the unknowns with fresh noise. Call `certify` to use them.

        states: the observation at which each sample was taken.
        measurements: a value of each unknown, for each sample.
        bias: bounds any error that is not noise, such as rounding: one number for each unknown,
            or a row of them for each sample. An infinite one leaves that value out.
        """
        rows, values, errors = arguments.measured(self.system, states, measurements, bias)
        self.take_measurements(rows, values, None, errors)

    def take_measurements(
        self, states: Array, values: Array, origin: replay.Origin | None, bias: Array | None = None
    ) -> None:
        """`observe`, for arrays of the right shape that the caller gives up."""
        system, given = self.system, states
        if system.observation_names != system.state_names:
            measured = states[:, : np.count_nonzero(system.is_measured)]
            states = with_hidden(system, measured, system.state_box.mean(axis=1))
        require_samples(self._readable, states, values)
        if self.put_off(self, "take_measurements", given, values, origin, bias):
            return
        bias = np.zeros(values.shape) if bias is None else bias
        with self.lock:
            self._belief.add(Measured(states, values, bias, origin))

    def observe_transitions(
        self,
        states: ArrayLike,
        actions: ArrayLike,
        next_states: ArrayLike,
        *,
        precision: ArrayLike | None = None,
        continues: ArrayLike | None = None,
        episode_starts: ArrayLike = False,
    ) -> int:
        """Learn from executed actions, each held for dt, counting the bias of doing so.

        states, next_states: the observations before and after each step.
        actions: what was issued at each step, even if it acts only after a `delay`.
        precision: a bound on the error of each entry of an observation, then of each input, for
            all steps or in a row for each. float32 is always allowed for.
        continues: a step that starts at the reading where the one before ended is taken to follow
            it, unless its entry here is False. The one before may be the last of the last call.
            Where the past matters, as with a delay, a step in which the reading stayed as it was
            is by default followed by none; give True if all are one plant's, in order.
        episode_starts: which steps are the first after a reset. Only for those are the `start` of
            an input and of a hidden state used.

        Returns the number used, or 0 in the background. A step that may have touched the edge of
        the box is skipped. If almost none so far were of use, it warns once, with the cause.
        """
        given = states, actions, next_states, precision, continues, episode_starts
        steps = arguments.stepped(self.system, *given, self._belief.was_moving)
        is_moving = (steps.observations[-1:] != steps.next_observations[-1:]).any()
        self._belief.was_moving = bool(is_moving)
        return self.take_transitions(steps, warns_after=FEWEST_TO_JUDGE).used

    def take_transitions(
        self,
        steps: Observed | Steps,
        origin: replay.Origin | None = None,
        is_counted: bool = True,
        warns_after: int | None = None,
    ) -> Usage:
        """`observe_transitions`, for finite arrays of the right shape.

        `warns_after` is the fewest steps to warn of. With None, the caller reports on these.
        """
        require_measurable(self.system)
        if self.put_off(self, "take_transitions", steps, origin, is_counted, warns_after):
            return Usage.of()
        with self.lock:
            usage = self._belief.add_steps(steps, origin, is_counted, integrator_for)
            complaint = warns_after and self._belief.first_complaint(usage, warns_after)
        if complaint:
            warnings.warn(complaint, stacklevel=3)
        return usage

    def certify(self) -> Certificate:
        """Renew the certificate. Raises if the data contradict the assumptions, and keeps them."""
        with self.lock:
            if self._revision < self._belief.revision:
                self._issue(previous=self.certificate.region)
            return self.certificate

    def certify_if_due(self) -> bool:
        """The call for a training loop: monitor the data, and certify once they have grown enough.

        That is when the samples have doubled or the information has grown by 5%, over enough
        samples to pay for the work. Returns whether it certified.

        In the background the learner does all that, and this takes up what it has made.
        """
        if self._belief.link is None and self._belief.count < self._next_look:
            return False
        if (link := self.link) is not None and link.shield is self:
            is_new = link.take_up()
            if link.alarm is not None:
                raise copy.copy(link.alarm)
            return is_new
        if self.samples < self._next_look:
            return False
        with self.lock:
            samples, last = self.samples, self.certificate.samples
            is_due, cost = not self._belief.residuals_fit(), self.certificate.region.cost
            information = self._belief.information
            if samples >= 2 * last and information > _LEAST_GROWTH * self._information:
                is_due |= (samples - last) * _CELLS_PER_SAMPLE_IF_DOUBLED >= cost
            elif information > _INFORMATION_GROWTH * self._information:
                is_due |= (samples - last) * _CELLS_PER_SAMPLE >= cost
            if is_due:
                self.certify()
            self._look_later()
            return is_due

    def in_mode(self, mode: str) -> Shield:
        """A shield in another mode that shares this one's data, now and later.

        mode: as for a new shield.
        """
        other = copy.copy(self)
        other._configure(self.system, self.delta, mode, self.method, self.construction)
        other._issue(previous=None)
        return other

    def _problem(self) -> Problem:
        if self.link is not None:
            return self.certificate.problem
        with self.lock:
            bands, known = self._belief.bands(), self._belief.parameters
            return Problem(
                self.system, bands, self.mode, self.construction, known.box, known.spokes
            )

    def _issue(self, previous: CertifiedSet | None) -> None:
        with self.lock:
            problem = self._problem()
            self._adopt(problem, kind_of_set(self.system, self.method).certify(problem, previous))

    def _adopt(self, problem: Problem, region: CertifiedSet) -> None:
        self.certificate = Certificate(problem, region, self.samples)
        self._revision, self._information = self._belief.revision, self._belief.information
        self._look_later()

    def _look_later(self) -> None:
        self._next_look = self.samples + min(max(self.samples // 16, 32), 65_536)

    def save(self, path: files.PathLike) -> None:
        """Write the plant, the data and the certificate as one NPZ file of arrays and JSON.

        path: the file. An old one is replaced atomically.
        """
        with self.lock:
            contents = shield_file.Contents(
                delta=self.delta,
                method=self.method,
                belief=self._belief,
                certificate=self.certificate,
                information=self._information,
                is_behind=self._revision < self._belief.revision,
            )
            data = shield_file.pack(contents)
        files.write_atomically(path, data)

    @staticmethod
    def load(path: files.PathLike) -> Shield:
        """The shield that `save` wrote, in this release or an earlier one.

        path: the file. One that is damaged or edited raises `SafeGymError`.
        """
        data, shield = files.read_bytes(path, archives.MAX_ARCHIVE_BYTES), Shield.__new__(Shield)
        with files.reading(path, "shield"):
            stored = shield_file.unpack(data)
            problem = stored.certificate.problem
            shield._configure(
                problem.system, stored.delta, problem.mode, stored.method, problem.construction
            )
        shield._belief, shield.certificate = stored.belief, stored.certificate
        shield._revision, shield._information = -int(stored.is_behind), stored.information
        shield._look_later()
        return shield
