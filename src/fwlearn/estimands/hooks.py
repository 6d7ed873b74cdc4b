"""An estimand uses these records to tell the rest of the library how to handle it.

`TableReading` is for the code that reads the table. `ApplicableAnalyses` is for the analyses that
follow a fit, such as sensitivity bounds.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from fwlearn.nuisances.confounding import Confounding
from fwlearn.nuisances.crude import Crude
from fwlearn.nuisances.missing_outcomes import MissingOutcomes
from fwlearn.tables import Column

# A derivation takes the table's columns by name, and returns those that it replaces.
Derivation = Callable[[Mapping[str, Column]], dict[str, Column]]
DROPPED_OUTCOMES = (
    "Dropping missing outcomes can bias the answer: CATE(attrition=True) (--attrition) and "
    "MissingAtRandom (fwlearn missing) model them instead."
)


@dataclass(frozen=True, kw_only=True)
class TableReading:
    """This holds an estimand's instructions for reading its table, besides its roles.

    layout: the options for a table that needs special arranging, such as a `PanelOptions` for a
        panel. The type of this object selects the layout.
    varying: further covariates that are measured at each visit. Their values at the first visit
        are treated as ordinary covariates.
    sources: columns that have no role, and that `derive` reads.
    derive: a function that takes the columns as read, and returns replacements for some of them.
        For example, it may turn two dates into a follow-up time.
    advice_on_missing: for each column whose missing values are unsafe to drop, the advice to give
        the user.
    link_of_plain_means: without covariates, some estimands just compare two arms' sample means. For
        those, this is the scale of the comparison: "identity", "log" or "logit". Otherwise it is
        None.
    """

    layout: object = None
    varying: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()
    derive: Derivation | None = None
    advice_on_missing: Mapping[str, str] = field(default_factory=dict)
    link_of_plain_means: str | None = None


@dataclass(frozen=True, kw_only=True)
class ApplicableAnalyses:
    """This says which further analyses, such as sensitivity bounds, apply to an estimand.

    confounding: how a hidden confounder would bias the answer, or None if no bounds are known.
    why_no_bounds: the reason to give the user when there are no bounds.
    why_no_rules: the reason to give when the estimand compares two arms but still yields no
        treatment rules.
    adverse: whether the estimand implies that a lower outcome is better, as a risk does.
    missing_outcomes: how the missing outcomes enter the answer, or None. It serves to find the
        tipping point: how different they would have to be to overturn the conclusion.
    crude: how to make the unadjusted comparison that is shown beside the answer, if there is one.
    """

    confounding: Confounding | None = None
    why_no_bounds: str = ""
    why_no_rules: str = ""
    adverse: bool = False
    missing_outcomes: MissingOutcomes | None = None
    crude: Crude | None = None
