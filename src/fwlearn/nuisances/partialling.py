"""Take what the covariates explain out of an outcome, a treatment and any instruments.

The results are the residuals from which a slope is estimated. A categorical covariate with many
levels, such as the site, is removed exactly, as fixed effects. The instruments' index is one fitted
number for each row, which says how far the instruments move its treatment.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.fixed_effects import level_sets_of
from fwlearn.core.numeric import NumericEncoding
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.core.training import Predictor, Training
from fwlearn.errors import DataError
from fwlearn.learners.choose import learn
from fwlearn.learners.within import learn_within
from fwlearn.nuisances.absorption import Absorbed, LevelCoding, ResidualModel
from fwlearn.nuisances.base import Fitted, Nuisance, Traits
from fwlearn.nuisances.by_cells import BySubgroups
from fwlearn.nuisances.slope_report import (
    SlopeTally,
    report_fixed_effects,
    report_slope,
    tally_slope,
)

# Under this key (n, 2), the flags say whether a row's treatment differs from each of the two
# commonest values in its group of `by`.
UNUSUAL = "_unusual treatment"


@dataclass(frozen=True)
class Partialling(Nuisance):
    """This nuisance is the means of the outcome and of the treatment, given the covariates.

    The slope is estimated from the residuals of these two regressions. With instruments, it also
    learns a single index that combines them, and the mean of this index given the covariates.

    Its outputs include the two fitted means, "outcome" and "treatment", and each row's
    contributions to the numerator and the denominator of the slope.

    outcome_model: the user's estimator for the outcome, or None for the default learner.
    treatment_model: the user's estimator for the treatment, or None. If there are instruments, it
        also learns their index, from the instruments and the covariates together.
    coding: the builder of the fixed effects' dummies. `prepare` sets this and the fields below.
    centre: the treatment's mean.
    groups: the division of the rows into groups by their values of `by`.
    commonest (groups, 2): the treatment's two commonest values in each group. They are used to
        check that enough rows have some other treatment for a slope to be estimated.
    """

    outcome_model: Any
    treatment_model: Any
    coding: LevelCoding = LevelCoding(counts=(), subgroups=(), separates_slopes=False)
    centre: float = 0.0
    groups: BySubgroups = BySubgroups({})
    commonest: Array | None = None

    @property
    def traits(self) -> Traits:
        """Return the user's estimators that this nuisance trains, and the treatment's mean.

        The fit stores that mean with the rows, for use in computing the treatment's variance.
        """
        return Traits(
            user_models=[self.outcome_model, self.treatment_model], fixed_choice=self.centre
        )

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Refuse a constant treatment, and return a copy with the choices that all folds share.

        Those choices are the fixed effects, the treatment's mean, and the treatment's two commonest
        values in each group of `by`.
        """
        if np.ptp(rows["a"]) == 0:
            raise DataError(
                f"The treatment {rows.name('a')!r} has one value in every row, so it has no slope."
            )
        groups = BySubgroups.of(rows)  # This groups the rows by their levels, or bins, of `by`.
        group_of_row = groups(rows)
        fixed_effects = LevelCoding.of(rows)
        return replace(
            self,
            coding=fixed_effects,
            centre=float(rows.mean(rows["a"])),
            groups=groups,
            commonest=_commonest_values(rows["a"], group_of_row, groups.count),
        )

    def extra_columns(self, rows: Rows) -> dict[str, Array]:
        """Flag the rows whose treatment is unusual, since a slope needs enough of them.

        The flags (n, 2) say whether it differs from the commonest value in the row's group of `by`,
        and whether it differs from the second commonest.
        """
        assert self.commonest is not None
        return {UNUSUAL: rows["a"][:, None] != self.commonest[self.groups(rows)]}

    def fit(self, name: str, train: Rows) -> Fitted:
        """Regress the outcome, the treatment and any instruments' index on the covariates.

        `train` holds the rows outside one fold. The result computes the three residuals for any
        rows. Without instruments, the treatment serves as the index.
        """
        covariates = _covariates(train)
        outcome_mean = self._learn(self.outcome_model, train, covariates, train["y"])
        treatment_mean = self._learn(self.treatment_model, train, covariates, train["a"])
        index_residual_of = None
        if "z" in train.values:
            index_residual_of = self._learn_instrument_residual(train, covariates)

        def residuals(rows: Rows) -> Array:
            x = _covariates(rows).x
            treatment_residual = rows["a"] - treatment_mean(x)
            index_residual = treatment_residual
            if index_residual_of is not None:
                index_residual = index_residual_of(rows)
            return np.column_stack(
                [rows["y"] - outcome_mean(x), treatment_residual, index_residual]
            )

        return _FoldResiduals(residuals, self.coding)

    def _learn(
        self,
        model: Any,
        rows: Rows,
        inputs: Training,
        target: Array,
        linear_count: int = 0,
    ) -> Predictor:
        """Learn f in the regression target = f(inputs) + fixed effects, if there are any.

        The result predicts f alone, and leaves out the fixed effects.

        model: the user's estimator, or None for the default learner.
        rows: the training rows, which are read only for their fixed effects.
        inputs: the predictors in those rows.
        target (n,): the values to predict.
        linear_count: how many of the first predictors keep an unpenalised linear term in the
            default learner. It is 1 if a single numeric instrument comes first.
        """
        has_fixed_effects = level_sets_of(rows).has_sites
        if not has_fixed_effects:
            return learn(model, inputs, target, treatment_column_count=linear_count)
        return learn_within(model, inputs, target, self.coding.dummies(rows), linear_count)

    def _learn_instrument_residual(self, train: Rows, covariates: Training) -> ResidualModel:
        """Learn the instruments' index, less its mean given the covariates.

        The index is one fitted number that says how far a row's instruments move its treatment. The
        result is a function of the rows, which gives index - E[index | covariates].
        """
        index = self._learn_index(train)
        is_classifier = self.treatment_model is not None and self.treatment_model.classifies
        # The index is continuous, so a classifier cannot learn it. The default learner does.
        model = None if is_classifier else self.treatment_model
        # The index gets a regression of its own. Reusing the treatment's fitted mean would put the
        # same error into the treatment's residual and the index's residual. Their correlation would
        # then make useless instruments look strong.
        index_mean = self._learn(model, train, covariates, index(train))
        return lambda rows: index(rows) - index_mean(_covariates(rows).x)

    def _learn_index(self, train: Rows) -> Callable[[Rows], Array]:
        """Learn the instruments' index, one number for each row that combines its instruments.

        The index is the treatment predicted at the row's instruments, minus the treatment predicted
        at the instruments' medians. Usually it is rescaled to a standard deviation of 1.

        A single binary instrument is itself the index. With a single numeric instrument, the index
        is rescaled to have the instrument's standard deviation and to rise with the instrument.
        Every fold's index thus has about the same size and the same direction.
        """
        instruments = train["z"]
        is_single = instruments.shape[1] == 1
        if is_single and len(np.unique(instruments)) <= 2:
            return lambda rows: rows["z"][:, 0]
        # Only a categorical column has labels for its levels.
        first_is_categorical = bool(train.role_labels["z"].labels[0])
        is_single_numeric = is_single and not first_is_categorical
        unscaled_index = self._learn_treatment_shift(train, is_single_numeric)
        training_index = unscaled_index(train)
        if np.ptp(training_index) == 0:
            # The model found no use for the instruments. Fall back on their sum, since any function
            # of valid instruments is a valid instrument.
            encoding = NumericEncoding.of(instruments, train.role_labels["z"])
            unscaled_index = partial(_sum_of_instruments, encoding)
            training_index = unscaled_index(train)
        factor = 1 / (training_index.std() or 1.0)
        if is_single_numeric:
            covariance = np.cov(training_index, instruments[:, 0])[0, 1]
            factor = np.copysign(factor * instruments.std(), covariance)
        return lambda rows: factor * unscaled_index(rows)

    def _learn_treatment_shift(
        self, train: Rows, is_single_numeric: bool
    ) -> Callable[[Rows], Array]:
        """Learn how far a row's instruments move its predicted treatment.

        The result is a function that gives each row's shift: the prediction at the row's
        instruments, minus the prediction at the instruments' medians. A categorical instrument's
        median is that of its codes. Once rescaled, the shift is the instruments' index.

        is_single_numeric: whether there is just one instrument, and it is numeric. If so, the
            default learner always keeps the instrument's linear term.
        """
        # The default learner always keeps a linear term for this many of the first inputs. The
        # instruments come first, so a single numeric instrument keeps its linear term.
        linear_count = 1 if is_single_numeric else 0
        first_stage = self._learn(
            self.treatment_model,
            train,
            inputs=_instruments_first(train, train["z"]),
            target=train["a"],
            linear_count=linear_count,
        )
        medians = np.quantile(train["z"], 0.5, axis=0, method="lower")

        def shift(rows: Rows) -> Array:
            at_medians = np.broadcast_to(medians, rows["z"].shape)
            at_observed_instruments = first_stage(_instruments_first(rows, rows["z"]).x)
            return at_observed_instruments - first_stage(_instruments_first(rows, at_medians).x)

        return shift

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        for output, role in (("outcome", "y"), ("treatment", "a")):
            findings.held_out_fit(output, rows[role], rows[output], rows.weight, rows.unit)
        report_fixed_effects(rows, self.coding, findings)

    def tally(self, rows: Rows) -> SlopeTally:
        """Compute the sums that the slope's diagnostics need from one batch of held-out rows.

        `report` adds up the batches, to find how much the treatment varies after adjustment and how
        strong any instruments are.
        """
        return tally_slope(rows)

    def report(self, tallies: list[SlopeTally], rows: Rows, findings: Findings) -> None:
        """Add the slope's diagnostics to the fit's findings.

        They are the share of the treatment's variance that the covariates do not explain and, with
        instruments, the first-stage F statistic.
        """
        report_slope(tallies, rows, findings)


