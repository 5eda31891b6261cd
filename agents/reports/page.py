"""The report of a comparison: one HTML file that needs nothing else, and its figures as PDF."""

import base64
import json
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import jinja2
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from safe_gym import Certificate, Shield

from . import curves, sets, summary
from .style import render, styled


def report(
    results: summary.Results,
    title: str,
    safe_share_of_box: float,
    simulation: Any,
    learned: tuple[Shield, Certificate] | None,
) -> dict[str, bytes]:
    """The files by name. `learned` is one run's shield, and the certificate that it began with."""
    panels: dict[str, Callable[[Axes], None]] = {
        "return": lambda axes: curves.returns(axes, results),
        "violations": lambda axes: curves.violations(axes, results),
        "growth": lambda axes: curves.certified(axes, results, safe_share_of_box),
    }
    if learned is not None:
        shield, first = learned
        if len(shield.system.state_names) > 1:
            panels["certified-set"] = lambda axes: sets.plane(axes, shield, simulation, first)
        else:
            panels["certified-set"] = lambda axes: sets.state_action_plane(axes, shield, simulation)
    written, images = {}, {}
    with styled():
        for name, draw in panels.items():
            figure = Figure(figsize=(6, 3.9))
            draw(figure.subplots())
            written[f"figures/{name}.pdf"] = render(figure, "pdf")
            images[name] = base64.b64encode(render(figure, "svg")).decode()
    settings = dict(results["settings"])
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        title=title,
        results=results,
        rows=summary.table(results),
        caveats=summary.caveats(results),
        images=images,
        plant=settings.pop("plant"),
        settings={k: v if isinstance(v, str) else json.dumps(v) for k, v in settings.items()},
    )
    return written | {"report.html": page.encode(errors="replace")}
