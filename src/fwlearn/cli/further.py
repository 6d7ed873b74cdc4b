"""Answer the options that ask for more than the curve, such as --subgroups and --policy.

Most of these further questions need the input rows, so they are answered straight after the fit.

Here `fit` is a `Fit` or a family of fits. A family has one member for each of several arms,
quantiles or horizons, under a key such as the arm's label. Answers are gathered in dictionaries
with the same keys. A single fit is treated as a family of one, whose key is None.
"""

import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import pandas as pd

import fwlearn as fw
from fwlearn.cli.further_flags import (
    read_benchmark,
    read_costs,
    read_policy,
    read_rule,
    read_strength,
    read_subgroups,
    read_tipping,
    refuse_unused_objective,
)
from fwlearn.core.arrays import Array
from fwlearn.core.text import format_value, number
from fwlearn.errors import DataError
from fwlearn.inference.estimates import Estimate
from fwlearn.present.baseline import captioned_baselines
from fwlearn.present.formats import Heading, rendered
from fwlearn.present.policy_text import rule_lines
from fwlearn.present.text import csv_text, with_scale
from fwlearn.present.text_table import TextTable
from fwlearn.questions.bounds.bounder import no_bounds
from fwlearn.tables import File, read_table
from fwlearn.tables.axis import as_numbers

FURTHER_OUTPUTS = (
    "sensitivity.csv",
    "policy.json",
    "baseline.csv",
    "subgroups.csv",
    "forest.png",
    "by_cohort.csv",
    "by_time.csv",
    "tipping_point.csv",
    "targeting.csv",
)


@dataclass
class FurtherAnswers:
    """This collects the answers to options such as --subgroups, ready to be printed or saved.

    tables: tables to print, already laid out as the text, Markdown or LaTeX that --format asks for.
    texts: other answers to print, as plain text.
    json: the entries to add to the JSON output.
    files: the contents of each file to save, under its name.
    forests: the `Subgroups` to draw in each forest plot, under the name of its file. The plots are
        drawn only if they are to be saved.
    """

    tables: list[str] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    json: dict[str, Any] = field(default_factory=dict)
    files: dict[str, str | bytes] = field(default_factory=dict)
    forests: dict[str, Any] = field(default_factory=dict)

    def add_tables(self, name: str, tables: dict[Any, pd.DataFrame], fit: Any) -> None:
        """Add one answer to the JSON output under `name`, and to the files as `name`.csv.

        `tables` has the answer's table for each fit of a family, or for a single fit under None.
        """
        records = {key: table.to_dict("records") for key, table in tables.items()}
        self.json[name] = _json_by_member(records)
        self.files[f"{name}.csv"] = csv_text(_stacked(tables, fit))

    def every_file(self) -> dict[str, str | bytes]:
        """Draw the forest plots, and return them with the other files."""
        from fwlearn.present.canvas import as_bytes, new_figure
        from fwlearn.present.forest_plot import draw_forest

        files = dict(self.files)
        for name, subgroups in self.forests.items():
            figure = new_figure(shown=False)
            draw_forest(figure, subgroups._forest())
            files[name] = as_bytes(figure, "png")
        return files


