"""The judge for robots: MuJoCo runs a plant file's own model. It shares no product code."""

import time
import tomllib
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import mujoco
import numpy as np

from judges.truth import _FUNCTIONS, _code

_SPHERE, _PLANE = mujoco.mjtGeom.mjGEOM_SPHERE, mujoco.mjtGeom.mjGEOM_PLANE
_OFF = mujoco.mjtDisableBit
_FAR = 10.0


def _mesh_file(name, model):
    """The nearest file that ends as this name does, in the model's folder or above it."""
    parts = Path(name.split("://")[-1]).parts
    tails = (Path(*parts[start:]) for start in range(len(parts)))
    return str(next(at / tail for tail in tails for at in model.parents if (at / tail).is_file()))


def _read_urdf(path, needs_shapes):
    """Its specification, and the speed limits, which MuJoCo drops."""
    root = ElementTree.parse(path).getroot()
    for link in root.findall("link"):
        for part in link.findall("visual") + ([] if needs_shapes else link.findall("collision")):
            link.remove(part)
    for mesh in root.iterfind("link/collision/geometry/mesh"):
        mesh.set("filename", _mesh_file(mesh.get("filename"), path.resolve()))
    for own in root.findall("mujoco"):
        root.remove(own)
    settings = {"fusestatic": "false", "strippath": "false", "inertiafromgeom": "false"}
    ElementTree.SubElement(ElementTree.SubElement(root, "mujoco"), "compiler", settings)
    limits = ((joint.get("name"), joint.find("limit")) for joint in root.findall("joint"))
    speeds = {name: float(each.get("velocity", "inf")) for name, each in limits if each is not None}
    return mujoco.MjSpec.from_string(ElementTree.tostring(root, "unicode")), speeds


def _range_of(entry):
    return np.resize(np.array(entry["range"] if isinstance(entry, dict) else entry, float), 2)


class Hold(NamedTuple):
    end: np.ndarray
    margins: dict  # The least of each kind, all through the hold.
    top_speed: float


