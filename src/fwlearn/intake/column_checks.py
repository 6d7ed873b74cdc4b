"""Refuse a table whose rows or columns cannot serve the request.

The checks read summaries of the columns, which were made in a first pass over the table. Messages
to the user call a missing value a "gap".
"""

import numpy as np

from fwlearn.core.rows import Role
from fwlearn.errors import DataError
from fwlearn.intake.request import Request, role_name
from fwlearn.intake.table_summary import ColumnSummary, TableSummary
from fwlearn.intake.tuning import TUNING
from fwlearn.tables.spelling import quote_some

# Messages round the ends of an allowed range to this many decimals.
RANGE_DECIMALS = 9
# A positive lower end below this only serves to exclude zero itself.
NEARLY_ZERO = 1e-9


def check_rows(request: Request, table_summary: TableSummary) -> None:
    """Refuse a table with no usable rows, forbidden missing values, infinities or bad weights."""
    if not table_summary.rows:
        raise DataError("The table is empty: it has 0 rows.")
    _check_missing(request, table_summary)
    for name, summary in table_summary.summaries.items():
        if summary.infinite:
            noun = "values" if summary.infinite > 1 else "value"
            raise DataError(
                f"{name!r} has {summary.infinite:,} infinite {noun} (or beyond 1e100), with which "
                "no mean exists. Correct them, or set them to missing."
            )
    if request.weights is not None:
        if table_summary.summaries[request.weights].kind != "number":
            raise DataError(f"The weights {request.weights!r} must be numbers.")
        negative_count = table_summary.negative_weights
        if negative_count:
            raise DataError(
                f"The weights {request.weights!r} are negative in {negative_count:,} rows. "
                "A sampling weight is the number of people that a row stands for."
            )


def _check_missing(request: Request, table_summary: TableSummary) -> None:
    """Refuse missing values in columns that must be complete, unless their rows may be dropped.

    A study that is left with no usable row is refused too.
    """
    missing_counts = {
        name: count for name, count in table_summary.forbidden_missing.items() if count
    }
    clauses = []
    for name, count in missing_counts.items():
        noun = "gaps" if count > 1 else "gap"
        clauses.append(f"{name!r} has {count:,} {noun}{table_summary.why_missing(name)}")
    what_is_missing = "; ".join(clauses)
    if missing_counts and not request.drop_incomplete:
        sentences = [
            f"{what_is_missing} in {table_summary.rows:,} rows, where none may be missing.",
            *request.advice_on_missing(missing_counts),
            "To leave those rows out, pass drop_incomplete=True (--drop-incomplete).",
        ]
        raise DataError(" ".join(sentences))
    # The two are equal when every usable row, if there is any, belongs to a target table.
    if table_summary.used_count == table_summary.target_row_count:
        cause = what_is_missing or f"every weight in {request.weights!r} is zero"
        raise DataError(f"None of the {table_summary.rows:,} rows can be used: {cause}.")


def check_numeric_role(key: str, role: Role, table_summary: TableSummary) -> None:
    """Refuse a numeric column, such as an outcome, a dose or a time, that does not suit its role.

    The column is refused if it is wholly missing, holds text, or has values outside the allowed
    range. A dose is also refused if it has fewer than three distinct values.

    There is one exception. A column of times may be wholly missing if its role has `gaps=True`.
    An example is the time of first treatment, which is missing for the never treated.
    """
    name = role.names[0]
    summary = table_summary.summaries[name]
    # A `shared` column may have several roles, so messages do not name its role.
    subject = f"The column {name!r}" if role.shared else f"The {role_name(key, role)} {name!r}"
    is_wholly_missing = summary.kind is None
    may_be_wholly_missing = role.kind == "time" and role.gaps
    if is_wholly_missing and not may_be_wholly_missing:
        row_count = table_summary.used_count
        raise DataError(f"{subject} is missing in all {row_count:,} rows: nothing can be learned.")
    _check_holds_numbers(subject, role, summary)
    outside_count = table_summary.out_of_range.get(key)
    if outside_count:
        raise DataError(
            f"{subject} is {_outside_range(role)} in {outside_count:,} rows, and must "
            f"not be: {role.reason or 'the estimand needs that'}."
        )
    if role.kind == "dose" and summary.values is not None and len(summary.values) <= 2:
        raise DataError(
            f"The dose {name!r} takes only {len(summary.values)} value(s), "
            f"{quote_some(sorted(summary.values))}, so there is no curve. For two values use CATE."
        )


def _check_holds_numbers(subject: str, role: Role, summary: ColumnSummary) -> None:
    """Refuse text in a column that must be numeric.

    Dates are refused too, unless the column is a dose or a time. `subject` opens the error's
    message, as in "The outcome 'cost'".
    """
    # `summary.values` maps each distinct entry to the number that it was read as, or NaN for text.
    words = [label for label, number in (summary.values or {}).items() if np.isnan(number)]
    has_forbidden_dates = summary.kind == "date" and role.kind not in ("dose", "time")
    if not words and not has_forbidden_dates:
        return
    content = quote_some(words) if words else "dates"
    if role.kind == "time":
        raise DataError(
            f"{subject} must hold numbers or dates, but holds {content}. Write each period as its "
            "first day, such as 2020-04-01."
        )
    raise DataError(f"{subject} must hold numbers or yes/no, but holds {content}. Recode it.")


def _outside_range(role: Role) -> str:
    """Return the words for a value that is outside the role's range, such as "negative"."""
    low, high = (round(end, RANGE_DECIMALS) for end in role.between)
    # A tiny lower end stands for "strictly positive".
    if 0 < role.between[0] < NEARLY_ZERO:
        return f"outside (0, {high:g}]"
    if (low, high) == (0, np.inf):
        return "negative"
    return f"outside [{low:g}, {high:g}]"


def check_level_count(name: str, summary: ColumnSummary, rows: int, needs_dummies: bool) -> None:
    """Refuse a categorical covariate that is an identifier, or that needs too many dummies."""
    level_count = len(summary.values or ())
    # A column is an identifier if its labels number more than this share of its known values.
    identifier_share = (
        TUNING.identifier_share_with_dummies if needs_dummies else TUNING.identifier_share
    )
    if level_count > max(
        TUNING.identifier_labels, (rows - summary.missing_count) * identifier_share
    ):
        raise DataError(
            f"{name!r} has {level_count:,} different labels in {rows:,} rows, so it looks like an "
            "identifier, which cannot be adjusted for. Leave it out; if it marks related rows, "
            "pass it as `cluster`."
        )
    if level_count > TUNING.max_levels and needs_dummies:
        raise DataError(
            f"{name!r} has {level_count:,} levels; the limit is {TUNING.max_levels:,}. Merge some."
        )


def check_listed_columns_vary(request: Request, table_summary: TableSummary) -> None:
    """Refuse a constant column in a role that takes several columns, such as the proxies.

    Two kinds of role are not checked. A `shared` role lists columns that may have another role too,
    such as the inputs of a user's function. A `later` role lists columns that are measured after
    treatment starts, such as the covariates at a later visit.
    """
    for key, role in request.roles.items():
        if role.kind != "columns" or role.shared or role.later:
            continue
        for name in role.names:
            if len(table_summary.summaries[name].values or ()) == 1:
                raise DataError(
                    f"{name!r} has one value in every row, so it is no use as "
                    f"{role_name(key, role)}."
                )
