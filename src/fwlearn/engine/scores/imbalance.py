"""Judge whether the weights leave the covariates unbalanced, and so need a correction.

`second_order.py` makes the correction. A score uses one outcome model for each arm, for each visit
of a treatment plan, or for each cell of a panel. The balance is tested separately for each model.

The second-order correction regresses each outcome model's residuals on some *terms*: a constant,
any dose, and some covariates. A *score* is a row's pseudo-outcome, and n counts the rows.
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

    They are a constant, any dose, and some covariates. An outcome model's residuals are regressed
    on them, to estimate that model's error.

    inputs: a function that extracts the outcome model's covariates from some rows.
    covariates: a function that turns those covariates into the chosen, standardised columns.
    dose: the mean and the standard deviation of the dose, if there is one.
    """

    inputs: Callable[[Rows], Training]
    covariates: NumericEncoding
    dose: tuple[float, float] | None

    @classmethod
    def of(
        cls, rows: Rows, by_model: ModelResiduals, dose: Array | None, most_covariates: int
    ) -> Self:
        """Choose the correction's regressors, for outcome models that share their covariates.

        At most `most_covariates` covariates are kept. They are those most associated with the
        treatment: with the dose if there is one, and otherwise with being among the rows that a
        model has residuals for, such as its arm. Outcomes play no part in the choice.
        """
        (inputs,) = by_model.models.inputs
        training = inputs(rows)
        # A row is eligible for a model if it has a residual from the model, or if its score depends
        # on the model's prediction. So a control is eligible for the treated arm's model.
        has_residual = by_model.has_residual  # (rows, models)
        is_eligible = (has_residual > 0) | (by_model.score_derivative != 0)
        encoding = NumericEncoding.of(training.x[is_eligible.any(axis=1)], training.columns)

        treatment = has_residual * 1.0 if dose is None else dose[:, None]
        eligible_counts = np.maximum(is_eligible.sum(axis=0), 1)
        mean_treatment = np.sum(treatment * is_eligible, axis=0) / eligible_counts
        centred_treatment = (treatment - mean_treatment) * is_eligible
        # To save time, the associations come from a subsample with a bounded number of values.
        value_count = len(rows) * max(len(encoding.outputs), 1)
        share_drawn = TUNING.correction_choice_cells / value_count
        is_drawn = uniform_hash(rows[POSITION], 1) < share_drawn
        x = encoding(training.x[is_drawn])
        sd = np.maximum(x.std(axis=0), LEAST_SD)
        # This is each covariate's largest association with the treatment, over the models.
        association = np.abs(centred_treatment[is_drawn].T @ x / sd).max(axis=0)

        kept = np.argsort(-association, kind="stable")[:most_covariates]
        covariates = replace(
            encoding,
            outputs=tuple(encoding.outputs[position] for position in kept),
            center=encoding.center[kept],
            scale=encoding.scale[kept],
        )
        dose_moments = None
        if dose is not None:
            dose_moments = (float(dose.mean()), float(dose.std() or 1))
        return cls(inputs=inputs, covariates=covariates, dose=dose_moments)

    @property
    def leading_count(self) -> int:
        """Count the regressors that come before the covariates: the constant, and any dose."""
        return 1 if self.dose is None else 2

    def __call__(self, rows: Rows) -> Array:
        """Build the correction's design matrix for these rows, with a column for each regressor."""
        columns = [np.ones(len(rows))]
        if self.dose is not None:
            mean, sd = self.dose
            columns.append((rows["a"] - mean) / sd)
        columns.append(self.covariates(self.inputs(rows).x))
        return np.column_stack(columns)


@dataclass(frozen=True)
class Imbalance:
    """This lists the outcome models that need the second-order correction, and how much of it.

    The correction regresses an outcome model's residuals on a few covariates, and adds the fitted
    values to the model. A model needs it if the score's weights leave those covariates unbalanced.

    Each array has an entry for every model that needs the correction.

    model_positions: the model's position among all the score's outcome models.
    correction_shares: the fraction of its full correction that the model gets, up to 1.
    terms: the regressors. There is one entry for each distinct set of covariates that the models
        use.
    term_counts: how many regressors the model uses. A count of k means the first k.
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
        dose = None if score.standardisation is None else score.standardisation.dose
        # The more clusters (or rows) a model has residuals for, the more covariates it may use.
        unit_counts = np.array(
            [len(np.unique(rows.unit[member > 0])) for member in by_model.has_residual.T]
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
            regressors = terms(rows)
            term_counts[models_in_set] = np.minimum(
                terms.leading_count + covariate_limits, regressors.shape[1]
            )
            for model in models_in_set[unit_counts[models_in_set] > 1]:
                if dose is None:
                    # If the weights are right, the score's derivative with respect to the model's
                    # prediction, times any regressor, has a mean of 0.
                    derivative = rows.weight * by_model.score_derivative[:, model]
                    imbalances = regressors[:, : term_counts[model]] * derivative[:, None]
                    shares_to_apply[model] = _share_to_correct(rows, imbalances, test_level)
                elif rows.columns.id_positions:
                    # The study has sites, and each site's mean dose is a regressor. The full
                    # correction then gives the slope within sites, as fixed effects should. So it
                    # is applied without a test.
                    shares_to_apply[model] = 1
                else:
                    imbalances = _dose_imbalances(rows, score.arms[0], regressors)
                    shares_to_apply[model] = _share_to_correct(rows, imbalances, test_level)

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
        """Return the mean and the standard deviation of the dose, if there is one."""
        return self.terms[0].dose

    def uncorrected(self, rows: Rows, score: Score) -> CorrectionInputs:
        """Collect these rows' residuals and regressors, for each model that needs correcting."""
        # Each set of covariates has its own regressors. Zeros pad them all to the same number.
        most_terms = self.term_counts.max()
        padded_terms = np.zeros((len(rows), len(self.terms), most_terms))
        for input_set, terms in enumerate(self.terms):
            values = terms(rows)[:, :most_terms]
            padded_terms[:, input_set, : values.shape[1]] = values
        return CorrectionInputs(residuals_by_model(score).only(self.model_positions), padded_terms)


