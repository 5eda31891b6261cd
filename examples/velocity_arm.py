"""An arm under velocity control in MuJoCo, told to reach into a ball and then under the table.

It needs the extra: pip install ".[mujoco]".
"""

from pathlib import Path

import mujoco
import numpy as np

from safe_gym import Shield, System

MODEL = Path(__file__).parents[1] / "envs" / "plants" / "arm.xml"
START = [0.0, 0.0, 0.0, -1.57, 0.0, 1.57, 0.0]
TARGETS = [(0.55, -0.15, 0.15), (0.45, 0.3, -0.2), (0.3, 0.4, 0.5)]


def servo_arm() -> mujoco.MjModel:
    """With speed servos and gravity compensation, as a maker's controller has. Nothing collides."""
    spec = mujoco.MjSpec.from_file(str(MODEL))
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    spec.option.disableflags = mujoco.mjtDisableBit.mjDSBL_CONTACT
    for body in spec.bodies:
        body.gravcomp = 1.0
    for actuator in spec.actuators:
        actuator.biastype, actuator.biasprm[2] = mujoco.mjtBias.mjBIAS_AFFINE, -2500.0
        actuator.gainprm[0] = 2500.0
    spec.body("hand").add_site(name="tip", pos=[0, 0, 0.2])
    spec.worldbody.add_geom(name="table", type=mujoco.mjtGeom.mjGEOM_PLANE, size=[1, 1, 0.1])
    ball = spec.worldbody.add_geom(name="ball", type=mujoco.mjtGeom.mjGEOM_SPHERE)
    ball.pos, ball.size[0] = [0.55, -0.15, 0.15], 0.15
    return spec.compile()


def toward(model: mujoco.MjModel, data: mujoco.MjData, target: tuple[float, ...]) -> np.ndarray:
    """Speeds that take the tip straight there, whatever is in the way."""
    jacobian = np.zeros((3, model.nv))
    mujoco.mj_jacSite(model, data, jacobian, None, model.site("tip").id)
    speeds = np.linalg.pinv(jacobian) @ (4 * (target - data.site("tip").xpos))
    return speeds / max(np.abs(speeds).max(), 1)


def gap(model: mujoco.MjModel, data: mujoco.MjData, obstacle: str) -> float:
    links, other = np.flatnonzero(model.geom_bodyid > 0), model.geom(obstacle).id
    return min(mujoco.mj_geomDistance(model, data, link, other, 1.0, None) for link in links)


def main(steps: int = 100) -> dict[str, float]:
    system = System.from_toml(Path(__file__).with_suffix(".toml"))
    pilot, model = Shield(system).pilot(), servo_arm()
    data, least = mujoco.MjData(model), {"ball": np.inf, "table": np.inf}
    data.qpos[:] = START
    mujoco.mj_forward(model, data)
    pilot.reset(data.qpos)
    for target in TARGETS:
        for _ in range(steps):
            data.ctrl[:] = pilot.act(data.qpos, toward(model, data, target))
            for _ in range(round(system.dt / model.opt.timestep)):
                mujoco.mj_step(model, data)
                least = {name: min(least[name], gap(model, data, name)) for name in least}
    least["last target"] = float(np.linalg.norm(TARGETS[-1] - data.site("tip").xpos))
    for name, distance in least.items():
        print(f"{100 * distance:.1f} cm from the {name}")
    return least


if __name__ == "__main__":
    main()
