"""Let a bridge's slopes vary with the few covariates that matter, among many that do not.

In proximal inference, a bridge is a function of the proxies that stands in for a regression or a
weight. We fit it as linear terms, such as a slope on each proxy, plus a flexible part, such as a
kernel regression. With twenty covariates the flexible part is nearly flat in each, so it cannot
learn that a proxy matters for, say, women and not for men.

So we search for factors. A factor is a function of one covariate, such as age, along which a linear
bridge clearly fits badly. Its products with the bridge's linear terms are added as regressors, and
the flexible part then sees only the factors' covariates.

An estimand has two bridges, and a weak interaction may be missed in both. Each is then only
slightly wrong. The answer's bias is the product of the two errors, so it is smaller still.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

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

    Multiplying the bridge's linear terms by a function of age, say, lets their slopes vary with
    age.

    column: the covariate's position in the matrix of covariates.
    half_waves: None if the function is the covariate x itself, with extreme values clipped. A whole
        number k gives the cosine cos(k pi Phi(x)), where Phi is the standard normal distribution
        function.
    """

    column: int
    half_waves: int | None

    def __call__(self, covariates: Array) -> Array:
        """Evaluate the function at each row of the matrix of covariates."""
        values = covariates[:, self.column]
        if self.half_waves is None:
            return np.clip(values, -TUNING.largest_bridge_input, TUNING.largest_bridge_input)
        return np.cos(self.half_waves * np.pi * ndtr(values))


@dataclass(frozen=True)
class SlopeVariation:
    """This lists the functions of covariates along which a bridge's slopes may vary.

    Each of `factors` is a function of one covariate. Its products with the bridge's linear terms
    are added as regressors. With the factor age, for example, a bridge that is linear in a proxy w
    gains the term age * w, so its slope on w can change with age.
    """

    factors: tuple[SlopeFactor, ...] = ()

    def __call__(self, inputs: BridgeInputs) -> BridgeInputs:
        """Extend a bridge's inputs with the products of its linear columns and each factor.

        Of the covariates that the bridge's flexible part sees, only those that the factors use are
        kept.
        """
        if not self.factors:
            return inputs
        products = np.hstack(
            [inputs.linear * factor(inputs.covariates)[:, None] for factor in self.factors]
        )
        # Each product's coefficient is shrunk toward zero unless it is clearly needed. Its
        # threshold is the F statistic at which the shrinkage halves that coefficient.
        product_thresholds = (TUNING.slope_halving_f,) * products.shape[1]
        used_columns = sorted({factor.column for factor in self.factors})
        return replace(
            inputs,
            linear=np.hstack([inputs.linear, products]),
            covariates=inputs.covariates[:, used_columns],
            shrinkage_thresholds=inputs.shrinkage_thresholds + product_thresholds,
        )

    def applied_to(self, equation: Equation) -> Equation:
        """Add the factors' interactions to the bridge and the test functions of an equation."""
        return replace(
            equation,
            unknown_inputs=self(equation.unknown_inputs),
            test_inputs=self(equation.test_inputs),
            terms_at_other_treatments=[
                (multiplier, self(inputs))
                for multiplier, inputs in equation.terms_at_other_treatments
            ],
        )


@dataclass(frozen=True)
class SolvedBridge:
    """This is a fitted bridge function, which is the solution of a conditional moment equation.

    variation: extends the bridge's inputs with interactions, such as age times a proxy.
    solution: the function that was fitted to those extended inputs.
    """

    variation: SlopeVariation
    solution: EquationSolution

    def __call__(self, inputs: BridgeInputs) -> Array:
        """Evaluate the bridge at each row of `inputs`, after adding the interaction columns."""
        return self.solution(self.variation(inputs))


