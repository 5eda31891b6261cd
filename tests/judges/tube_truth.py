"""The judge of tubes. It shares no code with the product: Python and SciPy do all."""

from functools import cache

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


def _box(table):
    return np.array(list(table.values()), dtype=float).reshape(-1, 2)


def corners(box, count, random):
    return np.where(random.random((count, len(box))) < 0.5, *np.transpose(box))


class World:
    """`plant` has the arguments of System. `truth` gives the unknowns, and may pin parameters."""

    def __init__(self, plant, truth=None):
        self.plant, self.truth = plant, truth or {}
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

    def unknowns(self, x):
        values = dict(zip(self.plant["states"], x.T, strict=True))
        return {
            name: eval(_code(self.truth[name]), _FUNCTIONS, values) + 0 * x[:, 0]
            for name in self.plant.get("unknowns", {})
        }

    def _columns(self, formulas, x, u, p, w):
        values = self.unknowns(x)
        for table, block in {"states": x, "inputs": u, "parameters": p, "disturbances": w}.items():
            values |= dict(zip(self.plant.get(table, {}), block.T, strict=True))
        for name, text in self.plant.get("definitions", {}).items():
            values[name] = eval(_code(text), _FUNCTIONS, values)
        result = np.empty((len(x), len(formulas)))
        for column, text in enumerate(formulas):
            result[:, column] = eval(_code(text), _FUNCTIONS, values)
        return result

    def H(self, x, u, p, w):
        return self._columns(self.plant["constraints"], x, u, p, w)

    def field(self, x, u, p, w):
        return self._columns(
            [self.plant["dynamics"][name] for name in self.plant["states"]], x, u, p, w
        )

    def path(self, x, u, p, w, share=1.0, instants=5):
        """The states through a share of one hold, as (instants, N, n)."""
        if self.plant.get("time") == "discrete":
            return self.field(x, u, p, w)[None]
        times = np.linspace(0, share * self.plant["dt"], instants + 1)
        flow = solve_ivp(
            lambda _, y: self.field(y.reshape(x.shape), u, p, w).ravel(),
            times[[0, -1]],
            x.ravel(),
            "DOP853",
            times[1:],
            rtol=1e-11,
            atol=np.tile(1e-12 * np.ptp(self.box, axis=1), len(x)),
        )
        return flow.y.T.reshape(-1, *x.shape)

    def is_safe(self, path, u, p, w):
        inside = ((path >= self.box[:, 0]) & (path <= self.box[:, 1])).all(axis=(0, 2))
        return inside & np.all([(self.H(x, u, p, w) >= 0).all(axis=1) for x in path], axis=0)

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
        return held

    return propose


def fly(world, region, observations, steps, random, propose=None):
    """Pilots from these first observations. Each true start is as far off as its sensor allows.

    Disturbances stay at a corner for a while. Returns what went wrong, the states, and the share
    of proposals that passed untouched.
    """
    count, propose = len(observations), propose or hostile(world, random)
    memory, lost = np.zeros((count, region.memory_width)), np.zeros(count, bool)
    assert region.begin(observations, memory).all()
    x = observations + world.errors * random.choice([-1, 1], observations.shape)
    p, faults, states, passed = corners(world.parameters, count, random), set(), [], []
    for step in range(steps):
        if step % 12 == 0:
            w = corners(world.disturbances, count, random)
        proposals = propose(step, observations)
        u = proposals.copy()
        region.steer(observations, u, memory, lost)
        passed.append((u == proposals).all(axis=1))
        u = u.astype(np.float32).astype(float)
        path = world.path(x, u, p, w)
        x, boxes = path[-1], np.array([region.tube(row)[0] for row in memory])
        found = {
            "lost": lost.any(),
            "input": ((u < world.inputs[:, 0]) | (u > world.inputs[:, 1])).any(),
            "unsafe": not world.is_safe(path, u, p, w).all(),
            "out of its tube": ((x < boxes[..., 0]) | (x > boxes[..., 1])).any(),
        }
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


def escapes(world, state, gain, knots, steps, random, count=200):
    """What true paths do that the tube from this observation denies.

    `knots` has the tube at each hold and at the end, and `steps` its bounds as (holds, substeps).
    """
    n, m, found = len(world.box), len(world.inputs), set()
    errors = world.errors + 2.0**-21 * np.abs(world.box).max(axis=1)

    def draw(box):
        inside = random.uniform(*np.transpose(box), (count, len(box)))
        return np.where(random.random((count, 1)) < 0.7, corners(box, count, random), inside)

    either_way = np.outer(errors, [-1, 1])
    x, p, w = state + draw(either_way), draw(world.parameters), draw(world.disturbances)
    is_steady = random.random((count, 1)) < 0.5
    for hold, parts in enumerate(steps):
        centre, radius = knots["centre"][hold], knots["radius"][hold]
        u = centre[n : n + m] + bool(hold) * (x + draw(either_way) - centre[:n]) @ gain.T
        u = u.astype(np.float32).astype(float)
        for step in parts:
            low, high = step["low"].min(axis=0), step["high"].max(axis=0)
            for _ in range(1 if world.plant.get("time") == "discrete" else 2):
                w = np.where(is_steady, w, draw(world.disturbances))
                path = world.path(x, u, p, w, share=0.5 / len(parts))
                if ((path < low[:n]) | (path > high[:n])).any():
                    found.add("path")
                passed = [x] if world.plant.get("time") == "discrete" else [x, *path]
                H = np.array([world.H(each, u, p, w) for each in passed])
                if (low[n : n + H.shape[2]] > H).any():
                    found.add("constraint")
                x = path[-1]
        centre, radius = knots["centre"][hold + 1, :n], knots["radius"][hold + 1, :n]
        if not (np.abs(x - centre) <= radius).all():
            found.add("end")
    return found
