"""Pilots that follow one given plan, with no search. The judge then tests all that it claims."""

from typing import NamedTuple

import numpy as np

from safe_gym import UncertifiedStateError
from safe_gym.sets.tube.proof.estimate import HIGH, LOW
from safe_gym.sets.tube.proof.records import HAVEN
from safe_gym.sets.tube.proof.verify import LANDED
from safe_gym.sets.tube.readings import readings_of

from cases.tube_proofs import Prover, interpreted, plan_of
from judges.real_world import RealWorld, fly


class _Pilot:
    """Its `state_bounds` are the tube's box, and its estimate's where that is tighter."""

    def __init__(self, shield):
        self.shield, self.prover, self.plan = shield, shield.prover, shield.plan
        self.kit, self.memory = shield.prover.kit, None

    def reset(self, observation):
        self.memory = self.shield.proof(observation).copy()
        self._note_bounds()

    def act(self, observation, proposal):
        model, reading = self.prover.model, readings_of(self.prover.system, observation[None])[0]
        if not self.kit.following.notice(model, self.memory, reading):
            raise UncertifiedStateError("its proof rules this out")
        self._note_bounds()
        action = self.plan.actions[0, : model.inputs].copy()
        self.kit.following.follow(model, self.prover.work, self.memory, reading, action)
        return action

    def _note_bounds(self):
        model, layout = self.prover.model, self.kit.memory
        row = self.memory[int(self.memory[layout.COUNTERS, layout.POSITION])]
        centre, radius = (row[at : at + model.physical] for at in layout.columns_of(model)[1:3])
        low, high = centre - radius, centre + radius
        if model.has_observer:
            own = self.memory[layout.foot_of(model)[3] :, [LOW, HIGH]].T
            is_tighter = own[1] - own[0] < high - low
            low, high = np.where(is_tighter, own, [low, high])
        self.state_bounds = dict(
            zip(self.prover.system.state_names, zip(low, high, strict=True), strict=True)
        )


class Script(NamedTuple):
    """With no `haven` (the keys of a proposal), the episode ends with the plan."""

    world: RealWorld
    plan: np.void
    haven: dict | None = None
    observer: np.ndarray | None = None
    may_refuse: bool = False

    def __call__(self, kit=None, seed=0):
        """What the judge finds. Python cannot call a compiled pilot's parts, so no kit is used."""
        prover = Prover(_Stated(self.world), interpreted())
        keys, model = dict(self.haven or {}), prover.model
        if "signals" in keys:
            prover.model = model.with_signals(np.array([keys.pop("signals")]))
        if "sides" in keys:
            haven = prover.establish_locally(keys.pop("observation"), **keys)
        else:
            haven = prover.establish(prover.proposal(**keys)) if keys else None
        prover.model = model
        haven = np.zeros(1, HAVEN)[0] if haven is None else haven
        if self.observer is not None:
            haven.observer[: len(self.observer), : self.observer.shape[1]] = self.observer
        shield = _Shield(prover, self.plan, haven)
        with np.errstate(all="ignore"):
            faults = fly(self.world, shield, 16, np.random.default_rng(seed), copies=3).faults
        assert "no start" not in faults or self.may_refuse  # Else the judge has seen nothing.
        return set(faults) - {"no start"}


class _Stated:
    def __init__(self, world):
        self.plant, self.inverse = world.stated, getattr(world, "inverse", None)


class _Shield:
    def __init__(self, prover, plan, haven):
        self.prover, self.plan, self.haven, self._proofs = prover, plan, haven, {}

    def proof(self, observation):
        """The memory after a reset, or None. After a few refusals it tries no more."""
        kit, model, system = self.prover.kit, self.prover.model, self.prover.system
        if tuple(observation) not in self._proofs and len(self._proofs) < 12:
            memory = np.zeros(kit.memory.table_shape(model))
            reading = readings_of(system, observation[None])[0]
            kit.following.restart(model, memory, reading, system.input_starts)
            arguments = model, self.prover.work, reading, self.plan, self.haven, memory
            is_proved = kit.adoption.adopt(*arguments)[0] >= LANDED
            self._proofs[tuple(observation)] = memory if is_proved else None
        return self._proofs.get(tuple(observation))

    def contains(self, observations):
        return np.array([self.proof(row) is not None for row in observations])

    def pilot(self):
        return _Pilot(self)


def random_script(seed):
    """Two inputs, each late, slow or finite by chance, under a random law and observer."""
    random = np.random.default_rng(seed)

    def chance(share):
        return bool(random.random() < share)

    def an_input():
        entry = {"values": [-1, -0.3, 0, 0.6, 1]} if chance(0.3) else {"range": [-1, 1]}
        entry |= {"delay": int(random.integers(4)), "start": random.choice([-1, 0, 0.6])}
        return entry | (
            {"rate": random.uniform(6, 12) if "values" in entry else random.uniform(0.5, 5)}
            if chance(0.6)
            else {}
        )

    holds, is_discrete = random.choice([1, 1, 2, 3], 6), chance(0.4)
    holds[0] = 1
    rates = {"a": "v + 0.2*u2", "v": "k*u1 - sin(a) + 0.3*s*z + w", "z": "u2*cos(a) - 2*z"}
    hidden = {name: {"measured": False, "start": [-0.05, 0.1]} for name in "vz" if chance(0.6)}
    plant = {
        "time": "discrete" if is_discrete else "continuous",
        "dt": 0.1,
        "states": {"a": [-np.pi, np.pi], "v": [-9, 9], "z": [-5, 5]},
        "wraps": ["a"],
        "inputs": {"u1": an_input(), "u2": an_input()},
        "parameters": {"k": [0.9, 1.1]},
        "disturbances": {"w": [-0.05, 0.1]},
        "signals": {
            "s": {"range": [0.5, 0.6] if chance(0.5) else [-1, 1], "rate": random.choice([0, 1.0])}
        },
        "sensors": {"a": random.choice([0, 0.02]), "v": 0.01} | hidden,
        "model_error": random.choice([0, 0.002]),
        "dynamics": {n: f"{n} + 0.1*({r})" if is_discrete else r for n, r in rates.items()},
        "constraints": [],
        "horizon": int(holds.sum()),
    }
    angle = random.uniform(-np.pi, np.pi)
    world = RealWorld(plant, start={"a": [angle, angle]})
    model = Prover(_Stated(world)).model
    n, size = model.states, model.states + model.inputs
    references = random.uniform(-0.1, 0.1, (7, n)) + angle * np.eye(n)[0]
    gain = random.uniform(-0.7, 0.7, (2, n))
    plan = plan_of(
        random.uniform(-1.1, 1.1, (6, 2)), gain, references[:6], holds, random.integers(1, 4)
    )
    plan.references[6, :n] = references[6]
    observer = np.vstack([random.uniform(-0.4, 0.4, (6, size)), random.random(size) < 0.8])
    return Script(world, plan, observer=observer if hidden else None, may_refuse=True)
