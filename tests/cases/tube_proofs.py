"""Hands a plan to the tube's proof, with no search, and puts its claims in the judge's terms."""

import sys
from dataclasses import replace
from functools import cache
from importlib import import_module
from types import SimpleNamespace
from unittest import mock

import numba
import numpy as np

from safe_gym import System, support
from safe_gym.expressions.formula import Formula
from safe_gym.expressions.graph import variable
from safe_gym.expressions.interval import Interval
from safe_gym.learning.gp.band import Band
from safe_gym.sets import tube
from safe_gym.sets.tube.proof.records import HAVEN, PLAN, START
from safe_gym.sets.tube.proof.verify import LANDED, OVER, SAFE, UNSAFE
from safe_gym.sets.tube.proof.workspace import TRACED_STEPS

from judges.tube_truth import Stage, Stretch, World, escapes

_PROOF = "safe_gym.sets.tube.proof"
_KERNELS = (
    _PROOF,
    "safe_gym.support.simd",
    "safe_gym.support.jit",
    "safe_gym.support.padded_rows",
)


def _modules():
    names = (
        "adoption",
        "following",
        "guesses",
        "invariance",
        "local",
        "margins",
        "memory",
        "model",
        "robot_guesses",
        "verify",
        "workspace",
    )
    return SimpleNamespace(**{name: import_module(f"{_PROOF}.{name}") for name in names})


COMPILED = _modules()


@cache
def interpreted():
    """A second copy of the proof, in plain Python, so that it reads its margins as it runs."""
    with (
        mock.patch.object(numba.config, "DISABLE_JIT", True),
        mock.patch.dict(sys.modules),
        mock.patch.dict(vars(support)),
        mock.patch.dict(vars(tube)),
    ):
        for name in [name for name in sys.modules if name.startswith(_KERNELS)]:
            del sys.modules[name]
        return _modules()


def plan_of(actions, gain=0.0, references=0.0, holds=1, given=1):
    """A row of `actions` for each stage. The first has no feedback, nor a finite input `given`."""
    plan, (stages, inputs) = np.zeros(1, PLAN)[0], np.shape(actions)
    gain, references = np.atleast_2d(gain), np.atleast_2d(references)
    plan.actions[:stages, :inputs], plan.holds[:stages] = actions, holds
    plan.references[:stages, : references.shape[1]] = references
    plan.gain[: len(gain), : gain.shape[1]] = gain
    plan.stages, plan.length, plan.given = stages, stages, given
    return plan


def _state_inversely(system, mass, force):
    """As a robot of one joint is stated: by mass a - force = 0."""
    names = system.roles.names
    mass, force = (system.formula(text, "inverse", names[2:]).node for text in (mass, force))
    system.roles.accelerations = range(len(names), len(names) + 1)
    system.inverse_dynamics = (Formula(mass * variable(len(names)) - force),)


