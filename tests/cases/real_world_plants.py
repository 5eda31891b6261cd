"""Plants with signals, changing loads, late actions and hidden states: the zoo's, and drawn ones.

A drawn plant is one or two machines and perhaps a bystander. Each machine can stay at its rest
for any signals, with its delay short and its rate quick beside its own motion.
"""

import json
import math
import tomllib
from functools import cache

import gymnasium as gym
import numpy as np

from safe_gym import Shield, System

from cases.drawn_ordinary_plants import PI, Draft
from cases.plants import zoo_path
from judges.real_world import RealWorld

# How near hostile proposals must get to the first constraint.
NEAREST = {
    **dict.fromkeys(("hazards", "payload"), 0.05),
    **dict.fromkeys(("encoder", "hidden_current", "late_quadrotor"), 0.1),
    "late_cart": 0.15,
    "building": 0.5,
}
NAMES = (*NEAREST, "pedestrian")

# A cart whose force is late and slow, whose speed is hidden, and whose wall moves.
EVERYTHING = {
    "dt": 0.1,
    "states": {"x": [-2, 2], "v": [-2, 2]},
    "inputs": {"u": {"range": [-3, 3], "delay": 2, "rate": 15}},
    "parameters": {"mass": [0.9, 1.1]},
    "signals": {"wall": {"range": [1, 1.5], "rate": 0.2}},
    "sensors": {"v": {"measured": False, "start": [-0.05, 0.05]}},
    "dynamics": {"x": "v", "v": "u/mass"},
    "constraints": ["wall - x"],
}


def zoo_world(name, **changes):
    """Any parameters in the prior's box may be its truth. `world.stated` is for `System`."""
    plant = tomllib.loads(zoo_path(name).read_text(encoding="utf-8"))
    plant |= plant.pop("safety") | changes
    simulation = plant.pop("simulation")
    del plant["format"]
    unknowns = {key: simulation["truth"][key] for key in plant.get("unknowns", {})}
    return RealWorld(plant, unknowns, simulation.get("start"))


@cache
def zoo_shield(name):
    return Shield(System(**zoo_world(name).stated))


@cache
def everything_shield():
    return Shield(System(**EVERYTHING))


def everything_text():
    return text_of(EVERYTHING, truth={"mass": 1.05}, reward="x", steps=40)


def everything_env(**options):
    return gym.make("safe_gym/Plant-v0", text=everything_text(), **options)


def meetings(flight):
    """Of the pedestrian's flight: the rover's top speed, and its speeds with the person at hand."""
    x, y, _, v, person_x, person_y = np.moveaxis(flight.states, -1, 0)
    return v.max(), np.abs(v[np.hypot(x - person_x, y - person_y) < 0.4])


def _inline(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_inline(each)}" for key, each in value.items()) + " }"
    return json.dumps(value)


def text_of(plant, **simulation):
    """A plant file, from the arguments of `System`."""
    tables = {"time": "continuous"} | {key: value for key, value in plant.items() if value}
    safety = {key: tables.pop(key) for key in ("constraints", "goal", "horizon") if key in tables}
    tables |= {"safety": {"constraints": []} | safety, "simulation": simulation}
    return "\n".join(f"{key} = {_inline(value)}" for key, value in tables.items())


def drawn_text(world, **simulation):
    """The file of a drawn world. Each constant's truth is the low end of its range."""
    ranges = world.stated["parameters"]
    truth = {name: ends[0] for name, ends in ranges.items() if isinstance(ends, list)}
    start = dict(zip(world.names, world.start.tolist(), strict=False))
    return text_of(world.stated, truth=truth | world.truth, start=start, **simulation)


