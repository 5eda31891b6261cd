"""A model that MuJoCo has compiled, as a tree."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import SafeGymError
from ...support.arrays import suggestion
from . import capsules, unmodelled
from .solids import Solid, primitive
from .tree import FIXED, MAX_JOINTS, Actuator, Body, Joint, Shape, Tree, Vector

_TOLERANCE = 0.02  # Of the robot's size: the slack at which a capsule is worth splitting.
_ROUNDED_LIMIT = 1e-6  # A held joint may be this far past a limit.


def library() -> Any:
    try:
        import mujoco
    except ImportError as error:
        raise SafeGymError(
            f"reading a robot's model needs MuJoCo ({error}). In the safe-gym folder: "
            'pip install ".[mujoco]"'
        ) from None
    return mujoco


def compiled(source: str | Path) -> Any:
    """Of a model's text, or of its file."""
    kind = library().MjModel
    try:
        if isinstance(source, str):
            return kind.from_xml_string(source)
        return kind.from_xml_path(str(source))
    except ValueError as error:
        raise SafeGymError(f"MuJoCo cannot read it: {' '.join(str(error).split())}") from None


class Model:
    """It works on a copy, in which no contact, limit or other constraint acts."""

    def __init__(self, model: Any) -> None:
        self._mujoco, self.model = library(), copy.copy(model)
        self.model.opt.disableflags |= int(self._mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
        self.joint_names = [model.joint(j).name or f"joint{j}" for j in range(model.njnt)]

    def objections(self, with_dynamics: bool) -> dict[str, str]:
        """For each joint that can only be held, why."""
        found = unmodelled.objections(self._mujoco, self.model, with_dynamics)
        return {self.joint_names[j]: reason for j, reason in found.items()}

    def tree(self, wanted: Sequence[str] | None, with_shapes: bool, with_dynamics: bool) -> Tree:
        """`wanted` are the joints that move, by default all."""
        model, moving = self.model, self._chosen(wanted, with_dynamics)
        self._require_possible_holds(moving)
        data = self._mujoco.MjData(model)
        self._mujoco.mj_kinematics(model, data)
        links, parents = [FIXED], {}
        for body in range(1, model.nbody):
            link = links[model.body_parentid[body]]
            for j in np.flatnonzero(model.jnt_bodyid == body).tolist():
                if j in moving:
                    parents[j], link = link, moving.index(j)
            links.append(link)
        drives = unmodelled.joint_actuators(self._mujoco, model, moving) if with_dynamics else []
        tree = Tree(
            (model.opt.gravity * self._is_on("GRAVITY")).tolist(),
            tuple(self._joint(data, j, parents[j], drives) for j in moving),
            tuple(_body(model, data, body, link) for body, link in enumerate(links)),
            tuple(_actuator(model, a, moving.index(model.actuator_trnid[a, 0])) for a in drives),
        )
        if with_dynamics:
            unmodelled.require_same_forces(self._mujoco, model, tree, moving, drives)
        tree = self._amended(tree)
        return tree._replace(shapes=self._shapes(tree)) if with_shapes else tree

    def _chosen(self, wanted: Sequence[str] | None, with_dynamics: bool) -> list[int]:
        names = self.joint_names
        chosen = names if wanted is None else list(wanted)
        objections = self.objections(with_dynamics)
        for name in chosen:
            if name not in names:
                raise SafeGymError(
                    f"the model has no joint '{name}' that can move. {suggestion(name, names)}"
                )
            if chosen.count(name) > 1:
                raise SafeGymError(f"the joint {name} is named twice")
            if name in objections:
                others = [each for each in chosen if each in names and each not in objections]
                advice = f" To hold it, list the rest in robot.joints: {others}" * bool(others)
                raise SafeGymError(f"the joint {name} cannot move: {objections[name]}.{advice}")
        if not 1 <= len(chosen) <= MAX_JOINTS:
            raise SafeGymError(
                f"1 to {MAX_JOINTS} joints may move, got {len(chosen)}. List them in robot.joints. "
                f"The model has: {', '.join(names) or 'none'}"
            )
        return [names.index(name) for name in chosen]

    def _holds(self) -> Iterator[tuple[str, float, Vector]]:
        """Each hinge or slide that has limits: where it would be held, and those limits."""
        model, ball = self.model, int(self._mujoco.mjtJoint.mjJNT_BALL)
        for j in np.flatnonzero(model.jnt_limited.astype(bool) & (model.jnt_type != ball)):
            position = float(model.qpos0[model.jnt_qposadr[j]])
            yield self.joint_names[j], position, model.jnt_range[j].tolist()

    def _require_possible_holds(self, moving: list[int]) -> None:
        """Only a joint that carries a moving link, or is carried by one, matters."""
        moves = unmodelled.moved_bodies(self.model)
        for name, position, (low, high) in self._holds():
            j = self.joint_names.index(name)
            is_possible = low - _ROUNDED_LIMIT <= position <= high + _ROUNDED_LIMIT
            if not (is_possible or j in moving) and (moves[j] & moves[moving]).any():
                raise SafeGymError(
                    f"the joint {name} would be held at {position:g}, outside its limits, {low:g} "
                    f"to {high:g}. List it in robot.joints, or fix it in the model where the real "
                    "robot holds it (in a URDF, set its lower and upper limits to that)"
                )

    def _is_on(self, *flags: str) -> bool:
        """A flag that this MuJoCo lacks is on."""
        bits = (int(getattr(self._mujoco.mjtDisableBit, f"mjDSBL_{flag}", 0)) for flag in flags)
        return not self.model.opt.disableflags & sum(bits)

    def _joint(self, data: Any, j: int, parent: int, drives: Sequence[int]) -> Joint:
        model = self.model
        place, dof, margin = model.jnt_qposadr[j], model.jnt_dofadr[j], max(model.jnt_margin[j], 0)
        own = [a for a in drives if model.actuator_trnid[a, 0] == j]

        def with_rotors(key: str) -> float:
            rotors = getattr(model, f"actuator_{key}", np.zeros(model.nu))[own]
            return float(
                getattr(model, f"dof_{key}")[dof] + rotors @ model.actuator_gear[own, 0] ** 2
            )

        return Joint(
            self.joint_names[j],
            parent,
            is_hinge=bool(model.jnt_type[j] == self._mujoco.mjtJoint.mjJNT_HINGE),
            anchor=data.xanchor[j].tolist(),
            axis=data.xaxis[j].tolist(),
            reference=float(model.qpos0[place]),
            # The limit's own force begins at the margin.
            limits=_range(model.jnt_limited[j], model.jnt_range[j] + [margin, -margin]),
            armature=with_rotors("armature"),
            damping=with_rotors("damping") * self._is_on("DAMPER", "PASSIVE"),
            stiffness=float(model.jnt_stiffness[j]) * self._is_on("SPRING", "PASSIVE"),
            spring_rest=float(model.qpos_spring[place]),
            friction=float(model.dof_frictionloss[dof]),
            torque_limits=_range(model.jnt_actfrclimited[j], model.jnt_actfrcrange[j]),
        )

    def _amended(self, tree: Tree) -> Tree:
        """With what the file has, but MuJoCo was not given."""
        return tree

    def _shapes(self, tree: Tree) -> tuple[Shape, ...]:
        by_body = {body: each for body, each in self._solids(tree.bodies).items() if each}
        if not by_body:
            raise SafeGymError("`avoid` needs collision shapes, and no link that moves has any")
        if bare := [
            body.name
            for index, body in enumerate(tree.bodies)
            if body.link != FIXED
            and index not in by_body
            and (body.mass or self._has_any_shape(index))
        ]:
            warnings.warn(
                f"`avoid` does not cover these links, which move but have no collision shape: "
                f"{', '.join(bare)}. Give them one in the model",
                stacklevel=1,
            )
        every = [solid for solids in by_body.values() for solid in solids]
        points = np.concatenate([solid.points for solid in every])
        size = np.linalg.norm(np.ptp(points, axis=0)) + 2 * max(solid.radius for solid in every)
        shapes = []
        for link in range(len(tree.joints)):
            if bodies := [body for body in by_body if tree.bodies[body].link == link]:
                solids = [solid for body in bodies for solid in by_body[body]]
                for ends, radius in capsules.cover(solids, _TOLERANCE * float(size)):
                    shapes.append(Shape(bodies[0], ends.tolist(), radius))
        return tuple(shapes)

    def _has_any_shape(self, index: int) -> bool:
        """Whether this body has one, if only to be drawn."""
        return bool(self.model.body_geomnum[index])

    def _margin(self, geom: int) -> float:
        """How far from this shape a contact may begin to push."""
        model = self.model
        if model.opt.enableflags & int(self._mujoco.mjtEnableBit.mjENBL_OVERRIDE):
            return max(float(model.opt.o_margin), 0.0)
        of_pairs = model.pair_margin[(model.pair_geom1 == geom) | (model.pair_geom2 == geom)]
        return float(max(0.0, model.geom_margin[geom], *of_pairs))

    def _solids(self, bodies: Sequence[Body]) -> dict[int, list[Solid]]:
        """By body. If no shape of the robot collides, all of them count."""
        model, data = self.model, self._mujoco.MjData(self.model)
        self._mujoco.mj_kinematics(model, data)
        own = [g for g in range(model.ngeom) if bodies[model.geom_bodyid[g]].link != FIXED]
        paired = {*model.pair_geom1, *model.pair_geom2}
        collides = [
            g for g in own if model.geom_contype[g] | model.geom_conaffinity[g] or g in paired
        ]
        found: dict[int, list[Solid]] = {}
        for g in collides or own:
            kind = self._mujoco.mjtGeom(model.geom_type[g]).name.removeprefix("mjGEOM_").lower()
            solid, body = primitive(kind, model.geom_size[g]), int(model.geom_bodyid[g])
            if kind == "mesh":
                mesh = model.mesh(model.geom_dataid[g])
                solid = Solid(model.mesh_vert[mesh.vertadr[0] :][: mesh.vertnum[0]].astype(float))
            if solid is None:
                raise SafeGymError(f"the {kind} shape of {bodies[body].name} cannot be enclosed")
            solid = solid._replace(radius=solid.radius + self._margin(g))
            placed = solid.moved(data.geom_xmat[g].reshape(3, 3), data.geom_xpos[g])
            found.setdefault(body, []).append(placed)
        return found


def _range(is_limited: bool, ends: Any) -> Vector | None:
    return [float(end) for end in ends] if is_limited else None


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
