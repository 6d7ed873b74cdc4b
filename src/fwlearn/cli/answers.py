"""Turn a fit, or a family of fits, into what the commands print and write.

A *family* has one fit for each of several arms, quantiles or horizons. A *contrast* is the curve
minus its value at one reference point. *Further answers* are the results of the extra analyses that
options such as --subgroups, --sensitivity and --policy ask for.
"""

import json
import math
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

import fwlearn as fw
from fwlearn.cli.further import FurtherAnswers
from fwlearn.core.text import format_value
from fwlearn.present.formats import Heading, rendered
from fwlearn.present.text import csv_text, with_scale
from fwlearn.present.text_table import TextTable
from fwlearn.present.view import by_columns
from fwlearn.questions.curve.tables import contrast_table

OUTPUTS = ("curve.csv", "fit.json", "report.html", "marginal.csv", "event_study.csv")


@dataclass(frozen=True)
class CommandOutput:
    """This holds a command's fit and further answers, and formats them as text, JSON or files.

    fit: a `Fit` or a `Fits`.
    level: the confidence level of the tables.
    at: the points at which to tabulate the curve (--at), or None for the default grid.
    versus: the reference point of --contrast, or None. The curve's value at this point is
        subtracted from every estimate in the table.
    further: the answers to options such as --subgroups and --policy.
    """

    fit: Any
    level: float = 0.95
    at: Any = None
    versus: Any = None
    further: FurtherAnswers = field(default_factory=FurtherAnswers)

    @property
    def is_family(self) -> bool:
        """Say whether the command made several fits, as for several arms or horizons."""
        return isinstance(self.fit, fw.Fits)

    @cached_property
    def table(self) -> pd.DataFrame:
        """Tabulate the curve, or its contrast, at the points that were asked for."""
        if self.versus is None:
            return self.fit.table(self.at, self.level)
        if self.is_family:
            return self.fit._stacked(
                lambda result: contrast_table(result, self.at, self.versus), self.level
            )
        return self.fit.contrast(self.at, self.versus, self.level)

    def text(self, format: str | None) -> str:
        """Format the fit's summary and any further answers as text, Markdown or LaTeX.

        format: "text", "markdown" or "latex" gives the full summary, with a paragraph on the
            methods. None gives plain text without that paragraph.
        """
        parts = [str(self.fit) if format is None else self.fit.summary(format)]
        if self.at is not None or self.versus is not None:
            parts.append(self._points_text(format or "text"))
        parts += self.further.tables
        parts += [_verbatim(text, format) for text in self.further.texts]
        return "\n\n".join(parts)

    def _points_text(self, format: str) -> str:
        """Format the table of the curve at the points of --at or --contrast, under a heading."""
        title = "At the points asked for"
        if self.versus is not None:
            title += ", less the curve at the point given to --contrast"
        title += f", with {self.level:.0%} limits"
        if self.table.attrs["scale"] == "log":
            title += ", on the log scale"
        unrounded_columns = by_columns(self.table)
        table = TextTable.of(self.table, exact=unrounded_columns)
        return rendered([Heading(title), table], format)

    def json(self) -> str:
        """Format the fit's results and any further answers as one JSON object."""
        table_name = "curve" if self.versus is None else "contrast"
        asked_for = {table_name: self.table.to_dict("records"), **self.further.json}
        if not self.is_family:
            return as_json(_describe_fit(self.fit, self.level) | asked_for)
        return as_json(
            {
                "varied": self.fit._varied,  # What differs between the fits, such as "horizon".
                "averages": self.fit.averages(self.level).to_dict("records"),
                **asked_for,
                "fits": {str(key): _describe_fit(fit, self.level) for key, fit in self.fit.items()},
            }
        )

    def files(self) -> dict[str, str | bytes]:
        """Return the contents of each file that --out writes, under its name."""
        from fwlearn.present.report import report_html

        # A view holds the results that a report shows for one fit. A family has several views.
        views = self.fit._report_views()
        first_view = views[0]
        files: dict[str, str | bytes] = {
            # If the estimates are log ratios, `with_scale` adds columns for the ratios.
            "curve.csv": csv_text(with_scale(self.table)),
            "fit.json": self.fit._as_json(),
            "report.html": report_html(views),
        }
        if first_view.marginal is not None:
            files["marginal.csv"] = csv_text(self._marginal_table().reset_index())
        if first_view.events is not None:
            files["event_study.csv"] = csv_text(self.fit.event_study(self.level))
        return files | self.further.every_file()

    def _marginal_table(self) -> pd.DataFrame:
        """Tabulate the arms' means and their contrasts, for the fit or for each in the family."""
        if not self.is_family:
            return self.fit.marginal(self.level).rename_axis("quantity")
        tables = {key: fit.marginal(self.level) for key, fit in self.fit.items()}
        return pd.concat(tables, names=[self.fit._varied, "quantity"])


def _verbatim(text: str, format: str | None) -> str:
    """Wrap plain text in a code block, so that Markdown or LaTeX keeps its spacing and symbols."""
    text = text.replace("\\end{", "\\end {")  # A label must not end LaTeX's verbatim block.
    if format == "markdown":
        return f"```\n{text}\n```"
    if format == "latex":
        return f"\\begin{{verbatim}}\n{text}\n\\end{{verbatim}}"
    return text


def _describe_fit(fit: fw.Fit, level: float) -> dict[str, Any]:
    """Gather one fit's answers and diagnostics, as dictionaries and lists for JSON."""
    result = fit._result
    description = {
        "estimand": result.study.estimand,
        "quantity": result.wording.quantity,
        "scale": "log" if result.wording.ratio else "identity",
        "level": level,
        "by": [axis.name for axis in result.axes],
        "average": asdict(fit.average(level)),
        "curve": fit.table(level=level).to_dict("records"),
        "tests": {
            null: {"statistic": test.statistic, "p_value": test.p_value}
            for null, test in fit._tests.items()
        },
        "rows": {
            "used": result.study.rows,
            "dropped": result.study.dropped,
            "weight_zero": result.study.weightless,
        },
        "diagnostics": {name: _as_records(entry) for name, entry in fit.diagnostics.items()},
        "warnings": [notice.text for notice in result.notices],
    }
    if result.has_arm_means:
        description["marginal"] = fit.marginal(level).to_dict("index")
    if result.event_study:
        description["event_study"] = fit.event_study(level).to_dict("records")
    if result.learned_basis:
        description["calibration"] = asdict(fit.calibration(level))
        description["targeting"] = fit.targeting(level).to_dict("records")
        description["importance"] = fit.importance().to_dict()
    return description


def _as_records(entry: Any) -> Any:
    """Convert one of a fit's diagnostics to lists and dictionaries, for writing as JSON.

    A data frame becomes a list with a dictionary for each row, which includes the index if the
    index has a name. A dictionary is returned as it is.
    """
    if isinstance(entry, dict):
        return entry
    table = entry.reset_index(drop=not entry.index.name)
    return table.to_dict("records")


def as_json(content: Any) -> str:
    """Write dictionaries and lists as strict JSON."""
    return json.dumps(_json_safe(content), indent=1, allow_nan=False)


def _json_safe(value: Any) -> Any:
    """Convert dates to text, and missing or infinite numbers to None, for writing as JSON."""
    if isinstance(value, dict):
        return {key: _json_safe(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_json_safe(item) for item in value]
    if value is pd.NaT or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return format_value(value) if isinstance(value, pd.Timestamp) else value
