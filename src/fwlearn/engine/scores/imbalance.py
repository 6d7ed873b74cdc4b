"""Judge whether the weights leave the covariates unbalanced, and so need a correction.

A *score* is a row's pseudo-outcome. It uses one or more outcome models: usually one for each arm,
but sometimes one for each visit or panel cell. The balance is tested separately for each model.

The second-order correction, which `second_order.py` makes, regresses each outcome model's residuals
on some *terms*: a constant, the *dose* if the treatment is numeric, and some covariates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from fwlearn.core.arrays import Array, row_products, uniform_hash
from fwlearn.core.correction import CorrectionInputs, ModelResiduals, OutcomeModels
from fwlearn.core.numeric import NumericEncoding
from fwlearn.core.rows import POSITION, Rows
from fwlearn.core.score import Arm, Score, residuals_of
from fwlearn.core.training import Training
from fwlearn.engine.tuning import TUNING
from fwlearn.inference.classical_tests import hotelling_test

DOSE_TERM = 1  # If there is a dose, this is its position among the terms, after the constant.
LEAST_SD = 1e-9  # A covariate's standard deviation counts as at least this, so that it can divide.
RANK_TOLERANCE = 1e-10  # A singular value below this share of the largest counts as zero.


@dataclass(frozen=True)
class CorrectionTerms:
    """These are the regressors of the second-order correction.

    They are a constant, then the dose if the treatment is numeric, and then some covariates. An
    outcome model's residuals are regressed on them, to estimate that model's error.

    extract_covariates: a function that takes some rows, and returns the outcome model's covariates.
    standardise: a function that turns those covariates into the chosen, standardised columns.
    dose: the mean and the standard deviation of the dose, if there is one.
    """

    extract_covariates: Callable[[Rows], Training]
    standardise: NumericEncoding
    dose: tuple[float, float] | None

    @classmethod
    def of(
        cls, rows: Rows, by_model: ModelResiduals, dose: Array | None, most_covariates: int
    ) -> Self:
        """Choose the correction's regressors, for outcome models that share their covariates.

        At most `most_covariates` covariates are kept. They are those most associated with the
        dose or, if there is no dose, with membership of each model's arm (or other set of rows).
        Outcomes play no part in the choice.

        by_model: each row's residual from each model, and the derivative of the row's score with
            respect to each model's prediction.
        """
        # `inputs` lists the functions that extract covariates. These models share one function.
        (extract_covariates,) = by_model.models.inputs
        training = extract_covariates(rows)
        # A row is eligible for a model if it has a residual from the model, or if its score depends
        # on the model's prediction. So a control is eligible for the treated arm's model.
        has_residual = by_model.has_residual  # (rows, models)
        is_eligible = (has_residual > 0) | (by_model.score_derivative != 0)
        encoding = NumericEncoding.of(training.x[is_eligible.any(axis=1)], training.columns)

        treatment = has_residual * 1.0 if dose is None else dose[:, None]
        centred_treatment = _centred_where_eligible(treatment, is_eligible)
        # To save time, the associations come from a subsample with a bounded number of values.
        value_count = len(rows) * max(len(encoding.outputs), 1)
        share_drawn = TUNING.correction_choice_max_values / value_count
        is_drawn = uniform_hash(rows[POSITION], seed=1) < share_drawn
        x = encoding(training.x[is_drawn])
        sd = np.maximum(x.std(axis=0), LEAST_SD)
        # This is each covariate's largest association with the treatment, over the models.
        association = np.abs(centred_treatment[is_drawn].T @ x / sd).max(axis=0)

        kept = np.argsort(-association, kind="stable")[:most_covariates]
        standardise = replace(
            encoding,
            outputs=tuple(encoding.outputs[position] for position in kept),
            center=encoding.center[kept],
            scale=encoding.scale[kept],
        )
        dose_moments = None
        if dose is not None:
            dose_moments = (float(dose.mean()), float(dose.std() or 1))
        return cls(
            extract_covariates=extract_covariates, standardise=standardise, dose=dose_moments
        )

    @property
    def leading_count(self) -> int:
        """Count the regressors that come before the covariates: the constant, and any dose."""
        return 1 if self.dose is None else 2

    def design_matrix(self, rows: Rows) -> Array:
        """Build the correction's design matrix for these rows, with a column for each regressor."""
        columns = [np.ones(len(rows))]
        if self.dose is not None:
            mean, sd = self.dose
            columns.append((rows["a"] - mean) / sd)
        columns.append(self.standardise(self.extract_covariates(rows).x))
        return np.column_stack(columns)