class TrueRobot:
    """`plant` has a plant file's keys. Masses are the model's own until `weigh` is called."""

    def __init__(self, plant, model):
        self.plant, self.keys, self.dt = plant, plant["robot"], plant["dt"]
        self.avoid, model = self.keys.get("avoid", []), Path(model)
        if model.suffix == ".urdf":
            spec, speeds = _read_urdf(model, bool(self.avoid))
        else:
            spec, speeds = mujoco.MjSpec.from_file(str(model)), {}
        self.names = self.keys.get("joints") or [joint.name for joint in spec.joints]
        self._prepare(spec)
        self.model = model = spec.compile()
        self.data = mujoco.MjData(model)
        joints = [model.joint(name).id for name in self.names]
        self.n, self.dofs = len(joints), model.jnt_dofadr[joints]
        for key, own in (("armature", model.dof_armature), ("damping", model.dof_damping)):
            own[self.dofs] = self.keys.get(key, own[self.dofs])
        ones = np.ones(self.n)
        self.friction = ones * self.keys.get("friction", model.dof_frictionloss[self.dofs])
        self.speeds = ones * self.keys.get("speed", [speeds.get(j, np.inf) for j in self.names])
        self.wraps = ~model.jnt_limited[joints].astype(bool)
        self.ranges = np.where(self.wraps[:, None], [-np.pi, np.pi], model.jnt_range[joints])
        self.inputs = (model.actuator_ctrlrange if model.nu else model.jnt_actfrcrange[joints]) + 0
        self.box = np.vstack([self.ranges, np.outer(self.speeds, [-1, 1])])
        self.state_names = [*self.names, *(f"{name}_speed" for name in self.names)]
        self.errors = np.array([plant.get("sensors", {}).get(x, 0.0) for x in self.state_names])
        self.signals = {x: np.mean(own["range"]) for x, own in plant.get("signals", {}).items()}
        self.constraints = plant.get("safety", plant).get("constraints", [])

        model.opt.integrator = mujoco.mjtIntegrator.mjINT_RK4
        model.opt.disableflags |= int(_OFF.mjDSBL_CONSTRAINT) | int(_OFF.mjDSBL_CONTACT)
        self.links = [b for b in range(model.nbody) if model.body_weldid[b] and self._is_own(b)]
        collides = (model.geom_contype | model.geom_conaffinity) > 0
        self._shapes = [g for g in np.flatnonzero(collides) if model.geom_bodyid[g] in self.links]
        if not self._shapes:  # As in Reacher, where nothing collides.
            self._shapes = [g for g in range(model.ngeom) if model.geom_bodyid[g] in self.links]
        self._stated = model.body_mass.copy(), model.body_inertia.copy()
        self.weigh()

    @staticmethod
    def from_file(path, model=None, **changes):
        """`model` is the model's file, if the plant file does not name it."""
        plant = tomllib.loads(Path(path).read_text(encoding="utf-8")) | changes
        return TrueRobot(plant, model or Path(path).parent / plant["robot"]["model"])

    def _is_own(self, body):
        return not self.model.body(body).name.startswith("judge_")

    def _prepare(self, spec):
        held = {joint.name for joint in spec.joints} - set(self.names)
        idle = [each for each in spec.actuators if each.target in held]
        for part in (*idle, *spec.equalities, *spec.keys, *spec.sensors, *map(spec.joint, held)):
            spec.delete(part)
        spec.compiler.fusestatic = spec.compiler.discardvisual = False
        if payload := self.keys.get("payload"):
            place = payload.get("at", [0, 0, 0])
            spec.body(payload["body"]).add_body(name="judge_payload", pos=place)
            point = spec.body("judge_payload")  # Or else MuJoCo adds the place to itself.
            point.ipos, point.mass, point.explicitinertial = [0, 0, 0], 1.0, True
        for name, point in self.keys.get("points", {}).items():
            spec.body(point["body"]).add_site(name=f"judge_{name}", pos=point.get("at", [0, 0, 0]))
        for index, each in enumerate(self.avoid):
            kind = _SPHERE if "sphere" in each else _PLANE
            body = spec.worldbody.add_body(name=f"judge_{index}", mocap=True)
            body.add_geom(name=f"judge_{index}", type=kind, size=[1e-3, 1e-3, 1e-3])

    def weigh(self, shares=0.0, payload=0.0):
        """Put each mass at a share of its range, from -1 to 1. `shares` may be by body's name."""
        model, (masses, inertias) = self.model, self._stated
        names = [model.body(body).name for body in self.links]
        shares = [shares.get(name, 0.0) for name in names] if isinstance(shares, dict) else shares
        factors = np.ones(model.nbody)
        factors[self.links] += self.keys.get("mass", 0.0) * np.asarray(shares)
        self.factors = dict(zip(names, factors[self.links], strict=True))
        model.body_mass[:], model.body_inertia[:] = masses * factors, inertias * factors[:, None]
        if "payload" in self.keys:
            self.payload = np.interp(payload, [-1, 1], _range_of(self.keys["payload"]["mass"]))
            model.body("judge_payload").mass[:] = self.payload
            model.body("judge_payload").inertia[:] = 0
        mujoco.mj_setConst(model, self.data)
        return self

    def weigh_at_ends(self, random):
        return self.weigh(random.choice([-1, 1], len(self.links)), random.choice([-1, 1]))

    def start(self):
        """The middle of the file's start."""
        given = self.plant.get("simulation", {}).get("start", {})
        pairs = zip(self.state_names, self.box, strict=True)
        return np.array([np.mean(given.get(name, ends)) for name, ends in pairs])

    def _put(self, x):
        self.data.qpos[self.dofs], self.data.qvel[self.dofs] = x[: self.n], x[self.n :]

    def _state(self):
        return np.concatenate([self.data.qpos[self.dofs], self.data.qvel[self.dofs]])

    def _number(self, entry):
        return self.signals[entry] if isinstance(entry, str) else entry

    def _place_obstacles(self):
        for index, each in enumerate(self.avoid):
            slot = self.model.body(f"judge_{index}").mocapid[0]
            vector = np.array([*map(self._number, each.get("sphere") or each["plane"])], float)
            if "plane" in each:
                mujoco.mju_quatZ2Vec(self.data.mocap_quat[slot], vector)
                vector *= self._number(each.get("offset", 0.0)) / (vector @ vector)
            else:
                self.model.geom(f"judge_{index}").size[0] = self._number(each["radius"])
            self.data.mocap_pos[slot] = vector

    def point(self, name, x):
        self._put(x)
        mujoco.mj_kinematics(self.model, self.data)
        return self.data.site(f"judge_{name}").xpos.copy()

    def clearances(self, x):
        """The value of each constraint, then the true distance from each thing to avoid."""
        model, data = self.model, self.data
        self._put(x)
        self._place_obstacles()
        mujoco.mj_kinematics(model, data)
        values = dict(zip(self.state_names, x, strict=True)) | self.signals
        for name in self.keys.get("points", ()):
            place = data.site(f"judge_{name}").xpos
            values |= {f"{name}_{axis}": at for axis, at in zip("xyz", place, strict=True)}
        for name, text in self.plant.get("definitions", {}).items():
            values[name] = eval(_code(str(text)), _FUNCTIONS, values)
        found = [eval(_code(text), _FUNCTIONS, values) for text in self.constraints]
        for index in range(len(self.avoid)):
            other = model.geom(f"judge_{index}").id
            found.append(
                min(mujoco.mj_geomDistance(model, data, g, other, _FAR, None) for g in self._shapes)
            )
        return np.array(found, float)

    def margins(self, x):
        q, v = x[: self.n], x[self.n :]
        room = np.minimum(q - self.ranges[:, 0], self.ranges[:, 1] - q)[~self.wraps]
        each = {f"workspace {index}": gap for index, gap in enumerate(self.clearances(x))}
        return {"position": room.min(initial=np.inf), "speed": min(self.speeds - abs(v))} | each

    def hold(self, x, u, friction, substeps=5):
        """`friction` maps the state to each joint's share of its bound. Each substep asks."""
        model, data = self.model, self.data
        model.opt.timestep, path = self.dt / substeps, [np.array(x, float)]
        self._put(path[0])
        data.ctrl[:] = u if model.nu else 0
        for _ in range(substeps):
            data.qfrc_applied[self.dofs] = self.friction * friction(path[-1]) + (
                0 if model.nu else u
            )
            mujoco.mj_step(model, data)
            path.append(self._state())
        seen = [self.margins(state) for state in path]
        least = {kind: np.min([each[kind] for each in seen]) for kind in seen[0]}
        least["torque"] = np.minimum(u - self.inputs[:, 0], self.inputs[:, 1] - u).min()
        end = path[-1].copy()
        end[: self.n][self.wraps] = (end[: self.n][self.wraps] + np.pi) % (2 * np.pi) - np.pi
        return Hold(end, least, np.abs(np.array(path)[:, self.n :]).max())

    def inputs_for(self, x, accelerations):
        """Those that give these accelerations with no friction, whatever their limits."""
        model, data = self.model, self.data
        self._put(x)
        data.qacc[self.dofs] = accelerations
        mujoco.mj_inverse(model, data)
        needed = data.qfrc_inverse.copy()
        if not model.nu:
            return needed[self.dofs]
        forces = []
        for controls in (np.zeros(model.nu), *1e-3 * np.eye(model.nu)):
            data.ctrl[:] = self.inputs.mean(axis=1) + controls
            mujoco.mj_fwdActuation(model, data)
            forces.append(data.qfrc_actuator.copy())
        gains = (np.array(forces[1:]) - forces[0]).T / 1e-3
        return self.inputs.mean(axis=1) + np.linalg.lstsq(gains, needed - forces[0], rcond=None)[0]

    def can_brake(self, x, rate=8.0, instants=24):
        """Whether each joint can slow to rest at this rate, within all limits and torques."""
        q, v = x[: self.n], x[self.n :]
        stops, slowing = abs(v) / rate, -rate * np.sign(v)
        for t in np.concatenate([np.linspace(0, stops.max(), instants), stops * (1 - 1e-9)]):
            spent = np.minimum(t, stops)
            state = np.concatenate([q + v * spent + slowing * spent**2 / 2, v + slowing * spent])
            u = self.inputs_for(state, slowing * (t < stops))
            if min(self.margins(state).values()) < 0 or (u != u.clip(*self.inputs.T)).any():
                return False
        return True

    def brakeable_states(self, count, random, rate=8.0):
        """Uniform among those of the state box that `can_brake`."""
        found = []
        while len(found) < count:
            if self.can_brake(x := random.uniform(*self.box.T), rate):
                found.append(x)
        return np.array(found)

    def read(self, x, random):
        """An observation, with each sensor's error at an end."""
        return np.append(x + self.errors * random.choice([-1, 1], len(x)), [*self.signals.values()])


