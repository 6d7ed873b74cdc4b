"""Collect the scores from which a treatment rule is learned.

They come from one fit for each treated arm, which compares that arm with the control.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import POSITION
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scored import Scored
from fwlearn.errors import DataError
from fwlearn.questions.arms import ASK_THE_COMPARISON
from fwlearn.store.records import Result

# This holds a fit for each treated arm, as its result and its rows. All come from one table.
ArmFits = Sequence[tuple[Result, Scored]]


@dataclass(frozen=True, kw_only=True)
class ArmComparison:
    """This holds the scores of one treated arm against the control, for learning a treatment rule.

    treatment: the treatment's name, as it is printed.
    outcome: the outcome's name, as it is printed.
    arms: the labels of the control and of the treated arm, as the data have them.
    sample: a sample of the scored rows, of limited size, with all their `by` columns.
    positions: each sampled row's position among the table's usable rows.
    scored: all the rows of the fit.
    """

    treatment: str
    outcome: str
    arms: tuple[Any, Any]
    sample: ScoredChunk
    positions: Array
    scored: Scored

    @classmethod
    def of(cls, result: Result, scored: Scored) -> Self:
        """Extract a fit's scores of the treated against the controls, for learning a rule.

        An error is raised if the fit cannot give a rule. For example, its estimand may not be a
        difference between two arms, or may be for the treated rows only.
        """
        why = _why_no_rules(scored)
        if why:
            raise DataError(f"This {result.study.estimand} gives no treatment rules: {why}.")
        # These rows are used only for the names and labels of the columns.
        rows = scored.table.sample
        # The role "a" is the treatment, which has one column. That column's first two levels are
        # the arms that are compared.
        treatment_levels = rows.role_labels["a"].labels[0]
        control, treated = treatment_levels[:2]
        wording = result.wording
        is_survival_outcome = bool(wording.time)
        return cls(
            treatment=rows.title(rows.name("a")),
            outcome=f"the {wording.measure}" if is_survival_outcome else rows.title(rows.name("y")),
            arms=(scored.table.arm_values[control], scored.table.arm_values[treated]),
            # `scores.sample` holds some rows' scores and `by` values. `scores.sample_rows` holds
            # those rows' other columns.
            sample=scored.scores.sample,
            positions=scored.scores.sample_rows[POSITION],
            scored=scored,
        )


def _why_no_rules(scored: Scored) -> str:
    """Say why a fit gives no treatment rules, or return "" if it gives them.

    The text completes the sentence "This <estimand> gives no treatment rules: ...".
    """
    score = scored.score
    if scored.is_for_one_arm:
        return ASK_THE_COMPARISON
    has_treatment = "a" in scored.table.sample.role_labels  # The role "a" is the treatment.
    if score.estimand_kind != "difference" or not has_treatment:
        return "they need a difference between the mean outcomes of two arms, with link='identity'"
    if scored.applicable_analyses.why_no_rules:
        return scored.applicable_analyses.why_no_rules
    if score.quotient:
        # The effect is a mean over some people only, whom the label names, as in "treated rows".
        who = score.quotient.denominator_label
        return f"they are for everyone, and this is for the {who}. Use population='all'"
    return ""


def comparisons_of(fits: ArmFits) -> list[ArmComparison]:
    """Extract each treated arm's scores against the control, on the rows that all the fits use."""
    comparisons = [ArmComparison.of(result, scored) for result, scored in fits]
    selection_by_comparison = rows_in_all([comparison.positions for comparison in comparisons])
    return [
        replace(
            comparison, sample=comparison.sample.take(rows), positions=comparison.positions[rows]
        )
        for comparison, rows in zip(comparisons, selection_by_comparison, strict=True)
    ]


def rows_in_all(positions: Sequence[Array]) -> list[Array | slice]:
    """Find the rows that all the fits use, and return an index that selects them from each fit.

    All the fits were made from one table. `positions` holds, for each fit, the positions of the
    rows that it used. These can differ. For example, a site (one level of a column such as
    hospital) may lack an arm, and so be left out of that arm's fit.
    """
    common = reduce(np.intersect1d, positions)
    if not len(common):
        # Every site was left out of at least one fit. The message calls a site a level.
        raise DataError("No level has all of these arms, so no rule can choose among them.")
    return [
        slice(None) if len(used) == len(common) else np.isin(used, common) for used in positions
    ]


def arm_labels(comparisons: Sequence[ArmComparison]) -> tuple[Any, ...]:
    """Return the control's label, and then each treated arm's."""
    control = comparisons[0].arms[0]
    treated = [comparison.arms[1] for comparison in comparisons]
    return control, *treated
