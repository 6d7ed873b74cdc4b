"""Let a bridge's slopes vary with the few covariates that matter, among many that do not.

A kernel in twenty covariates is nearly flat in each, so it cannot learn that a proxy matters for,
say, women and not for men. So we look for modifiers or covariates along which the moment conditions
clearly fail. Their interactions with the bridge's linear terms are added, and the kernel then sees
only those covariates.

An estimand has two bridges, and a weak interaction may be missed in both. Each is then only
slightly wrong. The answer's bias is the product of the two errors, so it is smaller still.

A bridge is the unknown function in a conditional moment equation. A factor is a function of one
covariate, such as age. Multiplying the bridge's linear terms by it lets their slopes vary with that
covariate. A variation is the set of factors that a bridge uses. The context is the matrix of
covariates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from fwlearn.core.arrays import Array
from fwlearn.core.training import Training
from fwlearn.learners.bridges.adversarial import EquationSolution, solve_linear
from fwlearn.learners.bridges.moments import BridgeInputs, Equation, moment_terms
from fwlearn.learners.bridges.solvers import Bridge
from fwlearn.learners.tuning import TUNING


@dataclass(frozen=True)
class SlopeFactor:
    """A slope factor is a function of one covariate that may multiply a bridge's linear part.

    A bridge is the unknown function in a moment equation. Multiplying its linear terms by a
    function of age, say, lets their slopes vary with age.

    column: the covariate's position in the matrix of covariates, which is called the context.
    half_waves: which function to use. 1 means the covariate itself, and a larger k means cos(k pi
        u), where u is the standard normal distribution function of the covariate.
    """

    column: int
    half_waves: int

    def __call__(self, context: Array) -> Array:
        """Evaluate the function at each row of the covariates, which `context` holds."""
        values = context[:, self.column]
        if self.half_waves == 1:
            return np.clip(values, -TUNING.largest_bridge_input, TUNING.largest_bridge_input)
        return np.cos(self.half_waves * np.pi * ndtr(values))


@dataclass(frozen=True)
class SlopeVariation:
    """This lists the functions of covariates along which a bridge's slopes may vary.

    A bridge is the unknown function in a moment equation. Each of `factors` is a function of one
    covariate, such as age, and its products with the bridge's linear terms are added as regressors.
    """

    factors: tuple[SlopeFactor, ...] = ()

    def __call__(self, inputs: BridgeInputs) -> BridgeInputs:
        """Extend a bridge's arguments with the products of its linear columns and each factor.

        Of the covariates that the kernel or sieve sees, only those that the factors use are kept.
        """
        if not self.factors:
            return inputs
        products = np.hstack(
            [inputs.linear * factor(inputs.covariates)[:, None] for factor in self.factors]
        )
        covariates = sorted({factor.column for factor in self.factors})
        return replace(
            inputs,
            linear=np.hstack([inputs.linear, products]),
            covariates=inputs.covariates[:, covariates],
            shrinkage_thresholds=inputs.shrinkage_thresholds
            + (TUNING.slope_halving_f,) * products.shape[1],
        )

    def applied_to(self, equation: Equation) -> Equation:
        """Add the factors' interactions to the bridge and the test functions of an equation."""
        return replace(
            equation,
            unknown_inputs=self(equation.unknown_inputs),
            test_inputs=self(equation.test_inputs),
            terms_at_other_treatments=[
                (factor, self(inputs)) for factor, inputs in equation.terms_at_other_treatments
            ],
        )


@dataclass(frozen=True)
class SolvedBridge:
    """This is a fitted bridge function, which is the solution of a conditional moment equation.

    `variation` adds to its inputs the interactions that let its slopes vary with some covariates.
    `solution` is the function that was fitted to those extended inputs.
    """

    variation: SlopeVariation
    solution: EquationSolution

    def __call__(self, inputs: BridgeInputs) -> Array:
        """Evaluate the bridge at each row's arguments, after adding its interactions to them."""
        return self.solution(self.variation(inputs))


def solve_bridge(
    bridge: Bridge,
    equation: Equation,
    train: Training,
    modifiers: Sequence[int],
    partner: SolvedBridge | None = None,
) -> SolvedBridge:
    """Find the covariates that modify a bridge's slopes, and fit it with those interactions.

    modifiers: the columns of the context that are effect modifiers. They need less evidence.
    partner: the estimand's other bridge, if it is solved already. Its interactions are included in
        this bridge too, so that each bridge can correct the other's errors in them.
    """
    variation = partner.variation if partner else SlopeVariation()
    if not bridge._is_linear:
        # The second bridge ignores an interaction that explains less than this share of a moment's
        # variance.
        least_share = TUNING.second_bridge_share if partner else 0.0
        variation = _search(variation, equation, train, modifiers, least_share)
    return SolvedBridge(variation, bridge._solve(variation.applied_to(equation), train))