class Prover:
    """The proof's model of a world. With `knows`, an unknown of the first state is exact."""

    def __init__(self, world, kit=COMPILED, *, knows=False, **changes):
        self.world, self.kit, self.system = world, kit, System(**world.plant)
        if inverse := getattr(world, "inverse", None):
            _state_inversely(self.system, *inverse)
        model = kit.model.Model.of(self.system)
        if knows and self.system.unknowns:
            model = model.knowing(self.system, [self._exact_band()], self.system.parameter_box)
        self.model, self.work = model._replace(**changes), kit.workspace.Workspace.of(model)

    def _exact_band(self):
        nodes = np.linspace(*self.world.box[0], 2001)
        (values,) = self.world.unknowns(np.tile(nodes[:, None], len(self.world.box))).values()
        band = Band.prior(self.system.unknowns[0], [nodes])
        return replace(band, nodes=Interval.of(np.stack([values, 0 * nodes], axis=1)))

    def proposal(self, frame, gain=0.0, action=0.0, centre=0.0, holds=1, **others):
        """Unless `others` say so, nothing slides, is trapped or is cut into pieces."""
        n, m = self.model.states, self.model.inputs
        keys = {"slides": False, "traps": False, "span": self.model.box[:n], "pieces": 1} | others
        return self.kit.invariance.Proposal(
            centre=np.zeros(n) + centre,
            action=np.zeros(m) + action,
            gain=np.zeros((m, n)) + gain,
            holds=holds,
            frame=np.array(frame, float).reshape(n, n),
            slides=np.zeros(n, bool) | keys["slides"],
            span=np.zeros((n, 2)) + keys["span"],
            traps=np.zeros(n, bool) | keys["traps"],
            pieces=np.full(len(self.system.parameter_names), keys["pieces"]),
        )

    def establish(self, proposal):
        with np.errstate(all="ignore"):
            return self.kit.invariance.establish(self.system, self.model, self.work, proposal)

    def establish_locally(self, observation, sides, gain, spokes=1.0, leans=0.0):
        """A box round 0, where a plan from this observation ends. `spokes` scales its inverse.

        It moves by `leans` times the first parameter.
        """
        proposal, n = np.zeros(1, HAVEN)[0], self.model.states
        proposal.sides[:n], proposal.faces[:n, :n] = sides, np.diag(1 / np.array(sides))
        proposal.spokes[:n, :n], proposal.gain[0, :n] = spokes * np.diag(sides), gain
        proposal.holds, proposal.faces[:n, n + 1] = 1, -np.divide(leans, sides)
        proposal.sides[:n] += np.abs(leans)
        interpreted().local.establish_at(self.model, self.work, proposal, self.start(observation))
        return self.work.haven.copy()[0]

    def start(self, observation):
        """As `adopt` makes it. Python cannot call the compiled one."""
        kit, start = interpreted(), np.zeros(1, START)[0]
        table = np.zeros(kit.memory.table_shape(self.model))
        kit.adoption.initial_set(self.model, table, np.asarray(observation, float), 1, start)
        return start

    def verify(self, start, plan, haven=None):
        haven = np.zeros(1, HAVEN)[0] if haven is None else haven
        with np.errstate(all="ignore"):
            return self.kit.verify.verify(self.model, self.work, start, plan, haven)

    def judge(self, observation, plan, haven=None, *, seed=0, count=200, stay=60):
        """The verdict, and what the judge finds. A haven is flown for `stay` of its stages."""
        verdict, followed = self.verify(self.start(observation), plan, haven)
        # With no input in them, constraints at a step's end wait for the next step, or a proof.
        leads_safely = self.model.limits_inputs or verdict >= LANDED
        stages = [self._stage(plan, index, leads_safely) for index in range(followed)]
        if verdict == UNSAFE:
            stages[-1] = stages[-1]._replace(is_safe=False, leads_safely=False)
        if verdict == LANDED:
            left = (self.world.horizon - sum(stage.holds for stage in stages)) / haven.holds
            stages += [self._stage_at_home(haven)] * int(min(stay, left))
        zonotope = self._zonotope() if verdict in (UNSAFE, SAFE, OVER) else None
        with np.errstate(all="ignore"):
            found = escapes(
                self.world,
                observation,
                stages,
                np.random.default_rng(seed),
                is_over=verdict == OVER,
                zonotope=zonotope,
                count=count,
            )
        return verdict, found

    def _stage(self, plan, index, leads_safely):
        model, work = self.model, self.work
        n, m, own = model.states, model.inputs, slice(model.physical)
        first, after = work.knots[index], work.knots[index + 1]
        assert after.first_step <= TRACED_STEPS
        stretches = [
            Stretch(
                work.steps[at].progress,
                work.steps[at].low.min(axis=0)[own],
                work.steps[at].high.max(axis=0)[own],
                np.minimum(work.clearances["first"][at], work.clearances["last"][at]),
            )
            for at in range(first.first_step, after.first_step)
        ]
        is_fed_back = index >= np.where(self.system.is_finite, plan.given, 1)
        gain = plan.gain[:m, :n] * is_fed_back[:, None]
        law = plan.actions[index, :m], gain, plan.references[index, :n]
        end = (after.centre - after.radius)[own], (after.centre + after.radius)[own]
        return Stage(*law, int(plan.holds[index]), stretches, end, True, leads_safely)

    def _stage_at_home(self, haven):
        n, m, anchor = self.model.states, self.model.inputs, self.work.tubes[0].anchor.copy()
        box = [
            anchor[: self.model.physical] + e[: self.model.physical]
            for e in (haven.below, haven.above)
        ]
        law = haven.action[:m], haven.gain[:m, :n], anchor[:n]
        return Stage(*law, int(haven.holds), [Stretch(1.0, *box, 0.0)], box, True, True)

    def _zonotope(self):
        model, tube = self.model, self.work.tubes[0]
        rows = np.r_[: model.physical, model.states + model.inputs : model.carried]
        return tube.centre[rows], self.work.generators[rows, : tube.columns]


def random_trial(world, seed, *, is_crowded=False, count=100):
    """A plan that is safe or not, in stages of several holds, with a feedback that often saturates.

    With `is_crowded`, generators are boxed at every stage. Returns the prover, and its `judge`.
    """
    random = np.random.default_rng(seed)
    prover, stages = Prover(world, substeps=int(random.integers(1, 3))), 6
    model = prover.model
    n, m, own = model.states, model.inputs, model.physical
    if is_crowded:
        prover.model = model._replace(generators=model.carried + 6 * n + 2 * m)
    start = world.box.mean(axis=1) + random.uniform(-0.2, 0.2, own) * np.ptp(world.box, axis=1)
    start = np.where(world.wraps, random.uniform(*world.box.T), start)
    gain = random.uniform(-1, 1, (m, n)) / model.halves[:n]
    gain[:, : 2 * m] -= np.kron(np.eye(m), [4, 3])
    gain[:, :own][:, world.wraps] *= random.random() < 0.3
    references = np.pad(start, (0, n - own)) + random.uniform(-0.1, 0.1, (stages, n))
    actions = random.uniform(*(1.1 * world.inputs.T), (stages, m))
    holds = random.choice([1, 1, 2, 4], stages)
    holds[-1] = 12 if world.is_discrete else holds[-1]  # Its steps share their generators.
    plan = plan_of(actions, gain, references, holds, random.integers(1, 4))
    return prover, prover.judge(start, plan, seed=seed, count=count)


