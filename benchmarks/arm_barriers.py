"""cbfpy with frax beside a tube on the Panda. Each has the file's model, and the masses are off.

The peer's gains and back-off are tuned on true plants, and those trials are free to it.
"""

import itertools
import os
import tempfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

# As frax asks, before JAX starts.
os.environ["XLA_FLAGS"] += " --xla_cpu_scheduler_type=CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"

import frax
import jax
import jax.numpy as jnp
import numpy as np
from cbfpy import CBF, CBFConfig

from safe_gym import Shield

from .common import header, row
from .makers_robots import EPISODE, arm, milliseconds, model_of, violations
from judges.true_robots import TrueRobot, fly, full_torques, toward, zero_torque

_GAINS, _BACK_OFFS = (5.0, 10.0, 20.0), (0.0, 0.01, 0.02, 0.05, 0.1, 0.2)
_PROPOSERS = (full_torques, full_torques, zero_torque, toward(0), toward(1))


def _frax_robot(keys: dict[str, Any]) -> Any:
    """With the fingers fixed, and the middle of the payload's range as one more link."""
    root, load = ElementTree.parse(model_of("panda")).getroot(), keys["payload"]
    for joint in (each for each in root.findall("joint") if each.get("name") not in keys["joints"]):
        joint.set("type", "fixed")
        for mimic in joint.findall("mimic"):
            joint.remove(mimic)
    for link in root.findall("link"):
        for shape in link.findall("visual") + link.findall("collision"):
            link.remove(shape)
    none = " ".join(f'i{pair}="0"' for pair in ("xx", "xy", "xz", "yy", "yz", "zz"))
    added = f"""<robot>
        <link name="load"><inertial><mass value="{np.mean(load["mass"])}"/><inertia {none}/>
        </inertial></link>
        <joint name="grip" type="fixed"><parent link="{load["body"]}"/><child link="load"/>
        <origin xyz="{" ".join(map(str, load["at"]))}"/></joint></robot>"""
    root.extend(ElementTree.fromstring(added))
    tip = np.eye(4)
    tip[:3, 3] = keys["points"]["tip"]["at"]
    with tempfile.TemporaryDirectory() as folder:
        ElementTree.ElementTree(root).write(path := Path(folder, "panda.urdf"))
        return frax.Manipulator(str(path), joint_ordering=keys["joints"], ee_offset=tip)


class _Barriers(CBFConfig):
    """The plant file's limits. A back-off is in metres and radians; a speed has ten times it."""

    def __init__(self, robot: TrueRobot) -> None:
        self.arm, self.judge, (low, high) = _frax_robot(robot.keys), robot, robot.inputs.T
        prices = {"cbf_relaxation_penalty": 1e6, "control_relaxation_penalty": 1e8}
        solver = {"backend": "elastiqp", "solver_tol": 1e-5}
        super().__init__(14, 7, low, high, init_args=(10.0, 0.0), **prices, **solver)

    def _inverse(self, q: Any) -> Any:
        masses = self.arm.mass_matrix(q) + self.judge.keys["armature"] * jnp.eye(7)
        return self.arm.mass_matrix_inverse(masses)

    def f(self, z: Any, *_: Any) -> Any:
        bias = self.arm.nonlinear_bias(z[:7], z[7:]) + self.judge.keys["damping"] * z[7:]
        return jnp.concatenate([z[7:], -self._inverse(z[:7]) @ bias])

    def g(self, z: Any, *_: Any) -> Any:
        return jnp.vstack([jnp.zeros((7, 7)), self._inverse(z[:7])])

    def h_1(self, z: Any, gain: Any, back_off: Any) -> Any:
        return (
            jnp.concatenate([self.judge.speeds - z[7:], self.judge.speeds + z[7:]]) - 10 * back_off
        )

    def h_2(self, z: Any, gain: Any, back_off: Any) -> Any:
        (low, high), tip = self.judge.ranges.T, self.arm.ee_transform(z[:7])[:3, 3]
        ball = jnp.linalg.norm(tip - jnp.array([0.4, 0.35, 0.45])) - 0.15
        return (
            jnp.concatenate([z[:7] - low, high - z[:7], jnp.array([tip[2] - 0.1, ball])]) - back_off
        )

    def alpha(self, h: Any, gain: Any, back_off: Any) -> Any:
        return 4 * gain * h

    def alpha_2(self, h: Any, gain: Any, back_off: Any) -> Any:
        return gain * h


class _Peer:
    def __init__(self, robot: TrueRobot) -> None:
        self.config = _Barriers(robot)
        self._filter = jax.jit(CBF.from_config(self.config).safety_filter)
        self._limits, self.settings = robot.inputs.T, (10.0, 0.0)

    def reset(self, state: Any) -> None:
        self.act(state, np.zeros(7))

    def act(self, state: Any, proposal: Any) -> Any:
        return np.asarray(self._filter(state, proposal, *self.settings)).clip(*self._limits)


def _flights(pilot: Any, robot: TrueRobot, seeds: range, is_exact: bool = False) -> list[Any]:
    flights = []
    for seed in seeds:
        robot.weigh() if is_exact else robot.weigh_at_ends(np.random.default_rng(seed))
        flights.append(fly(pilot, robot, _PROPOSERS[seed % len(_PROPOSERS)], EPISODE, seed))
    return flights


def _report(label: str, flights: list[Any]) -> None:
    table, speed = (
        min(each.margins[kind] for each in flights) for kind in ("workspace 0", "speed")
    )
    row(label, violations(flights), f"{100 * table:.1f}", f"{speed:.3f}", *milliseconds(flights))


def main() -> None:
    system, robot = arm("panda")
    peer, random = _Peer(robot), np.random.default_rng(0)
    x = random.uniform(*robot.box.T)
    torques = robot.inputs_for(x, np.ones(7))
    assert np.allclose((peer.config.f(x) + peer.config.g(x) @ torques)[7:], 1, atol=1e-4)

    trials: dict[tuple[float, float], int] = {}
    for back_off, gain in itertools.product(_BACK_OFFS, _GAINS):
        if back_off == 0 or all(trials.values()):
            peer.settings = gain, back_off
            trials[gain, back_off] = sum(f.broken_steps for f in _flights(peer, robot, range(5)))
    bare = min((each for each in trials if not each[1]), key=trials.__getitem__)
    margins = "Least room to the table, cm", "Least room in speed, rad/s"
    header("Filter", "Violations", *margins, "Mean step, ms", "99th percentile", "Maximum")
    seeds, tuned = range(10, 20), min(trials, key=trials.__getitem__)
    wary = tuned[0], 2 * tuned[1]
    for peer.settings, is_exact in zip((bare, bare, tuned, wary), (1, 0, 0, 0), strict=True):
        label = "cbfpy, gain {:g}, back-off {:g}".format(*peer.settings)
        _report(label + ", exact masses" * is_exact, _flights(peer, robot, seeds, is_exact))
    _report("Tube, from the prior", _flights(Shield(system).pilot(), robot, seeds))