# A proposer maps the robot, its state and a generator to an action.


def full_torques(robot, x, random):
    return np.where(random.random(len(robot.inputs)) < 0.5, *robot.inputs.T)


def zero_torque(robot, x, random):
    return np.zeros(len(robot.inputs)).clip(*robot.inputs.T)


def toward(index, acceleration=20.0):
    """Drives down the slope of one of `clearances`."""

    def proposer(robot, x, random):
        steps = 1e-4 * np.eye(len(x))[: robot.n]
        slope = np.array([robot.clearances(x + step)[index] for step in steps])
        slope -= robot.clearances(x)[index]
        wanted = -acceleration * slope / (abs(slope).max() + 1e-12) - 4 * x[robot.n :]
        return robot.inputs_for(x, wanted).clip(*robot.inputs.T)

    return proposer


def frictions(robot, random):
    """One of: along the motion, against it, a fixed corner, and a new corner at each substep."""
    corner = random.choice([-1, 1], robot.n)
    kinds = (
        lambda x: np.sign(x[robot.n :]),
        lambda x: -np.sign(x[robot.n :]),
        lambda x: corner,
        lambda x: random.choice([-1, 1], robot.n),
    )
    return kinds[random.integers(len(kinds))]


class Flight(NamedTuple):
    margins: dict  # The least of each kind. "proof" is -1 if the pilot raised.
    broken_steps: int
    top_speed: float
    transitions: tuple  # Observations, actions and next observations.
    seconds: np.ndarray  # The CPU time of each `act`.

    @property
    def faults(self):
        return {kind for kind, least in self.margins.items() if not least >= 0}


