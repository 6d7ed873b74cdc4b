"""Check the nuisance models, which are a fit's first stage, by their held-out predictions."""

import numpy as np

from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.errors import DataError
from fwlearn.intake.prepare import Prepared
from fwlearn.nuisances.base import rows_for
from fwlearn.nuisances.user_models import report_model_repairs

# Each nuisance that divides has a name for its truncation, and a paper's words for its values.
TRUNCATED = {
    "propensity": ("propensity", "propensity scores"),
    "cohort_odds": ("propensity", "chances of being a control"),
    "following": ("visit probability", "probabilities of keeping to a plan at a visit"),
    "study": ("study probability", "probabilities of being in the study"),
    "response": ("response probability", "probabilities of an observed outcome"),
    "uncensored": ("censoring probability", "probabilities of remaining uncensored"),
    "outcome": ("fitted mean", "mean outcomes"),
    "first_stage": ("first stage", "effects of the instrument on the treatment"),
    "first_estimate_denominator": ("target weight", "shares of the target population"),
    "dose_weight": ("dose weight", "density ratios of the dose"),
    "density": ("density", "densities of the outcome"),
}


def record_truncation(name: str, count: float, total: int, rows: Rows, findings: Findings) -> None:
    """Record that a nuisance model's predictions were truncated in `count` of the `total` rows.

    `rows` are a sample, from which the message takes the range of the predictions after truncation.

    If the truncation safeguard is off and `count` is not zero, this raises an error instead.
    """
    findings.record_number("share_clipped", name, count / total)
    if not count:
        return
    # The count is a mean over the repeats of cross-fitting, so it may be a fraction of one row.
    count = max(round(count), 1)
    title, description = TRUNCATED.get(name, (name, f"values of {name}"))
    if Safeguard.TRUNCATION not in findings.safeguards:
        raise DataError(
            f"In {count:,.0f} rows the fitted {description} are at or beyond the edge of their "
            "range, and the textbook estimator divides by them. Leave the safeguards on, or use a "
            "smoother model."
        )
    # A nuisance with a model for each arm keeps its predictions under "name_0" and "name_1".
    fitted = [rows[key] for key in (name, f"{name}_0", f"{name}_1") if key in rows.values]
    message = f"Fitted {description} were truncated in {count:,.0f} of {total:,} rows"
    if fitted and name != "uncensored":
        message += f", to lie between {np.min(fitted):.3g} and {np.max(fitted):.3g}"
    if name == "dose_weight":
        message += " (Gruber and colleagues 2022)"
    elif name in TRUNCATED:
        message += " (van der Laan and colleagues 2025)"
    # Add the truncation to the list of safeguards that acted.
    findings.adjust(name=f"{title} {Safeguard.TRUNCATION}", rows=count, effect=f"{message}.")


def assess(rows: Rows, prepared: Prepared, findings: Findings) -> None:
    """Record the nuisance models' diagnostics, and warn of faults in the table or the models.

    `rows` carry the held-out predictions. Each nuisance computes its own diagnostics from them.
    """
    request = prepared.request
    summaries = prepared.table_summary.summaries
    outcome_values = summaries[request.estimand.outcome].values or ()
    if len(outcome_values) == 1:
        findings.warn(
            Code.CONSTANT_OUTCOME,
            f"The outcome {request.estimand.outcome!r} is constant, so the curve is flat. "
            f"Check why all {len(rows):,} rows have the same value.",
        )
    if request.weights is not None:
        # Record the effective sample size of the sampling weights alone.
        findings.record_effective_size("sampling weights", weight=rows.weight, sampling=rows.weight)
    # A column's `kind` is None if the column has no value in any row.
    always_missing = [name for name in request.inputs if summaries[name].kind is None]
    if always_missing:
        findings.warn(
            Code.EMPTY_COVARIATE,
            f"{', '.join(map(repr, always_missing))} is missing in every row, so it was not "
            "adjusted for, and whatever it confounds is still in the answer. Check how the table "
            "was made.",
        )
    with_missing = [name for name in request.inputs if summaries[name].missing_count]
    for name, nuisance in prepared.nuisances.items():
        nuisance.assess(name, rows_for(nuisance, rows), findings)
        for model in nuisance.traits.user_models:
            report_model_repairs(model, with_missing, prepared.used_count, findings)
