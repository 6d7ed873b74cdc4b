"""Write the HTML report, and its short form for notebooks."""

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
from fwlearn.present.baseline import captioned_baselines
from fwlearn.present.diagnostic_plots import diagnostics_figure
from fwlearn.present.diagnostics import shown_tables
from fwlearn.present.methods_paragraph import methods_paragraph, references
from fwlearn.present.narrative import Narrative
from fwlearn.present.over_time import (
    distinct_warnings,
    is_over_time,
    latest,
    quantity_over_time,
    time_table,
)
from fwlearn.present.plot import figure_of
from fwlearn.present.text_table import TextTable
from fwlearn.present.tipping import tipping_sentence
from fwlearn.present.tipping_plot import tipping_figure
from fwlearn.present.view import View
from fwlearn.store.atomic import write_files

_SVG_SETTINGS_LOCK = threading.Lock()
_IGNORE_MISSING_GLYPHS = ("ignore", re.compile("Glyph .* missing"), UserWarning, None, 0)

# The report explains each table of diagnostics with one of these captions.
CAPTIONS = {
    "counts": "The rows in each arm, the outcomes that are missing, and the events.",
    "crude": "The same comparison with no adjustment. A risk over time is by Kaplan-Meier.",
    "median_follow_up": "How long a typical row would have been followed, had it had no event.",
    "follow_up": "How long rows were followed (the median is by reverse Kaplan-Meier), and their "
    "fitted chance of staying uncensored until the horizon. A chance near 0 is trouble.",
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
    "treatment_variance": "How much of the treatment's variance the covariates leave to compare.",
    "census": "The number of rows, or cells, in which the whole target population was given.",
    "splits": "How much the answer moves from one random split to another.",
    "sizes": "The weight given to each number of basis functions.",
}


def write_report(path: str | os.PathLike[str], views: Sequence[View]) -> None:
    """Write the HTML report to a file, and warn if its name has another suffix, such as .pdf."""
    suffix = Path(path).suffix.lower()
    if suffix not in ("", ".html", ".htm"):
        warnings.warn(
            f"The report is HTML, though {os.path.basename(path)} ends in {suffix}. Name it .html, "
            "and print it from a browser for a PDF; summary() gives Markdown and LaTeX.",
            stacklevel=3,
        )
    write_files({path: report_html(views)})


def report_html(views: Sequence[View]) -> str:
    """Return the report of one fit, or of a family of fits, as a self-contained page.

    views: the answers of each fit.
    """
    methods = methods_paragraph(views)
    # For fits at several time horizons, only the last horizon's diagnostics are shown.
    diagnosed = [latest(views)] if is_over_time(views) else views
    return _fill_template(
        "report.html",
        views,
        diagnostics=[(Narrative(view), _diagnostics_section(view)) for view in diagnosed],
        # A tipping point is how unusual the missing outcomes must be to change the conclusion.
        tipping=[_tipping_section(view) for view in diagnosed if view.tipping],
        baselines=captioned_baselines([view.result for view in views]),
        warnings=distinct_warnings(views),
        methods=methods,
        references=references(methods),
    )


def notebook_html(views: Sequence[View]) -> str:
    """Return the short form of the report, which a notebook shows for a fit."""
    return _fill_template("notebook.html", views)


def _fill_template(template: str, views: Sequence[View], **variables: Any) -> str:
    """Render an HTML template with the fits' title, plot and descriptions.

    Any other `variables` are passed on to the template. If the fits cannot be plotted, the template
    is given the reason in place of the plot.
    """
    picture = ""
    why_no_picture = ""
    try:
        picture = _encoded_svg(figure_of(views))
    except DataError as error:
        why_no_picture = str(error)

    narratives = [Narrative(view) for view in views]
    table_over_time = None
    if is_over_time(views):
        table_over_time = time_table(views)
        title = f"What is the {quantity_over_time(views)}?"
    elif len(views) == 1:
        title = narratives[0].question
    else:
        title = f"Effects for {listed([view.fit_name for view in views])}"

    page = _templates().get_template(template)
    return page.render(
        narratives=narratives,
        title=title,
        picture=picture,
        why_no_picture=why_no_picture,
        time_table=table_over_time,
        **variables,
    )


def _tipping_section(view: View) -> dict[str, Any]:
    """Gather the sentences and the picture of a fit's tipping points, for the report.

    A tipping point is how far one arm's missing outcomes must differ from those of similar observed
    people to change the conclusion.
    """
    fit_name = view.fit_name  # In a family of fits, this is a name such as "quantile 0.25".
    return {
        "fit_name": fit_name,
        "sentences": [tipping_sentence(view.result, tipping) for tipping in view.tipping],
        "picture": _encoded_svg(tipping_figure(view.result, view.tipping)),
    }


def _diagnostics_section(view: View) -> dict[str, Any]:
    """Gather what the diagnostics section of the report shows for one fit.

    That is the plot of propensities and balance, each diagnostic table with its title and caption,
    and the table of the safeguards that acted.
    """
    tables = []
    for name, table in shown_tables(view.diagnostics).items():
        title = name.replace("_", " ").capitalize()
        # For a name such as "balance (the 15 least balanced of 50)", the key is "balance".
        caption_key = name.split()[0]
        tables.append((title, CAPTIONS.get(caption_key, ""), TextTable.of(table)))
    safeguards = view.diagnostics["adjustments"].reset_index()
    return {
        "picture": _encoded_svg(diagnostics_figure(view.result)),
        "tables": tables,
        "adjustments": TextTable.of(safeguards) if len(safeguards) else None,
    }


@cache
def _templates() -> Environment:
    """Load the templates, which escape every value that is put into them."""
    loader = PackageLoader("fwlearn.present")
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)


def _encoded_svg(figure: Figure | None) -> str:
    """Return a figure as SVG in base 64, to embed in a page. No figure gives an empty text."""
    if figure is None:
        return ""
    buffer = io.BytesIO()
    with _svg_settings():
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return base64.b64encode(buffer.getvalue()).decode()


@contextmanager
def _svg_settings() -> Iterator[None]:
    """Temporarily make Matplotlib write reproducible SVG files, with text kept as text.

    The browser then draws the text with its own fonts, so labels in any alphabet are readable, and
    Matplotlib's warnings of missing glyphs can be ignored.

    Matplotlib offers these options only as global settings. So a lock lets one thread at a time
    change them, and only the settings changed here are restored afterwards.
    """
    settings: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "fwlearn"}
    with _SVG_SETTINGS_LOCK:
        previous = {key: matplotlib.rcParams[key] for key in settings}
        matplotlib.rcParams.update(settings)
        filters = cast(list[Any], warnings.filters)
        filters.insert(0, _IGNORE_MISSING_GLYPHS)
        try:
            yield
        finally:
            matplotlib.rcParams.update(previous)
            with suppress(ValueError):
                filters.remove(_IGNORE_MISSING_GLYPHS)