@dataclass(frozen=True)
class FurtherQuestions:
    """This holds the further analyses that a command's options ask for, such as --policy.

    The field of an analysis that was not asked for is None, False or empty. The exception is
    `benchmark`, for which only None means that it was not asked for.

    level: the confidence level.
    strength: the assumed strength of hidden confounding, as the arguments of `Fit.sensitivity`.
    benchmark: the covariates for `Fit.robustness` to compare a hidden confounder with. An empty
        list asks for that analysis without naming any.
    policy: the arguments of `Fit.policy`: `depth`, of the rule's decision tree, and `budget`, the
        largest share of the rows that it may treat.
    rule: the arm that the user's rule gives each row, for `Fit.value`.
    objective: the arguments `cost` and `minimize`, which `Fit.policy` and `Fit.value` share.
    subgroups: the columns for `Fit.subgroups`, each mapped to its cut points or to None. The value
        {"all": None} asks for every covariate.
    predicted: each row's predicted effect, for `Fit.targeting` and `Fit.calibration`.
    baseline: whether to describe the covariates in each arm.
    along: "cohort", "time" or both. Each asks `Fit.event_study` for a table of effects.
    tipping: the arguments `shifts` and `arm` of `Fit.tipping_point`.
    format: the value of --format.
    """

    level: float
    strength: dict[str, Any] | None
    benchmark: list[str] | dict[str, list[str]] | None
    policy: dict[str, Any] | None
    rule: Any
    objective: dict[str, Any]
    subgroups: dict[str, Any] | None
    predicted: Array | None
    baseline: bool
    along: list[str]
    tipping: dict[str, Any] | None
    format: str | None

    @classmethod
    def of(cls, parsed: dict[str, Any], file: File) -> Self:
        """Read the questions from a command's options, and make the checks that need no fit."""
        objective = {"cost": read_costs(parsed, file), "minimize": bool(parsed.get("minimize"))}
        policy = read_policy(parsed)
        rule_column = parsed.get("value")
        if policy is None and rule_column is None:
            refuse_unused_objective(parsed)
        benchmark = None
        if parsed.get("robustness") or parsed.get("benchmark"):
            benchmark = read_benchmark(parsed.get("benchmark") or [], file)
        rule = None if rule_column is None else read_rule(file, rule_column)
        along = [name for entry in parsed.get("along") or [] for name in entry.split(",")]
        if not set(along) <= {"cohort", "time"}:
            raise DataError(f"--along must be cohort or time, not {','.join(along)!r}.")
        subgroups = parsed.get("subgroups")
        if subgroups:
            subgroups = read_subgroups(subgroups, file)
        predicted = parsed.get("predicted")
        if predicted:
            predicted = as_numbers(read_table(file, [predicted], amounts=[predicted])[predicted])
        return cls(
            level=parsed["level"],
            strength=read_strength(parsed.get("sensitivity")),
            benchmark=benchmark,
            policy=policy,
            rule=rule,
            objective=objective,
            subgroups=subgroups,
            predicted=predicted,
            baseline=bool(parsed.get("baseline")),
            along=along,
            tipping=read_tipping(parsed),
            format=parsed["format"],
        )

    def check_bounds_for(self, estimand: Any) -> None:
        """Refuse --sensitivity and --robustness if the estimand does not support them.

        Both need bounds on the bias from a hidden confounder, which only some estimands have.
        """
        needs_bounds = self.strength or self.benchmark is not None
        applicable_analyses = estimand._applicable_analyses()
        if needs_bounds and applicable_analyses.confounding is None:
            raise no_bounds(type(estimand).__name__, applicable_analyses.why_no_bounds)

    def answer(self, fit: Any, at: Any, answers: FurtherAnswers) -> None:
        """Run each analysis that was asked for, and add its results to `answers`.

        `answers` is filled in as the work goes, so the earlier results survive if a later analysis
        raises an error.

        at: the points at which --sensitivity bounds the curve, or None for the default grid.
        """
        if self.baseline:
            self._add_baseline(fit, answers)
        for along in self.along:
            self._add_effects_along(fit, along, answers)
        if self.subgroups is not None:
            self._add_subgroups(fit, answers)
        if self.strength:
            self._add_sensitivity(fit, at, answers)
        if self.benchmark is not None:
            self._add_robustness(fit, answers)
        if self.tipping:
            self._add_tipping_point(fit, answers)
        if self.policy:
            self._add_policy(fit, answers)
        if self.rule is not None:
            self._add_value(fit, answers)
        if self.predicted is not None:
            self._add_evaluation_of_predictions(fit, answers)

    def _add_baseline(self, fit: Any, answers: FurtherAnswers) -> None:
        """Add the table of baseline covariates in each arm to `answers`."""
        members = _members(fit)
        if self.format is None:  # Otherwise the summary has this table.
            results = [member._result for member in members.values()]
            for table, caption in captioned_baselines(results):
                answers.tables.append(rendered([table, [caption]], "text"))
        tables = {key: member.baseline() for key, member in members.items()}
        answers.add_tables("baseline", tables, fit)

    def _add_effects_along(self, fit: Any, along: str, answers: FurtherAnswers) -> None:
        """Add a table of a difference-in-differences effect by cohort, or by period, to `answers`.

        `along` is "cohort" or "time". A cohort is the units that start the treatment together.
        """
        table = fit.event_study(self.level, along=along)
        heading = Heading(f"The effect by {along}, with {self.level:.0%} limits")
        # The cohorts or periods are labels, so they are shown as text and are not rounded.
        text_table = TextTable.of(table.astype({along: str}), exact=[along])
        answers.tables.append(rendered([heading, text_table], self.format or "text"))
        answers.add_tables(f"by_{along}", {None: table}, fit)

    def _add_subgroups(self, fit: Any, answers: FurtherAnswers) -> None:
        """Estimate the average effect in each subgroup of the columns that --subgroups names.

        The resulting tables and forest plots are added to `answers`, which collects the output.
        """
        # A family has several member fits, each under a key such as its horizon. A single fit is
        # treated as one member, under the key None.
        by_member = {}
        for key, member in _members(fit).items():
            columns = self.subgroups
            # "all" asks for every covariate, unless one of them is itself named "all".
            if columns == {"all": None} and "all" not in member._result.study.covariates:
                columns = None
            by_member[key] = member.subgroups(columns, self.level)
            answers.tables.append(by_member[key].summary(self.format or "text"))
        # If the estimates are log ratios, `with_scale` adds columns for the ratios.
        tables = {key: with_scale(subgroups.table()) for key, subgroups in by_member.items()}
        answers.add_tables("subgroups", tables, fit)
        for position, (key, subgroups) in enumerate(by_member.items(), start=1):
            name = "forest.png" if key is None else _member_forest_name(position)
            answers.forests[name] = subgroups

    def _add_sensitivity(self, fit: Any, at: Any, answers: FurtherAnswers) -> None:
        """Bound the average and the curve under hidden confounding of the given strength."""
        assert self.strength is not None
        descriptions = {}
        tables = {}
        for key, member in _members(fit).items():
            bounds = member.sensitivity(**self.strength)
            answers.texts.append(str(bounds))
            average = asdict(bounds.average(self.level))
            # A curve on a learned basis has no grid to tabulate, so the table has only the average.
            if member._result.learned_basis:
                tables[key] = pd.DataFrame([average])
            else:
                tables[key] = bounds.table(at, self.level)
            descriptions[key] = {"average": average, "curve": tables[key].to_dict("records")}
        answers.json["sensitivity"] = _json_by_member(descriptions)
        answers.files["sensitivity.csv"] = csv_text(_stacked(tables, fit))

    def _add_robustness(self, fit: Any, answers: FurtherAnswers) -> None:
        """Find how much hidden confounding would overturn the average."""
        by_member = {
            key: member.robustness(self.level, self.benchmark)
            for key, member in _members(fit).items()
        }
        descriptions = {}
        for key, robustness in by_member.items():
            answers.texts.append(str(robustness))
            fields = vars(robustness)
            public = {name: value for name, value in fields.items() if not name.startswith("_")}
            public["benchmark"] = robustness.benchmark.reset_index().to_dict("records")
            descriptions[key] = public
        answers.json["robustness"] = _json_by_member(descriptions)

    def _add_tipping_point(self, fit: Any, answers: FurtherAnswers) -> None:
        """Find how different the missing outcomes must be to change the conclusion.

        If the outcome was fitted at several follow-up times (horizons), only the last is examined.
        """
        assert self.tipping is not None
        # This has each of several fits under its key, or a single fit under None.
        members = _members(fit)
        if None not in members and fit._varied == "horizon":
            members = {max(members): members[max(members)]}
        descriptions = {}
        tables = {}
        for key, member in members.items():
            tipping_point = member.tipping_point(**self.tipping, level=self.level)
            heading = "" if key is None else f"At {fit._varied} {format_value(key)}:\n"
            answers.texts.append(f"{heading}{tipping_point}")
            tables[key] = with_scale(tipping_point.table())
            records = tables[key].to_dict("records")
            descriptions[key] = {"shift": tipping_point.shift, "table": records}
        answers.json["tipping_point"] = _json_by_member(descriptions)
        answers.files["tipping_point.csv"] = csv_text(_stacked(tables, fit))

    def _add_policy(self, fit: Any, answers: FurtherAnswers) -> None:
        """Learn a treatment rule from the fit, and add the rule and its value to `answers`."""
        assert self.policy is not None
        policy = fit.policy(**self.policy, **self.objective)
        answers.texts.append(str(policy))
        answers.files["policy.json"] = policy._as_json()
        answers.json["policy"] = {
            "rule": rule_lines(policy._decision),
            "value": asdict(policy.value(self.level)),
        }

    def _add_evaluation_of_predictions(self, fit: Any, answers: FurtherAnswers) -> None:
        """Evaluate the user's own predicted effects, from --predicted, and add that to `answers`.

        The calibration slope says whether the predictions are of the right size, and is ideally 1.
        The targeting curve says whether the rows with the best predictions really benefit most.
        """
        if isinstance(fit, fw.Fits):
            # `_varied` names what differs between the fits, such as "arm" or "horizon".
            raise DataError(f"--predicted judges the effect of one {fit._varied}. Name only one.")
        minimize = self.objective["minimize"]
        targeting = fit.targeting(self.level, minimize=minimize, predicted=self.predicted)
        calibration = fit.calibration(self.level, predicted=self.predicted)
        area = targeting.attrs["area"]
        answers.texts.append(
            f"Your predictions' calibration slope (1 is ideal): "
            f"{self._with_interval(calibration)}.\n"
            f"The area under their targeting curve: {self._with_interval(area)}."
        )
        answers.json["predicted"] = {
            "calibration": asdict(calibration),
            "area": asdict(area),
            "targeting": targeting.to_dict("records"),
        }
        answers.files["targeting.csv"] = csv_text(targeting)

    def _with_interval(self, value: Estimate) -> str:
        """Write an estimate, followed by its interval in brackets."""
        estimate, lower, upper = (
            number(x, value.std_error) for x in (value.estimate, value.lower, value.upper)
        )
        return f"{estimate} ({100 * self.level:g}% interval {lower} to {upper})"

    def _add_value(self, fit: Any, answers: FurtherAnswers) -> None:
        """Estimate how much the user's treatment rule gains, and add that to `answers`.

        The gain is over the best rule that gives everyone the same treatment.
        """
        value = fit.value(self.rule, self.level, **self.objective)
        answers.texts.append(
            f"Your rule's gain over the best single arm: {self._with_interval(value)}."
        )
        answers.json["value"] = asdict(value)


