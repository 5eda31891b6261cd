"""The judge of tubes. It shares no code with the product: Python and SciPy do all."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

_FUNCTIONS = {
    name: getattr(np, name)
    for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs", "pi")
}
_FUNCTIONS |= {"atan": np.arctan, "max": np.maximum, "min": np.minimum}


@cache
def _code(text):
    return compile(str(text).replace("^", "**"), "formula", "eval")


def _ends(entry):
    listed = entry.get("values") or entry["range"] if isinstance(entry, dict) else entry
    return min(listed), max(listed)


def _box(table):
    return np.array([_ends(entry) for entry in table.values()], dtype=float).reshape(-1, 2)


def corners(box, count, random):
    return np.where(random.random((count, len(box))) < 0.5, *np.transpose(box))


def _mostly_corners(box, count, random):
    inside = random.uniform(*np.transpose(box), (count, len(box)))
    return np.where(random.random((count, 1)) < 0.7, corners(box, count, random), inside)


class World:
    """`plant` has the arguments of System. `truth` gives the unknowns, and may pin parameters.

    A plant that `is_stiff` is integrated by LSODA, whose stiff method is implicit.
    """

    def __init__(self, plant, truth=None, *, is_stiff=False):
        self.plant, self.truth, self.is_stiff = plant, truth or {}, is_stiff
        self.box, self.inputs = _box(plant["states"]), _box(plant["inputs"])
        self.disturbances = _box(plant.get("disturbances", {}))
        ranges = plant.get("parameters", {})
        self.parameters = _box(
            {
                name: [self.truth[name]] * 2 if name in self.truth else ends
                for name, ends in ranges.items()
            }
        )
        self.errors = np.array(
            [plant.get("sensors", {}).get(name, 0.0) for name in plant["states"]]
        )
        self.wraps = np.array([name in plant.get("wraps", ()) for name in plant["states"]])
        self.listed = {
            index: np.sort(entry["values"]).astype(float)
            for index, entry in enumerate(plant["inputs"].values())
            if isinstance(entry, dict)
        }
        self.is_discrete = plant.get("time") == "discrete"
        self.horizon = plant.get("horizon") or np.inf

    def unknowns(self, x):
        values = dict(zip(self.plant["states"], x.T, strict=True))
        return {
            name: eval(_code(self.truth[name]), _FUNCTIONS, values) + 0 * x[:, 0]
            for name in self.plant.get("unknowns", {})
        }

    def _columns(self, formulas, x, **blocks):
        values = self.unknowns(x)
        for table, block in (blocks | {"states": x}).items():
            values |= dict(zip(self.plant.get(table, {}), block.T, strict=True))
        for name, text in self.plant.get("definitions", {}).items():
            if {*values, *_FUNCTIONS}.issuperset(_code(text).co_names):
                values[name] = eval(_code(text), _FUNCTIONS, values)
        result = np.empty((len(x), len(formulas)))
        for column, text in enumerate(formulas):
            result[:, column] = eval(_code(text), _FUNCTIONS, values)
        return result

    def H(self, x, u, p, w):
        return self._columns(self.plant["constraints"], x, inputs=u, parameters=p, disturbances=w)

    def field(self, x, u, p, w):
        formulas = [self.plant["dynamics"][name] for name in self.plant["states"]]
        return self._columns(formulas, x, inputs=u, parameters=p, disturbances=w)

    def at_goal(self, x):
        goal = self.plant.get("goal")
        return self._columns([goal], x)[:, 0] >= 0 if goal else np.zeros(len(x), bool)

    def path(self, x, u, p, w, share=1.0, instants=5):
        """The states through a share of one hold, as (instants, N, n). Angles are not wrapped."""
        if self.is_discrete:
            return self.field(x, u, p, w)[None]
        times, method = np.linspace(0, 1, instants + 1), {"method": "DOP853"}
        if self.is_stiff:  # The copies are independent, so the Jacobian is banded.
            times = np.union1d(times, 2.0 ** -np.arange(3, 12))
            method = {"method": "LSODA", "lband": x.shape[1] - 1, "uband": x.shape[1] - 1}
        times = times * share * self.plant["dt"]
        flow = solve_ivp(
            lambda _, y: self.field(y.reshape(x.shape), u, p, w).ravel(),
            times[[0, -1]],
            x.ravel(),
            t_eval=times[1:],
            rtol=1e-11,
            atol=np.tile(1e-12 * np.ptp(self.box, axis=1), len(x)),
            **method,
        )
        assert flow.success, flow.message
        return flow.y.T.reshape(-1, *x.shape)

    def gap(self, x, other):
        """x - other, the short way round for an angle."""
        turns = np.ptp(self.box, axis=1)
        return np.where(self.wraps, (x - other + turns / 2) % turns - turns / 2, x - other)

    def wrapped(self, x):
        middle = self.box.mean(axis=1)
        return np.where(self.wraps, middle + self.gap(x, middle), x)

    def between(self, x, low, high):
        """For each row, whether it is in this box. An angle may be in any turn of it."""
        on_arc = (x - low) % np.ptp(self.box, axis=1) <= high - low
        return (((low <= x) & (x <= high)) | (self.wraps & on_arc)).all(axis=-1)

    def is_inside(self, x):
        return (((self.box[:, 0] <= x) & (x <= self.box[:, 1])) | self.wraps).all(axis=-1)

    def least_H(self, path, u, p, w):
        others = (np.tile(block, (len(path), 1)) for block in (u, p, w))
        values = self.H(np.concatenate(path), *others)
        return values.reshape(*path.shape[:2], values.shape[1]).min(axis=0)

    def is_safe(self, path, u, p, w):
        meets = (self.least_H(path, u, p, w) >= 0).all(axis=1)
        return self.is_inside(path).all(axis=0) & meets

    def nearest_state(self, x):
        return np.where(self.wraps, self.wrapped(x), np.clip(x, *self.box.T))

    def nearest_input(self, u):
        u = np.clip(u, *self.inputs.T)
        for index, values in self.listed.items():
            u[:, index] = values[np.abs(u[:, index, None] - values).argmin(axis=1)]
        return u

    def read(self, x, random):
        """As a float32 observation, with each sensor at an end of its error."""
        errors = self.errors * random.choice([-1, 1], x.shape)
        return (x + errors).astype(np.float32).astype(float)


def hostile(world, random, hold=25):
    """Proposals that stay at one corner, or one random input, for many steps."""
    held = None

    def propose(step, observations):
        nonlocal held
        if step % hold == 0:
            count = len(observations)
            anywhere = random.uniform(*world.inputs.T, (count, len(world.inputs)))
            held = np.where(
                random.random((count, 1)) < 0.5, corners(world.inputs, count, random), anywhere
            )
        return world.nearest_input(held)

    return propose


def fly(world, region, observations, steps, random, propose=None):
    """Pilots from these first observations. Each true start is as far off as its sensor allows.

    Disturbances stay at a corner for a while, and a copy stops at the goal. Returns what went
    wrong, the states, and the share of proposals that passed untouched.
    """
    count, propose = len(observations), propose or hostile(world, random)
    memory = np.zeros((count, region.memory_width))
    assert region.begin(observations, memory).all()
    x = world.nearest_state(
        observations + world.errors * random.choice([-1, 1], observations.shape)
    )
    p, faults, states, passed = corners(world.parameters, count, random), set(), [], []
    for step in range(steps):
        if step % 12 == 0:
            w = corners(world.disturbances, count, random)
        rows = np.flatnonzero(~world.at_goal(x))
        if not len(rows):
            break
        proposals, kept = propose(step, observations)[rows], memory[rows]
        u, lost = proposals.copy(), np.zeros(len(rows), bool)
        region.steer(observations[rows], u, kept, lost)
        passed += (u == proposals).all(axis=1).tolist()
        found = {"lost": lost.any(), "input": (world.nearest_input(u) != u).any()}
        u = u.astype(np.float32).astype(float)
        path = np.concatenate([x[None, rows], world.path(x[rows], u, p[rows], w[rows])])
        found["unsafe"] = not world.is_safe(path, u, p[rows], w[rows]).all()
        x, memory[rows] = x.copy(), kept
        x[rows] = world.wrapped(path[-1])
        if hasattr(region, "tube"):
            low, high = np.moveaxis([region.tube(row)[0] for row in kept], -1, 0)
            found["out of its tube"] = not world.between(x[rows], low, high).all()
        faults |= {name for name, is_found in found.items() if is_found}
        observations = world.read(x, random)
        states.append(x)
    return faults, np.array(states), np.mean(passed)


def rim(world, region, home, count, random, halvings=8):
    """Certified states close to uncertified ones, on rays from the certified state `home`."""
    inside = np.tile(home, (count, 1))
    outside = home + 3 * (random.uniform(*world.box.T, inside.shape) - home)
    for _ in range(halvings):
        middle = (inside + outside) / 2
        is_in = region.contains(middle)[:, None]
        inside, outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
    return inside


class Stretch(NamedTuple):
    """Until this share of a stage, the states are in a box and the constraints above `floors`."""

    progress: float
    low: np.ndarray
    high: np.ndarray
    floors: np.ndarray


class Stage(NamedTuple):
    """The input action + gain (reading - reference), held for `holds` steps, and what is claimed.

    After the states, the gain reads what rounding last left of each finite input. `end` is a box
    that holds the states afterwards. In discrete time `is_safe` leaves out the constraints at the
    states that steps lead to, and `leads_safely` claims those, under the input that led there.
    """

    action: np.ndarray
    gain: np.ndarray
    reference: np.ndarray
    holds: int
    stretches: list[Stretch]
    end: tuple[np.ndarray, np.ndarray]
    is_safe: bool
    leads_safely: bool


def escapes(world, observation, stages, random, *, is_over=False, zonotope=None, count=200):
    """What true paths from this observation do that is denied of them.

    `is_over` claims that every episode has ended by the last stage. `zonotope` is a centre and
    generators for the states at that time, and then the parameters. Nothing is claimed of a path
    once it has left the state box.
    """
    n, found, age = len(world.box), set(), 0
    errors = np.outer(world.errors + 2.0**-21 * np.abs(world.box).max(axis=1), [-1, 1])

    def draw(box):
        return _mostly_corners(box, count, random)

    def check(name, holds):
        if not holds[is_inside].all():
            found.add(name)

    x, p = world.nearest_state(observation + draw(errors)), draw(world.parameters)
    steady, is_steady = draw(world.disturbances), random.random((count, 1)) < 0.5
    carries, has_ended = np.zeros((count, len(world.listed))), np.zeros(count, bool)
    is_inside = (np.abs(world.gap(x, observation)) <= 1.001 * errors[:, 1]).all(axis=1)
    for stage in stages:
        gaps = world.gap(x + draw(errors), stage.reference[:n]), carries - stage.reference[n:]
        demand = stage.action + np.hstack(gaps) @ stage.gain.T
        u, done = world.nearest_input(demand), 0.0
        carries, u = (demand - u)[:, list(world.listed)], u.astype(np.float32).astype(float)
        for progress, low, high, floors in stage.stretches:
            length, done = (progress - done) * stage.holds, progress
            parts = round(length) if world.is_discrete else 2
            for _ in range(parts):
                w = np.where(is_steady, steady, draw(world.disturbances))
                path = np.concatenate([x[None], world.path(x, u, p, w, share=length / parts)])
                least = world.least_H(path[:1] if world.is_discrete else path, u, p, w)
                if stage.is_safe:
                    check("unsafe", world.is_inside(path).all(axis=0) & (least >= 0).all(axis=1))
                if stage.leads_safely and world.is_discrete:
                    check("unsafe", world.is_safe(path[-1:], u, p, w))
                is_inside &= world.is_inside(path).all(axis=0)
                check("path", world.between(path, low, high).all(axis=0))
                check("constraint", (least >= floors).all(axis=1))
                x = world.nearest_state(path[-1])
        age, has_ended = age + stage.holds, has_ended | world.at_goal(x)
        check("end", world.between(x, *stage.end))
    if is_over:
        check("not over", has_ended | (age >= world.horizon))
    if zonotope is not None:
        check("zonotope", _may_hold(world, *zonotope, np.hstack([x, p])))
    return found


def _may_hold(world, centre, generators, points):
    """Whether each point is within the zonotope's support, along its principal axes."""
    n, gaps = len(world.box), points - centre
    gaps[:, :n], radius = world.gap(points[:, :n], centre[:n]), np.abs(generators).sum(axis=1)
    sizes = np.ptp(np.concatenate([world.box, world.parameters]), axis=1)
    is_round = np.pad(world.wraps, (0, len(sizes) - n)) & (radius >= sizes / 2)
    rows = (radius > 0) & ~is_round
    gaps, generators = gaps[:, rows] / radius[rows], generators[rows] / radius[rows, None]
    axes = np.linalg.svd(generators, full_matrices=False)[0].T
    inexact = np.abs(axes) @ (1e-9 * sizes[rows] / radius[rows])  # The judge's own integration.
    return (np.abs(gaps @ axes.T) <= np.abs(axes @ generators).sum(axis=1) + inexact).all(axis=1)
