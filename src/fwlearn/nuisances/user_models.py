"""Wrap a user's estimators before the fit, and report afterwards what was done to them."""

from collections.abc import Sequence
from copy import copy
from typing import Any

from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.safeguards import Safeguard
from fwlearn.learners.supplied.model import UserModel
from fwlearn.nuisances.base import Nuisance


def with_user_models(
    name: str, nuisance: Nuisance, arguments: dict[str, Any], recalibrate: bool
) -> Nuisance:
    """Return a copy of the nuisance in which each estimator is wrapped in a `UserModel`.

    The wrapper fills in missing covariates if the estimator cannot take them, may recalibrate its
    predictions, and keeps a record of both for the fit's notes.

    name: the nuisance's name, such as "outcome".
    arguments: the estimand's arguments, by name. Messages use them to say which argument, such as
        `outcome_model`, an estimator came from.
    recalibrate: whether an estimator of a mean may be recalibrated.
    """
    changes: dict[str, Any] = {}
    for field, value in vars(nuisance).items():
        if isinstance(value, Nuisance):
            changes[field] = with_user_models(name, value, arguments, recalibrate)
        elif any(value is model for model in nuisance.traits.user_models):
            argument_names = [argument for argument, passed in arguments.items() if passed is value]
            # One estimator may have been passed as several arguments, or as none of them.
            # Messages then name the nuisance instead.
            label = argument_names[0] if len(argument_names) == 1 else f"The model of {name!r}"
            predicts_mean = not any(value is model for model in nuisance.traits.quantile_models)
            changes[field] = UserModel(
                estimator=value, argument=label, recalibrates=recalibrate and predicts_mean
            )
    # A nuisance is frozen, so the copy is changed through its dictionary of attributes.
    wrapped = copy(nuisance)
    vars(wrapped).update(changes)
    return wrapped


def report_model_repairs(
    model: UserModel, incomplete: Sequence[str], rows: int, findings: Findings
) -> None:
    """Report any imputation of the model's inputs, and any recalibration of its predictions.

    incomplete: the names of the covariates that have missing values.
    rows: the number of rows in the study.
    """
    record = model.record
    if incomplete and record.imputed:
        findings.note(
            f"{type(model.estimator).__name__} does not take gaps, so those in "
            f"{', '.join(incomplete)} were filled with the training median and flagged in a column "
            "of their own."
        )
    # The record has an entry for each time that the model was fitted: the share by which
    # recalibration cut its loss, or 0 if it was not recalibrated.
    loss_reductions = [gain for gain in record.gains if gain]
    if loss_reductions:
        description = (
            f"{model} was recalibrated on its training rows in {len(loss_reductions)} of its "
            f"{len(record.gains)} fits, because its predictions were not means, as happens with "
            f"class weights or overfitting. That cut its loss by up to {max(loss_reductions):.0%}."
        )
        findings.note(description)
        affected_rows = rows * len(loss_reductions) / len(record.gains)
        findings.adjust(
            f"{Safeguard.RECALIBRATION} of {model.argument}", affected_rows, description
        )
    # Recalibration needs refits on subsets of the rows. `unchecked` has an error message for each
    # fit where those failed. One is quoted: the first alphabetically, so that it never varies.
    if record.unchecked:
        example_error = min(record.unchecked)
        findings.warn(
            Code.UNCHECKED_CALIBRATION,
            f"{model} looks miscalibrated on its training rows, and {len(record.unchecked)} of its "
            f"{len(record.gains)} fits could not be repeated on fewer rows to mend that "
            f"({example_error}). Predictions that are not means bias the answer. Use a "
            "simpler model, or the default learner.",
            subject=str(model),
        )