def forest_plot_file_names(estimand: Any, folder: str | None) -> list[str]:
    """List the names of numbered forest plots, such as forest-1.png, to look for in `folder`.

    A family of fits writes one numbered plot for each fit. The list has the names that this run may
    write, so that the caller can check that they are writable. It also has any such files already
    in the folder, so that the caller can warn that they are left from an earlier run.
    """
    family = estimand._family()
    member_count = 0 if family is None else len(family.members)
    names = [_member_forest_name(position) for position in range(1, member_count + 1)]
    if folder:
        for path in sorted(Path(folder).expanduser().glob("forest-*.png")):
            if re.fullmatch(r"forest-[1-9][0-9]*\.png", path.name) and path.name not in names:
                names.append(path.name)
    return names


def _member_forest_name(position: int) -> str:
    """Return the file name for the forest plot of a family's nth fit, counting from 1."""
    return f"forest-{position}.png"


def _members(fit: Any) -> dict[Any, Any]:
    """Return a family's fits under their keys, or a single fit under the key None."""
    return dict(fit) if isinstance(fit, fw.Fits) else {None: fit}


def _stacked(tables: dict[Any, pd.DataFrame], fit: Any) -> pd.DataFrame:
    """Stack the tables of a family's fits into one, with a first column that names each fit.

    A single fit's table, which is under the key None, is returned unchanged.
    """
    if None in tables:
        return tables[None]
    stacked = pd.concat(tables, names=[fit._varied])
    return stacked.reset_index(0, allow_duplicates=True)


def _json_by_member(answers: dict[Any, Any]) -> Any:
    """Prepare the answers of a family's fits for JSON, by turning their keys into strings.

    A single fit's answer, which is under the key None, is returned without a dictionary around it.
    """
    if None in answers:
        return answers[None]
    return {str(key): answer for key, answer in answers.items()}
