"""Whether the rows that were dropped as incomplete differ from the rest in their arm or event."""

import numpy as np
from scipy import stats

from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.intake.census import FEW_VALUES, Census
from fwlearn.intake.schema import Schema

CLEAR = 0.005  # a p-value; with three columns to look at, one sound study in 70 is then warned


def warn_of_selection(schema: Schema, census: Census, findings: Findings) -> None:
    request = schema.request
    gaps = [name for name, count in census.forbidden_missing.items() if count]
    advice = request.advice_on_gaps(gaps)
    seen = [_uneven(name, counts) for name, counts in census.selection.items()]
    for key, coding in schema.codings.items():
        name = coding.axis.name
        if request.roles[key].kind == "labels" and name in gaps and not coding.labels[0]:
            seen.append(f"every row that is left has {name} = {' or '.join(coding.axis.levels)}")
    if any(seen):
        message = f"Dropping incomplete rows selects among them: {'; '.join(filter(None, seen))}."
        advice = advice or ["That can bias the answer. Find out why those values are missing."]
        findings.warn(Code.SELECTIVE_DROPPING, " ".join([message, *advice]))


def _uneven(name: str, counts: dict[tuple[str, bool], int]) -> str:
    labels = sorted({label for label, _ in counts})
    table = np.array([[counts.get((s, kept), 0) for kept in (False, True)] for s in labels])
    if not 1 < len(labels) <= FEW_VALUES or not table.any(axis=0).all():
        return ""
    shares = table[:, 0] / table.sum(axis=1)
    # Each label against the rest, by Fisher's test, since few rows may have been dropped.
    p_value = min(stats.fisher_exact([row, table.sum(axis=0) - row]).pvalue for row in table)
    if p_value * (len(labels) - 1) >= CLEAR:
        return ""
    most, least = shares.argmax(), shares.argmin()
    return (
        f"{shares[most]:.0%} of those with {name} = {labels[most]} were dropped, and "
        f"{shares[least]:.0%} of those with {labels[least]}"
    )