def _centred_where_eligible(treatment: Array, is_eligible: Array) -> Array:
    """Centre the treatment at its mean among each model's eligible rows, and zero the other rows.

    treatment: the 0/1 membership of each model's arm (rows, models), or else the dose (rows, 1).
    is_eligible (rows, models): whether the row's score uses the model. For a model of one visit,
        for example, a person who left the plan at an earlier visit is not eligible.
    """
    eligible_counts = np.maximum(is_eligible.sum(axis=0), 1)
    mean_treatment = np.sum(treatment * is_eligible, axis=0) / eligible_counts
    return (treatment - mean_treatment) * is_eligible


@dataclass(frozen=True)
class Imbalance:
    """This lists the outcome models that need the second-order correction, and how much of it.

    The correction regresses an outcome model's residuals on a few covariates, and adds the fitted
    values to the model. A model needs it if the score's weights leave those covariates unbalanced.

    model_positions (models,): each listed model's position among all the score's outcome models.
    correction_shares (models,): the fraction of its full correction that each model gets, up to 1.
    terms: the regressors, with one entry for each distinct set of covariates that the listed models
        were fitted to. The entries are in the order of the score's `OutcomeModels.inputs`.
    term_counts (models,): how many regressors each model uses. A count of k means the first k
        regressors of that model's entry in `terms`.
    """

    model_positions: Array
    correction_shares: Array
    terms: tuple[CorrectionTerms, ...]
    term_counts: Array

    @classmethod
    def of(cls, rows: Rows, score: Score) -> Self | None:
        """Test, for each outcome model, whether the score's weights balance the covariates.

        Return the models that need the second-order correction, or None if none does.
        """
        by_model = residuals_by_model(score)
        # Only the score of a numeric treatment has a `standardisation`, which holds the doses.
        dose = None if score.standardisation is None else score.standardisation.dose
        # The more clusters (or rows) a model has residuals for, the more covariates it may use.
        unit_counts = np.array(
            [len(np.unique(rows.unit[indicator > 0])) for indicator in by_model.has_residual.T]
        )
        most_covariates = np.minimum(
            unit_counts // TUNING.correction_units_per_covariate, TUNING.correction_max_covariates
        )
        model_count = len(unit_counts)
        # The test's level is divided among the models (Bonferroni). A single model gets half of it,
        # as each of two arms would.
        test_level = TUNING.imbalance_test_level / max(model_count, 2)

        # Each model gets this fraction of its full correction. It is 0 if the weights balance.
        shares_to_apply = np.zeros(model_count)
        term_counts = np.zeros(model_count, int)
        terms_by_set = []
        # Models that were fitted to the same set of covariates share their regressors.
        for input_set in range(len(by_model.models.inputs)):
            models_in_set = np.flatnonzero(by_model.models.input_set == input_set)
            covariate_limits = most_covariates[models_in_set]
            terms = CorrectionTerms.of(
                rows, by_model.only(models_in_set), dose, covariate_limits.max()
            )
            terms_by_set.append(terms)
            regressors = terms.design_matrix(rows)
            # The leading terms are the constant and any dose. The covariates follow them.
            term_counts[models_in_set] = np.minimum(
                terms.leading_count + covariate_limits, regressors.shape[1]
            )
            testable_models = models_in_set[unit_counts[models_in_set] > 1]
            for model in testable_models:
                if dose is None:
                    # If the weights are right, the score's derivative with respect to the model's
                    # prediction, times any regressor, has a mean of 0.
                    derivative = rows.weight * by_model.score_derivative[:, model]
                    imbalances = regressors[:, : term_counts[model]] * derivative[:, None]
                    shares_to_apply[model] = _share_to_correct(rows, imbalances, test_level)
                else:
                    # A dose's score has only one outcome model.
                    shares_to_apply[model] = _share_for_dose(rows, score, regressors, test_level)

        unbalanced = np.flatnonzero(shares_to_apply)
        if not len(unbalanced):
            return None
        used_sets = np.unique(by_model.models.input_set[unbalanced])
        return cls(
            model_positions=unbalanced,
            correction_shares=shares_to_apply[unbalanced],
            terms=tuple(terms_by_set[input_set] for input_set in used_sets),
            term_counts=term_counts[unbalanced],
        )

    @property
    def dose(self) -> tuple[float, float] | None:
        """Return the mean and the standard deviation of a numeric treatment, or else None."""
        return self.terms[0].dose  # Every entry of `terms` has the same dose.

    def correction_inputs(self, rows: Rows, score: Score) -> CorrectionInputs:
        """Collect what the correction needs from rows that have not been corrected yet.

        The result holds the rows' residuals and regressors, for each model that needs correcting.
        """
        # Each entry of `self.terms` gives one design matrix. Columns of zeros pad the matrices to
        # the same width, so that they fit in one array (rows, matrices, regressors).
        most_terms = self.term_counts.max()
        padded_terms = np.zeros((len(rows), len(self.terms), most_terms))
        for position, terms in enumerate(self.terms):
            matrix = terms.design_matrix(rows)[:, :most_terms]
            padded_terms[:, position, : matrix.shape[1]] = matrix
        return CorrectionInputs(residuals_by_model(score).only(self.model_positions), padded_terms)


