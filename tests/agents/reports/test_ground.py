"""No pixel of a panel shows an unsafe state as certified, unless the certificate is wrong."""

from functools import cache, partial

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from safe_gym import Shield
from safe_gym.agents.reports import cuts, sets, style

# The post fits between the points of a tube's lattice, which are 0.087 apart.
POST = """
time = "continuous"
dt = 0.05
states = { x = [-1, 1], y = [-1, 1] }
inputs = { u = [-1, 1], w = [-1, 1] }
dynamics = { x = "u", y = "w" }
safety = { constraints = ["x^2 + y^2 - 0.045^2", "(x - 0.6)^2 + (y - 0.5)^2 - 0.3^2"] }
simulation = { start = { x = [-0.6, -0.5] } }
"""
# Safe on both sides of a gap. The truth puts the gap's upper end at 0.2 + d.
GAP = """
time = "continuous"
dt = 0.05
cells = 200
states = { x = [-1, 1] }
inputs = { u = [-1, 1] }
parameters = { d = [0.0, 0.01] }
dynamics = { x = "u" }
safety = { constraints = ["max(-0.2 - x, x - 0.2 - d)"] }
simulation = { truth = { d = 0.0 }, start = { x = [-0.6, -0.5] } }
"""
RUN = {
    "method": "shielded",
    "steps": 100,
    "growth": [[0, 0.5, -0.9, 0.9]],
    "trajectory": [[-0.9, -0.9]],
}


@cache
def plant(text, method):
    simulation = gym.make("safe_gym/Plant-v0", text=text).unwrapped.simulation
    shield = Shield(simulation.system, method=method)
    return cuts.Subject(shield, shield.certificate, simulation)


def drawn(panel):
    """The two coordinates and the colour of each pixel inside the axes; and the legend."""
    figure = Figure(figsize=(4, 4), dpi=100)
    panel(axes := figure.add_axes((0, 0, 1, 1)))
    labels = [text.get_text() for text in axes.get_legend().get_texts()]
    axes.get_legend().remove()
    axes.set_axis_off()
    (canvas := FigureCanvasAgg(figure)).draw()
    colours = np.asarray(canvas.buffer_rgba())[::-1, :, :3] / 255
    colours = colours[2:-2, 2:-2].reshape(-1, 3)  # The border is blended with the page.
    rows, columns = np.indices((396, 396)).reshape(2, -1) + 2.5
    across, up = axes.transData.inverted().transform(np.column_stack([columns, rows])).T
    return across, up, colours, labels


def is_blue(colours):
    return colours[:, 2] > colours[:, 0] + 0.05


def is_painted(colours, colour):
    return (abs(colours - to_rgb(colour)) < 0.01).all(axis=1)


@pytest.mark.parametrize("knows_truth", [True, False])
@pytest.mark.parametrize("name", ["plane", "trajectories"])
def test_a_slice_of_a_tube_shows_each_obstacle_whole(name, knows_truth, monkeypatch):
    subject = plant(POST, "tube")
    monkeypatch.setattr(subject, "simulation", subject.simulation if knows_truth else None)
    x, y, colours, labels = drawn(
        partial(getattr(sets, name), subject, (0, 1) if name == "plane" else [RUN])
    )
    # A pixel is 0.005 wide, and those on an obstacle's edge are blends.
    is_unsafe = (np.hypot(x, y) < 0.045 - 0.008) | (np.hypot(x - 0.6, y - 0.5) < 0.3 - 0.008)
    assert is_painted(colours[is_unsafe], style.UNSAFE).all()
    assert is_blue(colours[abs(np.hypot(x, y) - 0.08) < 0.02]).all()
    assert "wrongly certified" not in labels


def panels_of_one_state(subject):
    """Each, with the axis of the picture that has the state."""
    yield partial(sets.growing_interval, subject, RUN), 1
    yield from ((panel, 0) for panel in sets.overview(subject))


@pytest.mark.parametrize("method", ["grid", "tube"])
def test_a_gap_in_a_set_of_one_state_is_never_painted(method):
    for panel, axis in panels_of_one_state(plant(GAP, method)):
        *places, colours, labels = drawn(panel)
        x = places[axis]
        assert is_painted(colours[abs(x) < 0.195], style.UNSAFE).all()
        assert is_blue(colours[x < -0.3]).any() and is_blue(colours[x > 0.3]).any()
        assert "wrongly certified" not in labels


def test_a_gap_that_is_safe_but_not_certified_stays_white():
    subject = plant(GAP.replace("[0.0, 0.01]", "[0.0, 0.3]"), "grid")
    _, x, colours, _ = drawn(partial(sets.growing_interval, subject, RUN))
    assert is_painted(colours[(x > 0.21) & (x < 0.49)], "white").all()


def test_a_wrong_certificate_is_not_hidden():
    subject = plant(GAP.replace("d = 0.0 }", "d = 0.3 }"), "grid")
    for panel, axis in panels_of_one_state(subject):
        *places, colours, labels = drawn(panel)
        assert is_painted(colours[(places[axis] > 0.26) & (places[axis] < 0.49)], style.RED).all()
        assert "wrongly certified" in labels
