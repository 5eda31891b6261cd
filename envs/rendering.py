"""Draws a plant's frames, and shows them in a window."""

from __future__ import annotations

from typing import Any

from safe_gym.support.arrays import Array

from .canvas import BODY, VIOLATING, Canvas
from .robot_view import RobotView
from .simulation import Simulation
from .views import BORDER, WIDTH, Plane, view_of

_TRAIL, _CAPTIONED_STATES = 60, 3


class Scene:
    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._view: Plane = (
            RobotView(simulation) if simulation.system.robot else view_of(simulation)
        )
        self._trail: list[Array] = []
        self._clock: Any = None

    def draw(self, state: Array, violated: bool, step: int) -> Array:
        system, view = self._simulation.system, self._view
        canvas = Canvas(WIDTH + 2 * BORDER, view.height + 2 * BORDER)
        view.draw_ground(canvas, state)
        state = state[: len(system.state_names)]  # The signals show only in the ground.
        self._trail = [*(self._trail[-_TRAIL:] if step else []), state.copy()]
        for before, after in zip(self._trail, self._trail[1:], strict=False):
            has_wrapped = system.difference(after, before) != after - before
            if not has_wrapped[view.axes[:2]].any():
                canvas.line([view.place(before), view.place(after)], BODY, 2)
        view.draw_body(canvas, state, VIOLATING if violated else BODY)
        axes = range(len(state)) if len(state) <= _CAPTIONED_STATES else view.axes
        values = (f"{system.state_names[i]} = {state[i]:.3g}" for i in axes[:_CAPTIONED_STATES])
        canvas.text((BORDER, 20), "   ".join([f"step {step}", *values]))
        if violated:
            canvas.text((BORDER, 4), "VIOLATION", VIOLATING)
        return canvas.pixels()

    def show(self, frame: Array, fps: int) -> None:
        import pygame  # It prints a greeting on import, so only a window should load it.

        if self._clock is None:
            pygame.display.init()
            pygame.display.set_mode(frame.shape[1::-1])
            pygame.display.set_caption(self._simulation.system.name)
            self._clock = pygame.time.Clock()
        window = pygame.display.get_surface()
        assert window is not None
        pygame.surfarray.blit_array(window, frame.swapaxes(0, 1))
        pygame.event.pump()
        pygame.display.flip()
        self._clock.tick(fps)

    def close(self) -> None:
        if self._clock is not None:
            import pygame

            pygame.display.quit()
