"""A small arm that moves in space, as a model and a plant file."""

import functools
import tempfile
from pathlib import Path

from judges.true_robots import TrueRobot

MODEL = """
<mujoco>
  <compiler angle="radian"/>
  <default><joint armature="0.05" damping="0.3" frictionloss="0.02"/></default>
  <worldbody>
    <body name="upper" pos="0 0 0.6">
      <joint name="shoulder" axis="0 1 0" range="-1.5 1.5"/>
      <geom type="capsule" fromto="0 0 0 0.3 0 0" size="0.03" mass="2"/>
      <body name="lower" pos="0.3 0 0">
        <joint name="elbow" axis="0 0.8 0.6" range="-2 2"/>
        <geom type="capsule" fromto="0 0 0 0.3 0 0" size="0.03" mass="1"/>
        <body name="hand" pos="0.3 0 0"><geom size="0.04" mass="0.3"/></body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor name="first" joint="shoulder" ctrlrange="-30 30"/>
    <motor name="second" joint="elbow" ctrlrange="-15 15"/>
  </actuator>
</mujoco>
"""
PLANT = """
format = 3
dt = 0.01
{top}

[robot]
model = "arm.xml"
mass = 0.1
speed = 3.0
payload = {{ body = "hand", at = [0.02, 0, 0], mass = {payload} }}
points = {{ tip = {{ body = "hand" }} }}
{robot}

[safety]
constraints = ["{constraint}"]

[simulation]
{simulation}
"""
_KEYS = {"top": "", "payload": "[0.1, 0.5]", "robot": "", "simulation": ""}


@functools.cache
def _folder():
    folder = tempfile.TemporaryDirectory()
    Path(folder.name, "arm.xml").write_text(MODEL)
    return folder


def arm_file(constraint="tip_z - 0.2", **keys):
    text = PLANT.format(constraint=constraint, **(_KEYS | keys))
    path = Path(_folder().name, f"{hash(text)}.toml")
    path.write_text(text)
    return path


def true_arm(**keys):
    return TrueRobot.from_file(arm_file(**keys))


def masses_of(robot, system):
    """The judge's, in the order of the system's parameters."""
    known = {f"{body}_mass_factor": factor for body, factor in robot.factors.items()}
    return [known.get(name) or robot.payload for name in system.parameter_names]


def weighed_as(robot, truth):
    """The judge, with a simulation's masses."""
    tolerance, (low, high) = robot.keys["mass"], robot.keys["payload"]["mass"]
    shares = {name.removesuffix("_mass_factor"): (truth[name] - 1) / tolerance for name in truth}
    return robot.weigh(shares, (2 * truth["payload_mass"] - low - high) / (high - low))
