"""A fit keeps its rows with their pseudo-outcomes, or scores, to answer later questions.

Such questions include subgroups, sensitivity bounds and treatment rules.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.core.score import Score
from fwlearn.core.scored_chunk import ScoredPiece
from fwlearn.engine.stages.score import Scores
from fwlearn.engine.support.weighted_scores import WeightedScores
from fwlearn.estimands.hooks import ApplicableAnalyses
from fwlearn.inference.probes import ShapeTestRows
from fwlearn.intake.prepare import CurvePlan
from fwlearn.tables.axis import Axis


@dataclass(frozen=True, kw_only=True)
class InputTable:
    """This is what later questions need to know of the table that was fitted.

    sample: its rows with their covariates, or a random sample of them if they are many.
    index: a pandas input's own index, or None.
    roles: the keys under which the rows hold the table's own columns, such as "a" for the
        treatment. The other keys hold predictions.
    arm_key: the key of the role that says which arm a row is in, if there is one.
    arm_values: a map from each arm's label to the treatment's original value in the data.
    covariates: how each covariate and `by` column is coded (its kind and levels), by name.
    blocks: how the column of a trial's randomisation blocks is coded, or None if there is none.
    orders: for each categorical column, the position of each level when results are displayed.
    """

    sample: Rows
    index: Any
    roles: frozenset[str]
    arm_key: str | None
    arm_values: dict[str, Any]
    covariates: dict[str, Axis]
    blocks: Axis | None
    orders: dict[Axis, list[int]]


@dataclass(frozen=True, kw_only=True)
class Scored:
    """This holds the held-out rows of a fit, with what later questions need to know of that fit.

    It holds neither the estimand nor its nuisance models.

    scores: the held-out rows with their pseudo-outcomes.
    weighted_scores: the same rows with their modelled variances, whose inverses can weight the
        curve. It also lists the regions of the `by` columns that have too few data for an estimate.
    plan: the `by` columns, and how the curve is smoothed over them.
    test_rows: what the hypothesis tests of the curve's shape need, such as the test that it is
        flat. It is None with a learned basis, or if no row informs the curve.
    table: what is known of the table that was fitted.
    applicable_analyses: which further questions the estimand allows.
    probability_is_known: whether the probability of treatment, or of an observed outcome, was known
        in advance.
    inherited_findings: the findings that also apply to any later estimate from these scores. They
        are the safeguards that changed the scores, and facts such as an instrument's F statistic.
    fold_models: with a learned basis, one function for each fold. It gives the (n, models)
        predictions of the effect models that were trained without that fold. There are none if a
        fold lacks such models, or if a cluster is divided between folds.
    is_for_one_arm: whether these are the scores of one arm's mean, taken from a comparison of two.
    """

    scores: Scores
    weighted_scores: WeightedScores
    plan: CurvePlan
    test_rows: ShapeTestRows | None
    table: InputTable
    applicable_analyses: ApplicableAnalyses
    probability_is_known: bool
    inherited_findings: Findings
    fold_models: tuple[Callable[[Array], Array], ...]
    is_for_one_arm: bool = False

    @property
    def pieces(self) -> Parts[ScoredPiece]:
        """Return all the rows in their input order, with their covariates and nuisances."""
        return self.scores.in_input_order

    @property
    def score(self) -> Score:
        """Return the `Score` record of a sample of the rows.

        Use it for facts that hold for every row, such as which arms the estimand compares.
        """
        return self.scores.sample.score

    @property
    def is_local(self) -> bool:
        """Say whether the rows are on this machine, so that they can be pickled with the fit."""
        return self.pieces.is_local
