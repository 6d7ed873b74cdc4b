"""Hold the sample of rows on which a covariate's strength as a confounder is measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import stats

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.numeric import NumericEncoding
from fwlearn.core.rows import POSITION, Rows
from fwlearn.core.score import Score, pick_by_membership, residuals_of
from fwlearn.core.training import Training
from fwlearn.nuisances.base import poor_overlap_threshold
from fwlearn.nuisances.confounding import Confounding
from fwlearn.questions.tuning import TUNING

# A fitted mean plus its residual gives the outcome back to within this much rounding.
OUTCOME_TOLERANCE = 1e-9


@dataclass(frozen=True)
class BenchmarkRows:
    """This holds n sampled rows, with what is needed to refit the outcome and treatment models.

    The models are refitted with and without a covariate, to measure how strong a confounder it is.
    That strength is a benchmark with which a hidden confounder can be compared.

    confounding: what the estimand assumes to be as good as random (the treatment, or whether the
        outcome is observed), and which population it is about.
    train: the rows' covariates, weights and clusters.
    assigned (arms, n): whether each row is in each arm.
    measured (n,): whether the row is in an arm and has an outcome.
    y (n,): the row's outcome. With censoring, it is an estimate of the outcome. Where `measured` is
        False, it is only a placeholder.
    """

    confounding: Confounding
    train: Training
    assigned: Array
    measured: Array
    y: Array

    @classmethod
    def of(cls, confounding: Confounding, rows: Rows, score: Score, most_rows: int) -> Self:
        """Sample about `most_rows` of the rows at random, or take them all if they are fewer.

        score: the rows' score, from which each row's outcome is recovered.
        """
        drawn = uniform_hash(rows[POSITION], rows.seed) < most_rows / len(rows)
        rows = rows.take(drawn)
        score = score.take(drawn)
        residuals = residuals_of(score)
        # With censoring, `residuals.outcome` has only what was seen before the row left. But the
        # residuals in `residuals.values` allow for censoring, so rebuild each outcome from them.
        fitted_mean = pick_by_membership(score.arms, "mean")  # It is for the row's actual arm.
        y = fitted_mean + residuals.values
        # Without censoring, `y` is the recorded outcome but for rounding. Keep the exact value, so
        # that the learners can recognise a 0/1 outcome as binary.
        matches_outcome = np.isclose(y, residuals.outcome, rtol=0, atol=OUTCOME_TOLERANCE)
        return cls(
            confounding=confounding,
            train=rows.learner_inputs(),
            assigned=np.array(confounding.assigned(rows)),
            measured=np.any([arm.indicator > 0 for arm in score.arms], axis=0),
            y=np.where(matches_outcome, residuals.outcome, y),
        )

    def mean_squared_weight(self, probabilities: Array) -> float:
        """Compute the mean squared inverse-probability weight that these propensities imply.

        The result is called ν². The largest bias from hidden confounding is proportional to ν.

        probabilities (arms, n): each row's chance of each arm. Very small chances are first raised
            to the threshold for poor overlap.
        """
        row_count = len(self.train)
        weight = self.train.weight
        arm_shares = self.assigned @ weight / weight.sum()
        floors = [[poor_overlap_threshold(row_count, share)] for share in arm_shares]
        probabilities = np.maximum(probabilities, floors)
        # This is how much each row counts in the estimand's population: 1 for an effect on
        # everyone, or the propensity for an effect on the treated.
        population_weight = np.full(
            row_count, self.confounding.population_weight_at(list(probabilities))
        )
        # A row is in an arm with chance p, and then has the weight population_weight / p. So each
        # arm adds p * (population_weight / p)**2 to the row's expected squared weight.
        squared_weights = population_weight**2 * np.sum(1 / probabilities, axis=0)
        # `population_weight` should have a mean of 1. So divide its square by its squared mean.
        normaliser = np.average(population_weight, weights=weight) ** 2
        return float(np.average(squared_weights, weights=weight) / normaliser)

    def additive_design(self, covariates: Sequence[str]) -> tuple[Array, Array]:
        """Build an additive model's design matrix, and name the covariate behind each column.

        The matrix has at most `TUNING.screen_columns` columns, and fewer if few rows have an
        outcome. To stay within that limit, it keeps the columns that are most related to the
        outcome and the treatment.

        A categorical covariate becomes dummies. A numeric covariate gets a linear term. It also
        gets two cosines of its rank, if it has many values and the limit allows.
        """
        max_columns = min(
            TUNING.screen_columns, self.measured.sum() // TUNING.rows_per_screen_column
        )
        encoder = NumericEncoding.of(self.train.x, self.train.columns)
        design = encoder(self.train.x)
        # For each column of the design, this is the column of `train.x` that it came from.
        x_column_of = np.array([column for column, _ in encoder.outputs], int)

        nonlinear = _columns_for_nonlinear_terms(design, max_columns)
        if nonlinear:
            # The nonlinear terms are cos(π r) and cos(2 π r), where r is the rank divided by n.
            angles = np.pi * stats.rankdata(design[:, nonlinear], axis=0) / len(design)
            design = np.hstack([design, np.cos(angles), np.cos(2 * angles)])
            x_column_of = np.r_[x_column_of, x_column_of[nonlinear], x_column_of[nonlinear]]

        kept = self._strongest_columns(design, max_columns)
        x_names = [self.train.columns.names[column] for column in x_column_of[kept]]
        # Most columns of `train.x` are covariates. A few are derived from a covariate with many
        # levels, and are reported under that covariate's name.
        covariate_set = set(covariates)
        covariate_names = [
            name if name in covariate_set else covariate_behind(name, covariates)
            for name in x_names
        ]
        return design[:, kept], np.array(covariate_names)

    def _strongest_columns(self, design: Array, count: int) -> Array:
        """Select the `count` columns of the design that are most related to outcome and treatment.

        A column's strength is |cov(column, outcome) * cov(column, treatment)|. The columns must
        already be on comparable scales. Return the chosen columns' positions, in increasing order.
        """
        outcome = self.y * self.measured  # In this rough ranking, a missing outcome counts as 0.
        treatment = self.assigned[-1]  # With two arms, the last is the treated arm.
        outcome_and_treatment = np.array([outcome, treatment])
        centred = outcome_and_treatment - outcome_and_treatment.mean(axis=1, keepdims=True)
        strengths = np.abs(centred @ design).prod(axis=0)
        strongest_first = np.argsort(-strengths, kind="stable")
        return np.sort(strongest_first[:count])


def _columns_for_nonlinear_terms(design: Array, max_columns: int) -> list[int]:
    """List the columns of a design matrix that have enough distinct values for a nonlinear effect.

    The caller adds two terms for each listed column, which are cosines of its rank. If those terms
    would take the matrix beyond `max_columns` columns, the list is empty.
    """
    column_count = design.shape[1]
    if column_count > max_columns:
        return []
    nonlinear = [k for k, values in enumerate(design.T) if _has_many_values(values)]
    has_room = column_count + 2 * len(nonlinear) <= max_columns
    return nonlinear if has_room else []


def _has_many_values(column: Array) -> bool:
    """Say whether a column has enough distinct values to be modelled by nonlinear terms."""
    distinct = np.unique(column[: TUNING.rows_to_count_values])
    return len(distinct) > TUNING.most_uncurved_values


def covariate_behind(column: str, covariates: Sequence[str]) -> str | None:
    """Return the name in `covariates` from which a model's column was derived, or else None.

    - The column "age" gives "age".
    - A column named like "hospital: ..." gives "hospital". A covariate with many levels enters the
      models as such columns, which summarise the rows of each level.
    - A column named like "site_1 to site_40: ..." gives "site_1". Here the user supplied the
      covariate as 40 dummies.
    """
    stem = column
    if ": " in column:
        prefix = column.partition(": ")[0]
        stem = prefix.partition(" to ")[0]
    for name in covariates:
        if name in (column, stem) or column.startswith(f"{name}: "):
            return name
    return None
