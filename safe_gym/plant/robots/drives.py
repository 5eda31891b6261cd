"""A robot's inputs, and the torques that they give."""

from collections.abc import Sequence

import numpy as np

from ...expressions.interval import Interval
from ...support.arrays import Array
from .terms import Term, call
from .tree import Actuator, Tree, Vector, symbol


def actuators_of(tree: Tree) -> tuple[Actuator, ...]:
    """Named as inputs, and with the range of each motor cut to where its force is not clipped."""
    given = tree.actuators or tuple(
        Actuator(f"{joint.name}_torque", j) for j, joint in enumerate(tree.joints)
    )
    taken = {symbol(joint.name) + end for joint in tree.joints for end in ("", "_speed")}
    result = []
    for actuator in given:
        name = symbol(actuator.name or tree.joints[actuator.joint].name)
        while name in taken:
            name += "_input"
        taken.add(name)
        is_alone = sum(each.joint == actuator.joint for each in given) == 1
        joint_limits = tree.joints[actuator.joint].torque_limits if is_alone else None
        result.append(actuator._replace(name=name, limits=_unclipped(actuator, joint_limits)))
    return tuple(result)


def _unclipped(actuator: Actuator, torque_limits: Vector | None) -> Vector | None:
    if actuator.bias or not actuator.gain * actuator.gear:
        return actuator.limits
    scales = (1.0, actuator.gain, actuator.gain * actuator.gear)
    limits = (actuator.limits, actuator.force_limits, torque_limits)
    ranges = [
        sorted(end / scale for end in ends)
        for ends, scale in zip(limits, scales, strict=True)
        if ends
    ]
    if not ranges:
        return None
    low, high = max(ends[0] for ends in ranges), min(ends[1] for ends in ranges)
    return [low, high] if low < high else actuator.limits


def torques(tree: Tree, states: Sequence[Term], inputs: Sequence[Term], box: Array) -> list[Term]:
    """At each joint. `box` has the range of every variable."""
    count = len(tree.joints)
    totals = [Term.of(0)] * count
    for actuator, command in zip(tree.actuators, inputs, strict=True):
        j, (constant, by_length, by_speed) = actuator.joint, actuator.bias or (0.0, 0.0, 0.0)
        bias = (states[j] * by_length + states[count + j] * by_speed) * actuator.gear + constant
        force = _saturated(command * actuator.gain + bias, actuator.force_limits, box)
        totals[j] += force * actuator.gear
    limits = [joint.torque_limits for joint in tree.joints]
    return [_saturated(total, ends, box) for total, ends in zip(totals, limits, strict=True)]


def _saturated(value: Term, limits: Vector | None, box: Array) -> Term:
    """A limit that cannot be passed on the box, but by rounding, leaves no kink."""
    if limits is None:
        return value
    reach = value.formula.over([Interval(*ends) for ends in box])
    rounding = 1e-13 * np.abs(limits).max()
    if reach.low < limits[0] - rounding:
        value = call("max", value, limits[0])
    return call("min", value, limits[1]) if reach.high > limits[1] + rounding else value