@dataclass(frozen=True)
class _FoldResiduals:
    """This computes residuals from the regressions that were fitted for one fold.

    The fixed effects are not removed yet. The method `pooled` fits them later, to the held-out
    residuals from all the folds.

    residuals: a function of the rows that returns (n, 3). The columns are the outcome, the
        treatment and the instruments' index, each minus its fitted mean. Without instruments, the
        third column repeats the second.
    coding: the builder of the fixed effects' dummies.
    """

    residuals: ResidualModel
    coding: LevelCoding

    def __call__(self, rows: Rows) -> Mapping[str, Array]:
        """Compute the fitted means and products of residuals, without removing the fixed effects.

        The products are each row's contributions to the slope:

            numerator = index residual * outcome residual
            denominator = index residual * treatment residual

        Without instruments, the index is the treatment itself.
        """
        # `Absorbed` removes nothing when it is given no fitted `effects`. With a single model it
        # uses that model for every row, so the fold's and the repeat's numbers are placeholders.
        model_by_fold = {0: self.residuals}
        compute_outputs = Absorbed(model_by_fold, repeat=0, coding=self.coding, effects=None)
        return compute_outputs(rows)

    def pooled(self, models: Mapping[int, Any], repeat: int, parts: Parts[Rows]) -> Fitted:
        """Join the folds' models, and fit the fixed effects to their held-out residuals."""
        by_fold = {fold: model.residuals for fold, model in models.items()}
        return Absorbed.of(by_fold, repeat, self.coding, parts)


