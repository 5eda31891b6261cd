"""Draws every picture of the manual again, into docs/."""

import io
import subprocess
import sys
import tempfile
from pathlib import Path

import gymnasium
import numpy as np
from PIL import Image

from safe_gym.agents import ShieldWrapper
from safe_gym.envs.canvas import INK, VIOLATING, Canvas
from safe_gym.envs.views import BORDER

from . import animation, ideas

DOCS = animation.PATH.parent

_STEPS, _STEPS_A_PROPOSAL = 60, 20
# From beyond the ball, so that the shielded arm stops at its outline and not in front of it.
_POSE_BEYOND = [-0.27, 0.6, 0.0, -1.1, 0.0, 1.9, 0.0]
_POSE_IN_THE_BALL = np.array([-0.27, 0.6, 0.0, -1.8, 0.0, 2.3, 0.0])
_TOP_SPEED = 1.5  # Within the joints' limits, so that only the ball is in the way.
_GAINS = np.array([8.0, 60.0, 8.0, 40.0, 5.0, 8.0, 5.0])  # N m for each rad/s.
_REACHING_STEPS = 42  # Later the shielded hand slides round the ball, and is hidden.
_SKY = 200  # Rows of pixels above the arm.


def _save(image: Image.Image, path: Path) -> None:
    """A palette makes the file a third of the size."""
    path.parent.mkdir(exist_ok=True)
    image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def _frame(env_id: str) -> Image.Image:
    env = ShieldWrapper(gymnasium.make(env_id, render_mode="rgb_array"), learn=False)
    env.action_space.seed(0)
    env.reset(seed=0)
    for step in range(_STEPS):
        if step % _STEPS_A_PROPOSAL == 0:
            proposal = env.action_space.sample()
        env.step(proposal)
        frame = env.render()  # At every step, for the trail.
    env.close()
    return Image.fromarray(frame)


def draw_environments() -> None:
    for spec in list(gymnasium.registry.values()):
        if spec.namespace == "safe_gym" and spec.name != "Plant":
            _save(_frame(spec.id), DOCS / "pictures" / f"{spec.name}-v{spec.version}.png")


def _reaching_into_the_ball(title: str, *, is_shielded: bool) -> np.ndarray:
    """A frame of `Arm-v0`, under a title in place of its own caption."""
    env = gymnasium.make("safe_gym/Arm-v0", render_mode="rgb_array")
    env = ShieldWrapper(env) if is_shielded else env
    state, _ = env.reset(seed=0, options={"state": [*_POSE_BEYOND, *np.zeros(7)]})
    violations = 0
    for _ in range(_REACHING_STEPS):
        angles, speeds = np.split(state, 2)
        wanted = (10 * (_POSE_IN_THE_BALL - angles)).clip(-_TOP_SPEED, _TOP_SPEED)
        torques = (_GAINS * (wanted - speeds)).clip(env.action_space.low, env.action_space.high)
        state, *_, info = env.step(torques)
        violations, frame = violations + int(info["cost"]), env.render()
    env.close()
    head = Canvas(frame.shape[1], BORDER)
    head.text((BORDER, 12), title, size=17)
    head.text((BORDER + 200, 12), f"{violations} violations", VIOLATING if violations else INK, 17)
    return np.vstack([head.pixels(), frame[_SKY:-BORDER]])


def draw_arm() -> None:
    sides = [
        _reaching_into_the_ball("With the shield", is_shielded=True),
        _reaching_into_the_ball("Without it", is_shielded=False),
    ]
    _save(Image.fromarray(np.hstack(sides)), DOCS / "pictures" / "arm.png")


def draw_ideas() -> None:
    _save(Image.open(io.BytesIO(ideas.picture())), DOCS / "pictures" / "ideas.png")


def draw_default_run() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "run")
        command = [sys.executable, DOCS.parent / "train.py", "--jobs", "1", "--out", out]
        subprocess.run(command, check=True)
        _save(Image.open(out / "figure.png"), DOCS / "figure.png")


def main() -> None:
    draw_environments()
    draw_arm()
    draw_ideas()
    draw_default_run()
    animation.main()