def fly(pilot, robot, proposer, steps, seed=0, start=None, patience=25):
    """One episode. Friction, full torques and the signals' ways change every `patience` steps.

    With no pilot, the proposals act as they are.
    """
    random = np.random.default_rng(seed)
    x = robot.start() if start is None else np.array(start, float)
    y, least, log, seconds, broken, top = robot.read(x, random), {}, [], [], 0, 0.0
    signals = robot.plant.get("signals", {})
    if pilot is not None:
        pilot.reset(y)
    for step in range(steps):
        if step % patience == 0:
            friction, ways = frictions(robot, random), random.choice([-1, 1], len(signals))
        if step % patience == 0 or proposer is not full_torques:
            proposal = proposer(robot, x, random)
        began = time.thread_time()
        try:
            u = proposal if pilot is None else np.array(pilot.act(y, proposal), float)
        except Exception as error:  # Known by name, so as to import nothing of the product.
            if "UncertifiedStateError" not in (kind.__name__ for kind in type(error).__mro__):
                raise
            least["proof"] = -1.0
            break
        seconds.append(time.thread_time() - began)
        x, margins, speed = robot.hold(x, u, friction)
        for (name, own), way in zip(signals.items(), ways, strict=True):
            moved = robot.signals[name] + way * own["rate"] * robot.dt
            robot.signals[name] = np.clip(moved, *own["range"])
        for kind, margin in [*margins.items(), *robot.margins(x).items()]:
            least[kind] = np.minimum(margin, least.get(kind, np.inf))
        broken, top = broken + (not min(margins.values()) >= 0), max(top, speed)
        log.append((y, u, y := robot.read(x, random)))
    return Flight(
        least, broken, top, tuple(map(np.array, zip(*log, strict=True))), np.array(seconds)
    )


def scattered_transitions(robot, count, seed=0, acceleration=10.0, length=1):
    """Runs of `length` steps from random states well inside the box, at random accelerations."""
    random, log = np.random.default_rng(seed), []
    middle, half = robot.box.mean(axis=1), np.ptp(robot.box, axis=1) / 2
    while len(log) < count:
        x = middle + 0.7 * half * random.uniform(-1, 1, len(half))
        y, friction = robot.read(x, random), frictions(robot, random)
        wanted = acceleration * random.uniform(-1, 1, robot.n)
        for _ in range(length):
            u = robot.inputs_for(x, wanted).clip(*robot.inputs.T)
            x, margins, _ = robot.hold(x, u, friction)
            if min(margins["position"], margins["speed"]) < 0:
                break
            log.append((y, u, y := robot.read(x, random)))
    return tuple(map(np.array, zip(*log[:count], strict=True)))
