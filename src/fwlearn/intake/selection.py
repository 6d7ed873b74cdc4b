"""Warn if dropping incomplete rows removed some arms, or some outcomes, more than others."""

import numpy as np
from scipy import stats

from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.intake.schema import Schema
from fwlearn.intake.table_summary import TableSummary
from fwlearn.intake.tuning import TUNING

GENERAL_ADVICE = "That can bias the answer. Find out why those values are missing."


def warn_of_selection(schema: Schema, table_summary: TableSummary, findings: Findings) -> None:
    """Warn if dropping incomplete rows removed more of one arm, or one outcome, than of another."""
    request = schema.request
    # `forbidden_missing` counts the missing values in each column that must be complete.
    with_missing = [name for name, count in table_summary.forbidden_missing.items() if count]
    evidence = []
    # For each column of arms or outcomes, compare the shares dropped at its different values.
    for name, kept_and_dropped_counts in table_summary.kept_by_label.items():
        clause = _describe_uneven_dropping(name, kept_and_dropped_counts)
        if clause:
            evidence.append(clause)
    # A column of events may hold "died" or a blank, where the blank means "censored". Dropping the
    # blanks as incomplete then leaves only deaths. The loop below detects that case.
    for key, coding in schema.codings.items():
        name = coding.axis.name
        if request.roles[key].kind != "labels" or name not in with_missing:
            continue
        # The code 0 is reserved for the baseline, such as "censored". Its label is "" if no
        # remaining row has that code.
        baseline_is_gone = coding.labels[0] == ""
        if baseline_is_gone:
            remaining_values = " or ".join(coding.axis.levels)
            evidence.append(f"every row that is left has {name} = {remaining_values}")
    if evidence:
        message = f"Dropping incomplete rows selects among them: {'; '.join(evidence)}."
        advice = request.advice_on_missing(with_missing) or [GENERAL_ADVICE]
        findings.warn(Code.SELECTIVE_DROPPING, " ".join([message, *advice]))


def _describe_uneven_dropping(name: str, counts: dict[tuple[str, bool], int]) -> str:
    """Test whether incomplete rows were dropped more often at some values of the column `name`.

    If they were, return a clause for the warning that gives the highest and the lowest share
    dropped. Otherwise return "". `counts` gives the number of rows for each pair (label, is_kept).
    """
    labels = sorted({label for label, _ in counts})
    if not 1 < len(labels) <= TUNING.few_values:
        return ""
    # The table has a row for each label, with its counts of dropped rows and of kept rows.
    table = np.array([[counts.get((label, kept), 0) for kept in (False, True)] for label in labels])
    totals = table.sum(axis=0)
    if not totals.all():
        return ""
    # Each label is tested against the others by Fisher's test, since few rows may be dropped.
    p_value = min(stats.fisher_exact([row, totals - row]).pvalue for row in table)
    # Allow for multiple tests, as Bonferroni does. The last label's counts follow from the other
    # labels' counts and the totals, so one test fewer is counted.
    test_count = len(labels) - 1
    if p_value * test_count >= TUNING.selective_dropping_p_value:
        return ""
    share_dropped = table[:, 0] / table.sum(axis=1)
    most = share_dropped.argmax()
    least = share_dropped.argmin()
    return (
        f"{share_dropped[most]:.0%} of those with {name} = {labels[most]} were dropped, and "
        f"{share_dropped[least]:.0%} of those with {labels[least]}"
    )
