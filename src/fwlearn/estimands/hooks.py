"""An estimand describes itself in these records, one for each package that reads it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from fwlearn.nuisances.confounding import Confounding
from fwlearn.tables import Column

# A derivation takes the table's columns by name, and returns those that it replaces.
Derivation = Callable[[Mapping[str, Column]], dict[str, Column]]
DROPPED_OUTCOMES = (
    "Dropping missing outcomes can bias the answer: CATE(attrition=True) (--attrition) and "
    "MissingAtRandom (fwlearn missing) model them instead."
)


@dataclass(frozen=True, kw_only=True)
class TableReading:
    """This tells `intake/` how to read the table, beyond the estimand's roles.

    layout: what the estimand asks of a table that does not have one row for each unit, such as a
        `PanelQuestion`. Its type picks the layout.
    sources: columns that have no role, and that `derive` reads.
    derive: gives columns to use in place of those that were read, row for row.
    advice_on_gaps: by column, what to do about missing values, where dropping them can bias.
    link_of_plain_means: the link, if without covariates the estimand only compares two arms' plain
        means.
    """

    layout: object = None
    sources: tuple[str, ...] = ()
    derive: Derivation | None = None
    advice_on_gaps: Mapping[str, str] = field(default_factory=dict)
    link_of_plain_means: str | None = None


@dataclass(frozen=True, kw_only=True)
class Interpretation:
    """This tells `questions/` what else may be asked of the estimand's scores.

    confounding: how a hidden confounder would bias the answer, if bounds on that are known.
    why_no_bounds: if they are not, the reason.
    why_no_rules: why it gives no treatment rules, if it is a difference of two arms all the same.
    adverse: whether the question itself suggests that a lower outcome is better.
    """

    confounding: Confounding | None = None
    why_no_bounds: str = ""
    why_no_rules: str = ""
    adverse: bool = False