def solve_bridge(
    bridge: Bridge,
    equation: Equation,
    train: Training,
    modifiers: Sequence[int],
    partner: SolvedBridge | None = None,
) -> SolvedBridge:
    """Find the covariates that modify a bridge's slopes, and fit it with those interactions.

    bridge: the method of fitting. If it is textbook linear two-stage least squares, no search for
        interactions is made.
    modifiers: the positions of the effect modifiers among the covariates. An interaction with one
        of them is added on weaker evidence than an interaction with any other covariate.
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

    The bridge f should give the residual g1 f + g2 a mean of zero given the instruments, where g1
    and g2 are known for each row. If so, the residual times an instrument is uncorrelated with any
    factor, which is a function of one covariate.

    Each step fits a linear bridge with the factors chosen so far. It then adds the factor that is
    most clearly correlated with such a product, and stops if none is.

    variation: the factors to start from.
    modifiers: the positions of the covariates whose factors are added on weaker evidence.
    least_share: roughly the least squared correlation that counts, so that trivial misfits are
        ignored.
    """
    # The bridge is multiplied by g1, so only the rows where g1 is not zero say anything about it.
    informative_rows = np.count_nonzero(equation.g1)
    # A factor adds one product for each of the bridge's linear terms. Those terms themselves need
    # as many rows as a factor does, so 1 is subtracted.
    rows_per_factor = TUNING.rows_per_slope_product * equation.unknown_inputs.linear.shape[1]
    most_factors = min(informative_rows // rows_per_factor - 1, TUNING.most_slope_factors)
    has_covariates = equation.test_inputs.covariates.shape[1] > 0
    if most_factors <= 0 or not has_covariates:
        return variation
    if len(train) > TUNING.slope_search_rows:
        rng = np.random.default_rng(train.seed)
        rows = rng.choice(len(train), TUNING.slope_search_rows, replace=False)
        equation = equation.take(rows)
        train = train.take(rows)

    candidates = _Candidates.of(equation.test_inputs, train, modifiers, least_share)
    while len(variation.factors) < most_factors:
        extended = variation.applied_to(equation)
        linear_bridge = solve_linear(extended, train)
        margins = candidates.margins(equation, linear_bridge(extended.unknown_inputs), train)
        already_taken = [factor in variation.factors for factor in candidates.factors]
        margins[already_taken] = 0
        if not margins.any():
            break
        best = candidates.factors[int(margins.argmax())]
        variation = SlopeVariation((*variation.factors, best))
    return variation


@dataclass(frozen=True)
class _Candidates:
    """This holds the factors that might be added to a bridge, and what is needed to test them.

    factors: the candidates, each a function of one covariate.
    weighted_values (rows, factors): their values, centred and then multiplied by the rows' weights.
    thresholds (factors,): the squared t-ratio that each must exceed to be added.
    """

    factors: list[SlopeFactor]
    weighted_values: Array
    thresholds: Array

    @classmethod
    def of(
        cls,
        instruments: BridgeInputs,
        train: Training,
        modifiers: Sequence[int],
        least_share: float,
    ) -> Self:
        """List the factors of the covariates in `instruments`, and set each one's threshold.

        A factor will be tested for correlation with the bridge's residual times each linear column
        of `instruments`. The correlation must be beyond chance, and its square must be at least
        about `least_share`. `modifiers` gives the positions of the covariates that need less
        evidence.
        """
        weight = train.weight / train.weight.sum()
        factors = _candidate_factors(instruments.covariates)
        values = np.column_stack([factor(instruments.covariates) for factor in factors])
        weighted_values = (values - weight @ values) * weight[:, None]
        beyond_chance = _chance_threshold(factors, modifiers, instruments.linear.shape[1])
        # A squared t-ratio is about the squared correlation times the effective number of units,
        # which is one over the sum of the units' squared weights.
        unit_weights = train.sums_by_cluster(weight[:, None])[:, 0]
        beyond_trivial = least_share / (unit_weights @ unit_weights)
        return cls(factors, weighted_values, thresholds=np.maximum(beyond_chance, beyond_trivial))

    def margins(self, equation: Equation, fitted: Array, train: Training) -> Array:
        """Return by how much each factor's squared t-ratio exceeds its threshold, or else 0.

        `fitted` has the bridge's value at each row. The t-ratio tests whether the factor is
        correlated with the bridge's residual times an instrument. Each linear instrument is tried,
        and the largest margin is kept.
        """
        # This has a row's residual times each linear instrument: shape (rows, instruments).
        products = moment_terms(equation, fitted, tests=lambda inputs: inputs.linear)
        margins = np.zeros(len(self.factors))
        for product in products.T:
            # The totals, of shape (units, factors), sum to each factor's covariance with `product`.
            # The sum of their squares estimates the variance of that covariance.
            unit_totals = train.sums_by_cluster(self.weighted_values * product[:, None])
            variance = np.einsum("ij,ij->j", unit_totals, unit_totals)
            squared_t = unit_totals.sum(axis=0) ** 2 / (variance + 1e-300)
            margins = np.maximum(margins, squared_t - self.thresholds)
        return margins


def _candidate_factors(covariates: Array) -> list[SlopeFactor]:
    """List the functions of single covariates with which a bridge's slopes might vary.

    The list has every covariate itself, followed by cosines of the covariates. A covariate with few
    distinct values gets fewer cosines, and a binary one gets none.
    """
    factors = [SlopeFactor(column, half_waves=None) for column in range(covariates.shape[1])]
    for column, values in enumerate(covariates.T):
        # The cosines start at two half waves. One half wave is monotone, like the covariate itself.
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
