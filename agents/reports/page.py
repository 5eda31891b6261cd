"""The report of a comparison: one HTML file that needs nothing else, and figures as PNG and PDF."""

import base64
import json
from functools import partial
from importlib.resources import files

import jinja2

from . import curves, learned, sets, summary
from .cuts import Subject
from .style import Panel, laid_out, render, styled


def report(results: summary.Results, title: str, subject: Subject | None) -> dict[str, bytes]:
    """The files by name. `subject` has one run's shield."""
    figures: dict[str, list[Panel]] = {
        "return": [partial(curves.returns, results)],
        "violations": [partial(curves.violations, results)],
        "growth": [partial(curves.certified, results)],
    }
    if subject is not None:
        figures["certified-set"] = [*sets.overview(subject), *learned.panels(subject)]
    written, images = {}, {}
    with styled():
        for name, panels in figures.items():
            figure = laid_out(panels, width=6) if len(panels) == 1 else laid_out(panels)
            for kind in ("png", "pdf"):
                written[f"figures/{name}.{kind}"] = render(figure, kind)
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
