"""Correct residuals for the pull that each row has on its fitted value, which is its leverage.

A residual from a fit to the same rows is smaller than the row's true error. A variance made from
such residuals would be too small, most of all in a small sample.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import ArmShares
from fwlearn.inference.tuning import TUNING


def regression_leverage(terms: Array, inverse_gram: Array, weights: Array) -> Array:
    """Return each row's leverage in a weighted least-squares regression.

    `terms` (n, K) are the regressors X, and `inverse_gram` is the inverse of X'WX.
    """
    return np.sum(terms @ inverse_gram * terms, axis=1) * weights


def leave_one_out_residuals(residuals: Array, leverage: Array) -> Array:
    """Return the residual that each row would have if the regression had left it out."""
    return residuals / np.maximum(1 - leverage, TUNING.correction_least_residual_share)


@dataclass(frozen=True)
class ArmWeights:
    """This holds the totals of weights from which each row's leverage on its arm's mean is found.

    A small-sample (bias-reduced) variance needs these leverages. A subgroup is one arm within one
    group of the `by` columns, such as the treated women.

    weight_in_mean (subgroups,): the subgroup's total sampling weight. A row's leverage is the row's
        weight divided by this total.
    weight_ratio (subgroups,): the subgroup's total inverse-probability weight, divided by its
        group's total sampling weight. The ratio differs from 1 by chance. Residuals are divided by
        the ratio, as if the weights had been normalised (Hájek's weights).

    Some rows may be in neither arm, such as those with a third treatment. Their scores still enter
    their group's mean. So they form one more subgroup, whose `weight_in_mean` is the total of the
    whole group, and whose `weight_ratio` is 1.
    """

    weight_in_mean: Array
    weight_ratio: Array

    @classmethod
    def of(cls, sampling_weight: Array, inverse_probability_weight: Array) -> Self:
        """Build the record from each subgroup's total sampling and inverse-probability weights.

        Both arguments have the shape (groups, arms + 1), so each entry belongs to one subgroup. The
        extra column is for the rows in neither arm. The record stores its arrays flattened.
        """
        group_weight = sampling_weight.sum(axis=1, keepdims=True)
        # This is False for the rows in neither arm, and for an arm that has no rows in a group.
        is_an_arm = inverse_probability_weight > 0
        # This compares each arm's inverse-probability weights with what they should add up to.
        weight_ratio = np.divide(
            inverse_probability_weight, group_weight, out=np.ones(is_an_arm.shape), where=is_an_arm
        )
        # A row in neither arm enters only the mean of its whole group.
        weight_in_mean = np.where(is_an_arm, sampling_weight, group_weight)
        return cls(weight_in_mean=weight_in_mean.ravel(), weight_ratio=weight_ratio.ravel())

    def shares(self, subgroup: Array, weight: Array, in_sample: bool) -> ArmShares:
        """Build a record of each row's share of the weight in its arm's mean, and its weight ratio.

        The share is the row's leverage on that mean.

        subgroup: the position of each row's subgroup, which is its arm within its `by` group.
        weight: each row's sampling weight.
        in_sample: whether the rows were used to fit that mean, as opposed to being held out.
        """
        return ArmShares(
            subgroup=subgroup,
            share=weight / self.weight_in_mean[subgroup],
            weight_ratio=self.weight_ratio[subgroup],
            in_sample=in_sample,
        )


def small_sample_inflation(shares: Array) -> float:
    """Compute the small-sample multiplier for the controls' residuals in a panel's comparison.

    Residuals that are centred on their own mean are too small. Multiplying them by
    sqrt(m / (m - 1)) restores their variance, where m is the effective number of controls and is at
    least 2. `shares` holds each control's share of their total weight.
    """
    # `concentration` is 1 / m. The tuning value caps it at 0.5, so that m is at least 2.
    concentration = min(float(shares @ shares), TUNING.max_control_concentration)
    # This equals sqrt(m / (m - 1)).
    return (1 - concentration) ** -0.5