def _covariates(rows: Rows) -> Training:
    """Return the covariates for the learners, without those that are removed as fixed effects."""
    inputs = rows.learner_inputs()
    if not rows.columns.absorbed:
        return inputs
    return inputs.only(np.delete(np.arange(rows.x.shape[1]), rows.columns.absorbed_positions))


def _instruments_first(rows: Rows, instruments: Array) -> Training:
    """Build a learner's inputs, with the columns of `instruments` before the covariates."""
    covariates = _covariates(rows)
    instrument_columns = rows.role_labels["z"]  # This has their names and their levels' labels.
    columns = replace(
        covariates.columns,
        labels=(*instrument_columns.labels, *covariates.columns.labels),
        names=(*instrument_columns.names, *covariates.columns.names),
    )
    return replace(covariates, x=np.column_stack([instruments, covariates.x]), columns=columns)


def _sum_of_instruments(encoding: NumericEncoding, rows: Rows) -> Array:
    """Add up each row's standardised instruments."""
    return encoding(rows["z"]).sum(axis=1)


def _commonest_values(treatment: Array, group: Array, group_count: int) -> Array:
    """Return the treatment's two commonest values in each group of `by`, as (groups, 2).

    `group` (n,) is the number of each row's group. A group with under two values is padded with
    NaN.
    """
    commonest = np.full((group_count, 2), np.nan)
    for number in np.unique(group):
        values, counts = np.unique(treatment[group == number], return_counts=True)
        most_common = values[np.argsort(-counts, kind="stable")[:2]]
        commonest[number, : len(most_common)] = most_common
    return commonest
