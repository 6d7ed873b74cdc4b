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
    measured (n,): whether the row's outcome was seen.
    y (n,): the outcome of the rows that were measured, as its fitted mean plus its residual.
    """

    confounding: Confounding
    train: Training
    assigned: Array
    measured: Array
    y: Array

    @classmethod
    def of(cls, confounding: Confounding, rows: Rows, score: Score, most_rows: int) -> Self:
        """Sample about `most_rows` of the rows at random, or take them all if they are fewer."""
        drawn = uniform_hash(rows[POSITION], rows.seed) < most_rows / len(rows)
        rows = rows.take(drawn)
        score = score.take(drawn)
        residuals = residuals_of(score)
        # Rebuild each outcome as the fitted mean of the row's own arm, plus the row's residual.
        y = pick_by_membership(score.arms, "mean") + residuals.values
        # Where that differs from the recorded outcome only by rounding, use the recorded one, so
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

        `probabilities` has a row for each arm, with every sampled row's chance of that arm. The
        result is called ν². The largest bias from hidden confounding is proportional to its square
        root.
        """
        weight = self.train.weight
        arm_shares = self.assigned @ weight / weight.sum()
        floors = [[poor_overlap_threshold(len(self.train), share)] for share in arm_shares]
        probabilities = np.maximum(probabilities, floors)
        # This is how much each row counts in the estimand's population.
        population_weight = self.confounding.population_weight_at(list(probabilities)) * np.ones(
            len(self.train)
        )
        # A row is in an arm with chance p, and then has a weight in proportion to 1 / p. So each
        # arm adds p / p**2 = 1 / p to its expected squared weight.
        squared_weights = population_weight**2 * np.sum(1 / probabilities, axis=0)
        normaliser = np.average(population_weight, weights=weight) ** 2
        return float(np.average(squared_weights, weights=weight) / normaliser)

    def additive_design(self, covariates: Sequence[str]) -> tuple[Array, Array]:
        """Build an additive model's design matrix, and name the covariate behind each column.

        A categorical covariate becomes dummies. A numeric one gets a linear term and, if the limit
        on columns allows, two nonlinear terms, which are cosines of its rank. If the design exceeds
        the limit, the columns most related to the outcome and the treatment are kept.
        """
        encoder = NumericEncoding.of(self.train.x, self.train.columns)
        design = encoder(self.train.x)
        # For each column of the design, this is the column of the rows' x that it came from.
        input_column_of = np.array([column for column, _ in encoder.outputs], int)
        max_columns = min(
            TUNING.screen_columns, self.measured.sum() // TUNING.rows_per_screen_column
        )

        nonlinear_columns = [
            k for k, values in enumerate(design.T[:max_columns]) if _has_many_values(values)
        ]
        if nonlinear_columns and design.shape[1] + 2 * len(nonlinear_columns) <= max_columns:
            angles = np.pi * stats.rankdata(design[:, nonlinear_columns], axis=0) / len(design)
            design = np.hstack([design, np.cos(angles), np.cos(2 * angles)])
            input_column_of = np.r_[
                input_column_of,
                input_column_of[nonlinear_columns],
                input_column_of[nonlinear_columns],
            ]

        kept = self._strongest_columns(design, max_columns)
        exact_names = set(covariates)
        names = [self.train.columns.names[column] for column in input_column_of[kept]]
        covariate_names = [
            name if name in exact_names else covariate_behind(name, covariates) for name in names
        ]
        return design[:, kept], np.array(covariate_names)

    def _strongest_columns(self, design: Array, count: int) -> Array:
        """Select the `count` columns of the design that are most related to outcome and treatment.

        They are ranked by the absolute product of their covariances with the two.
        """
        outcome_and_treatment = np.array([self.y * self.measured, self.assigned[-1]])
        centred = outcome_and_treatment - outcome_and_treatment.mean(axis=1, keepdims=True)
        strengths = np.abs(centred @ design).prod(axis=0)
        strongest_first = np.argsort(-strengths, kind="stable")
        return np.sort(strongest_first[:count])


def _has_many_values(column: Array) -> bool:
    """Say whether a column has enough distinct values to be modelled by nonlinear terms."""
    distinct = np.unique(column[: TUNING.rows_to_count_values])
    return len(distinct) > TUNING.most_uncurved_values


def covariate_behind(column: str, covariates: Sequence[str]) -> str | None:
    """Find the covariate from which a model's column was derived, or None if it is not listed.

    A covariate with many levels, such as a hospital, enters the models as means within each level,
    in columns named like "hospital: ...". If the user gave it as dummies, say site_1 to site_40,
    the columns are named like "site_1 to site_40: ...". The result is then the first dummy,
    "site_1".
    """
    stem = column
    if ": " in column:
        prefix = column.partition(": ")[0]
        stem = prefix.partition(" to ")[0]
    for name in covariates:
        if name in (column, stem) or column.startswith(f"{name}: "):
            return name
    return None
