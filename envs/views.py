"""How a plant is drawn: as a dot on a slice of its safe set, or as the vehicle that it is."""

from __future__ import annotations

import numpy as np

from safe_gym.plant.slices import constrained_axes, telling_axes
from safe_gym.support.arrays import Array, lattice

from .canvas import BODY, FAINT, GOAL, INK, SAFE, UNSAFE, Canvas, Colour
from .simulation import Simulation

WIDTH, BORDER = 400, 40


class Plane:
    """The slice through the current state along two states, or a strip for a plant with one."""

    states: tuple[str, ...] = ()  # Those that a vehicle is drawn from, its position first.

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, system = simulation, simulation.system
        self.axes = [system.state_names.index(name) for name in self.states]
        self.axes = self.axes or telling_axes(system, 2)
        self._shown = self.axes[:2]
        self._box = system.state_box[self._shown]
        self.height = 80 if len(self._shown) == 1 else WIDTH
        self._is_still = constrained_axes(system) <= set(self._shown)
        self._regions: Array | None = None
        self._signals: list[float] = []  # Those that `_regions` was drawn with.

    def place(self, state: Array) -> Array:
        low, high = self._box.T
        across, up = np.append((state[self._shown] - low) / (high - low), 0.5)[:2]
        return np.array([BORDER + across * WIDTH, BORDER + (1 - up) * self.height])

    def draw_ground(self, canvas: Canvas, state: Array) -> None:
        signals = state[len(self._simulation.system.state_names) :].tolist()
        if self._regions is None or not self._is_still or signals != self._signals:
            self._regions, self._signals = self._slice(state), signals
        canvas.paste(self._regions, (BORDER, BORDER), (WIDTH, self.height))
        names = [self._simulation.system.state_names[axis] for axis in self._shown]
        shown = zip(("across", "up"), names, self._box, strict=False)
        legend = (f"{way}: {name}, {low:g} to {high:g}" for way, name, (low, high) in shown)
        canvas.text((BORDER, self.height + BORDER + 12), ";  ".join(legend))

    def _slice(self, state: Array) -> Array:
        states = np.tile(state, (WIDTH ** len(self._shown), 1))
        states[:, self._shown] = lattice(np.linspace(a, b, WIDTH) for a, b in self._box)
        safe, ends = self._simulation.is_safe(states), self._simulation.is_at_goal(states)
        colours = np.array([UNSAFE, SAFE, GOAL], np.uint8)[safe * (1 + ends)]
        return np.asarray(colours.reshape(WIDTH, -1, 3).swapaxes(0, 1)[::-1])

    def draw_body(self, canvas: Canvas, state: Array, colour: Colour) -> None:
        canvas.disc(self.place(state), 7, colour)


class _Vehicle(Plane):
    """In a plane with one scale for both directions. Its third state is an angle."""

    magnification = 1.0

    def __init__(self, simulation: Simulation) -> None:
        super().__init__(simulation)
        across, up = np.ptp(self._box, axis=1)
        self.height = 2 * round(WIDTH * min(max(up / across, 0.2), 2) / 2)

    def _turned(self, state: Array, angle: float, shape: list[tuple[float, float]]) -> Array:
        """A shape given in pixels to the right and up, turned to the left and put in place."""
        cos, sin = np.cos(angle), np.sin(angle)
        turned = np.array(shape) @ [[cos, -sin], [-sin, -cos]]
        return np.asarray(self.place(state) + self.magnification * turned)


class _Unicycle(_Vehicle):
    states = ("x", "y", "heading")

    def draw_body(self, canvas: Canvas, state: Array, colour: Colour) -> None:
        heading = state[self.axes[2]]
        canvas.disc(self.place(state), 11, colour)
        for side in (-12, 12):
            canvas.line(self._turned(state, heading, [(-7, side), (7, side)]), INK, 5)
        arrow = self._turned(state, heading, [(9, 0), (-5, 6), (-2, 0), (-5, -6)])
        canvas.polygon(arrow, (255, 255, 255))


class _Rover(_Vehicle):
    states = ("x", "y", "heading")

    def draw_body(self, canvas: Canvas, state: Array, colour: Colour) -> None:
        heading = state[self.axes[2]]
        for x, y in ((-7, -10), (-7, 10), (7, -10), (7, 10)):
            canvas.line(self._turned(state, heading, [(x - 4.5, y), (x + 4.5, y)]), INK, 5)
        hull: list[tuple[float, float]] = [
            (-12, -8),
            (10, -8),
            (15, -3),
            (15, 3),
            (10, 8),
            (-12, 8),
        ]
        canvas.polygon(self._turned(state, heading, hull), colour)
        arrow = self._turned(state, heading, [(9, 0), (-4, 5), (-1, 0), (-4, -5)])
        canvas.polygon(arrow, (255, 255, 255))


