"""The judge of plants with signals, delays, rates, hidden states or `model_error`.

It shares no code with the product, and knows a shield only by `contains` and its pilots.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from judges.tube_truth import World, _box, corners

# What drives each copy: the linearised worst, one corner for a while, or a new one all the time.
WORST, STUBBORN, RESTLESS = TEMPERS = range(3)

_NUDGE = 1e-6


def _key(entry, key, default):
    return entry.get(key, default) if isinstance(entry, dict) else default


def _start_of(entry, ends):
    values = _key(entry, "values", None)
    return _key(entry, "start", min(values, key=abs) if values else np.clip(0.0, *ends))


class RealWorld(World):
    """A `World` whose states go on with the signals, and whose disturbances with their speeds.

    `start` has a range for some of the measured states. The others start in the middle.
    """

    def __init__(self, plant, truth=None, start=None, *, is_stiff=False):
        self.stated, self.names, dt = plant, list(plant["states"]), plant["dt"]
        signals, sensors = plant.get("signals", {}), plant.get("sensors", {})
        step = f"{{0}} + {dt}*{{0}}__speed" if plant.get("time") == "discrete" else "{0}__speed"
        speeds = {f"{name}__speed": [-each["rate"], each["rate"]] for name, each in signals.items()}
        hidden = {name: each["start"] for name, each in sensors.items() if isinstance(each, dict)}
        inputs = plant["inputs"]
        extended = {
            "states": plant["states"] | signals,
            "disturbances": plant.get("disturbances", {}) | speeds,
            "dynamics": plant["dynamics"] | {name: step.format(name) for name in signals},
            "sensors": {name: error for name, error in sensors.items() if name not in hidden},
            "inputs": {name: _key(each, "range", each) for name, each in inputs.items()},
        }
        super().__init__(plant | extended, truth, is_stiff=is_stiff)
        names = list(extended["states"])
        self.is_signal = np.arange(len(names)) >= len(self.names)
        self.is_seen = np.array([name not in hidden for name in names])
        self.speeds = slice(len(self.disturbances) - len(signals), None)
        self.delays = np.array([_key(each, "delay", 0) for each in inputs.values()])
        self.most_change = dt * np.array([_key(each, "rate", np.inf) for each in inputs.values()])
        self.first_input = np.array(list(map(_start_of, inputs.values(), self.inputs)), float)
        error = plant.get("model_error") or 0.0
        errors = error if isinstance(error, dict) else dict.fromkeys(self.names, error)
        self.jumps = np.array([errors.get(name, 0.0) for name in names])
        middles = {name: [np.mean(plant["states"][name])] * 2 for name in self.names}
        self.start = _box(middles | (start or {}) | hidden | signals)

    def observe(self, x, signs):
        """As float32, with each sensor at the end of its error that `signs` gives."""
        return (x + self.errors * signs)[:, self.is_seen].astype(np.float32).astype(float)

    def margins(self, x, u, p, w):
        """The constraints, and then the distances to the walls."""
        walled = ~self.wraps & ~self.is_signal
        low, high = self.box[walled].T
        return np.hstack([self.H(x, u, p, w), x[:, walled] - low, high - x[:, walled]])

    def _slopes(self, function, blocks, which):
        """(N, results, variables), by the block of this index. Nudges point into its box."""
        box, here = (
            (self.box, self.inputs, self.parameters, self.disturbances)[which],
            blocks[which],
        )
        count, width = here.shape
        nudges = _NUDGE * np.ptp(box, axis=1) * np.where(here < box.mean(axis=1), 1, -1)
        tiled = [np.repeat(block, width + 1, axis=0) for block in blocks]
        tiled[which] += (nudges[:, None] * np.eye(width + 1, width, -1)).reshape(len(tiled[0]), -1)
        values = function(*tiled).reshape(count, width + 1, -1)
        rises = (values[:, 1:] - values[:, :1]).swapaxes(1, 2)
        return np.nan_to_num(rises / np.where(nudges, nudges, np.inf)[:, None])

    def harm(self, *blocks):
        """The signs of a change in x and in w that harm the nearest margins a few steps on, and
        those of a change in u that harm the first constraint.
        """
        slopes = self._slopes(self.margins, blocks, 0)
        steepness = np.abs(slopes) @ np.ptp(self.box, axis=1) + 1e-300
        distances = np.abs(self.margins(*blocks)) / steepness + 1e-4
        weights = np.minimum(distances, 1e6) ** -4 / np.maximum(steepness, 1e-30)
        aims = np.stack([(weights[..., None] * slopes).sum(axis=1), slopes[:, 0]], axis=1)
        by_x, by_u, by_w = (self._slopes(self.field, blocks, which) for which in (0, 1, 3))
        if self.is_discrete:
            later = np.linalg.matrix_power(by_x, 5)
        else:
            later = expm(5 * self.plant["dt"] * by_x)
        aims = aims + aims @ later
        return -np.sign(aims[:, 0]), -np.sign(aims @ by_w)[:, 0], -np.sign(aims @ by_u)[:, 1]

    def held_in_range(self, x, w, seconds):
        """w, with the signals slowed so that they end inside their ranges."""
        room = (self.box[self.is_signal] - x[:, self.is_signal, None]) / seconds
        w = w.copy()
        w[:, self.speeds] = np.clip(w[:, self.speeds], room[..., 0], room[..., 1])
        return w

    def step(self, x, u, p, gusts, jump):
        """The states after one hold, the least of each constraint, and whether the box was kept.

        `gusts` has the disturbances for each equal part of the hold.
        """
        gusts, least, is_inside = gusts[:1] if self.is_discrete else gusts, [], True
        for index, gust in enumerate(gusts):
            w = self.held_in_range(x, gust, self.plant["dt"] / len(gusts))
            path = self.path(x, u, p, w, share=1 / len(gusts), instants=4)
            path = np.concatenate([x[None], path])
            if index == len(gusts) - 1:  # A map's result is no state until it has its error.
                path = np.concatenate([path[:1] if self.is_discrete else path, path[-1:] + jump])
            path = np.where(self.is_signal, np.clip(path, *self.box.T), path)
            least.append(self.least_H(path, u, p, w))
            is_inside, x = is_inside & self.is_inside(path).all(axis=0), path[-1]
        return self.wrapped(x), np.min(least, axis=0), is_inside


class Flight(NamedTuple):
    """The arrays are by step and then by copy. A copy that has ended stays as it was."""

    faults: dict[str, str]  # Where each kind was first seen.
    nearest: float  # The least value of the first constraint.
    passed: float  # The share of proposals that were returned untouched.
    states: np.ndarray  # With the signals after them. It has one step more than `actions`.
    observations: np.ndarray
    actions: np.ndarray  # As the pilots returned them.


def starts(world, shield, count, random, at_rim=0):
    """True starts and their readings, all accepted; none if no draw from `world.start` is.

    The last `at_rim` are moved towards a random point, until they are nearly refused.
    """
    accepted = np.empty((0, len(world.box)))
    for _ in range(30):
        inside = random.uniform(*world.start.T, (count, len(world.box)))
        x = np.where(random.random(inside.shape) < 0.3, corners(world.start, count, random), inside)
        x = world.wrapped(x)
        accepted = np.concatenate([accepted, x[shield.contains(world.observe(x, 0))]])
        if len(accepted) >= count:
            break
    else:
        count = count if len(accepted) else 0
    x = np.resize(accepted, (count, len(world.box)))
    if count and at_rim:
        inside, outside = x[-at_rim:], random.uniform(*world.box.T, (at_rim, len(world.box)))
        for _ in range(7):
            middle = (inside + outside) / 2
            is_in = shield.contains(world.observe(middle, 0))[:, None]
            inside[:], outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
    readings = world.observe(x, 0)
    x = x + world.errors * random.choice([-1, 1], x.shape)
    x = np.where(world.is_seen, x, corners(world.start, count, random))
    return world.nearest_state(x), readings


class _Adversary:
    """Every third copy has the same temper. Every other one aims at the first constraint."""

    def __init__(self, world, count, random, patience):
        self.world, self.random, self.patience = world, random, patience
        self.tempers, self.aims = np.arange(count)[:, None] % 3, np.arange(count)[:, None] % 2 == 0
        self._held = {}

    def _signs(self, name, step, worst):
        fresh = self.random.choice([-1, 1], worst.shape)
        if step % self.patience == 0 or name not in self._held:
            self._held[name] = fresh
        held = self._held[name]
        return np.choose(self.tempers, [np.where(worst, worst, held), held, fresh])

    def choose(self, step, *blocks):
        """The proposals, each half hold's disturbances, the jump, and the sensors' signs."""
        world = self.world
        by_x, by_w, by_u = world.harm(*blocks)
        gusts = [np.where(self._signs("w", step, by_w) < 0, *world.disturbances.T) for _ in "ab"]
        signs = self._signs("u", step, 0 * by_u)
        proposals = np.where(np.where(self.aims & (by_u != 0), by_u, signs) < 0, *world.inputs.T)
        if step // self.patience % 4 == 3:  # Nothing between the corners would ever be tried.
            anywhere = world.nearest_input(self.random.uniform(*world.inputs.T, proposals.shape))
            proposals = np.where(self.aims, proposals, anywhere)
        jump = world.jumps * self._signs("jump", step, by_x)
        return proposals, gusts, jump, self._signs("sensors", step, -by_x)


def _is_refusal(error):
    """It is known by name, so as to import nothing of the product."""
    return "UncertifiedStateError" in (kind.__name__ for kind in type(error).__mro__)


def _holds_truth(world, bounds, x):
    low, high = np.transpose([bounds[name] for name in world.names])
    signals = x[world.is_signal]
    return world.between(x, np.append(low, signals), np.append(high, signals))


def fly(world, shield, steps, random, copies=6, at_rim=0, patience=20, propose=None, pilots=None):
    """One episode for each copy, with all that the shield does not control at its worst.

    A copy ends at the goal, at the horizon, or at its first fault. `propose(step, observations)`
    replaces the hostile proposals. `pilots` are flown in place of new ones.
    """
    x, y = starts(world, shield, copies, random, at_rim)
    if not len(x):
        return Flight({"no start": "none was accepted"}, np.inf, 0.0, x[None], y[None], x[:0])
    pilots, p = pilots or [shield.pilot() for _ in x], corners(world.parameters, len(x), random)
    adversary, flying = _Adversary(world, len(x), random, patience), ~world.at_goal(x)
    issued = [np.tile(world.first_input, (len(x), 1))] * (1 + world.delays.max())
    faults, states, readings, passed, nearest = {}, [x], [y], [], np.inf
    w = np.tile(world.disturbances.mean(axis=1), (len(x), 1))

    def blame(kind, rows, detail=""):
        for row in rows:
            faults.setdefault(kind, f"copy {row}, step {step}, truth {x[row].tolist()}{detail}")
            flying[row] = False

    for step in range(int(min(steps, world.horizon))):
        proposals, gusts, jump, signs = adversary.choose(step, x, issued[-1], p, w)
        proposals, u = propose(step, y) if propose else proposals, issued[-1].copy()
        for row in np.flatnonzero(flying):
            try:
                if step == 0:
                    pilots[row].reset(y[row])
                    if not _holds_truth(world, bounds := pilots[row].state_bounds, x[row]):
                        blame("state_bounds", [row], f", after the reset, not in {bounds}")
                u[row] = pilots[row].act(y[row], proposals[row])
            except Exception as error:
                if not _is_refusal(error):
                    raise
                blame("lost", [row], f": {error}")
                continue
            passed.append((u[row] == proposals[row]).all())
            if not _holds_truth(world, bounds := pilots[row].state_bounds, x[row]):
                blame("state_bounds", [row], f", not in {bounds}")
        blame("input", np.flatnonzero((world.nearest_input(u) != u).any(axis=1)))
        is_fast = np.abs(u - issued[-1]) > world.most_change * (1 + 1e-12)
        blame("rate", np.flatnonzero(is_fast.any(axis=1)))
        issued.append(u)
        if not len(rows := np.flatnonzero(flying)):
            issued.pop()
            break
        acting = np.transpose([issued[-1 - late][:, j] for j, late in enumerate(world.delays)])
        acting = acting.astype(np.float32).astype(float)
        after, least, is_inside = world.step(
            x[rows], acting[rows], p[rows], [each[rows] for each in gusts], jump[rows]
        )
        nearest = min(nearest, least[:, :1].min(initial=np.inf))
        blame("unsafe", rows[~(least >= 0).all(axis=1)], f", constraints at {least.min(axis=0)}")
        blame("out of the box", rows[~is_inside])
        x, y = x.copy(), y.copy()
        x[rows] = world.nearest_state(after)
        y[rows] = world.observe(x, signs)[rows]
        flying &= ~world.at_goal(x)
        states.append(x)
        readings.append(y)
    arrays = states, readings, issued[1 + world.delays.max() :]
    return Flight(faults, float(nearest), float(np.mean(passed or 0)), *map(np.array, arrays))
