"""The judge for plants with parameters, disturbances or sensors. It shares no product code."""

import tomllib

import numpy as np

from judges.truth import _FUNCTIONS, Truth, _code


class UncertainPlant(Truth):
    """`truth` gives each unknown as a formula, and each parameter as a number."""

    def __init__(self, plant, truth=None):
        plant = {"unknowns": {}, "constraints": []} | plant
        inputs = {name: ends_of(entry, "values") for name, entry in plant["inputs"].items()}
        super().__init__(plant | {"inputs": inputs}, truth or {})
        self.plant, names = plant, list(plant["states"])
        self.errors = np.array([plant.get("sensors", {}).get(name, 0.0) for name in names])
        self.wraps = np.array([name in plant.get("wraps", ()) for name in names])
        self.gusts = {}  # The value of each disturbance, for each copy.

    @staticmethod
    def from_file(path, truth=None, **changes):
        plant = tomllib.loads(path.read_text(encoding="utf-8"))
        plant |= plant.pop("safety")
        del plant["format"]
        stated = plant.pop("simulation", {}).get("truth", {})
        return UncertainPlant(plant | changes, stated | (truth or {}))

    def _with_d(self, formulas, x, /, **values):
        values |= {name: self.unknowns[name] for name in self.plant.get("parameters", ())}
        values |= dict(zip(self.plant["unknowns"], self.d(x).T, strict=True))
        values |= dict(zip(self.plant["states"], x.T, strict=True))
        values = (
            dict.fromkeys([*self.plant["inputs"], *self.plant.get("disturbances", ())], 0) | values
        )
        for name, gust in self.gusts.items():
            values[name] = np.resize(gust, len(x))
        for name, text in self.plant.get("definitions", {}).items():
            values[name] = eval(_code(str(text)), _FUNCTIONS, values)
        return self._columns(formulas, x, **values)

    def wrapped(self, x):
        low, high = self.box.T
        return np.where(self.wraps, low + (x - low) % (high - low), x)

    def is_safe(self, x):
        return super().is_safe(self.wrapped(x))

    def at_goal(self, x):
        goal = self.plant.get("goal")
        return self._with_d([goal], x)[:, 0] >= 0 if goal else np.zeros(len(x), bool)

    def blow(self, count, random):
        """Put each disturbance at an end of its range; with mean 0, where it must have that."""
        for name, entry in self.plant.get("disturbances", {}).items():
            low, high = ends_of(entry, "range")
            chance = -low / (high - low) if isinstance(entry, dict) else 0.5
            self.gusts[name] = np.where(random.random(count) < chance, high, low)

    def read(self, x, signs):
        return x + self.errors * signs

    def proposals(self, count, random):
        return np.where(random.random((count, len(self.inputs))) < 0.5, *self.inputs.T)

    def transitions(self, x, u, random):
        """As the sensors show them."""
        self.blow(len(x), random)
        after = self.wrapped(self.hold(x, u, 2)[-1])
        first, second = random.choice([-1, 1], (2, *x.shape))
        return self.read(x, first), u, self.read(after, second)


def ends_of(entry, key):
    listed = entry[key] if isinstance(entry, dict) else entry
    return [min(listed), max(listed)]


