"""Seeded plants that mix awkward traits, and are safe by construction at a known rest.

Each is one or two machines, side by side with up to two bystanders. Every machine has the inputs
to stay at its rest against its disturbances, for ever or for its horizon.
"""

import re

import numpy as np

PI = 3.141592653589793


class Draft:
    def __init__(self, seed):
        self.random, self.traits, self.rest, self.tag = np.random.default_rng(seed), set(), {}, ""
        tables = ("states", "inputs", "parameters", "disturbances", "sensors", "dynamics")
        self.plant = {name: {} for name in tables} | {"constraints": [], "wraps": []}
        self.dt, self.is_timed, self.is_stiff = float(self.random.choice([0.02, 0.05, 0.1])), 0, 0

    def has(self, trait, chance):
        if self.random.random() < chance:
            self.traits.add(trait)
            return True
        return False

    def number(self, low, high):
        return float(f"{self.random.uniform(low, high):.3g}")

    def _add(self, table, name, entry):
        self.plant[table][name + self.tag] = entry
        return name + self.tag

    def state(self, name, low, high, rest=0.0):
        self.rest[name + self.tag] = rest
        return self._add("states", name, [low, high])

    def input(self, name, low, high):
        return self._add("inputs", name, [low, high])

    def parameter(self, name, middle, most=0.15):
        share = self.number(0.02, most)
        return self._add("parameters", name, [middle * (1 - share), middle * (1 + share)])

    def disturbance(self, name, most, chance=0.7):
        size = self.number(most / 5, most)
        return self._add("disturbances", name, [-size, size]) if self.has("noise", chance) else "0"

    def rates(self, **rates):
        self.plant["dynamics"] |= {name + self.tag: rate for name, rate in rates.items()}

    def keep(self, *constraints):
        self.plant["constraints"] += constraints

    def actuator(self):
        """An expression that the input can take to about -1 and 1."""
        if self.has("finite input", 0.15):
            values = [[-1.0, 1.0], [-1.0, 0.0, 1.0], [-1.0, -0.5, 0.0, 0.5, 1.0]]
            return self._add("inputs", "u", {"values": values[self.random.integers(3)]})
        u = self.input("u", -1.0, 1.0)
        if self.has("dead zone", 0.15):
            gap = self.number(0.05, 0.25)
            return f"(max({u} - {gap}, 0) + min({u} + {gap}, 0))"
        if self.has("curved input", 0.2):
            return str(self.random.choice(["tanh(2*{0})", "({0} + {0}^3)/2", "sin({0})"])).format(u)
        if self.has("lag", 0.3):
            self.is_stiff |= (is_stiff := self.has("stiff", 0.5))
            speed = 10 ** self.number(2.7, 4) if is_stiff else self.number(4, 8)
            lag = self.state("i", -1.2, 1.2)
            self.rates(i=f"{speed:.4g}*({u} - {lag})")
            return lag
        return u


def _cart(d):
    p, v = d.state("p", -2.0, 2.0), d.state("v", -1.5, 1.5)
    force = f"{d.parameter('k', d.number(1.5, 3))}*{d.actuator()} + {d.disturbance('w', 0.1)}"
    if d.has("dry friction", 0.3):
        force += f" - {d.parameter('dry', d.number(0.1, 0.3), 0.3)}*tanh({d.number(50, 500)}*{v})"
    if d.has("drag", 0.3):
        force += f" - {d.number(0.1, 0.5)}*{v}*abs({v})"
    d.rates(p=v, v=force)
    d.keep(f"{d.number(1, 1.8)} - {p}")


def _pendulum(d):
    wraps = d.has("angle", 0.5)
    a, w = d.state("a", *((-PI, PI) if wraps else (-1.0, 1.0))), d.state("w", -3.0, 3.0)
    d.plant["wraps"] += [a] * wraps
    weight = f"{d.parameter('g', d.number(1, 3) * d.random.choice([-1, 1]).item(), 0.1)}"
    d.plant["parameters"][weight].sort()
    d.rates(
        a=w, w=f"{weight}*sin({a}) + {d.number(4, 6)}*{d.actuator()} + {d.disturbance('e', 0.1)}"
    )
    d.keep(f"cos({a}) - {d.number(0.3, 0.6)}")


