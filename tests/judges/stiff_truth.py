"""The judge for stiff plants: SciPy's implicit integrators, one step at a time."""

import numpy as np
from scipy.integrate import solve_ivp

from judges.flights import UncertainPlant, ends_of
from judges.truth import _FUNCTIONS, _code

_NAMES = _FUNCTIONS | {"tan": np.tan, "log": np.log}


class StiffPlant(UncertainPlant):
    """It serves any plant. A hold is in `pieces`, and each disturbance may jump between them."""

    method, pieces = "LSODA", 1

    @staticmethod
    def from_file(path, truth=None, **changes):
        plain = UncertainPlant.from_file(path, truth, **changes)
        return StiffPlant(plain.plant, plain.unknowns)

    def _field(self, u, random):
        plant, names = self.plant, list(self.plant["states"])
        values = dict(zip(plant["inputs"], u.tolist(), strict=True))
        for name, entry in plant.get("disturbances", {}).items():
            values[name] = random.choice(ends_of(entry, "range"))
        steps = [(name, _code(str(text))) for name, text in self.unknowns.items()]
        steps += [(name, _code(str(text))) for name, text in plant.get("definitions", {}).items()]
        rates = _code("[" + ", ".join(plant["dynamics"][name] for name in names) + "]")

        def field(_, x):
            values.update(zip(names, x.tolist(), strict=True))
            for name, code in steps:
                values[name] = eval(code, _NAMES, values)
            return eval(rates, _NAMES, values)

        return field

    def step(self, x, u, random):
        """The state after one hold, and whether its path kept inside the box."""
        if self.plant.get("time") == "discrete":
            path = np.array([self._field(u, random)(0, x)])
        else:
            path, span = x[None], (0, self.plant["dt"] / self.pieces)
            tolerances = {"rtol": 1e-10, "atol": 1e-11 * np.ptp(self.box, axis=1)}
            for _ in range(self.pieces):
                flow = solve_ivp(self._field(u, random), span, path[-1], self.method, **tolerances)
                assert flow.success
                path = np.concatenate([path, flow.y.T])
        is_inside = self.wraps | ((self.box[:, 0] < path) & (path < self.box[:, 1]))
        return self.wrapped(path[-1]), is_inside.all()

    def action(self, random):
        entries = self.plant["inputs"].values()
        return np.array(
            [
                random.choice(each["values"]) if isinstance(each, dict) else random.uniform(*each)
                for each in entries
            ]
        )

    def episodes(self, count, random, length=1, spread=0.6):
        """Readings, actions and next readings, under random actions from random starts.

        An episode ends before a step that would leave the box. Sensors err as far as they may.
        """
        rows, middle = [], self.box.mean(axis=1)
        while len(rows) < count:
            x = middle + spread * (self.uniform(1, random)[0] - middle)
            seen = self.read(x, random.choice([-1, 1], len(x)))
            for _ in range(length):
                x, is_inside = self.step(x, u := self.action(random), random)
                if not is_inside:
                    break
                rows.append((seen, u, seen := self.read(x, random.choice([-1, 1], len(x)))))
        return tuple(map(np.array, zip(*rows[:count], strict=True)))