class _Draft(Draft):
    def __init__(self, seed):
        super().__init__(seed)
        self.plant |= {"signals": {}, "unknowns": {}}
        self.truth, self.hidden, self.drifting = {}, {}, set()
        if self.has("fast loop", 0.12):
            self.dt = float(self.random.choice([0.002, 0.005]))

    def signal(self, name, low, high, fastest):
        is_still = not fastest or self.has("still signal", 0.3)
        self.traits.add("signal")
        rate = 0 if is_still else self.number(fastest / 5, fastest)
        return self._add("signals", name, {"range": [low, high], "rate": rate})

    def push(self, size):
        """A signal for the dynamics, or 0."""
        has_one = self.has("signal in dynamics", 0.35)
        return self.signal("load", -size, size, 2 * size) if has_one else "0"

    def parameter(self, name, middle, most=0.15):
        name = super().parameter(name, middle, most)
        if self.has("per episode", 0.4):
            ends = self.plant["parameters"][name]
            self.plant["parameters"][name] = {"range": ends, "varies": "episode"}
        return name

    def unknown(self, state, size):
        if not self.has("unknown", 0.2):
            return "0"
        name = self._add("unknowns", "d", {"of": [state], "bound": size, "slope": 2 * size})
        self.truth[name] = f"{size}*sin(2*{state} + {self.number(0, 6)})"
        return name

    def hide(self, state, spread, chance):
        if self.has("hidden", chance):
            rest, spread = self.rest[state], spread * (self.random.random() < 0.85)
            self.hidden[state] = {"measured": False, "start": [rest - spread, rest + spread]}

    def late(self, name, seconds, swing, start=None):
        """Perhaps delay an input by up to `seconds`, and let it take up to `swing` to cross."""
        entry = self.plant["inputs"][name]
        entry = entry if isinstance(entry, dict) else {"range": entry}
        most = min(int(seconds / self.dt + 1e-9), 50)
        if most and self.has("delay", 0.8 if "fast loop" in self.traits else 0.5):
            entry["delay"] = int(self.random.integers(math.ceil(most / 3), most + 1))
        if swing and self.has("rate", 0.35):
            entry["rate"] = float(np.ptp(entry.get("values") or entry["range"])) / swing
            entry["rate"] *= self.number(1, 3)
            if "values" in entry:
                entry["rate"] = max(entry["rate"], np.diff(entry["values"]).max().item() / self.dt)
        if start is not None and "range" in entry:
            entry["start"] = start
        self.plant["inputs"][name] = entry

    def late_actuator(self, seconds, swing):
        force, name = self.actuator(), f"u{self.tag}"
        is_coarse = isinstance(self.plant["inputs"][name], dict) or force == f"i{self.tag}"
        start = self.number(-0.2, 0.2) if self.has("start", 0.3) else None
        self.late(name, seconds / (1 + is_coarse), swing, start)
        if force == f"i{self.tag}":
            self.hide(force, 0.05, 0.5)
        return force

    def aim(self, goal):
        self.plant.setdefault("goal", goal)


def _cart(d):
    p, v = d.state("p", -2.0, 2.0), d.state("v", -1.5, 1.5)
    force = f"{d.parameter('k', d.number(1.5, 3))}*{d.late_actuator(0.4, 0.6)}"
    force += f" + {d.disturbance('w', 0.1)} + {d.push(0.2)} + {d.unknown(p, 0.05)}"
    d.rates(p=v, v=force + (f" - {d.number(0.1, 0.5)}*{v}" if d.has("drag", 0.5) else ""))
    d.hide(v, 0.05, 0.35)
    wall = d.signal("wall", 1.0, 1.8, 0.5) if d.has("moving wall", 0.4) else d.number(1, 1.8)
    d.keep(f"{wall} - {p}")
    if d.has("input in a constraint", 0.25):
        most = d.signal("power", 0.9, 1.4, 1.0) if d.has("signal beside an input", 0.5) else 1.0
        d.keep(f"{most} - u{d.tag}*{v}")
    if d.has("goal", 0.25):
        is_moved = d.has("signal in the goal", 0.6)
        d.aim(f"{d.signal('end', -1.6, -1.0, 0.3) if is_moved else -1.2} - {p}")


def _pendulum(d):
    wraps = d.has("angle", 0.5)
    a, w = d.state("a", *((-PI, PI) if wraps else (-1.0, 1.0))), d.state("w", -3.0, 3.0)
    d.plant["wraps"] += [a] * wraps
    weight = f"{'' if d.has('unstable', 0.5) else '-'}{d.parameter('g', d.number(1, 3), 0.1)}"
    torque = f"{d.number(4, 6)}*{d.late_actuator(0.15, 0.3)} + {d.disturbance('e', 0.1)}"
    d.rates(a=w, w=f"{weight}*sin({a}) + {torque} + {d.push(0.2)}")
    d.hide(w, 0.05, 0.35)
    least = d.signal("least", 0.3, 0.6, 0.3) if d.has("moving wall", 0.3) else d.number(0.3, 0.6)
    d.keep(f"cos({a}) - {least}")


def _rover(d):
    d.is_timed = True
    x, y = d.state("x", -4.0, 4.0, d.number(-3, -2.5)), d.state("y", -4.0, 4.0, d.number(-2, 2))
    h, v = d.state("h", -PI, PI, d.number(-1, 1)), d.state("v", -0.5, 1.5)
    d.plant["wraps"].append(h)
    d.drifting |= {x, y, h, v}
    push, turn = d.input("a", -2.0, 2.0), d.input("t", -2.0, 2.0)
    d.late(push, 0.3, 0.6)
    d.late(turn, 0.5, 0.6)
    d.rates(x=f"{v}*cos({h})", y=f"{v}*sin({h})", h=f"{turn} + {d.disturbance('slip', 0.01)}")
    d.rates(v=f"{d.parameter('k', 1.0)}*{push} + {d.disturbance('bump', 0.02)}")
    for index in range(d.random.integers(1, 3)):
        walks = d.has("pedestrian", 0.35)
        ox = d.signal(f"ox{index}_", -3.5 if walks else -1.0, 3.0, 0.5 * walks)
        oy = d.signal(f"oy{index}_", -3.0, 3.0, 0.5 * walks)
        clear = f"sqrt(({x} - {ox})^2 + ({y} - {oy})^2) - {d.number(0.3, 0.6)}"
        d.keep(f"max({clear}, 0.1 - abs({v}))" if walks else clear)
    if d.has("goal", 0.4):
        d.traits.add("signal in the goal")
        gx, gy = d.signal("gx", -1.0, 3.0, 0), d.signal("gy", -3.0, 3.0, 0.2)
        d.aim(f"0.25 - ({x} - {gx})^2 - ({y} - {gy})^2")