def _wheels(d):
    d.is_timed = True
    x, y = d.state("x", -5.0, 5.0, d.number(-4, -3)), d.state("y", -5.0, 5.0, d.number(-3, 3))
    h = d.state("h", -PI, PI, d.number(-3, 3))
    d.plant["wraps"].append(h)
    if d.has("speed as input", 0.25):
        v, turn = (
            d.input("v", 0.0 if d.has("one-sided", 0.5) else -1.0, 1.0),
            d.input("t", -2.0, 2.0),
        )
        v, turn = f"{d.parameter('k', 1.0)}*{v}", f"{turn} + {d.disturbance('slip', 0.02)}"
    else:
        v = d.state("v", -1.0, 2.0)
        push = f"{d.parameter('k', 1.0)}*{d.input('a', -2.0, 2.0)} + {d.disturbance('bump', 0.02)}"
        d.rates(v=push)
        if d.has("steering", 0.5):
            turn = f"{v}*tan({d.input('s', -0.6, 0.6)})/{d.parameter('l', 1.0, 0.05)}"
        else:
            turn = f"{d.input('t', -2.0, 2.0)} + {d.disturbance('slip', 0.01)}"
    d.rates(x=f"{v}*cos({h})", y=f"{v}*sin({h})", h=turn)
    for _ in range(d.random.integers(1, 5)):
        d.keep(f"({x} - {d.number(0, 4)})^2 + ({y} - {d.number(-4, 4)})^2 - {d.number(0.2, 1)}")


def _boat(d):
    d.is_timed = True
    p, v = d.state("p", -5.0, 5.0), d.state("v", 0.0 if d.has("at a wall", 0.4) else -2.0, 2.0)
    thrust = d.input("u", 0.0, 1.0) + ("^2" if d.has("curved input", 0.3) else "")
    d.rates(p=v, v=f"{thrust} - {d.parameter('drag', d.number(0.6, 2))}*{v}")
    d.keep(f"4 - {p}")


def _satellite(d):
    a, r, wheel = d.state("a", -1.0, 1.0), d.state("r", -1.0, 1.0), d.state("wheel", -5.0, 5.0)
    u, is_exact = d.input("u", -1.0, 1.0), d.has("conserved", 0.4)
    d.is_timed |= not is_exact
    torque = (
        f"{u}/2" if is_exact else f"{u}/{d.parameter('j', 1.0, 0.1)} + {d.disturbance('w', 0.001)}"
    )
    d.rates(a=r, r=torque, wheel=f"-{u}")
    d.keep(f"0.8 - {a}", f"4.5 - {wheel}")


def _tanks(d):
    level = d.number(0.35, 0.6)
    a, b = d.state("a", 0.0, 1.0, level), d.state("b", 0.0, 1.0, level)
    if d.has("conserved", 0.5):
        flow = f"({d.input('u', -0.3, 0.3)} + {d.parameter('c', 0.3)}*({b} - {a}))"
        d.rates(a=flow, b=f"-{flow}")
    else:
        out = f"{d.parameter('c', 0.4, 0.05)}*sqrt({a})"
        d.rates(a=f"{d.input('u', 0.01, 0.6)} - {out}", b=f"{out} - 0.4*sqrt({b})")
    d.keep(f"0.9 - {a}", f"0.9 - {b}")


