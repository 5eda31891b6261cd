"""A robot's links, points and obstacles, in a parallel projection that needs no OpenGL."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from safe_gym.expressions.formula import evaluate
from safe_gym.plant.robots.links import in_world
from safe_gym.plant.robots.robot import Robot
from safe_gym.plant.robots.tree import FIXED
from safe_gym.support.arrays import Array

from .canvas import BODY, FAINT, INK, UNSAFE, Canvas, Colour
from .simulation import Simulation
from .views import BORDER, WIDTH, Plane

_POSES = 200  # Sampled, to find how far the robot reaches.
_AZIMUTH, _ELEVATION = np.radians([70, 22])
_BONE, _POINT = 0.03, 0.018  # Radii, as shares of the picture's half width.
_MARKED, _OBSTACLE, _STILL = (230, 159, 0), (232, 150, 135), (130, 130, 130)
_ANGLES = np.linspace(0, 2 * np.pi, 32, endpoint=False)
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


class _Solid(NamedTuple):
    """All within a radius of the hull of some places. With no radius, it is a bone."""

    places: list[int]
    radius: float | None


class RobotView(Plane):
    """From above one corner, or face on if the robot moves in a plane."""

    def __init__(self, simulation: Simulation) -> None:
        system = simulation.system
        assert system.robot is not None
        self._system, self.axes, self.height = system, [], WIDTH
        self._obstacles = system.robot.to_table().get("avoid", [])
        self._places: list[tuple[int, Array]] = []
        self._read_parts(system.robot)
        links = system.robot.links(system.roles)
        self._formulas = [term.formula for each in self._places for term in in_world(links, *each)]
        low, high = system.state_box.T
        reached = self._located(np.random.default_rng(0).uniform(low, high, (_POSES, len(low))))
        self._camera = _camera(reached)
        cloud = reached.reshape(-1, 3)
        for normal, offset in self._planes(simulation.box.mean(axis=1)):
            is_clear = cloud @ normal >= offset
            cloud = cloud[is_clear] if is_clear.any() else cloud
        seen = cloud @ self._camera.T
        self._middle = (seen.min(axis=0) + seen.max(axis=0)) / 2
        self._half = 0.55 * float(np.ptp(seen[:, :2], axis=0).max()) or 1.0

    def _add(self, link: int, position: Any) -> int:
        self._places.append((link, np.array(position, float)))
        return len(self._places) - 1

    def _read_parts(self, robot: Robot) -> None:
        """Capsules if they were read, and else a bone from each joint to what it carries."""
        tree = robot.tree
        self._joints = [self._add(index, joint.anchor) for index, joint in enumerate(tree.joints)]
        self._points = {
            name: self._add(tree.bodies[body].link, position)
            for name, (body, position) in robot.points.items()
        }
        self._solids = [
            _Solid([self._add(tree.bodies[body].link, at) for at in points], radius)
            for body, points, radius in tree.shapes or ()
        ]
        first = next(j for j, joint in enumerate(tree.joints) if joint.parent == FIXED)
        foot = self._add(FIXED, np.multiply(tree.joints[first].anchor, [1, 1, 0]))
        ends = [(joint.parent, index) for index, joint in enumerate(tree.joints)]
        ends += [(self._places[place][0], place) for place in self._points.values()]
        ends += [(b.link, self._add(b.link, b.centre)) for b in tree.bodies if b.mass and b.centre]
        carriers = {parent for parent, place in ends[: len(self._joints) + len(self._points)]}
        for index, (link, place) in enumerate(ends):
            if link == FIXED and place in self._joints:
                self._solids.append(_Solid([foot, place], None))
            is_tip = link not in carriers or index < len(self._joints) + len(self._points)
            if link != FIXED and is_tip and not tree.shapes:
                self._solids.append(_Solid([self._joints[link], place], None))
        moving = [place for place in self._points.values() if self._places[place][0] != FIXED]
        self._traced = moving[0] if moving else self._solids[-1].places[-1]

    def _located(self, states: Array) -> Array:
        """(rows, places, 3)"""
        own = states[:, : len(self._system.state_names)]
        return evaluate(self._formulas, own).reshape(len(states), -1, 3)

    def _number(self, state: Array, entry: Any) -> float:
        names = self._system.state_names + self._system.signal_names
        return float(state[names.index(entry)] if entry in names else entry)

    def _planes(self, state: Array) -> list[tuple[Array, float]]:
        planes = []
        for each in (each for each in self._obstacles if "plane" in each):
            normal = np.array([self._number(state, entry) for entry in each["plane"]])
            size = float(np.linalg.norm(normal)) or 1.0
            planes.append((normal / size, self._number(state, each.get("offset", 0)) / size))
        return planes

    def _pixels(self, points: Array) -> Array:
        across = (points @ self._camera.T - self._middle)[..., :2] / self._half
        return np.asarray(BORDER + WIDTH / 2 * (1 + across * [1, -1]))

    def place(self, state: Array) -> Array:
        return self._pixels(self._located(state[None])[0, self._traced])

    def draw_ground(self, canvas: Canvas, state: Array) -> None:
        self._state = state  # Balls may hide links, so they are drawn among them.
        for normal, offset in self._planes(state):
            sides = scipy.linalg.null_space(normal[None]).T * 0.65 * self._half
            ticks, centre = np.linspace(-1, 1, 7), normal * offset
            corners = centre + np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)]) @ sides
            canvas.polygon(self._pixels(corners), UNSAFE, FAINT)
            for one, other in (sides, sides[::-1]):
                for tick in ticks:
                    canvas.line(self._pixels(centre + tick * one + np.outer([-1, 1], other)), FAINT)

    def _draw_solid(self, canvas: Canvas, points: Array, radius: float, colour: Colour) -> None:
        size = max(radius / self._half * WIDTH / 2, 1.0)
        rim = (self._pixels(points)[:, None] + size * _CIRCLE).reshape(-1, 2)
        canvas.polygon(rim[scipy.spatial.ConvexHull(rim).vertices], colour, INK)

    def draw_body(self, canvas: Canvas, state: Array, colour: Colour) -> None:
        places, solids = self._located(state[None])[0], []
        for index, (own, radius) in enumerate(self._solids):
            shade = (90, 165, 215) if index % 2 and colour == BODY else colour
            shade = _STILL if self._places[own[0]][0] == FIXED else shade
            solids.append((places[own], _BONE * self._half if radius is None else radius, shade))
        number: Callable[[Any], float] = partial(self._number, self._state)
        for each in (each for each in self._obstacles if "sphere" in each):
            centre = np.array([[*map(number, each["sphere"])]])
            solids.append((centre, number(each["radius"]), _OBSTACLE))
        for solid in sorted(solids, key=lambda each: each[0].mean(axis=0) @ self._camera[2]):
            self._draw_solid(canvas, *solid)
        for name, place in self._points.items():
            self._draw_solid(canvas, places[[place]], _POINT * self._half, _MARKED)
            canvas.text(self._pixels(places[place]) + np.array([7, 2]), name)


def _camera(reached: Array) -> Array:
    """Rows that point to the right, up, and at the viewer."""
    moves = (reached - reached.mean(axis=0)).reshape(-1, 3)
    _, spreads, axes = np.linalg.svd(moves, full_matrices=False)
    flat = np.cos(_ELEVATION)
    toward = np.array([flat * np.cos(_AZIMUTH), flat * np.sin(_AZIMUTH), np.sin(_ELEVATION)])
    if spreads[2] < 1e-6 * spreads[0]:
        candidates = np.array([[0.0, -1.0, 0.0], [0.0, 0.0, 1.0], [1.0, 0.0, 0.0], axes[2]])
        toward = candidates[
            np.argmax(np.abs(candidates @ axes[:2].T) @ spreads[:2] < 1e-6 * spreads[0])
        ]
    right = np.array([1.0, 0.0, 0.0]) if abs(toward[2]) > 0.99 else np.cross([0, 0, 1], toward)
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(toward, right), toward])
