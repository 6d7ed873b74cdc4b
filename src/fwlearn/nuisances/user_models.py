"""Users' estimators in a nuisance: taken in before the fit, and accounted for after it."""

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
    """The nuisance, with each estimator in a `UserModel`. `arguments` are the estimand's."""
    changes: dict[str, Any] = {}
    for field, value in vars(nuisance).items():
        if isinstance(value, Nuisance):
            changes[field] = with_user_models(name, value, arguments, recalibrate)
        elif any(value is model for model in nuisance.traits.models):
            holders = [argument for argument, given in arguments.items() if given is value]
            called = holders[0] if len(holders) == 1 else f"The model of {name!r}"
            predicts_mean = not any(value is model for model in nuisance.traits.quantile_models)
            changes[field] = UserModel(value, called, recalibrate and predicts_mean)
    adopted = copy(nuisance)
    vars(adopted).update(changes)
    return adopted


def account_for(model: UserModel, incomplete: Sequence[str], rows: int, findings: Findings) -> None:
    """Say what was done to the model and its inputs. `incomplete` are the covariates with missing
    values."""
    record = model.record
    if incomplete and record.imputed:
        findings.note(
            f"{type(model.estimator).__name__} does not take gaps, so those in "
            f"{', '.join(incomplete)} were filled with the training median and flagged in a column "
            "of their own."
        )
    if gains := [gain for gain in record.gains if gain]:
        effect = (
            f"{model} was recalibrated on its training rows in {len(gains)} of its "
            f"{len(record.gains)} fits, because its predictions were not means, as happens with "
            f"class weights or overfitting. That cut its loss by up to {max(gains):.0%}."
        )
        findings.note(effect)
        findings.adjust(
            f"{Safeguard.RECALIBRATION} of {model.argument}",
            rows * len(gains) / len(record.gains),
            effect,
        )
    if record.unchecked:
        findings.warn(
            Code.UNCHECKED_CALIBRATION,
            f"{model} looks miscalibrated on its training rows, and {len(record.unchecked)} of its "
            f"{len(record.gains)} fits could not be repeated on fewer rows to mend that "
            f"({min(record.unchecked)}). Predictions that are not means bias the answer. Use a "
            "simpler model, or the default learner.",
            subject=str(model),
        )