def _heater(d):
    d.is_stiff |= (is_stiff := d.has("stiff", 0.5))
    t, s = d.state("T", 290.0, 350.0, 320.0), d.state("S", 290.0, 350.0, 320.0)
    u, speed = d.input("q", 0.0, 60.0), 10 ** d.number(2.5, 3.5) if is_stiff else d.number(1, 5)
    loss = f"{d.parameter('c', 1.0)}*({t} - 293) - 3e-10*{t}^4"
    d.rates(T=f"{u} - {loss} + {d.disturbance('w', 1.0)}", S=f"{speed:.4g}*({t} - {s})")
    d.keep(f"340 - {s}")
    if d.has("input in a constraint", 0.5):
        d.keep(f"385 - {u} - {t}")


def _bystander(d):
    """A state that no input reaches. It may push the last machine a little."""
    kind = d.random.choice(["constant", "slow lag", "cubic", "battery", "phase"])
    d.traits.add(str(kind))
    if kind == "battery":
        d.is_timed = True
        d.state("z", 0.0, 1.0, 0.7)
        return d.rates(z=f"-{d.number(0.0005, 0.002)}")
    if kind == "phase":
        d.plant["wraps"].append(d.state("z", -PI, PI))
        return d.rates(z=f"{d.number(0.2, 2)}")
    z = d.state("z", -1.0, 1.0, d.number(-0.5, 0.5))
    lag = (
        f"-{d.parameter('k', 1.0, 0.9)}*{z} + {d.disturbance('w', 0.05)}"
        if kind == "slow lag"
        else ""
    )
    pushed = [name for name in ("v1", "w1") if name in d.plant["dynamics"] and not d.is_timed]
    if pushed and d.has("coupled", 0.6):
        d.plant["dynamics"][pushed[0]] += f" + {d.number(0.05, 0.2)}*{z}"
    return d.rates(z=lag or (f"-{z}^3" if kind == "cubic" else "0"))


def _change_units(d):
    """Count one state from elsewhere, in other units."""
    plant = d.plant
    name = str(d.random.choice([each for each in plant["states"] if each not in plant["wraps"]]))
    unit = 10.0 ** d.random.integers(-3, 4).item()
    zero = d.number(-100, 100) * unit

    def rewritten(text):
        return re.sub(rf"\b{name}\b", f"(({name} - {zero})/{unit})", text)

    plant["dynamics"] = {key: rewritten(text) for key, text in plant["dynamics"].items()}
    plant["dynamics"][name] = f"{unit}*({plant['dynamics'][name]})"
    plant["constraints"] = list(map(rewritten, plant["constraints"]))
    plant["states"][name] = [zero + unit * end for end in plant["states"][name]]
    d.rest[name] = zero + unit * d.rest[name]


_MACHINES = (_cart, _cart, _pendulum, _wheels, _wheels, _boat, _satellite, _tanks, _heater)


def drawn_plant(seed):
    """The arguments of `System`, a state at which it can rest, and the names of its traits."""
    d = Draft(seed)
    for index in range(1 + (d.random.random() < 0.3)):
        machine, d.tag = _MACHINES[d.random.integers(len(_MACHINES))], str(index + 1)
        d.traits.add(machine.__name__[1:])
        machine(d)
    for index in range(d.random.choice([0, 0, 1, 2])):
        d.tag = str(index + 3)
        _bystander(d)
    plant, seconds = d.plant, d.number(20, 100)
    if "at a wall" not in d.traits and d.has("other units", 0.3):
        _change_units(d)
    if not (d.is_timed or "conserved" in d.traits) and d.has("sensors", 0.3):
        share = 10 ** d.number(-6, -3)
        plant["sensors"] = {name: share * np.ptp(ends) for name, ends in plant["states"].items()}
    dt = 0.001 if d.has("1 kHz", 0.12) else d.dt
    if not (d.is_stiff or "dry friction" in d.traits) and d.has("discrete", 0.2):
        steps = {name: f"{name} + {dt}*({rate})" for name, rate in plant["dynamics"].items()}
        plant |= {"time": "discrete", "dynamics": steps}
    if d.is_timed:
        plant["horizon"] = int(min(seconds / dt, 20_000))
    rest = np.array([d.rest[name] for name in plant["states"]])
    return plant | {"dt": dt}, rest, sorted(d.traits)
