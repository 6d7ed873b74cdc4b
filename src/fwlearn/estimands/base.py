"""What every estimand is: some roles, some nuisances, and a formula."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, get_args

import numpy as np

from fwlearn.errors import DataError
from fwlearn.nuisance.declared import Nuisance
from fwlearn.nuisance.findings import Findings
from fwlearn.nuisance.rows import Role, Rows
from fwlearn.series.parts import Array

Guesses = dict[str, tuple[Array, Array | None]]
UNCONFOUNDED = (
    "No hidden confounding: the covariates include every common cause of {a} and {y}.",
    "No covariate is affected by {a}.",
    "Overlap: every kind of row could have had each treatment that is compared.",
    "One row's treatment does not change another row's outcome.",
)
_NAME_FIELDS = ("outcome", "treatment", "instrument")
_LIST_FIELDS = ("covariates", "treatment_proxies", "outcome_proxies", "shadow")


@dataclass(frozen=True)
class Wording:
    """How results speak of an estimand.

    quantity: a sentence's subject, such as "effect of a on y".  axis: a short label for it.
    reference: the value that means no effect, if any.  ratio: whether to show exp(curve).
    average: what `Fit.average` is, if not simply "Average".
    """

    quantity: str
    axis: str
    assumptions: tuple[str, ...] = ()
    reference: float | None = None
    ratio: bool = False
    average: str = "Average"


@dataclass(frozen=True, kw_only=True)
class Estimand:
    """Subclass this, as a frozen keyword-only dataclass, to estimate a new curve.

    Override `pseudo_outcome`, whose mean given `by` is the curve, and `roles` and `nuisances`
    for whatever it reads. The engine does the checking, cross-fitting and smoothing.
    """

    outcome: str
    covariates: Sequence[str]

    def __post_init__(self) -> None:
        for name in _NAME_FIELDS:
            value = getattr(self, name, "")
            if value is None or isinstance(value, list | set):
                raise DataError(f"{name} must be the name of one column, not {value!r}.")
            if not isinstance(value, str):
                object.__setattr__(self, name, str(value))
        for name in _LIST_FIELDS:
            if hasattr(self, name):
                object.__setattr__(self, name, as_names(getattr(self, name)))

    def roles(self) -> Mapping[str, Role]:
        """The columns to read besides the covariates, each under the key that `rows` will use."""
        return {"y": Role(self.outcome)}

    def nuisances(self) -> Mapping[str, Nuisance]:
        """What to learn on the training folds, each under the key of its predictions."""
        return {}

    def pseudo_outcome(self, rows: Rows) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define pseudo_outcome(rows).")

    def _wording(self, rows: Rows) -> Wording:
        return Wording(f"{type(self).__name__} of {self.outcome}", type(self).__name__)

    def _ratio_terms(self, rows: Rows) -> tuple[Array, Array] | None:
        """N and D, where the average is E[N] / E[D] and not the pseudo-outcome's mean."""
        return None

    def _guesses(self, rows: Rows) -> Guesses:
        """Targets, and their precisions, from which to learn a basis for many modifiers."""
        return {"pseudo-outcome": (self.pseudo_outcome(rows), np.ones(len(rows)))}

    def _overlap(self, rows: Rows) -> Array:
        """How precise each pseudo-outcome is, as far as the covariates alone tell."""
        return np.ones(len(rows))

    def _check(self, rows: Rows) -> None:
        """Refuse data that cannot answer this question. No model has been fitted yet."""

    def _assess(self, rows: Rows, findings: Findings) -> None:
        """Add diagnostics beyond those of each nuisance."""

    def _as_code(self) -> str:
        shown = [
            f"{f.name}={_code(getattr(self, f.name))}"
            for f in fields(self)
            if f.init and _code(getattr(self, f.name)) != _code(f.default)
        ]
        prefix = "fw." if type(self).__module__.startswith("fwlearn.") else ""
        return f"{prefix}{type(self).__name__}({', '.join(shown)})"


def _code(value: Any) -> str:
    if callable(value) and hasattr(value, "__name__"):
        return value.__name__
    prefix = "fw." if type(value).__module__.startswith("fwlearn.") else ""
    text = repr(list(value) if isinstance(value, tuple) else value)
    return prefix + " ".join(line.strip() for line in text.splitlines())


def as_names(columns: Any) -> tuple[str, ...]:
    """One column's name or several, without repeats."""
    if columns is None:
        return ()
    if isinstance(columns, set | frozenset):
        columns = sorted(columns, key=str)
    single = isinstance(columns, str) or not hasattr(columns, "__iter__")
    return tuple(dict.fromkeys(map(str, [columns] if single else columns)))


def require_choice(name: str, value: Any, choices: Any) -> None:
    if value not in get_args(choices):
        allowed = ", ".join(map(repr, get_args(choices)))
        raise DataError(f"{name} must be one of {allowed}, not {value!r}.")


def contrast(rows: Rows) -> str:
    """The comparison in words, such as "qsmk (1 against 0)"."""
    control, treated = rows.about["a"].labels[0][:2]
    return f"{rows.name('a')} ({treated} against {control})"


def worded(assumptions: Sequence[str], rows: Rows) -> tuple[str, ...]:
    names = {key: rows.name(key) for key in rows.about}
    return tuple(sentence.format(**names) for sentence in assumptions)
