"""Let a bridge's slopes vary with the few covariates that matter, among many that do not.

In proximal inference, a bridge is a function of the proxies that stands in for a regression or a
weight. We fit it as linear terms, such as a slope on each proxy, plus a flexible part, such as a
kernel regression. With twenty covariates the flexible part is nearly flat in each, so it cannot
learn that a proxy matters for, say, women and not for men.

So we search for factors. A factor is a function of one covariate, such as age, along which a linear
bridge clearly fits badly. The factor's products with the bridge's linear terms are added as
regressors, and the flexible part then sees only the factors' covariates.

A bridge is fitted as in instrumental variable regression, so that its residual is uncorrelated with
some instruments. The instruments are columns such as the other proxies and the treatment.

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

    column: the covariate's position in the matrix of standardised covariates.
    half_waves: None if the function is the standardised covariate x, with extreme values clipped. A
        whole number k gives the cosine cos(k pi Phi(x)), where Phi is the standard normal
        distribution function.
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

        The bridge's flexible part then sees only the covariates that the factors use. If there are
        no factors, the inputs are returned unchanged.
        """
        if not self.factors:
            return inputs
        products = np.hstack(
            [inputs.linear * factor(inputs.covariates)[:, None] for factor in self.factors]
        )
        # The solver shrinks each product's coefficient by about F / (F + threshold), where F is the
        # product's first-stage F statistic. Every product gets the same threshold.
        product_thresholds = (TUNING.slope_halving_f,) * products.shape[1]
        used_columns = sorted({factor.column for factor in self.factors})
        return replace(
            inputs,
            linear=np.hstack([inputs.linear, products]),
            covariates=inputs.covariates[:, used_columns],
            shrinkage_thresholds=inputs.shrinkage_thresholds + product_thresholds,
        )

    def applied_to(self, equation: Equation) -> Equation:
        """Return a bridge's moment equation with the factors' interactions added to all its inputs.

        The equation is E[instrument * the bridge's residual] + (any extra terms) = 0. An extra term
        is a multiplier times the instrument at a chosen treatment, such as -1 times the instrument
        had the row been treated.

        So the interactions are added in three places: the bridge's inputs (`unknown_inputs`), the
        instruments (`test_inputs`), and the instruments in each extra term.
        """
        with_interactions = self.__call__
        bridge_inputs = with_interactions(equation.unknown_inputs)
        instruments = with_interactions(equation.test_inputs)
        extra_terms = [
            (multiplier, with_interactions(inputs))
            for multiplier, inputs in equation.terms_at_other_treatments
        ]
        return replace(
            equation,
            unknown_inputs=bridge_inputs,
            test_inputs=instruments,
            terms_at_other_treatments=extra_terms,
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
    # `variation` lists the factors, such as age, along which the slopes vary.
    variation = partner.variation if partner else SlopeVariation()
    is_textbook_two_stage = bridge._is_linear
    if not is_textbook_two_stage:
        # The search ignores a misfit that is weaker than this. A small misfit costs little once the
        # partner has been searched, since the two bridges' errors multiply.
        least_squared_correlation = TUNING.second_bridge_share if partner else 0.0
        variation = _search(variation, equation, train, modifiers, least_squared_correlation)
    return SolvedBridge(variation, bridge._solve(variation.applied_to(equation), train))


def _search(
    variation: SlopeVariation,
    equation: Equation,
    train: Training,
    modifiers: Sequence[int],
    least_squared_correlation: float,
) -> SlopeVariation:
    """Choose the factors by which a bridge's slopes vary, by forward selection.

    Each step fits a linear bridge with the factors chosen so far. It then tests each candidate
    factor, such as age, for correlation with the bridge's residual times an instrument. A
    correlation shows that the bridge's misfit varies with age. The factor with the clearest
    evidence is added. The search stops when no factor passes its test.

    variation: the factors to start from.
    equation: the rows' data for fitting the bridge. Its `unknown_inputs` are the bridge's inputs,
        and its `test_inputs` hold the instruments and the covariates.
    modifiers: the positions of the covariates whose factors are added on weaker evidence.
    least_squared_correlation: a factor with a smaller squared correlation is not added.
    """
    has_covariates = equation.test_inputs.covariates.shape[1] > 0
    most_factors = _most_factors(equation)
    if most_factors <= 0 or not has_covariates:
        return variation
    if len(train) > TUNING.slope_search_rows:
        rng = np.random.default_rng(train.seed)
        rows = rng.choice(len(train), TUNING.slope_search_rows, replace=False)
        equation = equation.take(rows)
        train = train.take(rows)

    candidates = _Candidates.of(equation.test_inputs, train, modifiers, least_squared_correlation)
    while len(variation.factors) < most_factors:
        extended = variation.applied_to(equation)
        linear_bridge = solve_linear(extended, train)
        bridge_inputs = extended.unknown_inputs
        # A factor's margin is the excess of its squared t-ratio over its threshold, or else 0.
        # The tests use only the original instruments, which are those of `equation`.
        margins = candidates.margins(equation, fitted=linear_bridge(bridge_inputs), train=train)
        already_taken = [factor in variation.factors for factor in candidates.factors]
        margins[already_taken] = 0
        if not margins.any():
            break
        best = candidates.factors[int(margins.argmax())]
        variation = SlopeVariation((*variation.factors, best))
    return variation


def _most_factors(equation: Equation) -> int:
    """Return how many factors the rows of a bridge's equation can support. It may be 0 or less."""
    # The residual is g1 * bridge + g2, so a row where g1 is zero says nothing about the bridge.
    informative_rows = np.count_nonzero(equation.g1)
    # A factor adds one product for each of the bridge's linear terms.
    linear_term_count = equation.unknown_inputs.linear.shape[1]
    rows_per_factor = TUNING.rows_per_slope_product * linear_term_count
    # The linear terms themselves need as many rows as one factor does, so 1 is subtracted.
    return min(informative_rows // rows_per_factor - 1, TUNING.most_slope_factors)


@dataclass(frozen=True)
class _Candidates:
    """This holds the factors that might be added to a bridge, and what is needed to test them.

    A factor is tested for correlation with the bridge's residual times an instrument.
    There is one test for each instrument.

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
        inputs: BridgeInputs,
        train: Training,
        modifiers: Sequence[int],
        least_squared_correlation: float,
    ) -> Self:
        """List the candidate factors, and set the squared t-ratio that each must exceed.

        A factor's t-ratio tests its correlation with the bridge's residual times an instrument.

        inputs: the rows' data. The factors are built from `inputs.covariates`, and each column of
            `inputs.linear` is an instrument.
        modifiers: the positions of the effect modifiers among the covariates. Their factors need
            less evidence.
        least_squared_correlation: each threshold is high enough to reject a squared correlation
            below about this value, however many rows there are.
        """
        weight = train.weight / train.weight.sum()
        factors = _candidate_factors(inputs.covariates)
        values = np.column_stack([factor(inputs.covariates) for factor in factors])
        weighted_values = (values - weight @ values) * weight[:, None]
        instrument_count = inputs.linear.shape[1]
        beyond_chance = _chance_threshold(factors, modifiers, instrument_count)
        # A squared t-ratio is about the squared correlation times the effective number of units,
        # which is one over the sum of the units' squared weights.
        unit_weights = train.sums_by_cluster(weight[:, None])[:, 0]
        beyond_trivial = least_squared_correlation / (unit_weights @ unit_weights)
        return cls(factors, weighted_values, thresholds=np.maximum(beyond_chance, beyond_trivial))

    def margins(self, equation: Equation, fitted: Array, train: Training) -> Array:
        """Return max(squared t-ratio - threshold, 0) for each factor.

        A factor has one t-ratio for each instrument, and the largest is used.

        equation: gives the instruments, and defines the bridge's residual.
        fitted (rows,): the bridge's value at each row.
        train: says which rows share a cluster.
        """

        def instruments(inputs: BridgeInputs) -> Array:
            """Pick the instruments, which are the linear columns of `equation.test_inputs`."""
            return inputs.linear

        # This has each row's residual times each instrument: shape (rows, instruments).
        products = moment_terms(equation, fitted, instruments)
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

    The list starts with every standardised covariate x itself. Then come a few cosines of each x,

        cos(k pi Phi(x)) for k = 2, 3, ...,

    where Phi is the standard normal distribution function. A covariate with few distinct values
    gets fewer cosines, and a binary one gets none.
    """
    factors = [SlopeFactor(column, half_waves=None) for column in range(covariates.shape[1])]
    for column, values in enumerate(covariates.T):
        # The cosines start at two half waves. One half wave is monotone, like the covariate itself.
        most = min(len(np.unique(values)) - 1, TUNING.most_slope_half_waves)
        factors += [SlopeFactor(column, half_waves) for half_waves in range(2, most + 1)]
    return factors


def _chance_threshold(
    factors: list[SlopeFactor], modifiers: Sequence[int], instrument_count: int
) -> Array:
    """Return the squared t-ratio that each factor must exceed, with a Bonferroni correction.

    Each factor is tested once with each instrument. The factors are corrected in two ways:

    - Usually, the correction counts len(factors) * instrument_count tests.
    - A factor that is built from an effect modifier needs less evidence. Its correction counts
      (the number of such factors) * instrument_count tests, and allows a larger chance of a false
      find.

    modifiers: the positions of the effect modifiers among the covariates.
    """
    is_modifier = np.array([factor.column in modifiers for factor in factors])
    # With alpha as a factor's significance level, 1 / alpha = factor count / allowed chance.
    for_modifiers = is_modifier.sum() / TUNING.false_modifier_chance
    for_others = len(factors) / TUNING.false_covariate_chance
    inverse_alpha = np.where(is_modifier, for_modifiers, for_others)
    # By the tail bound P(t^2 > c) <= exp(-c / 2), solve exp(-c / 2) = alpha / instrument_count.
    return 2 * np.log(inverse_alpha * instrument_count)