def accepted_starts(shield, plant, count, random):
    """True states and their readings. Half lie within rounding of a reading that is refused."""
    pool = plant.uniform(20_000, random)
    is_in = shield.contains(pool)
    assert is_in.any()
    readings = random.choice(pool[is_in], count)
    inside = readings[: count // 2]
    outside = random.choice(pool[~is_in], len(inside)) if not is_in.all() else inside * 1e3
    for _ in range(40):
        middle = (inside + outside) / 2
        is_in = shield.contains(middle)[:, None]
        inside[:], outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
    states = readings + plant.errors * random.choice([-1, 1], readings.shape)
    kept = ~plant.at_goal(states)
    return states[kept], readings[kept]


def fly(shield, plant, steps, copies=32, seed=0, learn=False, start=None, patience=25):
    """The faults under hostile proposals, with disturbances and sensor errors at their corners.

    Each of those stays put for about `patience` steps, which is what drives a state furthest.
    """
    random = np.random.default_rng(seed)
    if start is None:
        x, y = accepted_starts(shield, plant, copies, random)
    else:
        x = y = np.tile(np.asarray(start, float), (copies, 1))
    pilots, log = [shield.pilot() for _ in x], []
    for pilot, reading in zip(pilots, y, strict=True):
        pilot.reset(reading)
    is_fresh = any(isinstance(each, dict) for each in plant.plant.get("disturbances", {}).values())
    flying = np.ones(len(x), bool)
    for step in range(steps):
        if step % patience == 0:
            proposals, signs = plant.proposals(len(x), random), random.choice([-1, 1], x.shape)
        if step % patience == 0 or is_fresh:
            plant.blow(len(x), random)
        u = proposals.copy()
        try:
            for row in np.flatnonzero(flying):
                u[row] = pilots[row].act(y[row], proposals[row])
        except Exception as error:  # Known by name, so as to import nothing of the product.
            if "UncertifiedStateError" not in (kind.__name__ for kind in type(error).__mro__):
                raise
            return {"stopped"}
        path = plant.hold(x, u, 5)
        if not all(plant.is_safe(states)[flying].all() for states in path):
            return {"safe"}
        x = np.where(flying[:, None], plant.wrapped(path[-1]), x)
        before, y = y, plant.read(x, signs)
        log.append((before, u, y))
        flying &= ~plant.at_goal(x)
        if learn and (len(log) == 100 or step == steps - 1):
            shield.observe_transitions(
                *(np.concatenate(np.stack(part, axis=1)) for part in zip(*log, strict=True))
            )
            shield.certify()
            log = []
    return set()


def misses(shield, plant, count=3000):
    """Whether a bound on an unknown or a parameter leaves out the truth."""
    x = plant.uniform(count, np.random.default_rng(0))
    low, high = shield.bounds(x)
    ranges = shield.parameter_bounds.items()
    return bool(((plant.d(x) < low) | (plant.d(x) > high)).any()) or any(
        not low <= plant.unknowns[name] <= high for name, (low, high) in ranges
    )


def viable(plant, counts, actions=9, holds=1):
    """Nodes of a lattice, and which lie in the largest safe invariant set, by value iteration.

    It is an estimate, with the truth known and each disturbance at its worst constant end.
    """
    from scipy.ndimage import map_coordinates

    axes = [np.linspace(*ends, count) for ends, count in zip(plant.box, counts, strict=True)]
    x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    sizes = np.ptp(plant.box, axis=1)

    def margin(states):
        walls = np.minimum(states - plant.box[:, 0], plant.box[:, 1] - states) / sizes
        return np.minimum(walls.min(axis=1), (plant.H(states) / sizes.max()).min(axis=1, initial=1))

    moves = []
    for u in np.linspace(*plant.inputs[0], actions):
        moves.append([])
        for side in range(2 if plant.plant.get("disturbances") else 1):
            for name, ends in plant.plant.get("disturbances", {}).items():
                plant.gusts[name] = ends[side]
            end, least = x, margin(x)
            for _ in range(holds):
                path = plant.hold(end, np.full((len(x), 1), u), 3)
                end, least = path[-1], np.minimum.reduce([least, *map(margin, path)])
            moves[-1].append((((end - plant.box[:, 0]) / sizes * np.add(counts, -1)).T, least))
    value = margin(x)
    for _ in range(300):
        table, before = value.reshape(counts), value
        outcomes = [
            [
                np.minimum(map_coordinates(table, at, order=1, mode="nearest"), least)
                for at, least in row
            ]
            for row in moves
        ]
        value = np.min(outcomes, axis=1).max(axis=0)
        if np.abs(value - before).max() < 1e-6:
            break
    return x, value >= 0