def is_correctable(score: Score) -> bool:
    """Say whether the second-order correction can be applied to this score.

    The correction needs each row's residual from each outcome model, and the derivative of the
    score with respect to that model's prediction. So the result is True in two cases:

    - The score stores both in `residuals.by_model`, as one with a model for each visit does.
    - The score has residuals and arms, and every arm has a `balance_target`, from which the
      derivative is computed. For an average effect, `balance_target` is the chance of being in the
      arm. An estimand sets it to None to turn the correction off, as when the weights are known.
    """
    if score.residuals is None:
        return False
    if score.residuals.by_model is not None:
        return True
    return bool(score.arms) and all(arm.balance_target is not None for arm in score.arms)


def residuals_by_model(score: Score) -> ModelResiduals:
    """Collect what the second-order correction needs to know of each of a score's outcome models.

    The result holds each row's residual from the model, and the derivative of the row's score with
    respect to the model's prediction. For a model that is corrected on the log or logit scale, it
    also holds the derivative of the inverse link.

    A score with a model for each visit or period already stores this record. For any other score,
    the record is built here, with one model for each arm.
    """
    residuals = residuals_of(score)  # Its `values` hold each row's residual in the row's own arm.
    if residuals.by_model is not None:
        return residuals.by_model
    arms = score.arms
    # Every arm's model uses the same covariates, which `Rows.learner_inputs` extracts.
    models = OutcomeModels(
        inputs=(Rows.learner_inputs,),
        input_set=np.zeros(len(arms), int),
        arm=np.arange(len(arms)),
        enters_score=np.ones(len(arms), bool),
    )
    return ModelResiduals(
        has_residual=np.column_stack([arm.indicator for arm in arms]),
        # Censoring makes a residual noisier by the factor `noise_inflation`, which is otherwise 1.
        # The score stores the residual divided by that factor, but the correction needs it whole.
        residual=np.column_stack([residuals.values * arm.noise_inflation for arm in arms]),
        score_derivative=np.column_stack([_score_derivative(score, arm) for arm in arms]),
        models=models,
        link_derivative=_link_derivatives(score),
    )


def _score_derivative(score: Score, arm: Arm) -> Array:
    """Differentiate each row's score with respect to the prediction of one arm's outcome model.

    Take an average treatment effect, with treatment a, propensity e and weight w = 1 / e. The
    treated arm's prediction m enters the score as m + w * a * (y - m). So the derivative is

        1 - w * a = w * e - w * a = w * (e - a).

    In general, a is `arm.indicator`, and `arm.balance_target` takes the place of e. It is defined
    so that w * balance_target is the coefficient of m in the plug-in value, which above is 1.

    If the estimand is a ratio of two means, the result is the derivative of the score's numerator.
    """
    # `arm.weight` is stored as w * noise_inflation / denominator, so both factors are undone below.
    # The denominator is 1 except in a ratio of two means. `noise_inflation` is the factor by which
    # censoring makes a residual noisier, and is 1 without censoring.
    denominator = np.ones(1) if score.quotient is None else score.quotient.expected_denominator
    e_minus_a = cast(Array, arm.balance_target) - arm.indicator
    return denominator * arm.weight * (e_minus_a / arm.noise_inflation)


