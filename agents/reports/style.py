"""One look for every figure, with no change to Matplotlib's global state."""

import io
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, SKY, GREEN, ORANGE = "#0072B2", "#56B4E9", "#009E73", "#E69F00"
RED, PINK, INK, GREY = "#D55E00", "#CC79A7", "#222222", "#888888"
UNSAFE = "#F6D9D0"

_METHOD_COLOURS = {
    "shielded": BLUE,
    "unshielded": RED,
    "penalty": PINK,
    "lagrangian": GREEN,
    "nominal": ORANGE,
    "fixed-beta": SKY,
    "oracle": INK,
}


def colour(method: str) -> str:
    return _METHOD_COLOURS.get(method, GREY)


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(
        {
            "text.parse_math": False,  # A dollar sign in a user's name is text.
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.titlelocation": "left",
            "axes.titlesize": 11,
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
    figure.savefig(buffer, format=kind, dpi=110)
    return buffer.getvalue()