# The rate of a third state, which a haven must hold in some way that no feedback does.
_PASSENGERS = (
    "0",
    "0.1*w",
    "-k*z + 0.1*v",
    "-3*z^3",
    "-z + 0.3*d",
    "-40*(z - 0.1*u)",
    "-({push})/2",
    "2*(1 - z^2)*(v - z)",
)


def random_haven(seed):
    """A cart and a passenger, a proposal that is often false, and a start near the haven's edge.

    Returns the verdict on one idle step and then that haven, and what the judge finds.
    """
    random = np.random.default_rng(seed)

    def chance(share):
        return bool(random.random() < share)

    is_discrete, wraps = chance(0.5), chance(0.3)
    push = random.choice(["k*u + w", "u + 0.1*u^2 + d + w", "u + 0.1*z - 0.1*tanh(20*v) + w"])
    rates = {"x": "v", "v": push, "z": random.choice(_PASSENGERS).format(push=push)}
    plant = {
        "time": "discrete" if is_discrete else "continuous",
        "dt": 0.04,
        "states": {"x": [-np.pi, np.pi], "v": [-2, 2], "z": [-1, 1]},
        "wraps": ["x"] * wraps,
        "inputs": {"u": [-2, 2] if chance(0.8) else {"values": [-2, -0.5, 0.5, 2]}},
        "parameters": {"k": [0.9, 1.1]},
        "disturbances": {"w": [-0.05, 0.1]},
        "unknowns": {"d": {"of": ["x"], "bound": 1, "slope": 2}},
        "sensors": {"x": 0.003},
        "dynamics": {
            name: f"{name} + 0.04*({rate})" if is_discrete else rate for name, rate in rates.items()
        },
        "constraints": ["0.9 + cos(x)", "1.5 - u*v - z^2"][: random.integers(3)],
        "horizon": 150 if chance(0.4) else None,
    }
    prover = Prover(World(plant, {"d": "0.3*sin(x)^3"}), knows=True)
    n, centre = prover.model.states, random.uniform(-3, 3)
    sides = np.array([*random.uniform(0.1, 0.4, 2), random.choice([0.1, 0.3, 0.7, 1.0]), 2.0])[:n]
    frame, slides = np.diag(1 / sides), chance(0.6)
    frame[2, 1] = chance(0.8 if "/2" in rates["z"] else 0.1) * frame[2, 2] / 2
    span = prover.model.box[:n]
    span[0] = np.clip(centre + random.choice([0.8, 7]) * np.array([-1, 1]), -np.pi, np.pi)
    proposal = prover.proposal(
        frame,
        np.array([-random.uniform(1, 5), -random.uniform(2, 5), 0, 0.9])[:n],
        centre=centre * np.eye(n)[0],
        holds=int(random.choice([1, 2, 4])),
        slides=np.arange(n) == (0 if slides else -1),
        traps=np.arange(n) == (2 if chance(0.4) else -1),
        span=span,
        pieces=random.integers(1, 3),
    )
    haven = prover.establish(proposal)
    start = np.linalg.solve(frame, 0.8 * random.choice([-1, 1], n))[:3]
    start[0] += random.uniform(*span[0]) if slides else centre
    plan = plan_of([[0.0]])
    plan.lean[0] = random.uniform(-1, 1)
    return prover.judge(start, plan, haven, seed=seed, count=30, stay=40)


def random_kinks(seed):
    """One step of a nest of kinks, from a start of any width. Returns the prover's `judge`."""
    random = np.random.default_rng(seed)

    def nest(depth):
        number = random.choice([-2, -1, -0.3, 0, 0.1, 0.5, 1, 3])
        if not depth:
            return random.choice(["x", "x", "x", f"(x - {number})", f"({number})", "sin(2*x)"])
        first, second = nest(depth - 1), nest(random.integers(depth))
        forms = ["max({}, {})", "min({}, {})", "({} + {})", "({} - {})", "abs({})", "{2}*{0}"]
        forms += ["min(max({0}, {2}), {2} + 0.7)", "(max({0} - 0.2, 0) + min({0} + {2}, 0))"]
        return random.choice(forms).format(first, second, f"({number})")

    plant = {
        "time": "discrete",
        "dt": 1,
        "states": {"x": [-4, 4], "y": [-1e3, 1e3]},
        "inputs": {"u": [-1, 1]},
        "sensors": {"x": random.choice([0, 0.1, 1.0])},
        "dynamics": {"x": "x", "y": nest(random.integers(1, 4))},
        "constraints": [f"100 + {nest(3)}"],
    }
    return Prover(World(plant)).judge([random.uniform(-2, 2), 0], plan_of([[0.0]]), seed=seed)
