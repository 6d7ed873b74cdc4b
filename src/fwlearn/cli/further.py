"""The questions that need the rows again: subgroups, hidden confounding, and whom to treat."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

import fwlearn as fw
from fwlearn.cli.arguments import names, number_or_text
from fwlearn.core.arrays import Array
from fwlearn.core.text import number
from fwlearn.errors import DataError
from fwlearn.present.baseline import baselines
from fwlearn.present.formats import rendered
from fwlearn.present.policy_text import rule_lines
from fwlearn.present.text import csv_text, with_scale
from fwlearn.questions.bounds.bounder import no_bounds
from fwlearn.questions.bounds.sensitivity import checked_strength
from fwlearn.questions.rules.costs import check_budget
from fwlearn.tables import File, column_names, read_table
from fwlearn.tables.axis import as_numbers, labels_of

FURTHER_OUTPUTS = ("sensitivity.csv", "policy.json", "baseline.csv", "subgroups.csv", "forest.png")


@dataclass
class Further:
    """Their answers, for each kind of output."""

    tables: list[str] = field(default_factory=list)  # already in the format that was asked for
    texts: list[str] = field(default_factory=list)
    json: dict[str, Any] = field(default_factory=dict)
    files: dict[str, str | bytes] = field(default_factory=dict)
    pictures: dict[str, Any] = field(default_factory=dict)  # drawn only if they are to be saved

    def every_file(self) -> dict[str, str | bytes]:
        from fwlearn.present.canvas import as_bytes, new_figure
        from fwlearn.present.forest_plot import draw_forest

        files = dict(self.files)
        for name, subgroups in self.pictures.items():
            draw_forest(figure := new_figure(shown=False), subgroups._forest())
            files[name] = as_bytes(figure, "png")
        return files


@dataclass(frozen=True)
class Questions:
    """strength, policy: the arguments of `sensitivity` and of `policy`, if they were asked for."""

    level: float
    strength: dict[str, Any] | None
    benchmark: list[str] | dict[str, list[str]] | None
    policy: dict[str, Any] | None
    rule: Any
    worth: dict[str, Any]
    subgroups: list[str] | None
    baseline: bool
    format: str | None

    @classmethod
    def of(cls, given: dict[str, Any], file: File) -> Self:
        """As much is checked here as can be before the fit, which may be long."""
        worth = {
            "cost": _cost(given.get("cost"), given, file),
            "minimize": bool(given.get("minimize")),
        }
        depth, budget, column = (given.get(name) for name in ("depth", "budget", "value"))
        policy = None
        if given.get("policy") or depth is not None or budget is not None:
            levels = (
                None
                if str(depth).lower() == "none" and depth
                else number_or_text(depth or "2", int)
            )
            policy = {"depth": levels, "budget": budget}
            check_budget(budget)
        elif column is None and (given.get("cost") or worth["minimize"]):
            raise DataError("--cost and --minimize are for --policy or --value. Add one.")
        asked = given.get("robustness") or given.get("benchmark")
        benchmark = _benchmark(given.get("benchmark") or [], file) if asked else None
        rule = None if column is None else _rule(file, column)
        subgroups = given.get("subgroups") and names(given["subgroups"], file)
        strength = _strength(given.get("sensitivity"))
        trial = (subgroups, bool(given.get("baseline")))
        return cls(
            given["level"], strength, benchmark, policy, rule, worth, *trial, given["format"]
        )

    def check_bounds_for(self, estimand: Any) -> None:
        asked = self.strength or self.benchmark is not None
        interpretation = estimand._interpretation()
        if asked and interpretation.confounding is None:
            raise no_bounds(type(estimand).__name__, interpretation.why_no_bounds)

    def answer(self, fit: Any, at: Any, further: Further) -> None:
        """Each answer is added as it comes, so that a later refusal does not cost it."""
        if self.baseline:
            self._baseline(fit, further)
        if self.subgroups is not None:
            self._subgroups(fit, further)
        if self.strength:
            self._sensitivity(fit, at, further)
        if self.benchmark is not None:
            each = {
                key: own.robustness(self.level, self.benchmark)
                for key, own in _members(fit).items()
            }
            further.texts += map(str, each.values())
            further.json["robustness"] = _keyed(
                {
                    key: {k: v for k, v in vars(one).items() if not k.startswith("_")}
                    | {"benchmark": one.benchmark.reset_index().to_dict("records")}
                    for key, one in each.items()
                }
            )
        if self.policy:
            policy = fit.policy(**self.policy, **self.worth)
            further.texts.append(str(policy))
            further.files["policy.json"] = policy._as_json()
            further.json["policy"] = {
                "rule": rule_lines(policy._decision),
                "value": asdict(policy.value(self.level)),
            }
        if self.rule is not None:
            value = fit.value(self.rule, self.level, **self.worth)
            shown = [number(v, value.std_error) for v in (value.estimate, value.lower, value.upper)]
            further.texts.append(
                f"Your rule's gain over the best single arm: {shown[0]} ({100 * self.level:g}% "
                f"interval {shown[1]} to {shown[2]})."
            )
            further.json["value"] = asdict(value)

    def _baseline(self, fit: Any, further: Further) -> None:
        members = _members(fit)
        if self.format is None:  # otherwise the summary has it
            for grid, key in baselines([own._result for own in members.values()]):
                further.tables.append(rendered([grid, [key]], "text"))
        _add_tables("baseline", {k: own.baseline() for k, own in members.items()}, fit, further)

    def _subgroups(self, fit: Any, further: Further) -> None:
        each = {}
        for key, own in _members(fit).items():
            every = self.subgroups == ["all"] and "all" not in own._result.study.covariates
            each[key] = own.subgroups(None if every else self.subgroups, self.level)
            further.tables.append(each[key].summary(self.format or "text"))
        _add_tables(
            "subgroups", {k: with_scale(one.table()) for k, one in each.items()}, fit, further
        )
        further.pictures = {
            "forest.png" if key is None else f"forest-{k + 1}.png": one
            for k, (key, one) in enumerate(each.items())
        }

    def _sensitivity(self, fit: Any, at: Any, further: Further) -> None:
        described, tables = {}, {}
        for key, own in _members(fit).items():
            bounds = own.sensitivity(**self.strength or {})
            further.texts.append(str(bounds))
            average = asdict(bounds.average(self.level))
            tables[key] = (
                pd.DataFrame([average]) if own._result.learned else bounds.table(at, self.level)
            )
            described[key] = {"average": average, "curve": tables[key].to_dict("records")}
        further.json["sensitivity"] = _keyed(described)
        further.files["sensitivity.csv"] = csv_text(_stacked(tables, fit))


def _stacked(tables: dict[Any, pd.DataFrame], fit: Any) -> pd.DataFrame:
    if None in tables:
        return tables[None]
    return pd.concat(tables, names=[fit._varied]).reset_index(0, allow_duplicates=True)


def _add_tables(name: str, tables: dict[Any, pd.DataFrame], fit: Any, further: Further) -> None:
    further.json[name] = _keyed({key: own.to_dict("records") for key, own in tables.items()})
    further.files[f"{name}.csv"] = csv_text(_stacked(tables, fit))


def _members(fit: Any) -> dict[Any, Any]:
    return dict(fit) if isinstance(fit, fw.Fits) else {None: fit}


def _keyed(answers: dict[Any, Any]) -> Any:
    return answers[None] if None in answers else {str(key): one for key, one in answers.items()}


def _benchmark(entries: list[str], file: File) -> list[str] | dict[str, list[str]]:
    columns = (
        column_names(file) if any("=" in entry for entry in entries) and file.path != "-" else []
    )
    grouped = [
        entry for entry in entries if "=" in entry and not set(names([entry], file)) <= set(columns)
    ]
    plain = names([entry for entry in entries if entry not in grouped], file)
    groups = {name: names([own], file) for name, _, own in (e.partition("=") for e in grouped)}
    return {name: [name] for name in plain} | groups if groups else plain


def _strength(text: str | None) -> dict[str, Any] | None:
    if text is None:
        return None
    name, _, values = text.partition("=")
    if name not in ("odds", "r2"):
        raise DataError(f"--sensitivity takes odds=2, say, or r2=0.03,0.03, not {text!r}.")
    numbers = [number_or_text(value) for value in values.split(",")]
    strength = {"odds": None, "r2": None} | {name: numbers if len(numbers) > 1 else numbers[0]}
    checked_strength(**strength)
    return strength


def _cost(entries: list[str] | None, given: dict[str, Any], file: File) -> Any:
    def read(text: str) -> Any:
        """A column that the fit will not keep is read here."""
        cost = number_or_text(text)
        kept = names([*given["covariates"], *(given["by"] or [])], file)
        if not isinstance(cost, str) or cost in kept:
            return cost
        return as_numbers(read_table(file, [cost], amounts=[cost])[cost])

    if not entries or (len(entries) == 1 and "=" not in entries[0]):
        return read(entries[0]) if entries else 0
    if not all("=" in entry for entry in entries):
        raise DataError("--cost takes one number or column, or ARM=COST for each arm.")
    return {arm: read(cost) for arm, _, cost in (e.rpartition("=") for e in entries)}


def _rule(file: File, name: str) -> Array:
    column = read_table(file, [name], labels=[name])[name]
    distinct, place = np.unique(column.values, return_inverse=True)
    return np.array([*labels_of(column, distinct[~np.isnan(distinct)]), None], object)[place]
