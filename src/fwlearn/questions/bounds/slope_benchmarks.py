"""Measure how strongly an observed covariate confounds a slope (Cinelli and Hazlett 2020).

The treatment and the outcome are each regressed on the fixed effects and on additive terms in the
covariates, once with the covariate in question and once without it. The rise in each residual
variance gives the share of variance that the covariate explains.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.fixed_effects import LEVELS, LevelSets, level_sets_of
from fwlearn.core.rows import Rows
from fwlearn.learners.fixed_effects import level_dummies, within_levels
from fwlearn.nuisances.confounding import Confounding
from fwlearn.questions.bounds.benchmark_rows import BenchmarkRows
from fwlearn.store.records import Benchmark

# A singular value of the design below this share of the largest is treated as zero.
RANK_TOLERANCE = 1e-8


@dataclass(frozen=True)
class SlopeRows(BenchmarkRows):
    """This holds the rows on which confounding of a numeric treatment's slope is measured.

    The inherited field `assigned` has the shape (1, n) here, and holds each row's value of the
    treatment.

    levels (n, sets): each row's level in each set of fixed effects, such as its firm and its year.
    level_sets: the names and sizes of those sets.
    """

    levels: Array
    level_sets: LevelSets

    @classmethod
    def drawn_from(cls, confounding: Confounding, rows: Rows, most_rows: int) -> Self:
        """Draw about `most_rows` of these rows at random, with each cluster whole."""
        is_drawn = uniform_hash(rows.unit, rows.seed) < most_rows / len(rows)
        # With a few large clusters, the draw may miss them all. Every row is then kept.
        if is_drawn.any():
            rows = rows.take(is_drawn)
        return cls(
            confounding=confounding,
            train=rows.learner_inputs(),
            assigned=rows["a"][None],
            measured=np.ones(len(rows), bool),  # Every row's outcome was observed.
            y=rows["y"],
            levels=rows[LEVELS],
            level_sets=level_sets_of(rows),
        )


def slope_benchmarks(
    rows: SlopeRows, groups: Sequence[Sequence[str]], covariates: Sequence[str]
) -> list[Benchmark]:
    """Measure how strongly each of the `groups` of covariates confounds a treatment's slope.

    A group is a set of covariates that serves as a yardstick for a hidden confounder. Linear
    regressions are fitted with and without the group. The fall in residual variance gives two
    shares, one for the outcome and one for the treatment.

    `covariates` names all the covariates that the fit adjusted for. The result is empty if there
    are too few rows.
    """
    # `sources` names the covariate that each column of the design was made from.
    design, sources = rows.additive_design(covariates)
    weight = rows.train.weight / rows.train.weight.mean()
    (treatment,) = rows.assigned  # For a slope, this field holds the treatment's values.
    # Column 0 is the outcome, column 1 the treatment, and the rest are the covariates' terms.
    table = np.column_stack([rows.y, treatment, design])
    table -= np.average(table, axis=0, weights=weight)

    # A set of fixed effects is one column's dummies, such as one dummy for each hospital.
    @cache
    def without_fixed_effects(kept_sets: tuple[int, ...]) -> tuple[Array, int]:
        """Remove the fixed effects in `kept_sets` from the outcome, treatment and design.

        Return the residuals times the square roots of the weights, and the number of effects
        fitted.
        """
        counts = [rows.level_sets.counts[position] for position in kept_sets]
        dummies = level_dummies(rows.levels[:, list(kept_sets)], counts)
        # `dummies` is sparse, and `indices` holds the column of each entry that is not zero.
        levels_present = len(np.unique(dummies.indices))
        # Each set's dummies sum to 1, so every set after the first has one redundant effect.
        effect_count = levels_present - len(kept_sets) + 1
        return within_levels(dummies, weight, table) * np.sqrt(weight)[:, None], effect_count

    def residual_variances(left_out: Sequence[str]) -> Array:
        """Compute the outcome's and the treatment's residual variances, without some covariates.

        `left_out` may name sets of fixed effects too.
        """
        names = rows.level_sets.names
        kept_sets = tuple(k for k, name in enumerate(names) if name not in left_out)
        columns, effect_count = without_fixed_effects(kept_sets)
        kept_design = columns[:, 2:][:, ~np.isin(sources, left_out)]
        return _residual_variances(columns[:, :2], kept_design, effect_count)

    with_all_covariates = residual_variances(left_out=())
    if not np.all(with_all_covariates > 0):  # Too few rows give variances of zero.
        return []
    return [
        _benchmark(group, full=with_all_covariates, reduced=residual_variances(left_out=group))
        for group in groups
    ]


def _residual_variances(outcome_and_treatment: Array, design: Array, effect_count: int) -> Array:
    """Regress the outcome and the treatment on the design, and return their residual variances.

    The outcome's regression also includes the treatment. Both variances are zero if they cannot be
    estimated.

    outcome_and_treatment (n, 2), design (n, terms): the columns, with the fixed effects removed.
    effect_count: the number of those fixed effects, each of which used a degree of freedom.
    """
    row_count = len(design)
    # Drop the columns that the fixed effects explain fully, since only rounding error is left in
    # them.
    norms = np.linalg.norm(design, axis=0)
    design = design[:, norms > RANK_TOLERANCE * np.sqrt(row_count)]
    slopes, _, rank, _ = np.linalg.lstsq(design, outcome_and_treatment, rcond=RANK_TOLERANCE)
    residuals = outcome_and_treatment - design @ slopes
    outcome, treatment = residuals.T
    df = row_count - effect_count - rank
    treatment_squares = treatment @ treatment
    if df < 2 or not treatment_squares > 0:
        return np.zeros(2)
    # This also regresses the treatment out of the outcome (Frisch-Waugh-Lovell).
    outcome_squares = outcome @ outcome - (outcome @ treatment) ** 2 / treatment_squares
    return np.array([outcome_squares / (df - 1), treatment_squares / df])


def _benchmark(group: Sequence[str], full: Array, reduced: Array) -> Benchmark:
    """Compute the shares of variance that some covariates explain, in outcome and treatment.

    full (2,): the outcome's and the treatment's residual variances, given all the covariates.
    reduced (2,): those two variances when the covariates in `group` are left out.

    Let R² = (reduced - full) / reduced be the group's partial R². The treatment's share is its R².
    The outcome's share is R² / (1 - R²), capped at 1.
    """
    outcome_ratio, treatment_ratio = reduced / full
    # R² = 1 - 1 / ratio, and R² / (1 - R²) = ratio - 1.
    outcome_share = float(np.clip(outcome_ratio - 1, 0, 1))
    treatment_share = float(max(1 - 1 / treatment_ratio, 0))
    return Benchmark(columns=tuple(group), outcome=outcome_share, treatment=treatment_share)
