"""Judge the first stage from its held-out predictions."""

import numpy as np

from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.errors import DataError
from fwlearn.intake.prepare import Prepared
from fwlearn.nuisances.base import seen_by
from fwlearn.nuisances.user_models import account_for

# For each nuisance that divides: the name of its truncation, and what a paper calls its values.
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
    """`count` of all rows had this nuisance truncated. `rows` are some of them."""
    findings.figure("share_clipped", name, count / total)
    if not count:
        return
    title, values = TRUNCATED.get(name, (name, f"values of {name}"))
    if Safeguard.TRUNCATION not in findings.safeguards:
        raise DataError(
            f"In {count:,.0f} rows the fitted {values} are at or beyond the edge of their range, "
            "and the textbook estimator divides by them. Leave the safeguards on, or use a "
            "smoother model."
        )
    fitted = [rows[key] for key in (name, f"{name}_0", f"{name}_1") if key in rows.values]
    kept = ""
    if fitted and name != "uncensored":
        kept = f", to lie between {np.min(fitted):.2g} and {np.max(fitted):.3g}"
    source = " (van der Laan and colleagues 2025)" if name in TRUNCATED else ""
    source = " (Gruber and colleagues 2022)" if name == "dose_weight" else source
    effect = f"Fitted {values} were truncated in {count:,.0f} of {total:,} rows{kept}{source}."
    findings.adjust(f"{title} {Safeguard.TRUNCATION}", count, effect)


def assess(rows: Rows, prepared: Prepared, findings: Findings) -> None:
    request, extents = prepared.request, prepared.census.extents
    if len(extents[request.estimand.outcome].values or ()) == 1:
        findings.warn(
            Code.CONSTANT_OUTCOME,
            f"The outcome {request.estimand.outcome!r} is constant, so the curve is flat. "
            f"Check why all {len(rows):,} rows have the same value.",
        )
    if request.weights is not None:
        findings.effective_size("sampling weights", rows.weight, rows.weight)
    empty = [name for name in request.inputs if extents[name].kind is None]
    if empty:
        findings.warn(
            Code.EMPTY_COVARIATE,
            f"{', '.join(map(repr, empty))} is missing in every row, so it was not adjusted for, "
            "and whatever it confounds is still in the answer. Check how the table was made.",
        )
    incomplete = [name for name in request.inputs if extents[name].gaps]
    for name, nuisance in prepared.nuisances.items():
        nuisance.assess(name, seen_by(nuisance, rows), findings)
        for model in nuisance.traits.models:
            account_for(model, incomplete, prepared.used, findings)