def _search(
    variation: SlopeVariation,
    equation: Equation,
    train: Training,
    modifiers: Sequence[int],
    least_share: float,
) -> SlopeVariation:
    """Choose the factors by which a bridge's slopes vary, by forward selection.

    A factor is a function of one covariate. Each step fits a linear bridge with the factors chosen
    so far, and adds the factor whose score test most clearly rejects that fit. The test asks
    whether the factor is correlated with the rows' contributions to any linear moment. To ignore
    trivial misfits, that correlation's square must also be at least about `least_share`. The search
    starts from the factors in `variation`.
    """
    rows_per_factor = TUNING.rows_per_slope_product * equation.unknown_inputs.linear.shape[1]
    # This is how many factors the rows can support, besides the linear terms themselves.
    most_factors = np.count_nonzero(equation.g1) // rows_per_factor - 1
    if most_factors <= 0 or not equation.test_inputs.covariates.shape[1]:
        return variation
    if len(train) > TUNING.slope_search_rows:
        rng = np.random.default_rng(train.seed)
        rows = rng.choice(len(train), TUNING.slope_search_rows, replace=False)
        equation = equation.take(rows)
        train = train.take(rows)

    covariates = equation.test_inputs.covariates
    weight = train.weight / train.weight.sum()
    factors = _candidate_factors(covariates)
    factor_values = np.column_stack([factor(covariates) for factor in factors])
    weighted_values = (factor_values - weight @ factor_values) * weight[:, None]
    unit_weights = train.unit_sums(weight[:, None])[:, 0]
    # A squared t-ratio is about the squared correlation times the effective number of units, which
    # is one over the sum of the units' squared weights.
    threshold = np.maximum(
        _chance_threshold(factors, modifiers, equation.test_inputs.linear.shape[1]),
        least_share / (unit_weights @ unit_weights),
    )
    while len(variation.factors) < min(most_factors, TUNING.most_slope_factors):
        varied = variation.applied_to(equation)
        fitted = solve_linear(varied, train)(varied.unknown_inputs)
        # Find by how much each factor passes its threshold, at the linear moment that favours it
        # most.
        margin = np.zeros(len(factors))
        for contributions in moment_terms(equation, fitted, lambda inputs: inputs.linear).T:
            unit_totals = train.unit_sums(weighted_values * contributions[:, None])
            squared_t = unit_totals.sum(axis=0) ** 2 / (
                np.einsum("ij,ij->j", unit_totals, unit_totals) + 1e-300
            )
            margin = np.maximum(margin, squared_t - threshold)
        already_taken = [factor in variation.factors for factor in factors]
        margin[already_taken] = 0
        if not margin.any():
            break
        variation = SlopeVariation((*variation.factors, factors[int(margin.argmax())]))
    return variation


def _candidate_factors(context: Array) -> list[SlopeFactor]:
    """List the functions of single covariates with which a bridge's slopes might vary.

    The list has every covariate itself, followed by cosines of the covariates. A covariate with few
    distinct values gets fewer cosines, and a binary one gets none.
    """
    factors = [SlopeFactor(column, half_waves=1) for column in range(context.shape[1])]
    for column, values in enumerate(context.T):
        most = min(len(np.unique(values)) - 1, TUNING.most_slope_half_waves)
        factors += [SlopeFactor(column, half_waves) for half_waves in range(2, most + 1)]
    return factors


def _chance_threshold(
    factors: list[SlopeFactor], modifiers: Sequence[int], moment_count: int
) -> Array:
    """Set the squared t-ratio that each factor must pass, allowing for multiple testing.

    A factor is a function of one covariate, by which a bridge's slopes might vary. Each is tested
    against `moment_count` moments. A factor of an effect modifier is corrected only for the other
    modifiers' factors, so it needs less evidence.
    """
    is_modifier = np.array([factor.column in modifiers for factor in factors])
    inverse_alpha = np.where(
        is_modifier,
        is_modifier.sum() / TUNING.false_modifier_chance,
        len(factors) / TUNING.false_covariate_chance,
    )
    # This is a Bonferroni correction, with the tail bound P(t^2 > c) <= exp(-c / 2).
    return 2 * np.log(inverse_alpha * moment_count)
