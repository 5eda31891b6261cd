"""One look for every figure, with no change to Matplotlib's global state."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, EngFormatter

Panel = Callable[[Axes], None]

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, SKY, GREEN, ORANGE = "#0072B2", "#56B4E9", "#009E73", "#E69F00"
RED, PINK, INK, GREY = "#D55E00", "#CC79A7", "#222222", "#888888"
UNSAFE, GOAL, PALE, TUBE = "#F6D9D0", "#FAE8A0", "#DDDDDD", "#F7DDA3"

# Methods often give the same curve. Each lies on the wider ones before it, and lets them show.
_LINES: dict[str, tuple[str, float, Any]] = {
    "shielded": (BLUE, 3.6, "-"),
    "standalone": (INK, 2.6, "-"),
    "unshielded": (RED, 2.0, "-"),
    "nominal": (ORANGE, 1.4, (0, (2, 2))),
    "penalty": (PINK, 1.4, (0, (5, 3))),
    "lagrangian": (GREEN, 1.4, (0, (5, 2, 1, 2))),
    "fixed-beta": (SKY, 1.4, (0, (3, 3))),
    "predictive": (GREY, 1.4, (0, (6, 2))),
    "oracle": (INK, 1.2, (0, (1, 2))),
}
_COLUMNS, _PANEL_WIDTH, _PANEL_HEIGHT = 3, 4.2, 3.7


def line_of(method: str) -> dict[str, Any]:
    colour, width, dashes = _LINES.get(method, (GREY, 1.0, "-"))
    return {"color": colour, "lw": width, "ls": dashes, "zorder": 6 - width}


def legend_below(axes: Axes, more: Sequence[Any] = ()) -> None:
    """Panels are full, so a legend inside would hide something."""
    if handles := [*axes.get_legend_handles_labels()[0], *more]:
        place: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "columnspacing": 1}
        axes.legend(handles=handles, ncols=2 if len(handles) == 4 else 3, **place)


def laid_out(panels: Sequence[Panel], *, width: float = _PANEL_WIDTH) -> Figure:
    """Rows of nearly equal length, each as wide as the figure."""
    rows = -(-len(panels) // _COLUMNS)
    columns = -(-len(panels) // rows)
    figure = Figure(figsize=(width * (columns if rows == 1 else _COLUMNS), _PANEL_HEIGHT * rows))
    remaining = list(panels)
    for row, part in enumerate(figure.subfigures(rows, squeeze=False)[:, 0]):
        for axes in part.subplots(1, -(-len(remaining) // (rows - row)), squeeze=False)[0]:
            remaining.pop(0)(axes)
            _thin_ticks(axes)
    return figure


def _thin_ticks(axes: Axes) -> None:
    if axes.get_xlabel().startswith("steps"):
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    if isinstance(locator := axes.xaxis.get_major_locator(), AutoLocator):
        locator.set_params(nbins=5)


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(
        {
            "text.parse_math": False,  # A dollar sign in a user's name is text.
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.titlelocation": "left",
            "axes.titlesize": 10.5,
            "axes.formatter.limits": (-3, 5),  # Longer labels would collide.
            "figure.constrained_layout.use": True,
            "font.size": 9.5,
            "legend.fontsize": 8.5,
            "legend.edgecolor": "none",
            "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
        }
    ):
        yield


def render(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    # The layout can leave an outer label half off the page.
    figure.savefig(buffer, format=kind, dpi=110, bbox_inches="tight")
    figure.set_layout_engine("none")  # Laying out is the slow part, and once serves every format.
    return buffer.getvalue()
