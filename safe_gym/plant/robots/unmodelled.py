"""What a MuJoCo model may have that the graph does not."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ...errors import SafeGymError
from ...expressions.formula import evaluate
from ...expressions.graph import variable
from ...support.arrays import Array
from .equations import Equations, parts_of
from .links import links_of
from .terms import Term
from .tree import Tree

_Finding = tuple[Iterable[int], str]  # Joints, and what touches them.

_TRIALS, _AGREEMENT = 4, 1e-8


def objections(mujoco: Any, model: Any, with_dynamics: bool) -> dict[int, str]:
    """For each joint that can only be held, why. Forces matter only `with_dynamics`."""
    moves, reasons = moved_bodies(model), dict[int, str]()
    forces = (_tendons, _passive_forces, _actuators) if with_dynamics else ()
    for search in (_loose, _equalities, *forces):
        for joints, what in search(mujoco, model, moves):
            for joint in joints:
                reasons.setdefault(int(joint), f"{what} is not modelled")
    return reasons


def moved_bodies(model: Any) -> Array:
    """Whether each joint moves each body."""
    moves = np.zeros((model.njnt, model.nbody), bool)
    for body in range(1, model.nbody):
        moves[:, body] = moves[:, model.body_parentid[body]] | (model.jnt_bodyid == body)
    return moves


def _name(part: Any) -> str:
    return str(part.name or f"number {part.id}")


def _between(moves: Array, bodies: Sequence[int]) -> Array:
    """The joints that move some of these bodies against the others."""
    return np.flatnonzero(moves[:, bodies].any(axis=1) & ~moves[:, bodies].all(axis=1))


def _loose(mujoco: Any, model: Any, moves: Array) -> Iterator[_Finding]:
    kinds = {int(mujoco.mjtJoint.mjJNT_FREE): "free", int(mujoco.mjtJoint.mjJNT_BALL): "ball"}
    for j in range(model.njnt):
        if kind := kinds.get(int(model.jnt_type[j])):
            body = model.body(model.jnt_bodyid[j])
            related = np.flatnonzero((moves & moves[j]).any(axis=1))
            yield related, f"the {kind} joint of the body {_name(body)}"
    for j, body in enumerate(model.jnt_bodyid):
        if model.body_mocapid[root := model.body_rootid[body]] >= 0:
            yield [j], f"the mocap body {_name(model.body(root))}, which carries it,"


def _tendons(mujoco: Any, model: Any, moves: Array) -> Iterator[_Finding]:
    wraps = mujoco.mjtWrap
    for t in range(model.ntendon):
        joints, bodies = [], []
        for w in range(model.tendon_adr[t], model.tendon_adr[t] + model.tendon_num[t]):
            kind, part = model.wrap_type[w], model.wrap_objid[w]
            if kind == wraps.mjWRAP_JOINT:
                joints.append(part)
            elif kind != wraps.mjWRAP_PULLEY:
                owners = model.site_bodyid if kind == wraps.mjWRAP_SITE else model.geom_bodyid
                bodies.append(owners[part])
        yield [*joints, *_between(moves, bodies)], f"the tendon {_name(model.tendon(t))}"


def _equalities(mujoco: Any, model: Any, moves: Array) -> Iterator[_Finding]:
    kinds = mujoco.mjtEq
    for e in range(model.neq):  # One on tendons or flexes touches only what they touch.
        pair, what = [model.eq_obj1id[e], model.eq_obj2id[e]], f"the equality {_name(model.eq(e))}"
        if model.eq_type[e] == kinds.mjEQ_JOINT:
            yield [joint for joint in pair if joint >= 0], what
        elif model.eq_type[e] == kinds.mjEQ_CONNECT or model.eq_type[e] == kinds.mjEQ_WELD:
            of_sites = (
                hasattr(model, "eq_objtype") and model.eq_objtype[e] == mujoco.mjtObj.mjOBJ_SITE
            )
            yield _between(moves, model.site_bodyid[pair] if of_sites else pair), what
    flexed = [
        body for body in (*model.flex_vertbodyid, *_of(model, "flex_nodebodyid")) if body >= 0
    ]
    yield np.flatnonzero(moves[:, flexed].any(axis=1)), "a flex"


def _of(model: Any, field: str) -> Array:
    """Older MuJoCos lack some fields."""
    return np.asarray(getattr(model, field, []))


def _nonzero_rows(model: Any, field: str) -> Array:
    return np.unique(np.nonzero(_of(model, field))[0])


def _passive_forces(mujoco: Any, model: Any, moves: Array) -> Iterator[_Finding]:
    if model.opt.density or model.opt.viscosity:
        yield range(model.njnt), "the fluid (the option density or viscosity)"
    for what, bodies in (
        ("gravcomp", np.flatnonzero(model.body_gravcomp)),
        ("plugin", np.flatnonzero(model.body_plugin >= 0)),
    ):
        for body in bodies:
            yield (
                np.flatnonzero(moves[:, body]),
                f"the {what} of the body {_name(model.body(body))}",
            )
    yield _nonzero_rows(model, "jnt_stiffnesspoly"), "its nonlinear spring"
    yield model.dof_jntid[_nonzero_rows(model, "dof_dampingpoly")], "its nonlinear damping"
    yield np.flatnonzero(_of(model, "jnt_plasticadr") >= 0), "its plastic spring"


def joint_actuators(mujoco: Any, model: Any, joints: Collection[int]) -> list[int]:
    """Those that act straight on one of these joints."""
    kinds = (int(mujoco.mjtTrn.mjTRN_JOINT), int(mujoco.mjtTrn.mjTRN_JOINTINPARENT))
    pairs = enumerate(zip(model.actuator_trntype, model.actuator_trnid[:, 0], strict=True))
    return [a for a, (kind, target) in pairs if kind in kinds and target in joints]


def _actuators(mujoco: Any, model: Any, moves: Array) -> Iterator[_Finding]:
    count, kinds = len(model.actuator_trntype), mujoco.mjtTrn
    if model.nu != count or len(model.actuator_gear) != count:
        yield range(model.njnt), "an actuator with several controls or outputs"
        return
    direct = joint_actuators(mujoco, model, range(model.njnt))
    faults = {
        "activation dynamics": np.flatnonzero(model.actuator_dyntype),
        "varying gain": np.flatnonzero(model.actuator_gaintype),
        "nonlinear bias": np.flatnonzero(
            model.actuator_biastype > int(mujoco.mjtBias.mjBIAS_AFFINE)
        ),
        "plugin": np.flatnonzero(model.actuator_plugin >= 0),
        "delay": _nonzero_rows(model, "actuator_delay"),
        "nonlinear damping": _nonzero_rows(model, "actuator_dampingpoly"),
    }
    for a, (kind, targets) in enumerate(
        zip(model.actuator_trntype, model.actuator_trnid, strict=True)
    ):
        name = f"the actuator {_name(model.actuator(a))}"
        if a in direct:
            yield from (([targets[0]], f"the {k} of {name}") for k, v in faults.items() if a in v)
        elif kind != kinds.mjTRN_TENDON:
            parts = targets[targets >= 0]
            bodies = parts[:1] if kind == kinds.mjTRN_BODY else model.site_bodyid[parts]
            yield np.flatnonzero(moves[:, bodies].any(axis=1)), f"{name}, which acts on no joint,"


def require_same_forces(
    mujoco: Any, model: Any, tree: Tree, moving: Sequence[int], drives: Sequence[int]
) -> None:
    """Compare with MuJoCo at a few states, for whatever the lists above do not know of."""
    count, places, dofs = len(moving), model.jnt_qposadr[moving], model.jnt_dofadr[moving]
    ranges = [joint.limits for joint in tree.joints] + [None] * 2 * count
    box = np.array([ends or [-1, 1] for ends in (*ranges, *(a.limits for a in tree.actuators))])
    terms = [Term(variable(index)) for index in range(len(box))]
    links = links_of(tree, terms[:count])
    parts, states, inputs = parts_of(tree, links, {}), terms[: 2 * count], terms[3 * count :]
    equations = Equations(tree, links, parts, states, inputs, np.sort(box))
    rows = box[:, 0] + np.diff(box).T * np.random.default_rng(0).random((_TRIALS, len(box)))
    residuals = evaluate(equations.inverse(terms[2 * count : 3 * count]), rows)
    for row, ours in zip(rows, residuals, strict=True):
        data, (wanted, needed) = mujoco.MjData(model), np.zeros((2, model.nv))
        data.qpos[places], data.qvel[dofs], wanted[dofs] = row[: 3 * count].reshape(3, count)
        data.ctrl[list(drives)] = row[3 * count :]
        mujoco.mj_forward(model, data)
        mujoco.mj_mulM(model, data, needed, wanted)
        sizes = np.abs([needed, data.qfrc_smooth, data.qfrc_bias])[:, dofs]
        misses = np.abs((needed - data.qfrc_smooth)[dofs] - ours)
        if not misses.max() <= _AGREEMENT * sizes.max():
            raise SafeGymError(
                f"MuJoCo's torque on the joint {tree.joints[int(misses.argmax())].name} is "
                f"{misses.max():.3g} off that of its links, springs, dampers and actuators. The "
                "model has some other force, or disables one, and that is not modelled"
            )