def _link_derivatives(score: Score) -> Array | None:
    """Return the derivative of the inverse link at each arm's prediction m, as (rows, arms).

    If the arms are compared by a ratio, the link is the log and the derivative is m. For an odds
    ratio, the link is the logit and the derivative is m * (1 - m). Any other comparison is
    corrected without a link, and the result is None.
    """
    predictions = np.column_stack([arm.mean for arm in score.arms])
    if score.estimand_kind == "ratio":
        return predictions
    if score.estimand_kind == "odds ratio":
        return predictions * (1 - predictions)
    return None


def _share_for_dose(rows: Rows, score: Score, terms: Array, test_level: float) -> float:
    """Return the fraction of the second-order correction to apply, for a numeric treatment.

    terms (rows, terms): the correction's regressors.
    test_level: the significance level of the test of balance.
    """
    site_columns = rows.columns.id_positions  # These identify sites, such as hospitals.
    has_sites = bool(site_columns)
    if has_sites:
        # `terms` then includes each site's mean dose, so that the correction can stand in for the
        # sites' fixed effects. It is therefore applied in full, without a test.
        return 1.0
    dose_weight = score.arms[0].weight  # A dose's score has one arm.
    return _share_to_correct(rows, _dose_imbalances(rows, dose_weight, terms), test_level)


def _dose_imbalances(rows: Rows, dose_weight: Array, terms: Array) -> Array:
    """Return quantities for each row whose means are zero if a numeric dose's weights are right.

    The result is (rows, 2 * terms). The first half has one difference for each term:

        for the constant:   1 - dose_weight
        for the dose:       dose - dose_weight * dose
        for a covariate x:  E[x | modifiers] - dose_weight * x

    The modifiers are the `by` columns. The second half has those differences times
    dose - E[dose | modifiers], to detect an imbalance that changes with the dose. Every row is
    multiplied by its sampling weight.

    dose_weight (rows,): the ratio of densities f(dose | modifiers) / f(dose | covariates).
    terms (rows, terms): a constant, the dose, and then the covariates.
    """
    constant = terms[:, 0]
    dose = terms[:, DOSE_TERM]
    fitted_terms = _linear_fit_on_modifiers(rows, terms)  # This is E[term | modifiers].
    dose_residual = dose - fitted_terms[:, DOSE_TERM]
    # Each target is E[dose_weight * term | dose, modifiers], if the weights are right. Right
    # weights average 1, and make the covariates independent of the dose given the modifiers.
    targets = fitted_terms.copy()
    targets[:, DOSE_TERM] = dose
    differences = targets - dose_weight[:, None] * terms
    # The differences have mean zero at every dose, so their products with `dose_residual` do too.
    multipliers = np.column_stack([constant, dose_residual])
    return row_products(multipliers, differences) * rows.weight[:, None]


def _linear_fit_on_modifiers(rows: Rows, terms: Array) -> Array:
    """Regress each column of `terms` on the modifiers (the `by` columns), and return the fit.

    The fitted values have the shape of `terms`. The regression is linear, has an intercept, and
    uses the rows' sampling weights.
    """
    modifiers = rows.only_modifiers()
    modifier_values = NumericEncoding.of(modifiers.x, modifiers.columns)(modifiers.x)
    design = np.column_stack([np.ones(len(terms)), modifier_values])
    root_weight = np.sqrt(rows.weight)[:, None]
    coef = np.linalg.lstsq(design * root_weight, terms * root_weight, rcond=RANK_TOLERANCE)[0]
    return design @ coef


def _share_to_correct(rows: Rows, imbalances: Array, test_level: float) -> float:
    """Return the fraction of the second-order correction to apply, from a test of balance.

    imbalances (rows, k): quantities whose means are 0 if the weights balance the covariates. An
        example is x * (1 - a / e), for a covariate x, a treatment a and a propensity e.

    The fraction is 1 - c / T^2, in the manner of James-Stein shrinkage. Here T^2 is Hotelling's
    statistic for the mean imbalance, and c is its critical value at the significance level
    `test_level`. If T^2 is below c the fraction is 0, so weights that pass the test get no
    correction.
    """
    # The test needs independent units, so add up the rows of each cluster. `learner_inputs` is used
    # only because its result knows the rows' clusters.
    unit_totals = rows.learner_inputs().sums_by_cluster(imbalances)
    # The row weights only set the scale below which a variance counts as rounding error.
    test = hotelling_test(unit_totals, row_weights=rows.weight, level=test_level)
    # There is no test if nothing varies, or if there are too few units.
    if test is not None and test.statistic > test.critical_value:
        return float(1 - test.critical_value / test.statistic)
    return 0.0