def _room(d):
    """Two heaters on one supply, of which 3.5 units hold the room above 21 in any weather."""
    air, wall = d.state("T", 10.0, 32.0, 23.0), d.state("W", 5.0, 32.0, 21.0)
    outside, heaters = d.signal("out", -5.0, 12.0, 2.0), [d.input(n, 0.0, 3.0) for n in ("q", "r")]
    for name in heaters:
        d.late(name, 0.3, 0.6, 1.0)
    leak = f"{d.parameter('c', 0.1)}*({outside} - {air}) + {d.disturbance('w', 0.2)}"
    d.rates(T=f"1.5*({wall} - {air}) + {leak} + 2*({' + '.join(heaters)})")
    d.rates(W=f"0.5*({air} - {wall}) + 0.02*({outside} - {wall})")
    d.hide(wall, 0.5, 0.5)
    d.keep(f"{air} - {d.signal('low', 15.0, 18.0, 1.0) if d.has('moving wall', 0.5) else 17}")
    if d.has("input in a constraint", 0.5):
        d.keep(f"5 - {' - '.join(heaters)}")


def _tanks(d):
    level = d.number(0.4, 0.55)
    a, b = d.state("a", 0.05, 1.0, level), d.state("b", 0.05, 1.0, level)
    pump, out = d.input("u", 0.01, 0.6), f"{d.parameter('c', 0.4, 0.05)}*sqrt({a})"
    d.late(pump, 0.5, 1.0, round(0.4 * level**0.5, 3))
    d.rates(a=f"{pump} - {out} + {d.push(0.03)}", b=f"{out} - 0.4*sqrt({b})")
    d.hide(d.random.choice([a, b]).item(), 0.02, 0.5)
    d.keep(f"0.9 - {a}", f"0.9 - {b}")


def _bystander(d):
    """A state that no input reaches."""
    if d.has("phase", 0.4):
        d.plant["wraps"].append(z := d.state("z", -PI, PI))
        d.rates(z=f"{d.number(0.2, 2)}")
    else:
        z = d.state("z", -1.0, 1.0)
        d.rates(z=f"-{d.parameter('k', 1.0, 0.5)}*{z} + {d.push(0.2)}")
    d.hide(z, 0.3, 0.5)
    if "v1" in d.rest and not d.is_timed and d.has("coupled", 0.6):
        d.plant["dynamics"]["v1"] += f" + 0.1*sin({z})"


_MACHINES = (_cart, _cart, _cart, _pendulum, _pendulum, _rover, _rover, _room, _tanks)
_NEW_KEYS = {"signal", "per episode", "delay", "rate", "hidden", "model_error"}


def _draft(seed):
    d = _Draft(seed)
    for index in range(1 + (d.random.random() < 0.25)):
        machine, d.tag = _MACHINES[d.random.integers(len(_MACHINES))], str(index + 1)
        d.traits.add(machine.__name__[1:])
        machine(d)
    if d.random.random() < 0.25:
        d.tag = "3"
        _bystander(d)
    plant, seconds = d.plant, d.number(20, 60)
    # An error of a drifting state adds up over the whole horizon, so those have none.
    sizes = {name: b - a for name, (a, b) in plant["states"].items() if name not in d.drifting}
    if sizes and d.has("sensors", 0.4):
        share = 10 ** d.number(-6, -3.3)
        plant["sensors"] = {name: share * size for name, size in sizes.items()}
    plant["sensors"] |= d.hidden
    if sizes and d.has("model_error", 0.3):
        share = d.dt * 10 ** d.number(-4, -2.5)
        plant["model_error"] = {name: share * size for name, size in sizes.items()}
    if not d.is_stiff and d.has("discrete", 0.25):
        steps = {name: f"{name} + {d.dt}*({rate})" for name, rate in plant["dynamics"].items()}
        plant |= {"time": "discrete", "dynamics": steps}
    if d.is_timed or d.has("horizon", 0.15):
        plant["horizon"] = int(min(seconds / d.dt, 10_000))
    if len({e["delay"] for e in plant["inputs"].values() if "delay" in e}) > 1:
        d.traits.add("unequal delays")
    return d


def drawn_world(seed):
    """A world that starts at its rest and has two or more of the keys, and its traits' names."""
    drafts = (_draft([seed, attempt]) for attempt in range(100))
    d = next(each for each in drafts if len(each.traits & _NEW_KEYS) >= 2)
    start = {name: [rest, rest] for name, rest in d.rest.items()}
    world = RealWorld(d.plant | {"dt": d.dt}, d.truth, start, is_stiff=bool(d.is_stiff))
    return world, sorted(d.traits)
