"""A fit, or a family of fits, as what the commands print and write."""

import json
import math
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

import fwlearn as fw
from fwlearn.cli.further import Further
from fwlearn.core.text import cell
from fwlearn.present.formats import Heading, rendered
from fwlearn.present.grid import Grid
from fwlearn.present.text import csv_text, with_scale
from fwlearn.questions.curve.tables import contrast_table

OUTPUTS = ("curve.csv", "fit.json", "report.html", "marginal.csv", "event_study.csv")


@dataclass(frozen=True)
class Answer:
    """`at` and `versus` choose the table's points, and make it a contrast."""

    fit: Any
    level: float = 0.95
    at: Any = None
    versus: Any = None
    further: Further = field(default_factory=Further)

    @property
    def several(self) -> bool:
        return isinstance(self.fit, fw.Fits)

    @cached_property
    def table(self) -> pd.DataFrame:
        if self.versus is None:
            return self.fit.table(self.at, self.level)
        if self.several:
            return self.fit._stacked(
                lambda result: contrast_table(result, self.at, self.versus), self.level
            )
        return self.fit.contrast(self.at, self.versus, self.level)

    def text(self, format: str | None) -> str:
        fence = {"markdown": "```\n{}\n```", "latex": "\\begin{{verbatim}}\n{}\n\\end{{verbatim}}"}
        further = (
            fence.get(format or "", "{}").format(text.replace("\\end{", "\\end {"))
            for text in self.further.texts
        )
        return "\n\n".join([self._fit_text(format), *self.further.tables, *further])

    def _fit_text(self, format: str | None) -> str:
        summary = str(self.fit) if format is None else self.fit.summary(format)
        if self.at is None and self.versus is None:
            return summary
        title = "At the points asked for" + ", less the curve at the contrast's" * (
            self.versus is not None
        )
        title += f", with {self.level:.0%} limits" + ", on the log scale" * (
            self.table.attrs["scale"] == "log"
        )
        return (
            summary
            + "\n\n"
            + rendered(
                [Heading(title), Grid.of(self.table, list(self.table)[:-6])], format or "text"
            )
        )

    def json(self) -> str:
        curve = {"contrast" if self.versus is not None else "curve": self.table.to_dict("records")}
        curve |= self.further.json
        if not self.several:
            return as_json(_described(self.fit, self.level) | curve)
        return as_json(
            {
                "varied": self.fit._varied,
                "averages": self.fit.averages(self.level).to_dict("records"),
                **curve,
                "fits": {str(key): _described(fit, self.level) for key, fit in self.fit.items()},
            }
        )

    def files(self) -> dict[str, str | bytes]:
        from fwlearn.present.report import report_html

        fits = dict(self.fit) if self.several else {None: self.fit}
        views = self.fit._report_views()
        contents = [csv_text(with_scale(self.table)), self.fit._as_json(), report_html(views)]
        if views[0].marginal is not None:
            tables = {key: fit.marginal(self.level) for key, fit in fits.items()}
            table = (
                pd.concat(tables, names=[self.fit._varied, "quantity"])
                if self.several
                else tables[None].rename_axis("quantity")
            )
            contents.append(csv_text(table.reset_index()))
        files: dict[str, str | bytes] = dict(zip(OUTPUTS, contents, strict=False))
        if views[0].events is not None:
            files[OUTPUTS[-1]] = csv_text(self.fit.event_study(self.level))
        return files | self.further.every_file()


def _described(fit: fw.Fit, level: float) -> dict[str, Any]:
    result = fit._result
    described = {
        "estimand": result.study.estimand,
        "quantity": result.wording.quantity,
        "scale": "log" if result.wording.ratio else "identity",
        "level": level,
        "by": [axis.name for axis in result.axes],
        "average": asdict(fit.average(level)),
        "curve": fit.table(level=level).to_dict("records"),
        "tests": {
            null: {"statistic": t.statistic, "p_value": t.p_value} for null, t in fit._tests.items()
        },
        "rows": {
            "used": result.study.rows,
            "dropped": result.study.dropped,
            "weight_zero": result.study.weightless,
        },
        "diagnostics": {
            name: entry
            if isinstance(entry, dict)
            else entry.reset_index(drop=not entry.index.name).to_dict("records")
            for name, entry in fit.diagnostics.items()
        },
        "warnings": [notice.text for notice in result.warnings],
    }
    if result.marginal:
        described["marginal"] = fit.marginal(level).to_dict("index")
    if result.events:
        described["event_study"] = fit.event_study(level).to_dict("records")
    if result.learned:
        described["calibration"] = asdict(fit.calibration(level))
        described["targeting"] = fit.targeting(level).to_dict("records")
        described["importance"] = fit.importance().to_dict()
    return described


def as_json(content: Any) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list):
            return [plain(item) for item in value]
        if value is pd.NaT or (isinstance(value, float) and not math.isfinite(value)):
            return None
        return cell(value) if isinstance(value, pd.Timestamp) else value

    return json.dumps(plain(content), indent=1, allow_nan=False)
