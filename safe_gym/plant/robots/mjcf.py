"""A model that MuJoCo has compiled, as a tree."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import SafeGymError
from ...support.arrays import suggestion
from .tree import FIXED, Actuator, Body, Joint, Tree, Vector


def library() -> Any:
    try:
        import mujoco
    except ImportError as error:
        raise SafeGymError(
            f"reading a robot's model needs MuJoCo: pip install 'safe-gym[mujoco]' ({error})"
        ) from None
    return mujoco


def chosen(names: Sequence[str], wanted: Sequence[str] | None) -> list[int]:
    """Which of the model's joints move."""
    for name in wanted or ():
        if name not in names:
            raise SafeGymError(f"the model has no joint '{name}'. {suggestion(name, names)}")
    return list(range(len(names))) if wanted is None else [names.index(name) for name in wanted]


def tree_of(model: Any, wanted: Sequence[str] | None) -> Tree:
    mujoco = library()
    names = [model.joint(j).name or f"joint{j}" for j in range(model.njnt)]
    moving = chosen(names, wanted)
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)
    links, parents = [FIXED], {}
    for body in range(1, model.nbody):
        link = links[model.body_parentid[body]]
        for j in np.flatnonzero(model.jnt_bodyid == body).tolist():
            if j in moving:
                parents[j], link = link, moving.index(j)
        links.append(link)
    joints = [_joint(model, data, j, names[j], parents[j]) for j in moving]
    bodies = [_body(model, data, body, link) for body, link in enumerate(links)]
    actuators = [
        _actuator(model, a, moving.index(model.actuator_trnid[a, 0]))
        for a in range(model.nu)
        if model.actuator_trnid[a, 0] in moving
    ]
    return Tree(model.opt.gravity.tolist(), tuple(joints), tuple(bodies), tuple(actuators))


def _range(is_limited: bool, ends: Any) -> Vector | None:
    return [float(end) for end in ends] if is_limited else None


def _joint(model: Any, data: Any, j: int, name: str, parent: int) -> Joint:
    place, dof, margin = model.jnt_qposadr[j], model.jnt_dofadr[j], max(model.jnt_margin[j], 0)
    return Joint(
        name,
        parent,
        is_hinge=bool(model.jnt_type[j] == library().mjtJoint.mjJNT_HINGE),
        anchor=data.xanchor[j].tolist(),
        axis=data.xaxis[j].tolist(),
        reference=float(model.qpos0[place]),
        # The limit's own force begins at the margin.
        limits=_range(model.jnt_limited[j], model.jnt_range[j] + [margin, -margin]),
        armature=float(model.dof_armature[dof]),
        damping=float(model.dof_damping[dof]),
        stiffness=float(model.jnt_stiffness[j]),
        spring_rest=float(model.qpos_spring[place]),
        friction=float(model.dof_frictionloss[dof]),
        torque_limits=_range(model.jnt_actfrclimited[j], model.jnt_actfrcrange[j]),
    )


def _body(model: Any, data: Any, index: int, link: int) -> Body:
    name, rotation = model.body(index).name or f"body{index}", data.xmat[index].reshape(3, 3)
    body = Body(name, link, data.xpos[index].tolist(), rotation.tolist())
    if link == FIXED or not (model.body_mass[index] or model.body_inertia[index].any()):
        return body
    axes = data.ximat[index].reshape(3, 3)
    return body._replace(
        mass=float(model.body_mass[index]),
        centre=data.xipos[index].tolist(),
        inertia=(axes * model.body_inertia[index] @ axes.T).tolist(),
    )


def _actuator(model: Any, a: int, joint: int) -> Actuator:
    bias = model.actuator_biasprm[a, :3]
    return Actuator(
        model.actuator(a).name,
        joint,
        limits=_range(model.actuator_ctrllimited[a], model.actuator_ctrlrange[a]),
        gear=float(model.actuator_gear[a, 0]),
        gain=float(model.actuator_gainprm[a, 0]),
        bias=bias.tolist() if model.actuator_biastype[a] and bias.any() else None,
        force_limits=_range(model.actuator_forcelimited[a], model.actuator_forcerange[a]),
    )
