"""A rule is learned from fits that each compare one treated arm with the control."""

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

Compared = Sequence[tuple[Result, Scored]]  # a fit for each treated arm, on the same rows


@dataclass(frozen=True, kw_only=True)
class Choice:
    """This is the choice between one treated arm and the control.

    treatment, outcome: their titles.
    arms: the control and the treated, as the data have them.
    sample: scored rows, with all of `by`.
    positions: where those rows are among all usable rows.
    """

    treatment: str
    outcome: str
    arms: tuple[Any, Any]
    sample: ScoredChunk
    positions: Array
    scored: Scored

    @classmethod
    def of(cls, result: Result, scored: Scored) -> Self:
        """Refuse a fit that gives no rules."""
        if why := _why_no_rules(scored):
            raise DataError(f"This {result.study.estimand} gives no treatment rules: {why}.")
        rows = scored.table.sample
        control, treated = (
            scored.table.arm_values[label] for label in rows.about["a"].labels[0][:2]
        )
        wording = result.wording
        return cls(
            treatment=rows.title(rows.name("a")),
            outcome=f"the {wording.measure}" if wording.time else rows.title(rows.name("y")),
            arms=(control, treated),
            sample=scored.scores.sample,
            positions=scored.scores.judged[POSITION],
            scored=scored,
        )


def _why_no_rules(scored: Scored) -> str:
    score = scored.score
    if scored.of_one_arm:
        return ASK_THE_COMPARISON
    if score.target != "difference" or "a" not in scored.table.sample.about:
        return "they need a difference between the mean outcomes of two arms, with link='identity'"
    if scored.interpretation.why_no_rules:
        return scored.interpretation.why_no_rules
    if score.quotient:
        who = score.quotient.who
        return f"they are for everyone, and this is for the {who}. Use population='all'"
    return ""


def choices_of(fits: Compared) -> list[Choice]:
    """Give the choice that each fit offers, on the rows that all of the fits use."""
    choices = [Choice.of(result, scored) for result, scored in fits]
    shared = rows_in_all([choice.positions for choice in choices])
    return [
        replace(choice, sample=choice.sample.take(rows), positions=choice.positions[rows])
        for choice, rows in zip(choices, shared, strict=True)
    ]


def rows_in_all(positions: Sequence[Array]) -> list[Array | slice]:
    """Pick, for each comparison, the rows that every comparison uses."""
    common = reduce(np.intersect1d, positions)
    if not len(common):
        raise DataError("No level has all of these arms, so no rule can choose among them.")
    return [
        slice(None) if len(used) == len(common) else np.isin(used, common) for used in positions
    ]