class _PlanarQuadrotor(_Vehicle):
    states = ("x", "z", "theta")

    def draw_body(self, canvas: Canvas, state: Array, colour: Colour) -> None:
        tilt = -state[self.axes[2]]  # A positive theta leans to the right.
        canvas.line(self._turned(state, tilt, [(-18, 0), (18, 0)]), INK, 3)
        for side in (-1, 1):
            canvas.line(self._turned(state, tilt, [(17 * side, -2), (17 * side, 7)]), INK, 3)
            canvas.line(self._turned(state, tilt, [(4 * side, 0), (9 * side, -10)]), INK, 1.5)
            blade = [(17 * side + 11 * x, 8 + 2 * y) for x, y in _CIRCLE]
            canvas.polygon(self._turned(state, tilt, blade), colour)
        canvas.polygon(self._turned(state, tilt, [(7 * x, 5 * y) for x, y in _CIRCLE]), colour)


class _Quadrotor(Plane):
    """The room from above one corner, with a floor at the lowest safe height."""

    states = ("x", "y", "z", "roll", "pitch", "yaw")

    _TO_PICTURE = np.array([[0.87, 0.17], [0.5, -0.29], [0.0, -0.94]]) * WIDTH / 1.42
    _ARM, _ROTOR = 0.075, 0.045  # As shares of the room, and larger than life.

    def _in_room(self, state: Array) -> Array:
        """The position, from -0.5 to 0.5 along each side."""
        low, high = self._simulation.system.state_box[self.axes[:3]].T
        return np.asarray((state[self.axes[:3]] - low) / (high - low) - 0.5)

    def _project(self, points: Array | list[tuple[float, float, float]]) -> Array:
        return np.asarray(BORDER + WIDTH / 2 + np.asarray(points) @ self._TO_PICTURE)

    def place(self, state: Array) -> Array:
        return self._project(self._in_room(state))

    def _floor(self, state: Array) -> float:
        column, up = np.tile(state, (WIDTH, 1)), self.axes[2]
        low, high = self._simulation.system.state_box[up]
        column[:, up] = np.linspace(low, high, WIDTH)
        return float(self._in_room(column[self._simulation.is_safe(column).argmax()])[2])

    def draw_ground(self, canvas: Canvas, state: Array) -> None:
        floor, corners = self._floor(state), [(-0.5, -0.5), (-0.5, 0.5), (0.5, 0.5), (0.5, -0.5)]
        for (a, b), (c, d) in zip(corners, [*corners[1:], corners[0]], strict=True):
            is_behind = max(a, c) < 0 or min(b, d) > 0
            end, colour = (0.5, SAFE) if is_behind else (-0.5, UNSAFE)
            side = [(a, b, floor), (c, d, floor), (c, d, end), (a, b, end)]
            canvas.polygon(self._project(side), colour, FAINT)
        canvas.polygon(self._project([(x, y, floor) for x, y in corners]), UNSAFE, FAINT)
        for tick in (-0.25, 0.0, 0.25):
            canvas.line(self._project([(tick, -0.5, floor), (tick, 0.5, floor)]), FAINT)
            canvas.line(self._project([(-0.5, tick, floor), (0.5, tick, floor)]), FAINT)
        x, y, z = self._in_room(state)
        canvas.polygon(self._project([(x + a / 20, y + b / 20, floor) for a, b in _CIRCLE]), FAINT)
        canvas.line(self._project([(x, y, floor), (x, y, z)]), FAINT)
        labels = self._project([(0, -0.58, -0.52), (0.55, 0, -0.5), (-0.56, -0.54, 0.0)])
        for name, corner in zip("xyz", labels, strict=True):
            canvas.text(corner, name)

    def draw_body(self, canvas: Canvas, state: Array, colour: Colour) -> None:
        from scipy.spatial.transform import Rotation  # Slow to import.

        centre, attitude = self._in_room(state), Rotation.from_euler("xyz", state[self.axes[3:]])

        def seen(points: list[tuple[float, float, float]]) -> Array:
            return self._project(centre + attitude.apply(points))

        for x, y in self._ARM * np.array([(-1, 1), (1, 1), (-1, -1), (1, -1)]):
            canvas.line(seen([(0, 0, 0), (x, y, 0), (x, y, 0.015)]), INK, 3)
            rotor = [(x + self._ROTOR * a, y + self._ROTOR * b, 0.015) for a, b in _CIRCLE]
            canvas.polygon(seen(rotor), colour if x > 0 or colour != BODY else (120, 185, 225), INK)
        canvas.disc(self.place(state), 5, INK)


_CIRCLE = [(np.cos(angle), np.sin(angle)) for angle in np.linspace(0, 2 * np.pi, 24)]
_VEHICLES: dict[str, type[Plane]] = {
    "unicycle": _Unicycle,
    "rover": _Rover,
    "hazards": _Rover,
    "planar-quadrotor": _PlanarQuadrotor,
    "quadrotor": _Quadrotor,
}


def view_of(simulation: Simulation) -> Plane:
    """A copy of a vehicle's file keeps its look while it keeps its name and those states."""
    view = _VEHICLES.get(simulation.system.name, Plane)
    return (view if set(view.states) <= set(simulation.system.state_names) else Plane)(simulation)