def is_correctable(score: Score) -> bool:
    """Say whether the second-order correction can be applied to this score.

    The correction needs each row's residual from each outcome model, and the derivative of the
    score with respect to that model's prediction. A score with a model for each visit or period
    supplies both in `residuals.by_model`.

    For any other score, the derivatives come from each arm's `balance_target`. For an average
    effect, that field is each row's fitted probability of being in the arm. An estimand leaves it
    as None to turn the correction off, for example when the weights are known by design.
    """
    if score.residuals is None:
        return False
    if score.residuals.by_model is not None:
        return True
    return bool(score.arms) and all(arm.balance_target is not None for arm in score.arms)


def residuals_by_model(score: Score) -> ModelResiduals:
    """Collect what the second-order correction needs to know of each of a score's outcome models.

    That is each row's residual from the model, and the derivative of its score with respect to the
    model's prediction.

    A score with a model for each visit or period already holds these. Any other score has one model
    for each arm.
    """
    residuals = residuals_of(score)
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
        # Under censoring, a residual is stored divided by `noise_inflation`. This undoes that.
        residual=np.column_stack([residuals.values * arm.noise_inflation for arm in arms]),
        score_derivative=np.column_stack([_score_derivative(score, arm) for arm in arms]),
        models=models,
        link_derivative=_link_derivatives(score),
    )


def _score_derivative(score: Score, arm: Arm) -> Array:
    """Differentiate each row's score with respect to the prediction of one arm's outcome model.

    Take an average treatment effect, with treatment a, propensity e and weight w = 1 / e. The
    treated arm's prediction m enters the score as m + w * a * (y - m), so the derivative is
    w * (e - a). In general, e is `arm.balance_target` and a is `arm.member`.

    If the estimand is a ratio of two means, the result is the derivative of the score's numerator.
    """
    # In a ratio of two means, `arm.weight` was divided by the expected denominator. Under censoring
    # it was multiplied by `noise_inflation`. Both are undone here.
    denominator = np.ones(1) if score.quotient is None else score.quotient.expected_denominator
    shortfall = (cast(Array, arm.balance_target) - arm.indicator) / arm.noise_inflation
    return denominator * arm.weight * shortfall


def _link_derivatives(score: Score) -> Array | None:
    """Differentiate each arm's prediction with respect to its log or logit, giving (rows, arms).

    The outcome models are corrected on the log scale if the arms are compared by a ratio, such as a
    risk ratio, and on the logit scale if by an odds ratio. Otherwise the result is None.
    """
    predictions = np.column_stack([arm.mean for arm in score.arms])
    if score.estimand_kind == "ratio":
        return predictions
    if score.estimand_kind == "odds ratio":
        return predictions * (1 - predictions)
    return None


def _dose_imbalances(rows: Rows, arm: Arm, terms: Array) -> Array:
    """Return each row's contribution to the statistics that test a continuous dose's weights.

    The weights w should make the dose independent of the covariates, among rows with the same
    modifiers (the `by` columns other than the dose). If they do, these differences have mean zero:

        E[t | modifiers] - w * t,  for the constant and for each covariate t in `terms`;
        dose - w * dose,           for the dose.

    The differences still have mean zero when multiplied by dose - E[dose | modifiers]. The result
    has a column for each difference, and another for each such product.
    """
    constant = terms[:, 0]
    dose = terms[:, DOSE_TERM]
    expected_terms = _linear_fit_on_modifiers(rows, terms)
    dose_residual = dose - expected_terms[:, DOSE_TERM]
    # The weighted dose is compared with the dose itself, as in the second formula.
    expected_terms[:, DOSE_TERM] = dose
    differences = expected_terms - arm.weight[:, None] * terms
    multipliers = np.column_stack([constant, dose_residual])
    return row_products(multipliers, differences) * rows.weight[:, None]


def _linear_fit_on_modifiers(rows: Rows, terms: Array) -> Array:
    """Regress each column of `terms` on the modifiers, and return the fitted values.

    The regression is linear, has an intercept, and uses the rows' sampling weights.
    """
    modifiers = rows.only_modifiers()
    modifier_values = NumericEncoding.of(modifiers.x, modifiers.columns)(modifiers.x)
    design = np.column_stack([np.ones(len(terms)), modifier_values])
    root_weight = np.sqrt(rows.weight)[:, None]
    coef = np.linalg.lstsq(design * root_weight, terms * root_weight, rcond=RANK_TOLERANCE)[0]
    return design @ coef


def _share_to_correct(rows: Rows, imbalances: Array, test_level: float) -> float:
    """Return the fraction of the second-order correction to apply, from a test of balance.

    `imbalances` has each row's contribution to the imbalance, with a column for each term.

    The fraction is 1 - c / T^2, in the manner of James-Stein shrinkage. Here T^2 is Hotelling's
    statistic for the mean imbalance, and c is its critical value at the significance level
    `test_level`. If T^2 is below c the fraction is 0, so weights that pass the test get no
    correction.
    """
    test = hotelling_test(
        rows.learner_inputs().sums_by_cluster(imbalances), rows.weight, test_level
    )
    if test is not None and test.statistic > test.critical_value:
        return float(1 - test.critical_value / test.statistic)
    return 0.0
