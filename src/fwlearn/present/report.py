"""The HTML report, and its short form for notebooks."""

import base64
import io
import os
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, cast

import matplotlib
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from fwlearn.core.text import listed
from fwlearn.errors import DataError
from fwlearn.present.baseline import baselines
from fwlearn.present.diagnostic_plots import diagnostics_figure
from fwlearn.present.diagnostics import shown_tables
from fwlearn.present.grid import Grid
from fwlearn.present.methods_paragraph import methods_paragraph, references
from fwlearn.present.narrative import Narrative
from fwlearn.present.over_time import (
    doubts_of,
    is_over_time,
    latest,
    quantity_over_time,
    time_table,
)
from fwlearn.present.plot import figure_of
from fwlearn.present.view import View
from fwlearn.store.atomic import write_files

_DRAWING = threading.Lock()
_MISSING_GLYPH = ("ignore", re.compile("Glyph .* missing"), UserWarning, None, 0)
MEANINGS = {
    "counts": "The rows in each arm, the outcomes that are missing, and the events.",
    "follow_up": "How long rows were followed, and their fitted chance of staying uncensored "
    "until the horizon. A chance near 0 is trouble.",
    "overlap": "Whether every kind of row turns up in each arm, or at each dose. Chances near 0 or "
    "1, and mean weights far from 1, are trouble.",
    "balance": "Standardised differences (for a dose, correlations) before and after weighting. "
    "Below 0.1 is commonly called balanced.",
    "nuisance_fit": "How well each model predicts rows that it was not trained on.",
    "effective_sample_size": "How many equally weighted rows would be as informative.",
    "share_clipped": "The share of rows whose denominator was raised to its bound.",
    "share_below_quantile": "This should be close to the quantile that was asked for.",
    "instrument_strength": "How far the instrument moves the treatment. An F below 20 is weak.",
    "proxy_strength": "Partial canonical correlations. The correction divides by the needed one.",
    "extrapolated": "The share of rows with next to no counterparts, and the average without them.",
    "ill_posedness": "How much a bridge of each degree magnifies noise. 1 is not at all.",
    "moment_error": "Each bridge's held-out error over what noise would leave. Near 1 is good.",
    "levels_left_out": "Sites, firms or people in which there is nothing to compare.",
    "cells": "Each cohort's effect in each period, and whether the average pools it.",
    "cells_left_out": "The cohorts and periods that could not be compared.",
    "visits": "Who reaches each visit, who does so by way of each plan, and the largest weight.",
    "missing_by": "The rows that lack a value of `by`, and so are not in the curve.",
    "splits": "How much the answer moves from one random split to another.",
    "sizes": "The weight given to each number of basis functions.",
}


@cache
def _templates() -> Environment:
    loader = PackageLoader("fwlearn.present")
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)


@contextmanager
def _svg_settings() -> Iterator[None]:
    """Text stays text, so the browser's fonts draw any script, and equal fits give equal files.

    Only global settings can ask for that. Reports take turns, and put back only what they changed.
    """
    wanted: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "fwlearn"}
    with _DRAWING:
        before = {key: matplotlib.rcParams[key] for key in wanted}
        matplotlib.rcParams.update(wanted)
        filters = cast(list[Any], warnings.filters)
        filters.insert(0, _MISSING_GLYPH)
        try:
            yield
        finally:
            matplotlib.rcParams.update(before)
            with suppress(ValueError):
                filters.remove(_MISSING_GLYPH)


def _svg(figure: Figure | None) -> str:
    if figure is None:
        return ""
    buffer = io.BytesIO()
    with _svg_settings():
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return base64.b64encode(buffer.getvalue()).decode()


def _render(template: str, views: Sequence[View], **more: Any) -> str:
    try:
        picture, no_picture = _svg(figure_of(views)), ""
    except DataError as error:
        picture, no_picture = "", str(error)
    stories = [Narrative(view) for view in views]
    title = (
        stories[0].question
        if len(views) == 1
        else f"Effects for {listed([view.member for view in views])}"
    )
    more["time_table"] = time_table(views) if is_over_time(views) else None
    if more["time_table"]:
        title = f"What is the {quantity_over_time(views)}?"
    page = _templates().get_template(template)
    return page.render(stories=stories, title=title, picture=picture, no_picture=no_picture, **more)


def _diagnostics(view: View) -> dict[str, Any]:
    tables = [
        (name.replace("_", " ").capitalize(), MEANINGS.get(name.split()[0], ""), Grid.of(table))
        for name, table in shown_tables(view.diagnostics).items()
    ]
    acted = view.diagnostics["adjustments"].reset_index()
    adjustments = Grid.of(acted) if len(acted) else None
    return {
        "picture": _svg(diagnostics_figure(view.result)),
        "tables": tables,
        "adjustments": adjustments,
    }


def report_html(views: Sequence[View]) -> str:
    methods = methods_paragraph(views)
    judged = [latest(views)] if is_over_time(views) else views
    diagnostics = [(Narrative(view), _diagnostics(view)) for view in judged]
    return _render(
        "report.html",
        views,
        diagnostics=diagnostics,
        baselines=baselines([view.result for view in views]),
        doubts=doubts_of(views),
        methods=methods,
        references=references(methods),
    )


def write_report(path: str | os.PathLike[str], views: Sequence[View]) -> None:
    if (suffix := Path(path).suffix.lower()) not in ("", ".html", ".htm"):
        warnings.warn(
            f"The report is HTML, though {os.path.basename(path)} ends in {suffix}. Name it .html, "
            "and print it from a browser for a PDF; summary() gives Markdown and LaTeX.",
            stacklevel=3,
        )
    write_files({path: report_html(views)})


def notebook_html(views: Sequence[View]) -> str:
    return _render("notebook.html", views)
