"""The judge. It shares no code with the product: Python reads the formulas, SciPy integrates."""

from functools import cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial.distance import cdist

_FUNCTIONS = {name: getattr(np, name) for name in ("sin", "cos", "exp", "sqrt", "tanh", "abs")}
_FUNCTIONS |= {"max": np.maximum, "min": np.minimum, "pi": np.pi}


@cache
def _code(text):
    return compile(text.replace("^", "**"), "formula", "eval")


class Truth:
    """`plant` has the arguments of System. `unknowns` maps each name to a formula or a function."""

    def __init__(self, plant, unknowns):
        self.plant, self.unknowns = plant, unknowns
        self.box = np.array(list(plant["states"].values()), dtype=float)
        self.inputs = np.array(list(plant["inputs"].values()), dtype=float)

    def _columns(self, formulas, x, /, **values):
        values |= dict(zip(self.plant["states"], x.T, strict=True))
        result = np.empty((len(x), len(formulas)))
        for column, each in enumerate(formulas):
            result[:, column] = each(x) if callable(each) else eval(_code(each), _FUNCTIONS, values)
        return result

    def d(self, x):
        return self._columns([self.unknowns[name] for name in self.plant["unknowns"]], x)

    def _with_d(self, formulas, x, /, **values):
        values |= dict(zip(self.plant["unknowns"], self.d(x).T, strict=True))
        return self._columns(formulas, x, **values)

    def H(self, x):
        return self._with_d(self.plant["constraints"], x)

    def V(self, x):
        return self._columns([self.plant["lyapunov"]], x)[:, 0]

    def field(self, x, u):
        formulas = [self.plant["dynamics"][name] for name in self.plant["states"]]
        return self._with_d(formulas, x, **dict(zip(self.plant["inputs"], u.T, strict=True)))

    def is_safe(self, x):
        inside = ((x >= self.box[:, 0]) & (x <= self.box[:, 1])).all(axis=1)
        return inside & (self.H(x) >= 0).all(axis=1)

    def hold(self, x, u, instants=17):
        """The states through one hold, as (instants, N, n)."""
        if self.plant.get("time") == "discrete":
            return self.field(x, u)[None]
        times = np.linspace(0, self.plant["dt"], instants)
        flow = solve_ivp(
            lambda _, y: self.field(y.reshape(x.shape), u).ravel(),
            times[[0, -1]],
            x.ravel(),
            "DOP853",
            times,
            rtol=1e-12,
            atol=np.tile(1e-13 * np.ptp(self.box, axis=1), len(x)),
        )
        return flow.y.T.reshape(-1, *x.shape)

    def uniform(self, count, random):
        return random.uniform(*self.box.T, (count, len(self.box)))

    def measure(self, x, random):
        noise = [table["noise"] for table in self.plant["unknowns"].values()]
        return self.d(x) + noise * random.standard_normal((len(x), len(noise)))

    def faults(self, x, u, contains, core_level=None, instants=17):
        """For each promise, which of the pairs (x, u) break it."""
        path, plant = self.hold(x, u, instants), self.plant
        safe = self.is_safe(path.reshape(-1, x.shape[1])).reshape(len(path), -1)
        faults = {"safe": ~safe.all(axis=0), "invariant": ~contains(path[-1])}
        if plant.get("barrier_rate"):
            floor = np.exp(-plant["barrier_rate"] * plant["dt"]) * self.H(x)
            faults["barrier"] = (self.H(path[-1]) < floor - 1e-10 * np.abs(floor).max()).any(axis=1)
        if core_level is not None:
            decayed = np.exp(-plant["lyapunov_rate"] * plant["dt"]) * self.V(x)
            faults["convergent"] = self.V(path[-1]) > np.maximum(decayed, core_level) * (1 + 1e-9)
        return faults


def certified_states(shield, truth, count, random):
    found = np.empty((0, len(truth.box)))
    for _ in range(300):
        states = truth.uniform(max(count, 2000), random)
        found = np.concatenate([found, states[shield.contains(states)]])
        if len(found) >= count:
            return found[:count]
    raise AssertionError("the certified set is empty or tiny")


def rim_states(shield, truth, count, random):
    """Certified states within rounding of uncertified ones, where margins matter most."""
    inside, others = certified_states(shield, truth, count, random), truth.uniform(count, random)
    outside = others + (others - inside) * shield.contains(others)[:, None] * 1e3
    for _ in range(64):
        middle = (inside + outside) / 2
        is_in = shield.contains(middle)[:, None]
        inside, outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
    return inside


def broken_promises(shield, truth, count=4000, seed=0, instants=17):
    """The promises that fail at random and rim states, under extreme and random proposals."""
    random = np.random.default_rng(seed)
    states = np.concatenate(
        [certified_states(shield, truth, count, random), rim_states(shield, truth, 500, random)]
    )
    low, high = truth.inputs.T
    shape = (len(states), len(low))
    corner = random.random(shape) < 0.5
    broken = set()
    for proposals in (
        np.where(corner, low, high),
        np.where(corner, 1e6 * (high - low), -1e6 * (high - low)),
        random.uniform(low, high, shape),
    ):
        actions = shield.project(states, proposals)
        assert ((actions >= low) & (actions <= high)).all()
        faults = truth.faults(states, actions, shield.contains, shield.core_level, instants)
        broken |= {name for name, pairs in faults.items() if pairs.any()}
    return broken


def teach(shield, truth, samples, rounds=10, seed=0):
    """Measure only at states that are certified at the time."""
    random = np.random.default_rng(seed)
    for _ in range(rounds):
        states = certified_states(shield, truth, samples // rounds, random)
        shield.observe(states, truth.measure(states, random))
        shield.certify()
    return shield


def kernel(table, a, b):
    """The plant file's kernel, from its textbook formula."""
    lengths, scale = np.asarray(table["lengthscale"], dtype=float), table["scale"]
    if table["kernel"] == "periodic":
        sines = np.sin(np.pi * (a[:, None] - b) / np.asarray(table["period"]))
        return scale**2 * np.exp(-2 * ((sines / lengths) ** 2).sum(axis=-1))
    r = cdist(a / lengths, b / lengths)
    if table["kernel"] == "matern52":
        return scale**2 * (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r)
    return scale**2 * np.exp(-(r**2) / 2)


def random_truth(plant, random, norm=1.0):
    """The plant with unknowns of RKHS norm `norm` times the stated bound."""

    def draw(table):
        axes = [list(plant["states"]).index(name) for name in table["of"]]
        box = np.array([plant["states"][name] for name in table["of"]])
        centres = random.uniform(*box.T, (random.integers(1, 9), len(axes)))
        weights = random.standard_normal(len(centres))
        size = np.sqrt(weights @ kernel(table, centres, centres) @ weights)
        weights *= norm * table["norm_bound"] / size
        return lambda x: kernel(table, x[:, axes], centres) @ weights

    return Truth(plant, {name: draw(table) for name, table in plant["unknowns"].items()})


def exact_gp(table, x, y, points):
    """The posterior mean and covariance at `points`, and ln det(I + K / noise^2)."""
    gram = kernel(table, x, x) + table["noise"] ** 2 * np.eye(len(x))
    cross = kernel(table, x, points)
    solved = np.linalg.solve(gram, cross)
    information = np.linalg.slogdet(gram / table["noise"] ** 2)[1]
    return solved.T @ y, kernel(table, points, points) - cross.T @ solved, information
