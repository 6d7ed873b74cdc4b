"""The answer in the groups of one column at a time, from the scores of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import methodcaller

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.bounds import Bounds
from fwlearn.core.columns import Columns
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts
from fwlearn.core.score import Reliability, Score, SplitScore, residuals_of
from fwlearn.core.scored_chunk import ScoredChunk, ScoredPiece
from fwlearn.core.threads import single_threaded
from fwlearn.engine.scored import Scored
from fwlearn.engine.scores.counts import count_in_groups
from fwlearn.engine.stages.curve import direct_shape
from fwlearn.engine.support.groups import count_units
from fwlearn.engine.support.information import weigh_information
from fwlearn.errors import DataError
from fwlearn.inference.estimates import Estimates
from fwlearn.inference.ratios import on_log_scale
from fwlearn.inference.shape_tests import run_tests
from fwlearn.intake.census import FEW_VALUES
from fwlearn.intake.grouping import Grouping
from fwlearn.intake.levels import MANY_LEVELS
from fwlearn.intake.schema import MAX_GROUPS
from fwlearn.questions.curve.tables import table_at
from fwlearn.series.regressor import FWRegressor, settings_of
from fwlearn.store.records import Result
from fwlearn.tables.axis import Axis
from fwlearn.tables.spelling import quote_some

MISSING = "(missing)"


@dataclass(frozen=True)
class Subgrouping:
    """The answer in each group of one column. counts (groups, arms, 2): their rows with an outcome
    and their events, treated first.  p_interaction: NaN with under two groups to compare."""

    column: str
    levels: list[str]
    rows: Array
    counts: Array
    estimates: Estimates
    p_interaction: float


@dataclass(frozen=True)
class SubgroupFits:
    """This fits the groups of any column to the scores of one fit."""

    scored: Scored

    @property
    def axes(self) -> dict[str, Axis]:
        """Give the columns on offer, by name."""
        table = self.scored.table
        blocks = {table.blocks.name: table.blocks} if table.blocks else {}
        return blocks | table.covariates

    def _first_stage_findings(self) -> Findings:
        findings = self.scored.first_stage.doubts_alone()
        if findings.no_average and not findings.unidentified:
            # A group is an average too, and may hold the rows that the study cannot speak for.
            findings.unidentified = "the overall average has no information"
        return findings

    def __call__(self, result: Result, columns: tuple[str, ...]) -> list[Subgrouping]:
        for name in columns:
            if name not in self.axes:
                raise DataError(
                    f"{name!r} was not adjusted for, so the fit does not know its groups. Add it "
                    f"to the covariates, or choose from: {quote_some(list(self.axes)) or 'none'}."
                )
            if len(self.axes[name].levels) > MAX_GROUPS:
                raise DataError(f"{name!r} has over {MAX_GROUPS} levels. Merge some.")
        names = columns or [
            n for n in self.scored.table.covariates if len(self.axes[n].levels) <= MANY_LEVELS
        ]
        if not names:
            raise DataError(
                f"Subgroups come from the covariates, and none has {MANY_LEVELS} levels or fewer. "
                "Name the columns, or refit with them among the covariates."
            )
        pieces = self.scored.pieces.keep()
        with single_threaded():
            return [self._by(result, name, pieces) for name in names]

    def _by(self, result: Result, name: str, pieces: Parts[ScoredPiece]) -> Subgrouping:
        key, values = self.scored.table.arm, methodcaller("covariate", name)
        seen = pieces.map(lambda piece: np.unique(values(piece.rows))[: FEW_VALUES + 1]).gather()
        distinct, axis = np.unique(np.concatenate(seen)), self.axes[name]
        order = self.scored.table.orders.get(axis, [])
        group = Grouping.of(
            axis, order, values(self.scored.table.sample), distinct[~np.isnan(distinct)]
        )
        labels, count = [*group.labels, MISSING], len(group.labels) + 1
        counts = pieces.total(lambda p: count_in_groups(p.rows, key, group(values(p.rows)), count))
        parts = pieces.map(
            lambda p: replace(p.chunk, x=group(values(p.rows))[:, None] * 1.0, located=None)
        )
        parts = (parts.whole_clusters() if self.scored.table.sample.clustered else parts).keep()
        rows, units = parts.total(
            lambda c: [np.bincount(_group(c), minlength=count), count_units(c, _group(c), count)]
        )
        # A target's rows are in no arm, and are not among those that were studied.
        studied = pieces.total(
            lambda p: np.bincount(group(values(p.rows.of_study())), minlength=count)
        )
        informed = units > 1
        if result.wording.ratio:
            parts, informed = _log_ratios(parts, informed)
        shown = np.flatnonzero(rows)
        estimates, p_value = self._fit(
            result, Axis(name, "category", tuple(labels)), parts, informed, shown
        )
        return Subgrouping(
            name, [labels[k] for k in shown], studied[shown], counts[shown], estimates, p_value
        )

    def _fit(
        self, result: Result, axis: Axis, parts: Parts[ScoredChunk], informed: Array, shown: Array
    ) -> tuple[Estimates, float]:
        """As `by` would fit these groups. A missing value is no level to test."""
        if not informed.any():
            nothing = replace(result.average, estimate=np.nan, std_error=np.inf)
            return nothing.repeated(len(shown)), np.nan
        missing = len(axis.levels) - 1
        parts = parts.map(lambda c: c.take(informed[_group(c)])).keep()
        plan = replace(
            self.scored.plan,
            learned=False,
            automatic=True,
            separate_folds=0,
            settings=settings_of(FWRegressor(random_state=result.study.seed)),
            axes=(axis,),
            columns=Columns((axis.levels,), (axis.name,)),
            orders=[list(range(missing + 1))],
        )
        findings = self._first_stage_findings()
        information = weigh_information(
            parts, parts.first(lambda c: c.take(slice(1))), plan, findings
        )
        if information.tested is not None and informed[missing]:
            tested = information.tested.map(lambda c: c.take(_group(c) != missing))
            information = replace(information, tested=tested if tested.total(len) else None)
        shape = direct_shape(information, None, plan, result.average, findings)
        own = replace(
            result,
            axes=(axis,),
            learned=None,
            curve=shape.smoothed.curve,
            splits=shape.smoothed.splits,
            unsupported=information.unsupported,
            average=replace(
                result.average, bounds=Bounds() if result.wording.ratio else result.average.bounds
            ),
        )
        found = table_at(own, shown[:, None] * 1.0).estimates
        known = informed[shown] & np.isfinite(found.std_error)
        found = replace(
            found,
            estimate=np.where(known, found.estimate, np.nan),
            std_error=np.where(known, found.std_error, np.inf),
        )
        test = run_tests(shape.evidence).get("constant") if shape.evidence else None
        return found, test.p_value if test else np.nan


def _group(chunk: ScoredChunk) -> Array:
    return chunk.x[:, 0].astype(int)


def _log_ratios(parts: Parts[ScoredChunk], informed: Array) -> tuple[Parts[ScoredChunk], Array]:
    """Make scores whose mean in each group is the log of its marginal ratio, by the delta method.
    Also give the groups in which that exists."""
    count, odds = len(informed), parts.first(lambda chunk: chunk.score.target == "odds ratio")

    def sums(chunk: ScoredChunk) -> Array:
        score, outcome = chunk.score, residuals_of(chunk.score).outcome
        terms = [
            chunk.weight * v for v in (1, score.terms[1], *(s.value for s in score.arm_scores))
        ]
        terms += [(arm.member > 0) & (outcome > 0) for arm in score.arms]
        terms += [(arm.member > 0) & ((outcome < 1) | (not odds)) for arm in score.arms]
        return np.array([np.bincount(_group(chunk), term, count) for term in terms])

    table = parts.total(sums)
    weight, counted, arm_totals, events = table[0], table[1], table[2:4], table[4:]
    means = arm_totals / np.where(counted > 0, counted, np.inf)
    in_range = (means > 0) & ((means < 1) | (not odds))
    informed = informed & events.all(axis=0) & in_range.all(axis=0)
    means = np.where(informed, means, 0.5)
    logs, slopes = on_log_scale(means, odds)
    slopes *= [[-1], [1]] * weight / np.where(informed, counted, 1)

    def linearised(chunk: ScoredChunk) -> ScoredChunk:
        group = _group(chunk)

        def value_of(arm_values: Sequence[Array], denominator: Array) -> Array:
            errors = np.array(arm_values) - means[:, group] * denominator
            return (logs[1] - logs[0])[group] + np.sum(slopes[:, group] * errors, axis=0)

        def in_split(repeat: SplitScore) -> SplitScore:
            value = value_of(repeat.arm_values, repeat.denominator)
            return SplitScore(value, value, np.ones(len(value)))

        before = chunk.score
        arms = tuple(
            replace(
                arm, mean=means[k, group], weight=slopes[k, group] * before.arm_scores[k].weight
            )
            for k, arm in enumerate(before.arms)
        )
        score = Score(
            value=value_of([arm_score.value for arm_score in before.arm_scores], before.terms[1]),
            target=before.target,
            sides=tuple(replace(arm, score=None) for arm in arms),
            residuals=before.residuals,
            reliability=Reliability(limits=before.reliability.limits),
        )
        repeats = tuple(map(in_split, chunk.repeats))
        chunk = chunk.with_correction_for([arm.weight for arm in arms])
        return replace(chunk, y=score.value, shift=None, score=score, repeats=repeats)

    return parts.map(linearised), informed
